"""The ways in which each problem of a sparse model's batch is tried:

1. HiGHS finds the tight rows and the ball within them.
2. If the gap is open, HiGHS solves for the way from that centre, magnified.
3. If neither is proved, the exact method of the JAX path runs on the same faces.
4. If tight rows left no point, these run again without them, which may prove that there is none.
5. If the hull is still in doubt, the JAX path finds it and the ball from dense rows.
"""

import functools
import logging
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.inputs.options import GivenOptions, Options, Settings, default_steps
from jaxgeom.inputs.padding import resized
from jaxgeom.problems.inscribed import canonical, exact, flat, smoothed
from jaxgeom.problems.inscribed.certify import Proof, ball_of, prove
from jaxgeom.problems.inscribed.flat import hull_status, is_full_dimensional
from jaxgeom.problems.inscribed.highs import faces as views
from jaxgeom.problems.inscribed.highs import search, subspace
from jaxgeom.problems.inscribed.highs.model import EPS, Model, model_of, units_of
from jaxgeom.problems.inscribed.highs.subspace import Factors
from jaxgeom.problems.inscribed.problem import PROBLEM
from jaxgeom.problems.polyhedra.equalities import CONTRADICTION, UNIT_BITS
from jaxgeom.problems.polyhedra.normalise import Faces, Polyhedron, faces_of
from jaxgeom.result import AffineHull, Ball, Status
from jaxgeom.runtime.batching import alone
from jaxgeom.runtime.dense import densified
from jaxgeom.runtime.methods import chosen
from jaxgeom.runtime.plan import Plan
from jaxgeom.runtime.prepare import prepared_data, prepared_options, trimmed
from jaxgeom.runtime.programs import on_host
from jaxgeom.shapes import Tree, ranks_of
from jaxgeom.solvers.verdict import Solution

_LOG = logging.getLogger("jaxgeom")
# Up to this many variables the JAX path takes a minute or two, and gets what HiGHS leaves unproved.
_RESCUED = 1024
_KEPT_FACTORS = 4


class Call(NamedTuple):
    """A batch in float64, with the options of its balls."""

    plan: Plan
    data: Polyhedron
    options: GivenOptions

    @property
    def limits(self) -> GivenOptions:
        return GivenOptions(self.options.rtol, self.options.max_steps)


class Reduced(NamedTuple):
    """One problem within its affine hull, or its equalities, with its certified ball."""

    faces: Callable[[], Faces]  # they are dense, and so are made only when needed
    ball: Ball
    hull: AffineHull  # it is `OPTIMAL` if the faces are the right ones

    def if_proved(self, result: Tree) -> Tree:
        """A result on these faces holds only if they are."""
        doubted = self.hull.status in (Status.INACCURATE, Status.MAX_STEPS)
        return result._replace(status=self.hull.status) if doubted else result


class _Verdict(NamedTuple):
    ball: Ball
    final: Array
    has_interior: Array  # it shows that no further row is tight


def _verdict(faces: Faces, proof: Proof, steps: Array, options: Options) -> _Verdict:
    ball = ball_of(faces, proof, steps, options)
    final = faces.trivial | proof.conclusive | (steps >= options.max_steps)
    return _Verdict(ball, final, is_full_dimensional(faces, proof, ball))


def _judge(faces: Faces, solution: Solution, given: GivenOptions) -> _Verdict:
    options = PROBLEM.options(given, "exact", faces.normals)
    return _verdict(faces, prove(faces, solution, options), solution.steps, options)


def _pivot(faces: Faces, given: GivenOptions) -> _Verdict:
    def one(faces: Faces, given: GivenOptions) -> _Verdict:
        options = PROBLEM.options(given, "exact", faces.normals)
        return _verdict(faces, *exact.search(faces, options), options)

    return alone(one, faces, given)


def _on_faces(faces: Faces, given: GivenOptions, ball: Ball | None, settings: Settings) -> Ball:
    """What HiGHS does not offer: another centre for a `ball`, or else a first-order method."""

    def one(faces: Faces, given: GivenOptions, ball: Ball | None) -> Ball:
        options = PROBLEM.options(given, settings.method, faces.normals)
        if ball is None:
            return PROBLEM.certified(settings.method, faces, options)[0]
        return (canonical if settings.canonical else smoothed).recentre(faces, options, ball)[0]

    return alone(one, faces, given, ball)


