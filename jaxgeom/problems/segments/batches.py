"""Segments of host arrays, as ordinary batches of those that are about equally large.

Their ids are known, so NumPy can group the rows. The programs are then those of the plain solvers,
of which a few serve any number of segments of any sizes.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from jaxgeom.inputs.options import Settings
from jaxgeom.problems.segments.kinds import Kind
from jaxgeom.result import Ball
from jaxgeom.runtime import calls

# Up to this many padded elements, widths grow fourfold from 32, to compile less. Then they double.
_COARSE_ELEMENTS = 2**22
# A call of its own costs about as much as this much padding.
_CALL_ELEMENTS = 2**16


def _widths(sizes: np.ndarray, dim: int) -> np.ndarray:
    powers = np.frexp(np.maximum(sizes - 1, 0))[1].astype(np.int64)
    coarse = 1 << np.maximum(powers | 1, 5)
    widths = coarse if coarse.sum() * dim <= _COARSE_ELEMENTS else 1 << powers
    for narrow, wide in itertools.pairwise(np.unique(widths)):
        if (few := widths == narrow).sum() * (wide - narrow) * dim <= _CALL_ELEMENTS:
            widths[few] = wide
    return widths


def _windows(rows: np.ndarray, starts: np.ndarray, width: int) -> Any:
    """`width` rows from each start, copied as blocks."""
    if (missing := starts[-1] + width - len(rows)) > 0:
        rows = np.concatenate([rows, np.zeros((missing, *rows.shape[1:]), rows.dtype)])
    shape = len(rows) - width + 1, width, *rows.shape[1:]
    return as_strided(rows, shape, (rows.strides[0], *rows.strides), writeable=False)[starts]


def _grouped(call: calls.Call, segments: int) -> tuple[list[Any], np.ndarray, Any]:
    """The rows and offsets of all problems by segment, the segments' sizes, and where each row
    came from, or None if none has moved."""
    (rows, offsets, ids, mask), batch, count = call.data, call.batch, call.count

    def flat(array: Any, rank: int) -> Any:
        array = array[(..., slice(count), *[slice(None)] * (rank - 1))]
        own = array.shape[-rank:]
        return np.broadcast_to(array, batch + own).reshape(-1, *own[1:]) if batch else array

    arrays, ids = [flat(rows, 2), None if offsets is None else flat(offsets, 1)], flat(ids, 1)
    kept, places = flat(mask, 1) & (ids >= 0) & (ids < segments), None
    if batch:
        ids = ids + np.repeat(segments * np.arange(math.prod(batch)), count)
    if not (kept.all() and (ids[:-1] <= ids[1:]).all()):
        places = np.flatnonzero(kept)
        places = places[np.argsort(ids[places], kind="stable")]
        ids, arrays = ids[places], [a if a is None else a.take(places, 0) for a in arrays]
    limits = np.searchsorted(ids, np.arange(math.prod(batch) * segments + 1, dtype=ids.dtype))
    return arrays, np.diff(limits), places


def solve(kind: Kind, segments: int, call: calls.Call) -> Ball:
    """`call` holds `rounds.Rows`."""
    (arrays, sizes, places), batch = _grouped(call, segments), call.batch
    (dim, dtype), total = (arrays[0].shape[1], arrays[0].dtype), len(sizes)
    starts, widths = np.cumsum(sizes) - sizes, _widths(sizes, dim)
    fields = {"center": np.zeros((total, dim), dtype)}
    fields |= {name: np.zeros(total, dtype) for name in ("radius", "bound")}
    fields |= {name: np.zeros(total, np.int32) for name in ("status", "steps")}
    weights = np.zeros(math.prod(batch) * call.count, dtype)
    for width in np.unique(widths).tolist():
        chosen = np.flatnonzero(widths == width)
        rows = _windows(arrays[0], starts[chosen], width)
        offsets = None if arrays[1] is None else _windows(arrays[1], starts[chosen], width)
        mask = np.arange(width, dtype=np.int32) < sizes[chosen, None].astype(np.int32)
        part = calls.prepare(kind.data(rows, offsets, mask), call.options)
        balls = part.result(kind.problem.program, Settings("exact"))
        for name, whole in fields.items():
            whole[chosen] = getattr(balls, name)
        owner, place = np.divmod(np.flatnonzero(balls.weights > 0), width)
        support = starts[chosen[owner]] + place
        weights[support if places is None else places[support]] = balls.weights[owner, place]
    shaped: Any = {n: f.reshape(*batch, segments, *f.shape[1:]) for n, f in fields.items()}
    return Ball(**shaped | {"weights": weights.reshape(*batch, call.count)})
