"""What a solve returns."""

from __future__ import annotations

import contextlib
import enum
import math
import sys
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgeom.linalg import graded


class Status(enum.IntEnum):
    """What was proved about one problem. A result holds the integer: `Status(int(ball.status))`.

    Attributes:
      OPTIMAL: the radius is within `rtol` of the optimum, but for rounding.
      MAX_STEPS: the step limit came before the proof. The radius and the bound are still true.
      INACCURATE: rounding kept the gap above `rtol`. The radius and the bound are still true.
      EMPTY: there are no points, or no point satisfies all rows of the polyhedron.
      UNBOUNDED: balls of any size fit. For an ellipsoid, the polyhedron holds a ray. For a cap,
        no open hemisphere holds the directions.
      INVALID: the problem holds NaN, or another value that has no meaning. The radius is NaN.
    """

    OPTIMAL = 0
    MAX_STEPS = 1
    INACCURATE = 2
    EMPTY = 3
    UNBOUNDED = 4
    INVALID = 5


_ADVICE = {
    Status.MAX_STEPS: "the step limit came before the proof; raise max_steps or rtol, "
    "or use method='exact'",
    Status.INACCURATE: "rounding kept the gap above rtol; solve in float64, move the data "
    "nearer to the origin, or raise rtol",
    Status.EMPTY: "there are no points, or no point satisfies all rows; check the mask, "
    "and the rows that have positive weights, which contradict each other",
    Status.UNBOUNDED: "balls of any size fit, so add rows that bound the polyhedron; "
    "or, for a cap, the directions lie in no open hemisphere",
    Status.INVALID: "the input holds NaN, an infinity, a negative radius or a zero direction; "
    "correct those rows or mask them",
}


def _printed(result: Any) -> str:
    """A named tuple's usual form, with the status by name where its value is known."""
    fields = {name: repr(value) for name, value in result._asdict().items()}
    # The field may also hold a tracer, a tangent, a shape or another process's data.
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        codes = np.asarray(result.status)
        if codes.dtype.kind in "iu":
            fields["status"] = np.array2string(
                codes, separator=", ", formatter={"int": lambda code: Status(int(code)).name}
            )
    return f"{type(result).__name__}({', '.join(map('='.join, fields.items()))})"


def _namespace(field: Any) -> Any:
    """`jax.numpy`, PyTorch for the results of its bridge, or else NumPy."""
    torch = sys.modules.get("torch")
    if torch is not None and torch.is_tensor(field):
        return torch
    return field.__array_namespace__() if hasattr(field, "__array_namespace__") else np


def _is_float_array(field: Any) -> bool:
    return "float" in str(getattr(field, "dtype", ""))  # the one spelling that all three share


def _floats(*fields: Any) -> tuple[Any, ...]:
    """The fields' namespace, then each as an array of floats.

    A result that was rebuilt, as from JSON, may hold Python's numbers and lists.
    """
    like = next(filter(_is_float_array, fields), np.float64(0))
    return _namespace(like), *(f if _is_float_array(f) else _beside(like, f) for f in fields)


def _beside(like: Any, values: Any) -> Any:
    """`values` as an array with the namespace, the dtype and the device of `like`."""
    xp = _namespace(like)
    place = {"device": like.device} if xp.__name__ == "torch" else {}
    return xp.asarray(values, dtype=like.dtype, **place)


# The constants in a result's formulas are no transfer that a guard is meant to catch.
_with_constants = jax.transfer_guard_host_to_device("allow")


@_with_constants
def _gap(value: Array, bound: Array) -> Array:
    xp, value, bound = _floats(value, bound)
    closed = value == bound  # also when both are infinite
    return abs(xp.where(closed, 0, value) - xp.where(closed, 0, bound))


@_with_constants
def _is_optimal(status: Any) -> Array:
    return (np.asarray(status) if isinstance(status, list) else status) == int(Status.OPTIMAL)


