"""Padding ragged data, and cutting or filling an array to a shape."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgeom.inputs.containers import unmasked

_ALIGNMENT = 64


def pad(arrays: Sequence[Any]) -> tuple[Any, Any]:
    """Stacks arrays that differ in length, filling with zeros.

    Args:
      arrays: arrays of shapes `(n_i, ...)` that agree after the first axis.

    Returns:
      `(stacked, mask)` of shapes `(len(arrays), max n_i, ...)` and `(len(arrays), max n_i)`:
      JAX arrays if any input is one, and NumPy arrays otherwise. The mask is also false
      for a row in which a NumPy masked array hides an entry.

    Examples:
      >>> stacked, mask = pad([[[1, 2]], [[3, 4], [5, 6]]])
      >>> stacked.shape, mask.tolist()
      ((2, 2, 2), [[True, False], [True, True]])
    """
    given = [unmasked(f"arrays[{i}]", array) for i, array in enumerate(arrays)]
    arrays = [array for array, _ in given]
    if not arrays:
        raise ValueError("arrays must hold at least one array")
    filled = [array for array in arrays if array.shape != (0,)] or arrays  # [] fits any shape
    tail = filled[0].shape[1:]
    for i, array in enumerate(arrays):
        if array.ndim == 0 or (array.shape[1:] != tail and array.shape != (0,)):
            wanted = ", ".join(["n", *map(str, tail)])
            raise ValueError(f"arrays[{i}] must have shape ({wanted}); got {array.shape}")
    xp: Any = jnp if any(isinstance(array, jax.Array) for array in arrays) else np
    lengths = np.array([len(array) for array in arrays])
    mask = np.arange(lengths.max()) < lengths[:, None]
    rows = xp.concatenate([*filled, xp.zeros_like(filled[0], shape=(1, *tail))])
    source = np.where(mask, mask.cumsum().reshape(mask.shape) - 1, lengths.sum())
    for i, (_, hidden) in enumerate(given):
        if hidden is not None:
            mask[i, : len(hidden)] = ~hidden.reshape(len(hidden), -1).any(1)
    return rows[source], xp.asarray(mask)


def aligned(shape: tuple[int, ...], dtype: Any, make: Any = np.zeros) -> np.ndarray:
    """A new array that XLA can read in place, if it is large."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if size < 2**16:
        return make(shape, dtype)
    memory = make(size + _ALIGNMENT, np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)


def fitted(array: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """`array` in `dtype`, with each axis cut or filled with zeros to `shape`."""
    if array.shape == shape:
        if array.dtype == dtype:
            return array
        if isinstance(array, jax.Array):
            return array.astype(dtype)
    if isinstance(array, np.ndarray | np.generic):
        part, result = tuple(map(slice, map(min, array.shape, shape))), aligned(shape, dtype)
        result[part] = array[part]  # type: ignore[index]
        return result
    widths = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
    with jax.transfer_guard("allow"):  # for the zero
        return jax.lax.pad(array.astype(dtype), np.zeros((), dtype), widths)


def resized(array: Any, axis: int, length: int, dtype: Any) -> Any:
    """`fitted` along one axis."""
    shape = list(array.shape)
    shape[axis] = length
    return fitted(array, tuple(shape), dtype)
