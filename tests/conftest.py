import gc
import os
from pathlib import Path

import jax
import pytest

from jaxgeom.runtime.plan import plan_of

# Optimising would take most of the suite's time. See `as_shipped` for the tests that keep it.
# The workers keep the cores busy, so compiling a program in parts would only add work.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
gc.set_threshold(200_000, 20, 100)  # tracing makes millions of objects that JAX's caches keep

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="session")
def _shared_programs(tmp_path_factory):
    """Compiling is most of the suite's time, so workers and subprocesses share one cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each program maps hundreds of regions of memory, and XLA crashes at Linux's 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def fresh_plans():
    """For a test that changes what a plan takes for granted."""
    plan_of.cache_clear()
    yield
    plan_of.cache_clear()


@pytest.fixture
def compiled():
    """An entry for each program that is compiled, or read from the cache on disk."""
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def as_shipped(monkeypatch, fresh_plans):
    """Plain calls of the exact method are compiled as they are for users."""
    jax.devices()  # XLA reads its flags once
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def usual_promotion():
    """For other libraries, which do not run under the strict rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public test files, which are not part of this repository."""
    if not os.environ.get("JAXGEOM_DATA"):
        pytest.skip("JAXGEOM_DATA is not set")
    return Path(os.environ["JAXGEOM_DATA"])


@pytest.fixture
def file(tmp_path):
    def write(name, body):
        (tmp_path / name).write_bytes(body.encode() if isinstance(body, str) else body)
        return tmp_path / name

    return write