def _densely(polyhedron: Polyhedron, given: GivenOptions, relative: bool) -> Tree:
    """The faces, the ball and the hull, all by the JAX path."""

    def one(polyhedron: Polyhedron, given: GivenOptions) -> Tree:
        if relative:
            hull, ball, _ = flat.search(polyhedron, given)
            return faces_of(flat.restricted(polyhedron, hull.tight)), ball, hull
        faces = faces_of(polyhedron)
        ball, _ = exact.solve(faces, PROBLEM.options(given, "exact", faces.normals))
        assert faces.subspace is not None
        proved = jnp.int32(Status.OPTIMAL)
        return faces, ball, AffineHull(jnp.zeros_like(faces.live), faces.subspace.dimension, proved)

    return alone(one, polyhedron, given)


def _problems(call: Call) -> Iterator[tuple[Polyhedron, tuple[Any, ...]]]:
    """Each problem, with a key that is equal for those that share their matrices."""
    (ranks,) = ranks_of(call.data)
    for number, index in enumerate(np.ndindex(call.plan.batch)):
        if call.plan.batch:
            _LOG.info("problem %d of %d", number + 1, math.prod(call.plan.batch))
        parts, places = {}, {}
        for name, array in call.data._asdict().items():
            leading = () if array is None else array.shape[: -getattr(ranks, name)]
            places[name] = tuple(map(operator.mod, index[len(index) - len(leading) :], leading))
            parts[name] = array[places[name]] if leading else array
        yield Polyhedron(**parts), (places["A"], places["A_eq"])


def _verdicts(
    call: Call,
    model: Model,
    tight: np.ndarray,
    units: np.ndarray,
    factors: Factors,
    dense: Callable[[], Faces],
) -> Iterator[_Verdict]:
    """On HiGHS's ball, and then on that of a magnified problem."""
    given, view = call.limits, views.evaluate(model, tight, factors, None)
    limit = default_steps("exact", model.A.shape) if given.max_steps is None else given.max_steps
    zero, live = np.zeros(views.width_of(factors)), view.distances < np.inf

    def judged(faces: Faces, z: Any, weights: Any, steps: Any) -> _Verdict:
        steps = np.int32(steps)
        return on_host(call.plan.target, _judge, faces, Solution(z, None, weights, steps), given)

    if model.invalid or view.misses(CONTRADICTION).any() or not live.any():
        yield judged(dense(), zero, np.zeros(len(live)), 0)
        return
    proposal = None
    for _ in range(2):
        proposal = search.largest_ball(model, tight, factors.norms, units, int(limit), proposal)
        x, radius, weights, steps = proposal
        if radius == np.inf:
            ray = resized(factors.triangle @ x[factors.free], -1, len(zero), float)
            # The ray gains a distance of about 1 from every face for each of its lengths.
            far = 2 * (np.abs(view.distances[live]).max() + 1)
            yield judged(dense(), far * ray, weights, steps)
            return
        if (here := views.evaluate(model, tight, factors, x)).is_feasible:
            found = judged(views.around(here, factors), zero, weights, steps)
            yield found._replace(ball=found.ball._replace(center=x))  # type: ignore[arg-type]


