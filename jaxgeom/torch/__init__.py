"""The solvers on PyTorch's tensors, with autograd. It needs the extra `torch`.

Each function has the name and the arguments of the one in `jaxgeom`, and its result holds tensors.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgeom
from jaxgeom.extras import require
from jaxgeom.inputs.options import Start, start_of
from jaxgeom.runtime import programs
from jaxgeom.runtime.devices import check_not_forked, cpu_device
from jaxgeom.torch import functions

if TYPE_CHECKING:
    torch: Any
else:
    torch = require("torch", "torch")

# Numbers under these names are traced, so that a schedule for them compiles nothing.
_NUMBERS = {"rtol", "max_steps", "smoothing", "aspect_ratio", "nu", "b_eq", "lower", "upper"}
_LABELS = {"mask", "segment_ids"}
_CPU = torch.device("cpu")


def _stays(device: Any) -> bool:
    """Whether JAX can work where the tensors are, and not through the host."""
    return device.type == "cuda" and jax.default_backend() == "gpu"


def _shared(tensor: Any, device: Any) -> jax.Array:
    """A copy, which only the current device can export."""
    with torch.cuda.device(device):
        return jnp.from_dlpack(tensor.to(device, copy=True, memory_format=torch.contiguous_format))


def _to_jax(tensor: Any, device: Any) -> Any:
    """NumPy arrays belong to no device, so they go wherever the others are."""
    if tensor.layout != torch.strided:
        raise TypeError("a sparse tensor must be made dense, or be passed as a SciPy matrix")
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    if _stays(device) and _stays(tensor.device):
        return _shared(tensor.detach(), device)
    return tensor.numpy(force=True)


def _to_torch(array: Any, device: Any) -> Any:
    """A copy, which the caller may edit in place."""
    if not (_stays(device) and isinstance(array, jax.Array)):
        return torch.from_numpy(np.asarray(array).copy()).to(device)
    return torch.from_dlpack(array).to(device, copy=True)


@dataclasses.dataclass
class _Job:
    function: functions.Function
    device: Any  # of the results
    # Those of the call's tensors, under which its programs are kept. None if some arguments must be
    # known, so that only the solver's inside is compiled.
    shapes: tuple[Any, ...] | None
    varied: tuple[int, ...] = ()  # the tensors whose gradient will be asked for
    linear: Any = None  # what that needs, until then

    def derived(self, function: functions.Function) -> "_Job":
        return _Job(function, self.device, self.shapes)

    def run(self, tensors: tuple[Any, ...]) -> tuple[Any, ...]:
        check_not_forked()
        with (
            jax.enable_x64(True),
            jax.default_device(None if _stays(self.device) else cpu_device()),
        ):
            arrays = [_to_jax(tensor, self.device) for tensor in tensors]
            if self.shapes is not None:
                run = programs.jitted(functions.run, (("varied", self.varied),), None, self.shapes)
                results, linear = run(self.function, arrays)
            else:
                arrays = list(map(jnp.array, arrays))
                results, linear = functions.run(self.function, arrays, self.varied)
            if self.varied:
                shapes = functions.shapes_of([arrays[i] for i in self.varied])
                self.linear = functools.partial(functions.Transposed, linear, shapes)
            return tuple(_to_torch(result, self.device) for result in results)


class _Bridge(torch.autograd.Function):
    """A job on tensors. Its derivatives and its batches are jobs too."""

    @staticmethod
    def forward(job: _Job, *tensors: Any) -> tuple[Any, ...]:
        return job.run(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], results: tuple[Any, ...]) -> None:
        ctx.job, ctx.devices = inputs[0], [tensor.device for tensor in inputs[1:]]
        ctx.floats = [result.is_floating_point() for result in results]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        job, slopes = ctx.job, [None] * len(ctx.devices)
        linear, job.linear = job.linear, None
        varied = tuple(i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed)
        used = tuple(i for i, c in enumerate(cotangents) if c is not None and ctx.floats[i])
        if used:
            tensors = [cotangents[i] for i in used]
            # A gradient that will be differentiated, or is asked for twice, starts from the data.
            if linear is None or varied != job.varied or torch.is_grad_enabled():
                pull = functions.Pulled(job.function, varied, used)
                found = _Bridge.apply(job.derived(pull), *ctx.saved_tensors, *tensors)
            else:
                found = _Bridge.apply(job.derived(linear(used)), *tensors)
            for i, slope in zip(varied, found, strict=True):
                slopes[i] = slope.to(ctx.devices[i])
        return None, *slopes

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Any) -> tuple[Any, ...]:
        tensors = ctx.saved_tensors
        varied = tuple(
            i for i, c in enumerate(changes) if c is not None and tensors[i].is_floating_point()
        )
        push = ctx.job.derived(functions.Pushed(ctx.job.function, varied))
        found = iter(_Bridge.apply(push, *tensors, *(changes[i] for i in varied)))
        return tuple(next(found) if is_float else None for is_float in ctx.floats)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], job: _Job, *tensors: Any) -> tuple[Any, int]:
        return _apply(job.derived(functions.Mapped(job.function, axes[1:])), tensors), 0


# `apply` asks for this in every call, and working it out would be a tenth of a small step.
_Bridge.forward.__signature__ = inspect.signature(_Bridge.forward)  # type: ignore[attr-defined]


def _apply(job: _Job, tensors: Any) -> tuple[Any, ...]:
    if torch.is_grad_enabled():
        job.varied = tuple(i for i, tensor in enumerate(tensors) if tensor.requires_grad)
    return _Bridge.apply(job, *tensors)


@functools.lru_cache(256, typed=True)
def _layout(static: Any, shapes: tuple[Any, ...], *numbers: float) -> Any:
    """The structure of a `Solver`'s result. Its numbers are known here, and so are checked."""
    kinds = {torch.float64: float, torch.bool: bool}
    arrays = [
        jax.ShapeDtypeStruct(shape, kinds.get(kind, "f" if kind.is_floating_point else int))
        for shape, kind in shapes
    ]
    with jax.enable_x64(True):
        return jax.tree.structure(jax.eval_shape(static.unflatten(numbers).result, arrays))


