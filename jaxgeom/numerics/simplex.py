"""Steps on the probability simplex."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.numerics.linalg import bits, quotient
from jaxgeom.numerics.selection import first_true


def on_simplex(weights: Array, allowed: Array) -> Array:
    """The positive, allowed part of `weights`, summing to 1; zero if there is none."""
    weights = jnp.where(allowed & (weights > 0) & (weights < np.inf), weights, 0)
    return weights * quotient(1, weights.sum())


def soft_min(values: Array, mu: Array) -> tuple[Array, Array]:
    """`-mu log sum exp(-values / mu)` and its gradient, the weights of Proposition B.1."""
    least = lax.stop_gradient(values.min())
    finite = values < np.inf  # kept out of the quotient, whose derivative in mu would be NaN
    terms = jnp.where(finite, jnp.exp(jnp.where(finite, least - values, 0) / mu), 0)
    total = terms.sum()
    return least - mu * jnp.log(total), terms / total


def normalised(logits: Array) -> tuple[Array, Array]:
    """The logarithms of the point of the simplex with these logits, and that point."""
    value, weights = soft_min(-logits, jnp.ones((), logits.dtype))
    return logits + value, weights


def _moved_by_sorting(v: Array, heights: Array) -> Array:
    order = jnp.argsort(-heights)
    mass = v[order]
    before = jnp.cumsum(mass) - mass
    return jnp.zeros_like(v).at[order].set(jnp.clip(heights[order] - before, 0, mass))


def _moved_by_selection(v: Array, heights: Array) -> Array:
    """Finds the height at which the mass above meets it, one bit of the float at a time."""
    keys = bits(heights)
    width = 8 * keys.dtype.itemsize - 1

    def decide(done: Array, level: Array) -> Array:
        trial = level | (jnp.ones_like(level) << (width - 1 - done).astype(level.dtype))
        above = jnp.where(keys >= trial, v, 0).sum()
        return jnp.where(above >= lax.bitcast_convert_type(trial, v.dtype), trial, level)

    level = lax.fori_loop(jnp.int32(0), jnp.int32(width), decide, jnp.zeros((), keys.dtype))
    whole, tied = jnp.where(keys > level, v, 0), jnp.where(keys == level, v, 0)
    wanted = lax.bitcast_convert_type(level, v.dtype) - whole.sum()
    return whole + tied * jnp.clip(quotient(wanted, tied.sum()), 0, 1)


def l1_prox(v: Array, xi: Array, lipschitz: Array, by_sorting: bool = False) -> Array:
    """The minimiser of `lipschitz / 2 * |z - v|_1^2 + xi @ z` over the simplex (Lemma E.2).

    Mass leaves the entries of largest `xi` for the entry of least, for as long as the mass
    moved is below the height `(xi - min xi) / (4 lipschitz)` of the entry that gives it.
    """
    least = xi.min()
    heights = jnp.abs(xi - least) / (4 * lipschitz)
    moved = (_moved_by_sorting if by_sorting else _moved_by_selection)(v, heights)
    receiver = jnp.arange(len(v), dtype=jnp.int32) == first_true(xi == least)
    return v - moved + jnp.where(receiver, moved.sum(), 0)
