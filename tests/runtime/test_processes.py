"""What only a fresh process shows."""

import os
import subprocess
import sys

import jax
import pytest

TWICE = """
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.extend([event] * event.endswith("backend_compile_duration"))
)
other, radius = jax.jit(lambda x: x + 1), jax.jit(lambda x: jg.min_enclosing_ball(x).radius)
points = jax.device_put(numpy.float32([[0], [2]]))
for _ in range(2):
    other(points), radius(points)
    [getattr(jg, name) for name in jg.__all__]
assert len(compiled) == 2, compiled
assert not any("jaxgeom" in type(hook).__module__ for hook in [*sys.meta_path, jax.__loader__])
"""


@pytest.mark.parametrize(
    "imports",
    [
        "jaxgeom as jg, importlib.util as util; util.find_spec('jax'); import jax",
        "jax, jaxgeom as jg",
    ],
    ids=["before JAX", "after JAX"],
)
@pytest.mark.slow
def test_a_solver_first_named_under_jit_compiles_once(imports):
    subprocess.run([sys.executable, "-c", f"import sys, numpy, {imports}{TWICE}"], check=True)


THREADS = """
import concurrent.futures, sys, time, jaxgeom as jg

def while_jax_loads():
    while "jax" not in sys.modules:
        time.sleep(0.001)
    return jg.Ball

other = concurrent.futures.ThreadPoolExecutor().submit(while_jax_loads)
import jax
other.result()
"""


def test_a_thread_may_name_a_result_while_another_imports_jax():
    subprocess.run([sys.executable, "-c", THREADS], check=True, timeout=300)


UPGRADED = """
import jax, jax.numpy as jnp, numpy as np, jaxgeom as jg

assert jg.max_inscribed_ball([[3, 4]], [[12], [24]], lower=0).radius.round(9).tolist() == [1, 2]
points = jnp.array([[[0.0, 0], [6, 8], [3, 3]]] * 2)
size = lambda points: jg.min_enclosing_ball(points).center.sum()
slope = jax.jit(jax.vmap(jax.grad(jax.checkpoint(size))))(points)
np.testing.assert_allclose(slope[1], [[0.5, 0.5], [0.5, 0.5], [0, 0]], atol=1e-6)
first_order = jg.min_enclosing_ball(points[0], method="saddle")
assert first_order.ok and 5 <= first_order.radius < 5.1
jax.export.export(jax.jit(jax.grad(size)), platforms=["cuda"])(points)
"""


@pytest.mark.slow
def test_the_flags_that_jax_means_to_make_the_default():
    """JAX adds one sentence to the help of each such flag."""
    flags = [
        name
        for name, (_, _, described) in jax.config.meta.items()
        if "will be enabled by default" in described.get("help", "")
    ]
    assert "jax_scan3" in flags
    if jax.__version_info__ < (0, 12):
        flags = ["jax_scan3"]  # there JAX's own `checkpoint_name` fails under `jax_remat3`
    environment = os.environ | {name.upper(): "1" for name in flags}
    subprocess.run([sys.executable, "-c", UPGRADED], env=environment, check=True)
