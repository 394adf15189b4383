"""The limits and the bit patterns of floating-point numbers.

Throughout the library, *magnitudes* are componentwise error scales: an `x` with these magnitudes
has an error of about `eps * magnitudes`. Those of given data are `|x|`, and those of a product
`A @ x` are `|A| @ |x|`, however much it cancels.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


def eps(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def quotient(top: Any, bottom: Array) -> Array:
    """`top / bottom`, and zero (with a zero derivative) where `bottom` is zero."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def bits(values: Array) -> Array:
    """The bit patterns as integers, which order as the values do where those are not negative."""
    return lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))


def magnitude_bits(values: Array) -> Array:
    """Integers that order as the absolute values do, with NaN above all others.

    The sign is cleared here, since CUDA's float64 `abs` leaves that of a NaN as it is.
    """
    pattern = bits(values)
    return pattern & np.iinfo(pattern.dtype).max


def _flipped(pattern: Array) -> Array:
    return jnp.where(pattern < 0, pattern ^ np.iinfo(pattern.dtype).max, pattern)


def ordered_bits(values: Array) -> Array:
    """Integers that order as the values do, whatever their signs."""
    return _flipped(bits(values))


def from_ordered_bits(keys: Array, dtype: DTypeLike) -> Array:
    return lax.bitcast_convert_type(_flipped(keys), dtype)


def power_of_two(size: Array) -> Array:
    """A power of two within a factor 2 of `size`, whose reciprocal is a normal number too."""
    exponent = bits(jnp.clip(size, tiny(size), 1 / tiny(size))) & bits(jnp.full_like(size, np.inf))
    return lax.bitcast_convert_type(exponent, size.dtype)
