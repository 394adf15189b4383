"""One small ball at a time, by a program that many shapes share.

Such a solve takes microseconds, and so does passing each array to JAX or fetching one. So the
arguments travel as one vector, and the result as another.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.inputs.options import GivenOptions, Settings, Start
from jaxgeom.inputs.padding import aligned
from jaxgeom.result import Ball
from jaxgeom.runtime import programs
from jaxgeom.shapes import Tree


class _Place(NamedTuple):
    """Of an array in the vector."""

    entries: slice
    shape: tuple[int, ...]
    used: tuple[slice, ...]  # the rest is padding


class Packing(NamedTuple):
    """The vector holds the data's fields, `rtol`, `max_steps`, and the two arrays of a start."""

    shapes: tuple[tuple[int, ...] | None, ...]  # with the padding; None for what is not given
    places: list[_Place | None]
    size: int


def packing_of(data: Tree, padded: Tree, start: Any) -> Packing:
    """From the specs before and after padding."""
    (count, _), (rows, columns) = data[0].shape, padded[0].shape
    shapes = (*(spec and spec.shape for spec in padded), (), ())
    given = (*(spec.shape if spec else (count,) for spec in data), (), ())  # a mask is implied
    shapes, given = (s + ((columns,), (rows,)) * bool(start) for s in (shapes, given))
    ends = [0, *itertools.accumulate(0 if shape is None else math.prod(shape) for shape in shapes)]
    places = [
        None if shape is None else _Place(slice(*limits), shape, tuple(map(slice, used)))
        for shape, used, limits in zip(shapes, given, itertools.pairwise(ends), strict=True)
    ]
    return Packing(shapes, places, ends[-1])


def _solve(vector: Array, program: Callable[..., Ball], kind: Any, shapes: Any) -> Array:
    arrays: list[Any] = []
    for shape in shapes:
        size = 0 if shape is None else math.prod(shape)
        arrays.append(None if shape is None else vector[:size].reshape(shape))
        vector = vector[size:]
    data = kind(*arrays[: len(kind._fields)])
    rtol, max_steps, *start = arrays[len(data) :]
    options = GivenOptions(rtol, max_steps, start=Start(*start) if start else None)
    ball = program(data._replace(mask=data.mask > 0), options, Settings("exact"))
    fields = ball.radius, ball.bound, ball.status, ball.steps, ball.center, ball.weights
    return jnp.concatenate([field.astype(vector.dtype).ravel() for field in fields])


def solve(program: Callable[..., Ball], plan: Any, data: Tree, options: GivenOptions) -> Ball:
    """`data` are the caller's own, and `options` are prepared. Call it while `Launching`."""
    packing, (count, dim) = plan.packing, plan.shape
    vector = aligned((packing.size,), plan.dtype)
    values = *data, options.rtol, options.max_steps, *(options.start or ())
    for value, place in zip(values, packing.places, strict=True):
        if place:
            vector[place.entries].reshape(place.shape)[place.used] = 1 if value is None else value
    static: Any = ("program", program), ("kind", type(data)), ("shapes", packing.shapes)
    found = np.asarray(programs.jitted(_solve, static, plan.level)(vector)).copy()
    first = 4 + packing.shapes[0][1]
    center, weights = found[4 : 4 + dim], found[first : first + count]
    fields: Any = center, found[0], weights, found[1], np.int32(found[2]), np.int32(found[3])
    # To cut a JAX array would compile a program for each shape.
    return Ball(*fields if plan.on_host else jax.device_put(fields))
