"""Steps on the probability simplex."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxgeom.backends.loops import scan
from jaxgeom.linalg.floats import bits, quotient
from jaxgeom.linalg.selection import first_true
from jaxgeom.linalg.weights import smoothed_min


def normalised(logits: Array) -> tuple[Array, Array]:
    """The logarithms of the point of the simplex with these logits, and that point."""
    value, weights = smoothed_min(-logits, jnp.ones((), logits.dtype))
    return logits + value, weights


def uniform(allowed: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """The same for equal weights on the allowed entries."""
    return normalised(jnp.where(allowed, jnp.zeros(allowed.shape, dtype), -np.inf))


def _level_by_sorting(v: Array, thresholds: Array) -> Array:
    negated, mass = lax.sort((-thresholds, v), num_keys=1)
    return jnp.minimum(-negated, jnp.cumsum(mass)).max()


def _level_by_selection(v: Array, thresholds: Array) -> Array:
    """Fixes the level one bit of the float at a time, from the highest below the sign."""
    zero = bits(jnp.zeros((), v.dtype))
    masks = 1 << np.arange(8 * zero.dtype.itemsize - 1, dtype=zero.dtype)[::-1]

    def decide(pattern: Array, mask: Array) -> tuple[Array, None]:
        trial = lax.bitcast_convert_type(pattern | mask, v.dtype)
        above = jnp.where(thresholds >= trial, v, 0).sum()
        return jnp.where(above >= trial, pattern | mask, pattern), None

    return lax.bitcast_convert_type(scan(decide, zero, masks)[0], v.dtype)


def l1_prox(v: Array, xi: Array, lipschitz: Array, by_sorting: bool = False) -> Array:
    """The minimiser of `lipschitz / 2 * |z - v|_1^2 + xi @ z` over the simplex (Lemma E.2).

    Mass leaves the entries of largest `xi` for the entry of least, for as long as the mass
    moved is below the threshold `(xi - min xi) / (4 lipschitz)` of the entry that gives it. So the
    mass moved is the highest level that has at least as much mass at or above it.
    """
    least = xi.min()
    thresholds = (xi - least) / (4 * lipschitz)
    level = (_level_by_sorting if by_sorting else _level_by_selection)(v, thresholds)
    whole, tied = jnp.where(thresholds > level, v, 0), jnp.where(thresholds == level, v, 0)
    moved = whole + tied * jnp.clip(quotient(level - whole.sum(), tied.sum()), 0, 1)
    receiver = jnp.arange(len(v), dtype=jnp.int32) == first_true(xi == least)
    return jnp.where(jnp.isnan(thresholds), np.nan, v - moved + jnp.where(receiver, moved.sum(), 0))