def _detached(field: Any) -> Any:
    return field.detach() if torch.is_tensor(field) else torch.tensor(np.asarray(field))


def _call(solve: Callable[..., Any], given: dict[str, Any]) -> Any:
    if (start := start_of(given.get("start"))) is not None:
        # It changes no derivative, and would chain this step's graph to the last one's.
        given["start"] = Start(*map(_detached, start))
    ids: Any = given.get("segment_ids")
    if torch.is_tensor(ids) and given.get("num_segments") is None:
        given["num_segments"] = max(int(ids.max()) + 1, 0) if ids.numel() else 0
    held = {n: v for n, v in given.items() if any(map(torch.is_tensor, jax.tree.leaves(v)))}
    numbers = {n: v for n, v in given.items() if n in _NUMBERS and isinstance(v, int | float)}
    constants = tuple((n, v) for n, v in given.items() if n not in held and n not in numbers)
    leaves, tree = jax.tree.flatten(held)
    tensors = [leaf if torch.is_tensor(leaf) else _detached(leaf) for leaf in leaves]
    floats = [tensor for tensor in tensors if tensor.is_floating_point()]
    device = next((t.device for t in floats + tensors if t.device.type != "cpu"), _CPU)
    solver = functions.Solver(solve, tree, constants, numbers)
    # Other arrays keep their own rules of precision, and integers are checked by their values.
    compiles = all(isinstance(value, str | int | None) for _, value in constants)
    compiles &= len(floats) + len(held.keys() & _LABELS) == len(tensors)
    if compiles:
        values, static = jax.tree.flatten(solver)
        shapes = tuple((t.shape, t.dtype) for t in tensors)
        layout = _layout(static, shapes, *values)
        return layout.unflatten(_apply(_Job(solver, device, shapes), tensors))
    layouts = []

    def function(arrays: functions.Arrays) -> functions.Arrays:
        fields, layout = jax.tree.flatten(solver.result(arrays))
        layouts.append(layout)
        return fields

    results = _apply(_Job(function, device, None), tensors)
    return jax.tree.unflatten(layouts[0], results)


def _bridged(solve: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(solve)

    @torch.compiler.disable
    @functools.wraps(solve)
    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        return _call(solve, signature.bind(*args, **kwargs).arguments)

    on_tensors.__module__ = __name__
    return on_tensors


__all__ = [
    "affine_hull",
    "kernel_svdd",
    "max_inscribed_ball",
    "max_inscribed_ellipsoid",
    "min_enclosing_ball",
    "min_enclosing_cap",
    "min_enclosing_ellipsoid",
    "segment_enclosing_ball",
    "segment_inscribed_ball",
    "soft_enclosing_radius",
    "soft_inscribed_radius",
    "svdd",
]
affine_hull = _bridged(jaxgeom.affine_hull)
kernel_svdd = _bridged(jaxgeom.kernel_svdd)
max_inscribed_ball = _bridged(jaxgeom.max_inscribed_ball)
max_inscribed_ellipsoid = _bridged(jaxgeom.max_inscribed_ellipsoid)
min_enclosing_ball = _bridged(jaxgeom.min_enclosing_ball)
min_enclosing_cap = _bridged(jaxgeom.min_enclosing_cap)
min_enclosing_ellipsoid = _bridged(jaxgeom.min_enclosing_ellipsoid)
segment_enclosing_ball = _bridged(jaxgeom.segment_enclosing_ball)
segment_inscribed_ball = _bridged(jaxgeom.segment_inscribed_ball)
soft_enclosing_radius = _bridged(jaxgeom.soft_enclosing_radius)
soft_inscribed_radius = _bridged(jaxgeom.soft_inscribed_radius)
svdd = _bridged(jaxgeom.svdd)
