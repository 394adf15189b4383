"""The smallest spherical cap around directions.

Within an open hemisphere, the ball around the unit vectors cuts that cap out of the sphere. But
as the cap nears a hemisphere the ball's centre nears the origin, and its direction is lost in
rounding. Further rounds then solve the ball in a chart around the best centre so far.
"""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import pick, scatter, take, take_or_zero
from jaxgeom.backends.loops import choose, when
from jaxgeom.backends.xla_cpu import spread
from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import GivenOptions, Options
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.linalg.dense import dot, matvec, max_abs, norm, row_sums, vecmat
from jaxgeom.linalg.floats import eps, power_of_two, quotient
from jaxgeom.linalg.selection import near_argmax
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems import implicit
from jaxgeom.problems.enclosing import derivatives, exact
from jaxgeom.problems.enclosing.normalise import Cloud, frame_of
from jaxgeom.problems.implicit import Tangents
from jaxgeom.problems.pipeline import Problem
from jaxgeom.result import Ball, Status
from jaxgeom.runtime.execute import run
from jaxgeom.solvers import verdict
from jaxgeom.solvers.active_set.affine import gradients_of, slot_count
from jaxgeom.solvers.rounds import Round, in_rounds

_MOST_ROUNDS = 8


class _Directions(NamedTuple):
    """The caller's arrays."""

    rows: Annotated[Array, "n d"]
    mask: Annotated[Array | None, "n"]


class _Units(NamedTuple):
    """Unit vectors. A row that is not kept holds an arbitrary one."""

    vectors: Array
    kept: Array
    invalid: Array


class _Support(NamedTuple):
    """Weights on a few directions, and the bound that they prove."""

    ids: Array
    weights: Array
    mean: Array  # (d,)
    bound: Array


class _Best(NamedTuple):
    """The best centre and the best weights so far, which may come from different rounds."""

    center: Array
    radius: Array
    support: _Support
    steps: Array


def _unit(vectors: Array) -> tuple[Array, Array]:
    """Along the last axis, at any scale; and whether there was a direction to keep."""
    size = max_abs(lax.stop_gradient(vectors), vectors.ndim - 1)
    usable = (size > 0) & (size < np.inf)
    scaled = jnp.where(usable[..., None], vectors, 1)
    scaled = scaled * (1 / power_of_two(jnp.where(usable, size, 1)))[..., None]
    return scaled / _lengths(scaled)[..., None], usable


def _lengths(vectors: Array) -> Array:
    return jnp.sqrt(dot(vectors, vectors) if vectors.ndim == 1 else row_sums(vectors * vectors))


def _normalise(directions: _Directions) -> _Units:
    vectors, usable = _unit(directions.rows)
    kept = jnp.ones_like(usable) if directions.mask is None else directions.mask
    invalid = (kept & ~usable).any()
    return _Units(vectors, kept & ~invalid, invalid)


def _radius(units: _Units, center: Array) -> Array:
    """The widest angle, from two chords. An arc cosine loses half the digits of a small one."""
    near, far = _lengths(units.vectors - center[None]), _lengths(units.vectors + center[None])
    return 2 * jnp.arctan(max_abs(jnp.where(units.kept, near / far, 0)))


def _support(units: _Units, ids: Array, weights: Array) -> _Support:
    """No centre has a greater mean cosine than the length of the weighted mean."""
    vectors = take(units.vectors, ids)
    weights = on_simplex(weights, (ids >= 0) & take(units.kept, ids))
    # Offsets from a point of the support keep the spread of a small cap clear of rounding.
    origin = pick(vectors, near_argmax(weights))
    offsets = vectors - origin[None]
    shift = vecmat(weights, offsets)
    deviation, mean = jnp.sqrt(dot(weights, row_sums((offsets - shift[None]) ** 2))), origin + shift
    bound = jnp.where((weights > 0).any(), jnp.arctan2(deviation, norm(mean)), -1)
    return _Support(ids, weights, mean, bound)


def _status(units: _Units, best: _Best, options: Options) -> Array:
    radius, bound = best.radius, best.support.bound
    # Scaling a direction to unit length turns it by an epsilon, however small the cap.
    floor = eps(radius) * (verdict.FLOOR * radius + 4)
    cases = [
        (units.invalid, Status.INVALID),
        (~units.kept.any(), Status.EMPTY),
        (norm(best.support.mean) <= verdict.FLOOR * eps(radius), Status.UNBOUNDED),
        ((radius < np.pi / 2) & verdict.closed(radius, bound, options.rtol, floor), Status.OPTIMAL),
    ]
    return verdict.status(cases, best.steps >= options.max_steps)


def _better(new: _Support, old: _Support) -> _Support:
    return choose(new.bound >= old.bound, new, old)


def _nearest_origin(units: _Units, support: _Support) -> _Support:
    """With the mean moved to the point of the support's affine hull that is nearest the origin.

    A ball's weights give its centre, which is off by far more than an epsilon if the support is
    thin.
    """
    gradients = gradients_of(take(units.vectors, support.ids), support.weights > 0)
    weights = support.weights - matvec(gradients, support.mean)
    return _better(_support(units, support.ids, weights), support)


