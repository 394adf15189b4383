"""One small ball at a time, by a program that many shapes share.

Such a solve takes microseconds, and so does passing each array to JAX or fetching one. So the
arguments travel as one vector, and the result as another.
"""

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
from jaxgeom.runtime.dense import densified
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
    count, (rows, columns) = data[0].shape[0], padded[0].shape
    # For each array, its shape in the vector and the part that is used. A mask is always there.
    arrays = [
        (new and new.shape, old.shape if old else (count,))
        for old, new in zip(data, padded, strict=True)
    ]
    arrays += [((), ()), ((), ())]
    if start:
        arrays += [((columns,), (columns,)), ((rows,), (rows,))]
    places: list[_Place | None] = []
    size = 0
    for shape, used in arrays:
        if shape is None:
            places.append(None)
            continue
        first, size = size, size + math.prod(shape)
        places.append(_Place(slice(first, size), shape, tuple(map(slice, used))))
    return Packing(tuple(shape for shape, _ in arrays), places, size)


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
            given = True if value is None else densified("the matrix", value)
            vector[place.entries].reshape(place.shape)[place.used] = given
    static: Any = ("program", program), ("kind", type(data)), ("shapes", packing.shapes)
    found = np.asarray(programs.jitted(_solve, static, plan.level)(vector)).copy()
    radius, bound, status, steps = found[:4].tolist()
    center, weights = found[4:][:dim], found[4 + packing.shapes[0][1] :][:count]
    number = plan.dtype.type
    fields: Any = center, number(radius), weights, number(bound), np.int32(status), np.int32(steps)
    # To cut a JAX array would compile a program for each shape.
    return Ball(*fields if plan.on_host else jax.device_put(fields))