def _raise_for(status: Any, advice: dict[Status, str]) -> None:
    codes, lines = np.asarray(status.cpu() if hasattr(status, "cpu") else status), []
    for code, text in advice.items():
        found = np.argwhere(codes == code)
        if len(found):
            where = f" in {len(found)} of {codes.size} problems, first at {found[0].tolist()}"
            lines.append(f"{code.name}{where if codes.ndim else ''}: {text}")
    if lines:
        raise RuntimeError("\n".join(lines))


class Ball(NamedTuple):
    """A ball with the proof of its accuracy. Every field has the batch's leading axes.

    The fields are NumPy arrays if the solver was given no JAX array.

    Attributes:
      center: `(..., d)`.
      radius: recomputed from `center` and the data, so it is true whatever the status.
      weights: `(..., n)`, a point of the simplex from which `bound` follows.
      bound: the optimal radius lies between `radius` and `bound`.
      status: a `Status` code.
      steps: iterations that the solver took.
    """

    center: Annotated[Array, "d"]
    radius: Array
    weights: Annotated[Array, "n"]
    bound: Array
    status: Array
    steps: Array

    def __repr__(self) -> str:
        return _printed(self)

    @property
    def gap(self) -> Array:
        """How far `radius` can be from the optimum."""
        return _gap(self.radius, self.bound)

    @property
    def ok(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return _is_optimal(self.status)

    def raise_for_status(self) -> Ball:
        """Returns the ball if every problem is `OPTIMAL`. Call it outside `jit`.

        Raises:
          RuntimeError: names each other status, where it first occurs and what to do.
        """
        _raise_for(self.status, _ADVICE)
        return self


_SOFT_ADVICE = _ADVICE | {
    Status.MAX_STEPS: "the step limit came before the proof; raise max_steps or rtol",
    Status.EMPTY: "there are no points; check the mask",
    Status.INVALID: "the input holds NaN or an infinity, nu is not in (0, 1], or the Gram matrix "
    "is not symmetric and positive semidefinite",
}


class SoftBall(NamedTuple):
    """A ball that may leave points outside at a price, with the proof of its accuracy.

    With n points, the objective is `radius^2 + sum(max(0, distance^2 - radius^2)) / (nu n)`.

    Attributes:
      center: `(..., d)`, or None for a Gram matrix.
      radius: the `ceil(nu n)`-th largest distance, so fewer than `nu n` points lie outside.
      cost: the objective at that centre and radius, which is at least the optimum.
      weights: `(..., n)`, on the simplex and at most `1 / (nu n)`. The centre is their mean.
      bound: the variance of the points under the weights, which is at most the optimum.
      status: a `Status` code.
      steps: iterations that the solver took.
    """

    center: Annotated[Array | None, "d"]
    radius: Array
    cost: Array
    weights: Annotated[Array, "n"]
    bound: Array
    status: Array
    steps: Array

    def __repr__(self) -> str:
        return _printed(self)

    @property
    def gap(self) -> Array:
        """How far `cost` can be from the optimum."""
        return _gap(self.cost, self.bound)

    @property
    def ok(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return _is_optimal(self.status)

    def raise_for_status(self) -> SoftBall:
        """As `Ball.raise_for_status`."""
        _raise_for(self.status, _SOFT_ADVICE)
        return self


_ELLIPSOID_ADVICE = _ADVICE | {
    Status.MAX_STEPS: _SOFT_ADVICE[Status.MAX_STEPS],
    Status.UNBOUNDED: "the polyhedron holds a ray or a line, so add rows or bounds that close it",
    Status.INVALID: "the input holds NaN or an infinity; correct those rows or mask them",
}


class Ellipsoid(NamedTuple):
    """The set `center + matrix @ u` for `|u| <= 1`, with the proof of its accuracy.

    Attributes:
      center: `(..., d)`.
      matrix: `(..., d, d)`, symmetric and positive semidefinite. It has been scaled to hold every
        point, or to respect every face, within rounding and whatever the status.
      radius: the geometric mean of the semi-axes that are not zero.
      weights: `(..., n)`, a point of the simplex from which `bound` follows.
      bound: the optimal radius lies between `radius` and `bound`.
      dimension: how many semi-axes are not zero.
      status: a `Status` code.
      steps: Newton steps that the solver took.
    """

    center: Annotated[Array, "d"]
    matrix: Annotated[Array, "d d"]
    radius: Array
    weights: Annotated[Array, "n"]
    bound: Array
    dimension: Array
    status: Array
    steps: Array

    def __repr__(self) -> str:
        return _printed(self)

    @property
    def gap(self) -> Array:
        """How far `radius` can be from the optimum."""
        return _gap(self.radius, self.bound)

    @property
    def ok(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return _is_optimal(self.status)

    @property
    @_with_constants
    def volume(self) -> Array:
        """In its own `dimension`, so the area of a flat ellipse in space. A point has 0."""
        xp, radius, center = _floats(self.radius, self.center)
        # The side of a cube as large as the unit ball neither overflows nor underflows.
        counts = range(1, center.shape[-1] + 1)
        sides = [0, *(math.pi**0.5 * math.exp(-math.lgamma(k / 2 + 1) / k) for k in counts)]
        dimension = xp.asarray(self.dimension)
        power = _beside(radius, xp.where(dimension > 0, dimension, 1))
        return (_beside(radius, sides)[dimension] * radius) ** power

    @property
    @_with_constants
    def axes(self) -> Array:
        """`(..., d)`: the semi-axes' lengths, longest first. `eigh` gives their directions."""
        xp, radius, matrix = _floats(self.radius, self.matrix)
        known = xp.isfinite(radius)[..., None]
        lengths = graded.eigenvalues(xp, xp.where(known[..., None], matrix, 0), self.dimension)
        return xp.where(known, lengths, radius[..., None])

    def raise_for_status(self) -> Ellipsoid:
        """As `Ball.raise_for_status`."""
        _raise_for(self.status, _ELLIPSOID_ADVICE)
        return self


class StreamedBall(NamedTuple):
    """A `Ball` for streamed rows, which keeps only the weights that matter.

    Attributes:
      center: `(d,)`.
      radius: as in `Ball`.
      support: the numbers of the rows that have weight, counted across all blocks.
      weights: one for each row of `support`.
      bound: as in `Ball`.
      status: a `Status` code.
      steps: iterations that the solver took.
      passes: how many times the blocks were read.
    """

    center: np.ndarray
    radius: np.float64
    support: np.ndarray
    weights: np.ndarray
    bound: np.float64
    status: np.int32
    steps: np.int64
    passes: int

    def __repr__(self) -> str:
        return _printed(self)

    @property
    def gap(self) -> Array:
        """How far `radius` can be from the optimum."""
        return self._as_ball().gap

    @property
    def ok(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return self._as_ball().ok

    def raise_for_status(self) -> StreamedBall:
        """As `Ball.raise_for_status`."""
        self._as_ball().raise_for_status()
        return self

    def _as_ball(self) -> Ball:
        fields: Any = self.center, self.radius, self.weights, self.bound, self.status, self.steps
        return Ball(*fields)


class AffineHull(NamedTuple):
    """The smallest affine subspace that holds a polyhedron.

    Attributes:
      tight: `(..., m)`, the rows that hold with equality everywhere. With the given equalities,
        they define the subspace.
      dimension: of the polyhedron; -1 unless the status is `OPTIMAL`.
      status: `OPTIMAL` if the hull was found, or else the status that stopped the search.
    """

    tight: Annotated[Array, "m"]
    dimension: Array
    status: Array

    def __repr__(self) -> str:
        return _printed(self)


# An exported function that returns one of these can then be written to a file.
for _kind in Ball, SoftBall, Ellipsoid, AffineHull:
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jaxgeom.{_kind.__name__}")
