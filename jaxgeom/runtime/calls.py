"""The way from checked arguments to a compiled solver and back, for JAX and for host arrays."""

import contextlib
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxgeom.backends.lockstep import in_lockstep
from jaxgeom.backends.xla_cpu import with_low_optimisation
from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import GivenOptions, Settings, Start
from jaxgeom.inputs.padding import bucket, resized
from jaxgeom.linalg.matrices import Sparse, entries
from jaxgeom.runtime import process, sharding, slices
from jaxgeom.runtime.packing import Packed, packing
from jaxgeom.shapes import Span, Tree, is_square, per_row, ranks_of

# Up to this many rows in all, fetching the results costs more than packing them.
_PACKED_ROWS = 2**12
# The fields of a problem's data that keep a dtype of their own.
_LABELS = {"mask": np.dtype(bool), "segment_ids": np.dtype(np.int32)}


def _fetched(result: Tree, convert: Callable[[Tree], Tree] = np.asarray) -> Tree:
    with jax.transfer_guard_device_to_host("allow"):
        return result.on_host() if isinstance(result, Packed) else jax.tree.map(convert, result)


class Call:
    """A problem in its working precision, padded if it is on the host or has no rows."""

    def __init__(
        self, data: Tree, options: GivenOptions, count: int, batch: tuple[int, ...], on_host: bool
    ) -> None:
        self.data, self.options, self.batch, self.on_host = data, options, batch, on_host
        self.count = count  # rows before padding
        leaves = () if on_host else jax.tree.leaves((data, options))
        self._arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        self._traced = any(isinstance(array, jax.core.Tracer) for array in self._arrays)
        self._wide = data[0].dtype.itemsize == 8
        # A TPU has no float64, so the host solves the data that need it.
        self._leaves_the_tpu = on_host and self._wide and jax.default_backend() == "tpu"
        self.is_directly_on_cpu = self._is_directly_on_cpu()

    def with_options(self, options: GivenOptions) -> "Call":
        return Call(self.data, options, self.count, self.batch, self.on_host)

    @property
    def is_plain(self) -> bool:
        """Whether the data are host arrays, and the caller has asked for no particular devices."""
        return self.on_host and sharding.LAYOUT.get() is None and not in_lockstep()

    def _is_directly_on_cpu(self) -> bool:
        """Whether the values are known and on one CPU device, so that Python can steer."""
        if self._traced or sharding.LAYOUT.get() is not None or in_lockstep():
            return False
        if self._arrays:
            devices = {device for array in self._arrays for device in array.devices()}
            return len(devices) == 1 and devices.pop().platform == "cpu"
        return self._leaves_the_tpu or jax.default_backend() == "cpu"

    def _launch(self, solve: Callable[..., Tree], *args: Tree) -> Tree:
        """`solve(*args)` on known values. JAX keeps these settings for each thread."""
        with (
            # They are solved now, even while the caller's own function is being traced.
            jax.core.eval_context(),
            jax.disable_jit(False),
            # The options, and host data that the caller gave, are meant to go to the device.
            jax.transfer_guard_host_to_device("allow"),
            jax.enable_x64(True) if self._wide else contextlib.nullcontext(),
        ):
            if not self._leaves_the_tpu:
                return solve(*args)
            with jax.default_device(process.float64_device()):
                return solve(*args)

    def run(self, solve: Callable[..., Tree], settings: Settings) -> Tree:
        """`solve(data, options, settings)`, as NumPy arrays for a call on the host."""
        plan, problems = self._plan(), math.prod(self.batch)
        if not self.is_directly_on_cpu:
            solve = sharding.on_its_devices(solve, self._arrays)
        elif settings.method == "exact":
            rows = (plan.length if plan else problems) * self.data[0].shape[-2]
            few = self.on_host and rows <= _PACKED_ROWS
            solve = with_low_optimisation(packing(solve) if few else solve, problems)
        if self._traced:
            with jax.disable_jit(False):
                return solve(self.data, self.options, settings)
        if plan:
            return self._launch(self._in_slices, solve, settings, plan)
        launch = self.on_the_host if self.on_host else self._launch
        return launch(solve, self.data, self.options, settings)

    def on_the_host(self, solve: Callable[..., Tree], *args: Tree) -> Tree:
        """`solve(*args)` on known values, as NumPy arrays."""
        return _fetched(self._launch(solve, *args), lambda field: np.array(field)[()])

    def _plan(self) -> slices.Plan | None:
        matrix, problems = self.data[0], math.prod(self.batch)
        if not (self.batch and problems and (self.is_directly_on_cpu or self.is_plain)):
            return None
        elements, threads = math.prod(matrix.shape[-2:]), 1
        free = not (isinstance(matrix, Sparse) or any(array.committed for array in self._arrays))
        if self.is_directly_on_cpu and free:
            threads = slices.thread_count(problems, elements)
        share = -(-problems // threads)
        if not self.on_host:
            return slices.Plan(share, threads) if threads > 1 else None
        whole = math.prod(matrix.shape[:-2]) < problems or not self.is_directly_on_cpu
        return slices.Plan(slices.padded_length(share, elements, whole), threads)

    def _in_slices(self, solve: Callable[..., Tree], settings: Settings, plan: slices.Plan) -> Tree:
        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        def one(args: tuple[Tree, GivenOptions], span: Span) -> Tree:
            options = args[1]._replace(span=span if self.on_host else None)
            with jax.enable_x64(x64):
                return self._launch(solve, args[0], options, settings)

        args = self.data, self.options
        result = slices.in_slices(one, _fetched, args, ranks_of(*args), self.batch, plan)
        return result if self.on_host else jax.device_put(result)

    def result(self, solve: Callable[..., Tree], settings: Settings) -> Tree:
        """`run` for a result with `weights`, which lose their padding."""
        result = self.run(solve, settings)
        weights = self.unpadded(result.weights)
        return result if weights is result.weights else result._replace(weights=weights)

    def unpadded(self, values: Tree) -> Tree:
        return values if values.shape[-1] == self.count else values[..., : self.count]


def _checked_start(start: Start, dim: int) -> Start:
    center = arguments.real_array("start.center", start.center, "d")
    weights = arguments.real_array("start.weights", start.weights, "n")
    return Start(arguments.check_length("start.center", center, dim, "coordinate"), weights)


def _precision(given: dict[str, Tree], traced: bool) -> tuple[bool, np.dtype]:
    """Whether the call is on the host, and its dtype, in which labels and scalars have no say.

    If the data are NumPy float64 and only the mask or the segment ids are JAX arrays, those are
    copied to the host, so that the solve stays in float64.
    """
    numbers = [entries(value) for name, value in given.items() if name not in _LABELS]
    labels = [given[name] for name in given.keys() & _LABELS if isinstance(given[name], jax.Array)]
    on_host = not traced and not any(isinstance(array, jax.Array) for array in numbers)
    dtypes = [
        arguments.working_dtype([array for array in numbers if array.ndim], where)
        for where in (False, True)
    ]
    if labels:
        known = (not isinstance(a, jax.core.Tracer) and a.is_fully_addressable for a in labels)
        on_host &= all(known) and dtypes[True].itemsize > dtypes[False].itemsize
    return on_host, dtypes[on_host]


def prepare(data: Tree, options: GivenOptions) -> Call:
    """Settles precision and padding.

    `data` is a named tuple with annotated axes, as in `shapes.py`, and with a field `mask`.
    """
    process.check_not_forked()
    matrix, (ranks,), with_rows = data[0], ranks_of(data), per_row(data)
    count, dim = matrix.shape[-2:]
    given = {name: value for name, value in data._asdict().items() if value is not None}
    leading = {
        name: value.shape[: len(value.shape) - getattr(ranks, name)]
        for name, value in given.items()
    }
    start = options.start and _checked_start(options.start, dim)
    if start:
        leading |= {"start.center": start[0].shape[:-1], "start.weights": start[1].shape[:-1]}
    batch = arguments.batch_shape(leading)
    sparse = isinstance(matrix, Sparse)

    traced = any(
        isinstance(value, jax.core.Tracer)
        for value in jax.tree.leaves(options._replace(start=start))
    )
    on_host, dtype = _precision(given, traced)
    if on_host:
        given |= {name: np.asarray(given[name]) for name in given.keys() & _LABELS}
    length = bucket(count, dim * math.prod(batch)) if on_host and not sparse else max(count, 1)
    if "mask" not in given and (length != count or (on_host and not sparse)):
        given["mask"] = np.ones(count, bool)

    def settled(name: str, value: Tree) -> Tree:
        if not (axis := -getattr(ranks, name)):
            return value.astype(dtype)
        rows = length if name in with_rows else max(value.shape[axis], 1)
        if isinstance(value, Sparse):
            size = max(len(value.values), 1)
            places = (resized(a, -1, size, np.int32) for a in (value.rows, value.columns))
            return Sparse(resized(value.values, -1, size, dtype), *places, shape=(rows, dim))  # type: ignore[misc]
        value = resized(value, axis, rows, _LABELS.get(name, dtype))
        return resized(value, -1, rows, dtype) if is_square(data, name) else value

    data = data._replace(**{name: settled(name, value) for name, value in given.items()})
    if start:
        center, weights = map(np.asarray, start) if on_host else start
        start = Start(resized(center, -1, dim, dtype), resized(weights, -1, length, dtype))
    return Call(data, options._replace(start=start), count, batch, on_host)
