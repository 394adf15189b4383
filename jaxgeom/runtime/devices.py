"""What this process can run on."""

import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

CONFIG: Any = jax.config  # its attributes are the settings of this thread
_user: list[int] = []  # the process that first called a solver


class Target(NamedTuple):
    """Where and how a program on known values runs. JAX keeps both settings for each thread."""

    default_device: Any  # as `jax.default_device` takes it
    x64: bool

    @property
    def device(self) -> Any:
        if self.default_device is None or isinstance(self.default_device, str):
            return jax.local_devices(backend=self.default_device)[0]
        return self.default_device


def callers_target() -> Target:
    return Target(CONFIG.jax_default_device, CONFIG.jax_enable_x64)


def check_not_forked() -> None:
    """JAX's threads do not survive a fork, so a child would wait for them for ever."""
    _user[:] = _user or [os.getpid()]
    if _user[0] != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had used jaxgeom, and JAX would hang in it; "
            "start workers by 'spawn', as in DataLoader(..., multiprocessing_context='spawn')"
        )


def cpu_device() -> Any:
    """None if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def computes_in_float64(device: Any) -> bool:
    """Whether a sum and a product have float64's digits and range. An emulation has neither."""
    x, y = np.array([[1e300 / 3, 1 / 3], [1e-10 / 7, 2.0**-52]])
    try:
        with jax.core.eval_context(), jax.enable_x64(True), jax.transfer_guard("allow"):
            found = jax.jit(lambda x, y: (x + y, x * y))(*jax.device_put((x, y), device))
            return np.array_equal(found, (x + y, x * y))
    except (RuntimeError, TypeError, ValueError):  # the device refuses the type
        return False


@functools.cache
def has_float64(device: Any) -> bool:
    """A CPU is not asked, which saves a program. The solvers are never lowered so for a TPU."""
    return device.platform == "cpu" or (device.platform != "tpu" and computes_in_float64(device))


def float64_target(wanted: Target) -> Target:
    """For host data in float64: the `wanted` device if it has that type, and else the CPU."""
    if has_float64(wanted.device):
        return wanted._replace(x64=True)
    if (cpu := cpu_device()) is None:
        name = wanted.device.platform
        raise ValueError(
            f"this {name} device has no float64, and JAX_PLATFORMS leaves out the CPU that would "
            f"solve such data; set JAX_PLATFORMS={name},cpu, or pass float32"
        )
    return Target(cpu, True)


@functools.cache
def memory_limit(device: Any) -> float:
    """The bytes of a device, or of the host for None. Infinity if they cannot be found."""
    statistics = device and device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def check_memory(what: str, elements: int, matrix: Any, instead: str, device: Any = None) -> None:
    """Refuses work on `matrix` that does not fit on the device, or without one on the host."""
    needed = elements * matrix.dtype.itemsize
    if needed > 2**28 and needed > (limit := memory_limit(device)):
        count, dim = matrix.shape[-2:]
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB for {count:,} rows in {dim:,} "
            f"dimensions, and the {'device' if device else 'host'} has {limit / 1e9:,.1f} GB; "
            f"{instead}"
        )
