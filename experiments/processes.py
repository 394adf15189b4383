"""Measuring in another process.

XLA, BLAS and the peers size their thread pools when they load, so this module imports none of them.
"""

import functools
import multiprocessing
import os
import re
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

_THREADS = ("OMP", "OPENBLAS", "MKL", "RAYON")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_gigabytes() -> float | None:
    """The most memory that this process has held, or None on Windows."""
    if sys.platform == "win32":
        return None
    if (status := Path("/proc/self/status")).exists():  # Linux's `ru_maxrss` counts the parent's
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def search_path() -> list[str]:
    """Where another process finds modules. PYTHONPATH goes before the current folder, so that
    it can name the jaxgeom to measure."""
    return [*filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)), *sys.path]


def _start(path: list[str], variables: dict[str, str], pin: bool) -> None:
    if "numpy" in sys.modules:
        raise RuntimeError("NumPy was loaded before the measuring process was set up")
    sys.path[:] = path
    os.environ.update(variables)
    if pin:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _process(variables: dict[str, str], pin: bool = False) -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, _start, (search_path(), variables, pin))


def fresh(function: Callable[..., Any], *args: Any, pin: bool = False, **variables: str) -> Any:
    """`function(*args)` in a process of its own, with these environment variables. `pin` keeps it
    to one core, where the system allows that."""
    with _process(variables, pin and hasattr(os, "sched_setaffinity")) as process:
        return process.submit(function, *args).result()


@functools.cache
def _pinned() -> ProcessPoolExecutor:
    variables = {f"{library}_NUM_THREADS": "1" for library in _THREADS}
    return _process(
        variables | {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}, pin=True
    )


def on_one_core(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` with float64, in a process whose threads have all had one core from its
    start. All calls share that process, so that a shape is compiled once."""
    import jax

    if jax.default_backend() == "cpu" and hasattr(os, "sched_setaffinity"):
        return _pinned().submit(function, *args).result()
    warnings.warn("cannot keep to one core here, so the terms are not equal", stacklevel=2)
    return function(*args)


def terms() -> dict[str, bool]:
    """The part of a result that says whether it was measured on one core of a CPU."""
    import jax

    return {"one core": cores() == 1 and jax.default_backend() == "cpu"}
