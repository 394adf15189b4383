"""The one place that decides how a call runs: its precision, its padding and its route."""

import enum
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxgeom.backends.contexts import LAYOUT, LOCKSTEP
from jaxgeom.backends.xla_cpu import optimisation_level
from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import GivenOptions, Settings
from jaxgeom.inputs.padding import bucket
from jaxgeom.runtime import devices, slices, small
from jaxgeom.runtime.dense import check_dense
from jaxgeom.runtime.devices import Target
from jaxgeom.runtime.specs import Spec, leaves
from jaxgeom.runtime.task import Task
from jaxgeom.shapes import Tree, axes_of

# The fields of a problem's data that keep a dtype of their own.
_LABELS = {"mask": np.dtype(bool), "segment_ids": np.dtype(np.int32)}


class Route(enum.Enum):
    TRACED = "a part of the caller's own program"
    LAUNCH = "one launch"
    SMALL = "one launch of a program that small problems share"
    SLICES = "a launch for each slice of the batch, on several threads if that pays"
    MESH = "one program for several devices"
    STEERED = "the task's own Python code: HiGHS, or sorted segments"


class Context(NamedTuple):
    """The caller's settings."""

    target: Target
    layout: Any  # from `shard`
    lockstep: bool  # a test runs an accelerator's program on a CPU

    @staticmethod
    def current() -> "Context":
        return Context(devices.callers_target(), LAYOUT.value, bool(LOCKSTEP.value))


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
    trial: "Plan | None" = None  # of the plain problem, which is tried first

    @property
    def dtype(self) -> np.dtype:
        return self.data[0].dtype


def _given(data: Tree) -> dict[str, Spec]:
    return {name: spec for name, spec in data._asdict().items() if spec is not None}


def _precision(data: Tree, options: GivenOptions) -> tuple[bool, np.dtype]:
    """Whether the call is on the host, and its dtype, in which labels and scalars have no say.

    If the data are NumPy float64 and only the mask or the segment ids are JAX arrays, those are
    copied to the host, so that the solve stays in float64.
    """
    numbers = [spec for name, spec in _given(data).items() if name not in _LABELS]
    labels = [spec for name, spec in _given(data).items() if name in _LABELS and spec.sharding]
    on_host = not any(spec.sharding for spec in numbers)
    on_host &= not any(spec.traced for spec in leaves(options))
    host_dtype = arguments.widest([s.dtype for s in numbers if s.shape], on_host=True)
    jax_dtype = arguments.widest([s.dtype for s in numbers if s.shape and s.sharding], False)
    if labels:
        known = all(not spec.traced and spec.sharding.is_fully_addressable for spec in labels)
        on_host &= known and host_dtype.itemsize > jax_dtype.itemsize
    return on_host, host_dtype if on_host else jax_dtype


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
            _LABELS.get(name, dtype),
            entries=None if spec.entries is None else max(spec.entries, 1),
        )

    return data._replace(**{name: padded(name, spec) for name, spec in _given(data).items()})


def _padded_on_host(data: Tree, dtype: np.dtype, problems: int) -> Tree:
    count, dim = data[0].shape[-2:]
    if data[0].sparse:
        return _padded(data, dtype, (max(count, 1), dim), masked=not count)
    return _padded(data, dtype, (bucket(count, dim * problems), dim), masked=True)


def _small_shape(task: Task, data: Tree, options: GivenOptions, settings: Settings) -> Any:
    """The shape that this problem shares with others, or None."""
    with_columns = [name for name in _given(data) if "d" in axes_of(data)[name]]
    others = options.key, options.smoothing, options.aspect_ratio
    plain = settings == Settings("exact") and others == (None,) * 3
    if not (task.pads_columns and plain and len(with_columns) == 1) or data[0].sparse:
        return None
    count, dim = data[0].shape
    return next((shape for shape in small.SHAPES if count <= shape[0] and dim <= shape[1]), None)


def _filled_in(data: Tree, dtype: np.dtype, device: Any) -> Tree:
    sparse = {name: spec for name, spec in _given(data).items() if spec.sparse}
    for name, spec in sparse.items():
        check_dense(name, spec._replace(dtype=dtype), device)
    return data._replace(**{name: spec._replace(entries=None) for name, spec in sparse.items()})


@functools.lru_cache(1024, typed=True)
def plan_of(
    task: Task, settings: Settings, data: Tree, options: Tree, context: Context, steer: bool
) -> Plan:
    """`data` and `options` hold specs. `steer` is what `task.suits_steering` says of the values."""
    batch, (count, dim) = arguments.batch_of(data, options.start), data[0].shape[-2:]
    problems, (on_host, dtype) = math.prod(batch), _precision(data, options)
    arrays = [] if on_host else [spec for spec in leaves((data, options)) if spec.sharding]
    traced = any(spec.traced for spec in arrays)

    target = context.target
    if dtype == np.float64:
        target = devices.float64_target(target) if on_host else target._replace(x64=True)
    held = {device for spec in arrays if not spec.traced for device in spec.sharding.device_set}
    device = next(iter(held)) if len(held) == 1 else target.device
    plain = not (traced or context.layout or context.lockstep)
    on_one_cpu = plain and len(held) <= 1 and device.platform == "cpu"
    movable = on_one_cpu and not any(spec.committed for spec in arrays)
    known = batch, (count, dim)

    if plain and on_host and steer and problems:
        padded = _padded_on_host(data, dtype, problems)
        return Plan(Route.STEERED, settings, *known, padded, target, traced, on_host)

    if task.needs_dense(data, settings):
        data = _filled_in(data, dtype, device)
    if on_host:
        padded = _padded_on_host(data, dtype, problems)
    else:
        padded = _padded(data, dtype, (max(count, 1), dim), masked=not count)
    settings = settings._replace(method=task.choose(padded, options, settings, device))
    plan = Plan(
        Route.TRACED if traced else Route.LAUNCH, settings, *known, padded, target, traced, on_host
    )

    # Under `relative`, options that the caller gives cost another round.
    if task.defaults and not (traced or settings.relative):
        plan = plan._replace(defaults=task.defaults(settings.method, Spec((count, dim), dtype)))
    if on_one_cpu and settings.method == "exact":
        plan = plan._replace(level=optimisation_level(problems))
        if task.serves and settings != Settings("exact") and options.smoothing is None:
            trial = plan_of(task, Settings("exact"), data, options, context, False)
            plan = plan._replace(trial=trial)

    placement = next(filter(None, (spec.placement for spec in arrays)), None)
    if context.layout:
        return plan._replace(route=Route.MESH)
    if placement and not placement.mesh.manual_axes:
        return plan._replace(route=Route.MESH, mesh=placement.mesh)
    if not (on_one_cpu or (plain and on_host)) or not problems:
        return plan
    if batch:
        cuts = slices.cuts_of(padded[0], problems, on_host, on_one_cpu, movable)
        return plan._replace(route=Route.SLICES, cuts=cuts) if cuts else plan
    if (on_host or movable) and (shape := _small_shape(task, data, options, settings)):
        padded = _padded(data, dtype, shape, masked=True)
        packing = small.packing_of(data, padded, options.start)
        level = 0 if plan.level and task.is_long and shape == small.SHAPES[0] else plan.level
        return plan._replace(route=Route.SMALL, data=padded, packing=packing, level=level)
    return plan
