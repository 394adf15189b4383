"""The way from checked arguments to a compiled solver and back, for JAX and for host arrays."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxgeom.arrays import cores, inputs, sharding
from jaxgeom.arrays.options import RANKS, Options, Settings, Start
from jaxgeom.arrays.padding import bucket, resized
from jaxgeom.numerics.matrices import Sparse
from jaxgeom.numerics.platforms import quick_to_compile
from jaxgeom.result import Ball


@dataclasses.dataclass
class Call:
    """A problem in its working precision, padded if it is on the host or has no rows."""

    data: Any
    ranks: Any
    options: Options
    count: int  # rows before padding
    batch: tuple[int, ...]
    on_host: bool

    def run(self, solve: Callable[..., Any], settings: Settings) -> Any:
        """`solve(data, options, settings)`, as NumPy arrays for a call on the host."""
        leaves = () if self.on_host else jax.tree.leaves((self.data, self.options))
        layout = sharding.LAYOUT.get()
        if layout is not None:
            solve = functools.partial(sharding.run, solve, self.ranks, layout)
        if leaves and any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return solve(self.data, self.options, settings)
        wide = self.data[0].dtype.itemsize == 8
        # Known values are solved now, even while the caller's own function is being traced.
        with jax.enable_x64(True) if wide else contextlib.nullcontext(), jax.core.eval_context():
            if layout is None and jax.default_backend() == "cpu":
                if settings.method == "exact":
                    solve = quick_to_compile(solve, math.prod(self.batch))
                if self.batch and (shares := self._shares(leaves)) > 1:
                    return self._in_shares(solve, settings, shares)
            result = solve(self.data, self.options, settings)
        return jax.tree.map(lambda field: np.array(field)[()], result) if self.on_host else result

    def _shares(self, leaves: Sequence[Any]) -> int:
        matrix = self.data[0]
        placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        if placed or isinstance(matrix, Sparse):
            return 1
        return cores.share_count(self.batch, math.prod(matrix.shape[-2:]))

    def _in_shares(self, solve: Callable[..., Any], settings: Settings, shares: int) -> Any:
        args, ranks = (self.data, self.options), (self.ranks, RANKS)
        result = cores.in_shares(lambda a: solve(*a, settings), args, ranks, self.batch, shares)
        return result if self.on_host else jax.device_put(result)

    def ball(self, solve: Callable[..., Ball], settings: Settings) -> Ball:
        ball = self.run(solve, settings)
        weights = self.unpadded(ball.weights)
        return ball if weights is ball.weights else ball._replace(weights=weights)

    def unpadded(self, per_row: Any) -> Any:
        return per_row if per_row.shape[-1] == self.count else per_row[..., : self.count]


def _checked_start(start: Start, dim: int) -> Start:
    center = inputs.real_array("start.center", start.center, "d")
    weights = inputs.real_array("start.weights", start.weights, "n")
    return Start(inputs.check_length("start.center", center, dim, "coordinate"), weights)


def prepare(data: Any, ranks: Any, options: Options) -> Call:
    """Settles precision and padding.

    `data` is a named tuple whose first field is the matrix. A field named `*_eq` has rows of
    its own; every other has one entry per row of the matrix.
    """
    matrix = data[0]
    count, dim = matrix.shape[-2:]
    given = {name: value for name, value in data._asdict().items() if value is not None}
    leading = {name: value.shape[: -getattr(ranks, name)] for name, value in given.items()}
    start = options.start and _checked_start(options.start, dim)
    if start:
        leading |= {"start.center": start[0].shape[:-1], "start.weights": start[1].shape[:-1]}
    batch = inputs.batch_shape(leading)
    sparse = isinstance(matrix, Sparse)

    arrays = [value.values if isinstance(value, Sparse) else value for value in given.values()]
    traced = any(isinstance(value, jax.core.Tracer) for value in (*options[:-1], *(start or ())))
    on_host = not traced and not any(isinstance(array, jax.Array) for array in arrays)
    dtype = inputs.working_dtype(arrays, on_host)
    length = bucket(count, dim * math.prod(batch)) if on_host and not sparse else max(count, 1)
    if "mask" not in given and (length != count or (on_host and not sparse)):
        given["mask"] = np.ones(count, bool)

    def settled(name: str, value: Any) -> Any:
        if isinstance(value, Sparse):
            size = max(len(value.values), 1)
            entries = (resized(a, -1, size, np.int32) for a in (value.rows, value.columns))
            return Sparse(resized(value.values, -1, size, dtype), *entries, shape=(length, dim))  # type: ignore[misc]
        axis = -getattr(ranks, name)
        rows = max(value.shape[axis], 1) if name.endswith("_eq") else length
        return resized(value, axis, rows, np.dtype(bool) if name == "mask" else dtype)

    data = data._replace(**{name: settled(name, value) for name, value in given.items()})
    if start:
        if on_host:
            start = Start(*map(np.asarray, start))
        start = Start(resized(start[0], -1, dim, dtype), resized(start[1], -1, length, dtype))
    return Call(data, ranks, options._replace(start=start), count, batch, on_host)
