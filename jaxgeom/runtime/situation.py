"""Where a call's data are, in which precision they are solved, and who else has a say in it."""

from typing import Any, NamedTuple

import numpy as np

from jaxgeom.backends.contexts import LAYOUT, LOCKSTEP
from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import GivenOptions
from jaxgeom.runtime import devices
from jaxgeom.runtime.devices import Target
from jaxgeom.runtime.specs import given, leaves
from jaxgeom.shapes import Tree

# The fields of a problem's data that keep a dtype of their own.
LABELS = {"mask": np.dtype(bool), "segment_ids": np.dtype(np.int32)}


class Context(NamedTuple):
    """The caller's settings."""

    target: Target
    layout: Any  # from `shard`
    lockstep: bool  # a test runs an accelerator's program on a CPU

    @staticmethod
    def current() -> "Context":
        return Context(devices.callers_target(), LAYOUT.value, bool(LOCKSTEP.value))


class Situation(NamedTuple):
    dtype: np.dtype
    on_host: bool  # the data are NumPy arrays, and so will the results be
    traced: bool
    target: Target
    device: Any  # that does the work, or one of them
    mesh: Any  # on which the arrays lie, or None
    plain: bool  # the values are known, and the caller has not asked for a layout
    on_one_cpu: bool  # it is plain, and one CPU device does the work
    movable: bool  # besides, no array is tied to that device


def _precision(data: Tree, options: GivenOptions) -> tuple[bool, np.dtype]:
    """Whether the call is on the host, and its dtype, in which labels and scalars have no say.

    If the data are NumPy float64 and only the mask or the segment ids are JAX arrays, those are
    copied to the host, so that the solve stays in float64.
    """
    numbers = [spec for name, spec in given(data).items() if name not in LABELS]
    labels = [spec for name, spec in given(data).items() if name in LABELS and spec.sharding]
    on_host = not any(spec.sharding for spec in numbers)
    on_host &= not any(spec.traced for spec in leaves(options))
    host_dtype = arguments.widest([s.dtype for s in numbers if s.shape], on_host=True)
    jax_dtype = arguments.widest([s.dtype for s in numbers if s.shape and s.sharding], False)
    if labels:
        known = all(not spec.traced and spec.sharding.is_fully_addressable for spec in labels)
        on_host &= known and host_dtype.itemsize > jax_dtype.itemsize
    return on_host, host_dtype if on_host else jax_dtype


def situation_of(data: Tree, options: GivenOptions, context: Context) -> Situation:
    """From the specs of the data and the options."""
    (on_host, dtype), target = _precision(data, options), context.target
    if dtype == np.float64:
        target = devices.float64_target(target) if on_host else target._replace(x64=True)
    arrays = [] if on_host else [spec for spec in leaves((data, options)) if spec.sharding]
    traced = any(spec.traced for spec in arrays)
    held = {device for spec in arrays if not spec.traced for device in spec.sharding.device_set}
    device = next(iter(held)) if len(held) == 1 else target.device
    placement = next(filter(None, (spec.placement for spec in arrays)), None)
    mesh = placement.mesh if placement and not placement.mesh.manual_axes else None
    plain = not (traced or context.layout or context.lockstep)
    on_one_cpu = plain and len(held) <= 1 and device.platform == "cpu"
    movable = on_one_cpu and not any(spec.committed for spec in arrays)
    return Situation(dtype, on_host, traced, target, device, mesh, plain, on_one_cpu, movable)
