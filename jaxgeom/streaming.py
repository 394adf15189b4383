"""Exact balls for data that does not fit in memory.

A pool holds the support and the rows nearest to it. Rows of a block that violate the pool's ball
join the pool, which is solved again. A pass in which no row joins proves the ball for all rows.
"""

import types
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgeom.inputs import arguments, integers
from jaxgeom.inputs.containers import originals
from jaxgeom.inputs.options import check_number, default_rtol
from jaxgeom.inputs.padding import resized
from jaxgeom.problems.enclosing.api import min_enclosing_ball as _enclose
from jaxgeom.problems.inscribed.api import max_inscribed_ball as _inscribe
from jaxgeom.problems.segments import kinds
from jaxgeom.result import Ball, Status, StreamedBall
from jaxgeom.runtime.devices import callers_target, float64_target
from jaxgeom.runtime.programs import on_host
from jaxgeom.runtime.sizes import bucket
from jaxgeom.solvers.verdict import RowTest

__all__ = ["StreamedBall", "max_inscribed_ball", "min_enclosing_ball"]

_CHUNK_ELEMENTS = 2**21
_MAX_PASSES = 100
_MAX_SOLVES_PER_CHUNK = 50

# NumPy arrays: `(points,)` or `(A, b)`. They stand where the solvers' types name JAX arrays.
Rows = tuple[Any, ...]


def _points(block: Any) -> Rows:
    return (arguments.real_array("a block of points", block, "n, d"),)


def _faces(block: Any) -> Rows:
    if not isinstance(block, tuple | list) or len(block) != 2:
        raise TypeError("each block of a polyhedron must be a pair (A, b)")
    A = arguments.real_array("a block's A", block[0], "m, d")
    b = arguments.real_array("a block's b", block[1], "m")
    if b.shape != A.shape[:-1]:
        raise ValueError(f"a block's b must have shape {A.shape[:-1]}; got {b.shape}")
    return A, b


class _Solver(NamedTuple):
    kind: kinds.Kind
    rows: Callable[[Any], Rows]  # of a block, checked
    solve: Callable[..., Ball]
    # Of the rows' last array: its name, and the check that floats can stand for its integers.
    name: str
    check: Callable[..., None]


def _judge_rows(rows: Any, offsets: Any, ball: Ball, rtol: Any, kind: kinds.Kind) -> RowTest:
    return kind.judge_rows(rows, offsets, jax.tree.map(lambda field: field[None], ball), rtol)


class _Summary(NamedTuple):
    """What must be the same in every pass."""

    rows: int
    checksums: tuple[int, ...]


