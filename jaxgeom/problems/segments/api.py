"""The public functions for segments."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgeom.inputs import arguments, integers
from jaxgeom.inputs.containers import unmasked
from jaxgeom.inputs.options import GivenOptions, Settings, check_number
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.problems.pipeline import NEEDS_ALL_ROWS
from jaxgeom.problems.segments import kinds, rounds, runs
from jaxgeom.result import Ball
from jaxgeom.runtime.batching import vectorize
from jaxgeom.runtime.execute import run
from jaxgeom.runtime.task import Task
from jaxgeom.shapes import Tree, has_batch, ranks_of

_MOST_SEGMENTS = 2**31 - 1


def _ids(given: Any, segments: Any, count: int) -> tuple[Any, int]:
    """The ids as 32-bit integers, with -1 for a masked one, and the number of segments."""
    ids, hidden = unmasked("segment_ids", given)
    if ids.dtype.kind not in "iu" and ids.size:
        raise TypeError(
            f"segment_ids must be integers; got dtype {ids.dtype}. "
            "np.unique(labels, return_inverse=True) numbers other labels"
        )
    arguments.check_length("segment_ids", ids, count, "row")
    if isinstance(ids if segments is None else segments, jax.core.Tracer):
        raise ValueError(
            "num_segments fixes the result's shape; under jit, give it as a Python int"
        )
    if segments is None:
        segments = max(int(np.asarray(ids).max()) + 1, 0) if ids.size else 0
    segments = int(check_number("num_segments", segments, 0, _MOST_SEGMENTS, integer=True))
    xp: Any = jnp if isinstance(ids, jax.Array) else np
    if ids.dtype.itemsize > 4:  # narrowing must not wrap an id into the range
        ids = xp.where((ids >= 0) & (ids < segments), ids, segments)
    ids = ids if ids.dtype == np.int32 else ids.astype(np.int32)
    return ids if hidden is None else np.where(hidden, -1, ids), segments


@functools.lru_cache(1024)
def _task(kind: kinds.Kind, segments: int) -> Task:
    def one(data: Tree, options: GivenOptions) -> Ball:
        balls = rounds.solve(kind, segments or 1, data, options)
        if segments:
            return balls
        return jax.tree.map(lambda field: field[:0], balls)._replace(weights=0 * balls.weights)

    def program(data: Tree, options: GivenOptions, settings: Settings) -> Ball:
        if settings.partitioned:
            raise ValueError(NEEDS_ALL_ROWS)
        args = data, options
        # Under `vmap` every loop would select between its old and new arrays.
        return vectorize(one, args, ranks_of(*args)) if has_batch(data) else one(*args)

    steer = functools.partial(runs.solve, kind, segments)
    return Task(program=program, steer=steer, suits_steering=lambda *_: True)


def segment_enclosing_ball(
    points: ArrayLike,
    segment_ids: ArrayLike,
    num_segments: int | None = None,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
) -> Ball:
    """The smallest ball around each group of points. Their sizes may differ widely.

    Works under `jit` with traced ids, and under `vmap` and `grad`. It has the dtype rules of
    `min_enclosing_ball`.

    Args:
      points: `(..., n, d)`.
      segment_ids: `(..., n)` integers in any order. Those outside `range(num_segments)` are
        dropped, as in `jax.ops.segment_sum`.
      num_segments: by default the largest id plus one. It must be given if the ids are traced.
      rtol: as in `min_enclosing_ball`.
      max_steps: the limit on a segment's iterations. A large segment may exceed it until the end of
        its current round.
      mask: as in `min_enclosing_ball`.

    Returns:
      A `Ball` with an axis of `num_segments` after the batch's, except that `weights` is
      `(..., n)`. The statuses are those of `min_enclosing_ball`, so an unused id is `EMPTY`.

    Examples:
      >>> segment_enclosing_ball([[0, 0], [5, 5], [6, 8]], [0, 1, 0]).radius.tolist()
      [5.0, 0.0]
    """
    rows, kept = arguments.real_rows("points", points, "n, d")
    ids, segments = _ids(segment_ids, num_segments, rows.shape[-2])
    mask = arguments.mask_array(mask, rows.shape[-2], "point", kept)
    data, options = rounds.Rows(rows, None, ids, mask), GivenOptions(rtol, max_steps)
    check = arguments.points_check(points, rows, mask, (ids, segments))
    return run(_task(kinds.ENCLOSING, segments), data, options, check=check)


def segment_inscribed_ball(
    A: ArrayLike,
    b: ArrayLike,
    segment_ids: ArrayLike,
    num_segments: int | None = None,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
) -> Ball:
    """The largest ball inside each group of the rows `A x <= b`.

    Args:
      A: `(..., m, d)`, the rows of `A x <= b`.
      b: `(..., m)`.
      segment_ids: as in `segment_enclosing_ball`.
      num_segments: as in `segment_enclosing_ball`.
      rtol: as in `segment_enclosing_ball`.
      max_steps: as in `segment_enclosing_ball`.
      mask: as in `segment_enclosing_ball`.

    Returns:
      A `Ball` with the shapes of `segment_enclosing_ball`. The statuses are those of
      `max_inscribed_ball`, so an unused id is `UNBOUNDED`.

    Examples:
      >>> segment_inscribed_ball([[1], [1], [-1], [-1]], [4, 1, 0, 0], [0, 1, 0, 1]).radius.tolist()
      [2.0, 0.5]
    """
    rows, kept = arguments.real_rows("A", A, "m, d")
    offsets, kept_b = arguments.real_rows("b", b, "m")
    arguments.check_length("b", offsets, rows.shape[-2], "row of A")
    ids, segments = _ids(segment_ids, num_segments, rows.shape[-2])
    mask = arguments.mask_array(mask, rows.shape[-2], "row of A", kept, kept_b)
    data, options = rounds.Rows(rows, offsets, ids, mask), GivenOptions(rtol, max_steps)

    def check(dtype: np.dtype) -> None:
        arguments.check_integers(
            integers.check_offsets, "b", b, offsets, mask, dtype, (ids, segments)
        )

    return run(_task(kinds.INSCRIBED, segments), data, options, check=check)
