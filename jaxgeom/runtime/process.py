"""What this process can run on."""

import os

import jax

_user: list[int] = []  # the process that first called a solver


def check_not_forked() -> None:
    """JAX's threads do not survive a fork, so a child would wait for them for ever."""
    _user[:] = _user or [os.getpid()]
    if _user[0] != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had used jaxgeom, and JAX would hang in it; "
            "start workers by 'spawn', as in DataLoader(..., multiprocessing_context='spawn')"
        )


def cpu_device() -> jax.Device | None:
    """None if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def float64_device() -> jax.Device | None:
    """For host data in float64: the CPU, or else None for the default device."""
    if (device := cpu_device()) is None and jax.default_backend() == "tpu":
        raise ValueError(
            "a TPU has no float64, and JAX_PLATFORMS leaves out the CPU that would solve such "
            "data; set JAX_PLATFORMS=tpu,cpu, or pass float32"
        )
    return device