def _within(
    call: Call, relative: bool, model: Model, tight: np.ndarray, units: np.ndarray, factors: Factors
) -> Reduced:
    """The problem with these rows as equalities."""

    @functools.cache
    def dense() -> Faces:
        return views.orthonormal(model, views.evaluate(model, tight, factors, None), factors)

    proved = []
    for found in _verdicts(call, model, tight, units, factors, dense):
        if found.final:
            break
        proved += [found] if found.ball.status in (Status.OPTIMAL, Status.EMPTY) else []
    else:
        if proved:
            found = min(proved, key=lambda found: found.ball.gap)
        else:
            _LOG.info("finding the ball with dense rows")
            found = on_host(call.plan.target, _pivot, dense(), call.limits)

    ball, has_interior = found.ball, found.has_interior | (not relative)
    status = on_host(call.plan.target, hull_status, ball.status, has_interior, tight.any())
    if status != Status.INVALID and not factors.sound:
        status = np.int32(Status.INACCURATE)
    known = status == Status.OPTIMAL
    found_tight = tight & known
    if relative and known:
        # The equalities alone may leave a row no slack, even where HiGHS has found no point.
        view = views.evaluate(model, tight, factors, np.asarray(ball.center))
        found_tight |= (view.constants <= flat.TIGHT * EPS * view.magnitudes)[: len(tight)]
    fields: Any = found_tight, np.int32(len(factors.free) if known else -1), status
    return Reduced(dense, ball, AffineHull(*fields))


def _factors(
    kept: dict[Any, Factors], key: Any, model: Model, tight: np.ndarray, units: np.ndarray
) -> Factors:
    """Problems with the same matrices, tight rows and like units share one factorisation."""
    key = key, tight.tobytes(), np.rint(np.log2(units) / UNIT_BITS).astype(int).tobytes()
    if (factors := kept.pop(key, None)) is None:
        _LOG.info("factorising the equalities")
        factors = subspace.factorise(model, tight, units)
    kept[key] = factors
    if len(kept) > _KEPT_FACTORS:
        del kept[next(iter(kept))]
    return factors


def reduced(call: Call, relative: bool) -> Iterator[Reduced]:
    """Each problem of the batch, by the first of the ways above that leaves no doubt."""
    kept: dict[Any, Factors] = {}
    for polyhedron, key in _problems(call):
        model = model_of(polyhedron)
        units, none = units_of(model), np.zeros(len(model.b), bool)
        searched = relative and not model.invalid and not (model.b == -np.inf).any()
        tight = search.tight_rows(model, units) if searched else none
        found = _within(
            call, relative, model, tight, units, _factors(kept, key, model, tight, units)
        )
        if found.ball.status == Status.EMPTY and tight.any():
            plain = _within(
                call, relative, model, none, units, _factors(kept, key, model, none, units)
            )
            found = plain if plain.ball.status == Status.EMPTY else found
        if found.hull.status == Status.INACCURATE and len(units) <= _RESCUED:
            _LOG.info("starting again with dense rows")
            A, A_eq = densified("A", polyhedron.A), densified("A_eq", polyhedron.A_eq)
            args = polyhedron._replace(A=A, A_eq=A_eq), call.limits
            faces, ball, hull = on_host(call.plan.target, _densely, *args, relative=relative)
            found = Reduced(lambda faces=faces: faces, ball, hull)  # type: ignore[misc]
        yield found


def stacked(plan: Plan, results: list[Tree]) -> Tree:
    """The batch of its problems' results."""

    def stack(*parts: Any) -> Any:
        return np.stack(parts).reshape(plan.batch + parts[0].shape)[()]

    return trimmed(plan, jax.tree.map(stack, *results))


def _ball(call: Call, settings: Settings, found: Reduced) -> Ball:
    """The ball that the options ask for."""
    result, options, target = found.ball, call.options._replace(start=None), call.plan.target
    recentred = settings.canonical or options.smoothing is not None
    if recentred or settings.method != "exact":
        faces = found.faces()
        if settings.method != "exact":
            result = on_host(target, _on_faces, faces, options, None, settings=settings)
        if recentred:
            moved = on_host(target, _on_faces, faces, options, result, settings=settings)
            result = moved._replace(weights=result.weights, bound=result.bound)
    return found.if_proved(result)


def balls(plan: Plan, data: Polyhedron, options: GivenOptions) -> Ball:
    settings = plan.settings._replace(method=chosen(plan.settings.method, options) or "exact")
    call = Call(plan, prepared_data(plan, data), prepared_options(plan, options))
    return stacked(plan, [_ball(call, settings, one) for one in reduced(call, settings.relative)])


def hulls(plan: Plan, data: Polyhedron, options: GivenOptions) -> AffineHull:
    call = Call(plan, prepared_data(plan, data), options)
    return stacked(plan, [one.hull for one in reduced(call, relative=True)])