def _solve(units: _Units, options: Options) -> tuple[Ball, Array]:
    def one_round(best: _Best, number: Array, idle: Array) -> Round:
        """Solves one ball, in one of two charts, and keeps what it improves.

        Even rounds stretch the sphere along the centre, the first of them not at all. That keeps
        the origin in or out of the hull, and moves it away from the hull's boundary. Odd rounds
        project stereographically, which maps caps to balls and a hemisphere to the unit ball. That
        is a proximal step, which squares the error of the centre at least.
        """
        pole, flat = best.center, number % 2 == 1
        cosines, depth = (
            matvec(units.vectors, pole),
            jnp.maximum(norm(best.support.mean), eps(pole)),
        )
        stretch = jnp.where(flat, -1, jnp.where(number == 0, 0, 1 / depth - 1))
        moved = units.vectors + (stretch * cosines)[:, None] * pole[None]
        divisors = jnp.where(flat, jnp.maximum(1 + cosines, eps(pole)), _lengths(moved))
        frame = frame_of(Cloud(moved / divisors[:, None], units.kept & ~idle, None))
        proof, steps = exact.search(
            frame, Options(0 * options.rtol, options.max_steps - best.steps)
        )

        x = proof.center
        lift = jnp.where(flat, (1 + proof.radius**2 - dot(x, x)) / 2, stretch * dot(x, pole))
        center, _ = _unit(x + lift * pole)
        radius = _radius(units, center)
        center, radius = choose(radius <= best.radius, (center, radius), (pole, best.radius))
        assert proof.ids is not None
        support = _support(units, proof.ids, proof.weights / take(divisors, proof.ids))
        support = when(
            number > 0, lambda s: _nearest_origin(units, s), _better(support, best.support)
        )
        best = _Best(center, radius, support, best.steps + steps)
        status = _status(units, best, options)
        return Round(status, status != int(Status.INACCURATE), best)

    (count, dim), pole = units.vectors.shape, units.vectors[0]
    zero, none = jnp.zeros_like(pole[0]), jnp.full(slot_count(count, dim), -1, jnp.int32)
    support = _Support(none, jnp.zeros(len(none), pole.dtype), pole, zero)
    status, _, best, _ = in_rounds(
        one_round, _Best(pole, zero + np.inf, support, jnp.int32(0)), _MOST_ROUNDS
    )
    whole, (ids, weights, _, bound) = status == int(Status.UNBOUNDED), best.support
    radius = jnp.where(whole, np.pi, best.radius)
    bound = jnp.where(whole, np.pi / 2, jnp.minimum(bound, radius))
    center, radius, bound = (
        jnp.where(units.invalid, np.nan, x) for x in (best.center, radius, bound)
    )
    return Ball(center, radius, spread(ids, weights, count), bound, status, best.steps), ids


def _moves(
    directions: _Directions, change: _Directions, cap: Ball, ids: Array
) -> tuple[Ball, Array, Array]:
    """The cap with its support's weights, made harmless if it has no derivative; and the support's
    unit vectors and their changes."""
    valid = (cap.status <= int(Status.INACCURATE)) & (cap.radius < np.pi / 2)
    weights = jnp.where(valid, take_or_zero(cap.weights, ids), 0)
    center, radius = jnp.where(valid, cap.center, 0), jnp.where(valid, cap.radius, 0)

    def vectors(directions: _Directions) -> Array:
        return _unit(jnp.where(weights[:, None] > 0, take(directions.rows, ids), 1))[0]

    cap = cap._replace(center=center, radius=radius, weights=weights)
    return cap, *implicit.push(vectors, directions, change)


def _radius_tangents(directions: _Directions, change: _Directions, cap: Ball, ids: Any) -> Tangents:
    """The envelope theorem."""
    cap, vectors, moves = _moves(directions, change, cap, ids)
    outwards = ((vectors - cap.center[None]) * moves).sum(1)
    growth = dot(cap.weights, outwards) * quotient(1, jnp.sin(cap.radius))
    return {"radius": growth, "bound": growth}


def _center_tangents(directions: _Directions, change: _Directions, cap: Ball, ids: Any) -> Tangents:
    """The centre turns as that of the ball around the support moves."""
    count, (cap, vectors, moves) = len(cap.weights), _moves(directions, change, cap, ids)
    ball = cap._replace(center=vecmat(cap.weights, vectors), radius=jnp.sin(cap.radius))
    found = derivatives.center_tangents(
        Cloud(vectors, None, None), Cloud(moves, None, None), ball, None
    )
    turn = (found["center"] - cap.center * dot(cap.center, found["center"])) / jnp.cos(cap.radius)
    return {"center": turn, "weights": scatter(ids, found["weights"], count)}


_TASK = Problem(
    normalise=_normalise,
    exact=_solve,
    value_tangents=_radius_tangents,
    solution_tangents=_center_tangents,
).task()


def min_enclosing_cap(
    directions: ArrayLike,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
) -> Ball:
    """The smallest cap of the unit sphere that holds all directions. Leading axes are a batch.

    Works under `jit`, `vmap` and `grad`, with the dtype rules of `min_enclosing_ball`.

    Args:
      directions: `(..., n, d)`. Each row is scaled to unit length; a zero row is `INVALID`.
      rtol: the gap that counts as optimal, relative to the radius. By default 1e-10 in float64
        and 1e-5 in float32.
      max_steps: the limit on iterations.
      mask: `(..., n)`. Rows marked false are ignored, whatever they hold.

    Returns:
      A `Ball` with a unit `center`, and `radius` and `bound` in radians. If no open hemisphere
      holds the directions, the status is `UNBOUNDED`, the radius is pi, the bound is pi / 2, and
      the weights combine the unit vectors to zero.

    Examples:
      >>> round(float(np.degrees(min_enclosing_cap([[2, 0, 0], [0, 5, 0]]).radius)), 9)
      45.0
    """
    rows, kept = arguments.real_rows("directions", directions, "n, d")
    data = _Directions(rows, arguments.mask_array(mask, rows.shape[-2], "direction", kept))
    return run(_TASK, data, GivenOptions(rtol, max_steps))