class _Stream:
    def __init__(self, solver: _Solver, blocks: Callable[[], Iterable[Any]], rtol: Any) -> None:
        if not callable(blocks):
            raise TypeError("blocks must be a function that returns a fresh iterator of blocks")
        self.solver, self.blocks = solver, blocks
        self.rtol = default_rtol("exact", float) if rtol is None else check_number("rtol", rtol, 0)
        self.dim, self.steps, self.passes = 0, 0, 0
        self.summary: _Summary | None = None
        self.witnesses: np.ndarray | None = None

    def chunks(self) -> Iterator[tuple[int, Rows]]:
        """One pass: float64 rows in pieces of bounded size, with the number of the first."""
        count, checksums = 0, [0, 0]
        for block in self.blocks():
            rows = self.solver.rows(block)
            if rows[0].ndim != 2 or rows[0].shape[1] != (self.dim or rows[0].shape[1]):
                raise ValueError(
                    f"each block must have shape (rows, {self.dim or 'd'}); got {rows[0].shape}"
                )
            if not self.dim:
                self.open_pool(rows)
            if not self.passes and len(rows[0]):
                self.witness(block[1] if rows[1:] else block, rows[-1])
            step = max(1, _CHUNK_ELEMENTS // self.dim)
            for start in range(0, len(rows[0]), step):
                chunk = tuple(
                    np.ascontiguousarray(array[start : start + step], float) for array in rows
                )
                checksums = [zlib.crc32(a.data, c) for a, c in zip(chunk, checksums, strict=False)]
                yield count, chunk
                count += len(chunk[0])
        if not self.passes and (held := self.witnesses) is not None:
            values = held.astype(float)
            self.solver.check(self.solver.name, values, lambda: held, None, values.dtype)
        summary, self.passes = _Summary(count, tuple(checksums)), self.passes + 1
        if self.summary not in (None, summary):
            change = (
                "other values"
                if count == self.summary.rows
                else f"{count:,} rows instead of {self.summary.rows:,}"
            )
            raise ValueError(
                f"the source changed between passes: pass {self.passes} gave {change}. "
                "Each call of blocks must return a fresh iterator over the same rows"
            )
        self.summary = summary

    def witness(self, given: Any, array: Any) -> None:
        """Keeps the few rows that decide the check of the whole stream's integers."""
        array = np.asarray(array)
        exact = given is not array or array.dtype.kind != "f"
        rows = integers.witnesses(array, (lambda: originals(given, array)) if exact else None)
        if self.witnesses is not None:
            both = np.concatenate([self.witnesses, rows])
            rows = integers.witnesses(both.astype(float), lambda: both)
        self.witnesses = rows

    def open_pool(self, rows: Rows) -> None:
        self.dim = rows[0].shape[1]
        capacity = max(2048, 4 * (self.dim + 1))
        self.pool = tuple(np.zeros((capacity, *array.shape[1:])) for array in rows)
        self.ids = np.full(capacity, -1, np.int64)
        self.solve(types.SimpleNamespace(center=np.zeros(self.dim), weights=np.zeros(capacity)))

    def solve(self, start: Any) -> None:
        self.ball = self.solver.solve(*self.pool, mask=self.ids >= 0, rtol=self.rtol, start=start)
        self.steps += int(self.ball.steps)

    def judged(self, rows: Rows) -> RowTest:
        kind, count = self.solver.kind, len(rows[0])
        matrix, *offsets = (resized(a, 0, bucket(count, self.dim), float) for a in rows)
        args = matrix, offsets[0] if offsets else None, self.ball, np.float64(self.rtol)
        test = on_host(float64_target(callers_target()), _judge_rows, *args, kind=kind)
        test = jax.tree.map(lambda values: values[:count], test)
        # An empty pool has no ball that a point could lie in.
        return test._replace(
            violates=test.violates | (kind.sign > 0 and self.ball.status == Status.EMPTY)
        )

    def admit(self, first: int, chunk: Rows, test: RowTest) -> bool:
        """Swaps the chunk's worst rows for the pool's most harmless, if any violates the ball."""
        # A row that is no number, or too far off, joins first and makes the pool's ball INVALID.
        missed = np.array(test.violates) | np.isnan(test.radii)
        urgency = np.where(np.isnan(test.radii), np.inf, test.urgency)
        known = self.ids[(self.ids >= first) & (self.ids < first + len(urgency))]
        missed[known - first] = False
        rows = np.flatnonzero(missed)
        if not len(rows):
            return False
        if len(rows) > (room := len(self.ids) // 4):
            rows = rows[np.argpartition(-urgency[rows], room)[:room]]
        pooled = self.judged(self.pool).urgency
        worth = np.where(self.ids >= 0, pooled, -np.inf)
        slots = np.argsort(np.where(self.ball.weights > 0, np.inf, worth))[: len(rows)]
        self.ids[slots] = first + rows
        for held, new in zip(self.pool, chunk, strict=True):
            held[slots] = new[rows]
        self.solve(self.ball)
        return True

    def one_pass(self, may_change: bool) -> tuple[bool, float, bool]:
        """Whether the ball changed. If not, the worst radius times the kind's sign, and
        whether any row violates it."""
        changed, largest, missed = False, -np.inf, False
        for first, chunk in self.chunks():
            for _ in range(_MAX_SOLVES_PER_CHUNK):
                if self.ball.status == Status.INVALID:
                    return False, np.nan, False
                test = self.judged(chunk)
                if not (may_change and self.admit(first, chunk, test)):
                    break
                changed = True
            largest = max(largest, float((self.solver.kind.sign * test.radii).max()))
            missed |= bool(test.violates.any())
        return changed, largest, missed

    def result(self) -> StreamedBall:
        changed, largest, missed = True, np.nan, False
        while changed:
            exhausted = self.passes + 1 >= _MAX_PASSES
            changed, largest, missed = self.one_pass(may_change=not exhausted)
        if not self.dim:
            raise ValueError("blocks gave no block, so the dimension is unknown")
        ball, radius = self.ball, np.float64(self.ball.radius)
        sign = self.solver.kind.sign
        flat = sign < 0 and not (radius or missed)
        if np.isfinite(radius) and np.isfinite(largest) and not flat:
            radius = np.float64(sign * largest)
        slots = np.flatnonzero(ball.weights > 0)
        slots = slots[np.argsort(self.ids[slots])]
        return StreamedBall(
            np.asarray(ball.center),
            radius,
            self.ids[slots],
            np.asarray(ball.weights[slots]),
            np.float64(ball.bound),
            np.int32(Status.MAX_STEPS if exhausted and missed else ball.status),
            np.int64(self.steps),
            max(self.passes, 1),
        )


def min_enclosing_ball(
    blocks: Callable[[], Iterable[Any]], *, rtol: float | None = None
) -> StreamedBall:
    """The smallest ball around all points of all blocks, in float64.

    Args:
      blocks: returns a fresh iterator of `(rows, d)` arrays, the same rows each time.
      rtol: the gap that counts as optimal, relative to the radius.

    Returns:
      A `StreamedBall`, with the statuses of `jaxgeom.min_enclosing_ball`.

    Raises:
      ValueError: the rows differ between two passes.

    Examples:
      >>> float(min_enclosing_ball(lambda: [[[0, 0], [1, 1]], [[6, 8]]]).radius)
      5.0
    """
    solver = _Solver(kinds.ENCLOSING, _points, _enclose, "the stream", integers.check_points)
    return _Stream(solver, blocks, rtol).result()


def max_inscribed_ball(
    blocks: Callable[[], Iterable[Any]], *, rtol: float | None = None
) -> StreamedBall:
    """The largest ball inside `A x <= b` for all blocks, which are pairs `(A, b)`.

    It is solved in float64.

    Args:
      blocks: returns a fresh iterator of pairs `(A, b)`, of shapes `(rows, d)` and `(rows,)`. It
        must give the same rows each time.
      rtol: the gap that counts as optimal, relative to the radius.

    Returns:
      A `StreamedBall`, with the statuses of `jaxgeom.max_inscribed_ball`.

    Examples:
      >>> ball = max_inscribed_ball(lambda: [([[3, 4]], [12]), (-np.eye(2), [0, 0])])
      >>> round(float(ball.radius), 9)
      1.0
    """
    solver = _Solver(kinds.INSCRIBED, _faces, _inscribe, "b", integers.check_offsets)
    return _Stream(solver, blocks, rtol).result()
