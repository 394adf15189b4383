"""The one place that decides how a call runs: its precision, its padding and its route."""

import enum
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxgeom.backends.xla_cpu import optimisation_level
from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import GivenOptions, Settings
from jaxgeom.runtime import slices, small
from jaxgeom.runtime.dense import check_dense
from jaxgeom.runtime.devices import Target
from jaxgeom.runtime.situation import LABELS, Context, Situation, situation_of
from jaxgeom.runtime.sizes import SMALL_SHAPES, bucket
from jaxgeom.runtime.specs import Spec, given
from jaxgeom.runtime.task import Task
from jaxgeom.shapes import Tree, axes_of


class Route(enum.Enum):
    TRACED = "a part of the caller's own program"
    LAUNCH = "one launch"
    SMALL = "one launch of a program that small problems share"
    SLICES = "a launch for each slice of the batch, on several threads if that pays"
    MESH = "one program for several devices"
    STEERED = "the task's own Python code: HiGHS, or sorted segments"


class Plan(NamedTuple):
    route: Route
    settings: Settings
    batch: tuple[int, ...]
    shape: tuple[int, int]  # of one problem's matrix, before padding
    data: Tree  # the `Spec` of each array as the program gets it
    target: Target
    traced: bool
    on_host: bool  # the data are NumPy arrays, and so will the results be
    defaults: tuple[float, int] | None = None
    level: int | None = None  # of optimisation, or None for XLA's own
    cuts: slices.Cuts | None = None
    packing: small.Packing | None = None
    mesh: Any = None  # on which the arrays lie
    trial: "Plan | None" = None  # without `relative` and `canonical`, which is tried first

    @property
    def dtype(self) -> np.dtype:
        return self.data[0].dtype


def _padded(data: Tree, dtype: np.dtype, shape: tuple[int, int], masked: bool) -> Tree:
    """The specs for a matrix of this shape. No axis of a problem stays empty."""
    axes = axes_of(data)
    # Where both axes have one name, as in a Gram matrix, the rows decide.
    lengths = dict(zip(axes[data._fields[0]][::-1], shape[::-1], strict=True))
    if masked and data.mask is None:
        data = data._replace(mask=Spec(shape[:1], bool))

    def padded(name: str, spec: Spec) -> Spec:
        first = len(spec.shape) - len(axes[name])
        own = zip(axes[name], spec.shape[first:], strict=True)
        return Spec(
            spec.shape[:first] + tuple(lengths.get(axis, max(n, 1)) for axis, n in own),
            LABELS.get(name, dtype),
            entries=None if spec.entries is None else max(spec.entries, 1),
        )

    return data._replace(**{name: padded(name, spec) for name, spec in given(data).items()})


def _with_padded_rows(data: Tree, where: Situation, problems: int) -> Tree:
    """Only dense host arrays gain rows, unless there is none. Then a mask hides those."""
    count, dim = data[0].shape[-2:]
    if where.on_host and not data[0].sparse:
        return _padded(data, where.dtype, (bucket(count, dim * problems), dim), masked=True)
    return _padded(data, where.dtype, (max(count, 1), dim), masked=not count)


def _small_shape(task: Task, data: Tree, options: GivenOptions, settings: Settings) -> Any:
    """The shape that this problem shares with others, or None."""
    with_columns = [name for name in given(data) if "d" in axes_of(data)[name]]
    others = options.key, options.smoothing, options.aspect_ratio
    basic = settings == Settings("exact") and others == (None,) * 3
    if not (task.pads_columns and basic and len(with_columns) == 1) or data[0].sparse:
        return None
    count, dim = data[0].shape
    return next((shape for shape in SMALL_SHAPES if count <= shape[0] and dim <= shape[1]), None)


def _filled_in(data: Tree, dtype: np.dtype, device: Any) -> Tree:
    sparse = {name: spec for name, spec in given(data).items() if spec.sparse}
    for name, spec in sparse.items():
        check_dense(name, spec._replace(dtype=dtype), device)
    return data._replace(**{name: spec._replace(entries=None) for name, spec in sparse.items()})


def _routed(
    plan: Plan, task: Task, data: Tree, options: Tree, where: Situation, context: Context
) -> Plan:
    """A plan for one launch, or for the route that suits the call better."""
    if context.layout:
        return plan._replace(route=Route.MESH)
    if where.mesh:
        return plan._replace(route=Route.MESH, mesh=where.mesh)
    if where.traced:
        return plan._replace(route=Route.TRACED)
    # For the other routes, NumPy cuts or pads the arrays.
    if not (where.on_one_cpu or (where.plain and where.on_host)) or 0 in plan.batch:
        return plan
    if plan.batch:
        cuts = slices.cuts_of(plan.data[0], math.prod(plan.batch), where)
        return plan._replace(route=Route.SLICES, cuts=cuts) if cuts else plan
    shape = _small_shape(task, data, options, plan.settings)
    if shape and (where.on_host or where.movable):
        padded = _padded(data, where.dtype, shape, masked=True)
        packing = small.packing_of(data, padded, options.start)
        level = 0 if plan.level and task.is_long and shape == SMALL_SHAPES[0] else plan.level
        return plan._replace(route=Route.SMALL, data=padded, packing=packing, level=level)
    return plan


@functools.lru_cache(1024, typed=True)
def plan_of(
    task: Task, settings: Settings, data: Tree, options: Tree, context: Context, steer: bool
) -> Plan:
    """`data` and `options` hold specs. `steer` is what `task.suits_steering` says of the values."""
    batch, shape = arguments.batch_of(data, options.start), data[0].shape[-2:]
    problems, where = math.prod(batch), situation_of(data, options, context)
    steer = steer and where.plain and where.on_host and problems > 0
    if not steer and task.needs_dense(data, settings):
        data = _filled_in(data, where.dtype, where.device)
    padded = _with_padded_rows(data, where, problems)
    plan = Plan(
        Route.LAUNCH, settings, batch, shape, padded, where.target, where.traced, where.on_host
    )
    if steer:
        return plan._replace(route=Route.STEERED)

    settings = settings._replace(method=task.choose(padded, options, settings, where.device))
    plan = plan._replace(settings=settings)
    # Under `relative`, an option that is given costs `flat.search` another round.
    if task.defaults and not (where.traced or settings.relative):
        plan = plan._replace(defaults=task.defaults(settings.method, Spec(shape, where.dtype)))
    if where.on_one_cpu and settings.method == "exact":
        plan = plan._replace(level=optimisation_level(problems))
        if task.serves and (settings.relative or settings.canonical) and options.smoothing is None:
            trial = plan_of(task, Settings("exact"), data, options, context, False)
            plan = plan._replace(trial=trial)
    return _routed(plan, task, data, options, where, context)
