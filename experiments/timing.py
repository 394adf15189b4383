"""Timing of compiled calls."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float
    first: float  # what the first call took more: tracing and compiling
    result: Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best(call: Callable[[], Any], budget: float = 0.5) -> Timing:
    """The least time of repeated calls within about `budget` seconds, after a first one."""
    first, result = once(call)
    times = [once(call)[0]]
    while sum(times) < budget:
        times.append(once(call)[0])
    return Timing(min(times), max(first - min(times), 0), result)


def compiled(function: Callable[..., Any], *args: Any, budget: float = 0.5) -> Timing:
    """The same for a jitted function, where one run is enough if it takes long."""
    first, program = once(lambda: jax.jit(function).lower(*args).compile())
    seconds, result = once(lambda: program(*args))
    if seconds < budget:
        seconds = best(lambda: program(*args), budget).seconds
    return Timing(seconds, first, result)
