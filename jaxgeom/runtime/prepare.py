"""From the caller's arrays to those of a plan, and from a program's results to the caller's."""

from typing import Any

import jax
import numpy as np

from jaxgeom.inputs.options import GivenOptions, Start
from jaxgeom.inputs.padding import fitted
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.runtime.dense import densified
from jaxgeom.runtime.plan import Plan
from jaxgeom.runtime.specs import Spec
from jaxgeom.shapes import Tree, axes_of

_LARGEST = {np.dtype(kind): float(np.finfo(kind).max) for kind in (np.float32, np.float64)}


def _readable(plan: Plan, array: Any) -> Any:
    """A NumPy array, if the plan pads on the host."""
    if isinstance(array, np.ndarray) or not (plan.on_host or plan.packing):
        return array
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array)


def _array(plan: Plan, name: str, value: Any, spec: Spec | None) -> Any:
    if spec is None:
        return None
    if value is None:  # the mask that hides the padding
        value = np.zeros(spec.shape, bool)
        value[: plan.shape[0]] = True
        return value
    if isinstance(value, Sparse):
        if spec.entries is not None:
            values = fitted(value.values, (spec.entries,), spec.dtype)
            places = (fitted(a, (spec.entries,), np.int32) for a in (value.rows, value.columns))
            return Sparse(values, *places, shape=spec.shape)  # type: ignore[arg-type, misc]
        value = densified(name, value)
    return fitted(_readable(plan, value), spec.shape, spec.dtype)


def prepared_data(plan: Plan, data: Tree) -> Tree:
    """In the plan's dtype, and padded with rows that a mask hides."""
    return data._make([_array(plan, *f) for f in zip(data._fields, data, plan.data, strict=True)])


def _number(value: Any, dtype: np.dtype) -> Any:
    if isinstance(value, float):
        return dtype.type(min(value, _LARGEST[dtype]))
    return None if value is None else value.astype(dtype)


def prepared_options(plan: Plan, options: GivenOptions) -> GivenOptions:
    """Numbers take the data's dtype, since a Python float would be float64 to a device."""
    (rtol, max_steps, key, smoothing, aspect_ratio, start), dtype = options, plan.dtype
    if plan.defaults:
        rtol = plan.defaults[0] if rtol is None else rtol
        max_steps = plan.defaults[1] if max_steps is None else max_steps
    if isinstance(max_steps, int):
        max_steps = np.int32(max_steps)
    if start:
        pairs = zip(start, plan.data[0].shape[::-1], strict=False)
        start = Start(*(fitted(_readable(plan, a), (*a.shape[:-1], n), dtype) for a, n in pairs))
    smoothing, aspect_ratio = _number(smoothing, dtype), _number(aspect_ratio, dtype)
    return GivenOptions(_number(rtol, dtype), max_steps, key, smoothing, aspect_ratio, start)


def trimmed(plan: Plan, result: Tree) -> Tree:
    """Without the padding, by the names of the result's axes."""
    if not isinstance(result, tuple) or plan.shape == plan.data[0].shape[-2:]:
        return result
    (count, dim), fields = plan.shape, list(result)
    for place, axes in enumerate(axes_of(result).values()):
        length = axes and {"n": count, "m": count, "d": dim}.get(axes[-1])
        if axes and fields[place] is not None and fields[place].shape[-1] != length:
            fields[place] = fields[place][..., :length]
    return type(result)(*fields)
