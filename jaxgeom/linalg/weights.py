"""Weights that are not negative and sum to 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.linalg.floats import quotient


def on_simplex(weights: Array, allowed: Array) -> Array:
    """The positive, allowed part of `weights`, summing to 1; zero if there is none."""
    weights = jnp.where(allowed & (weights > 0) & (weights < np.inf), weights, 0)
    return weights * quotient(1, weights.sum())


def smoothed_min(values: Array, mu: Array) -> tuple[Array, Array]:
    """`-mu log sum exp(-values / mu)` and its gradient, the weights of Proposition B.1."""
    least = lax.stop_gradient(values.min())
    finite = values < np.inf  # kept out of the quotient, whose derivative in mu would be NaN
    terms = jnp.where(finite, jnp.exp(jnp.where(finite, least - values, 0) / mu), 0)
    total = terms.sum()
    return least - mu * jnp.log(total), terms / total
