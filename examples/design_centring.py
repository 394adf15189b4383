"""Design centring: spend a budget on loosening constraints, so that designs have most room.

Each scenario is a polytope of allowed designs, and its inscribed radius is the manufacturing
error that the best design survives. Some scenarios start infeasible, with a negative radius.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxgeom as jg

BUDGET = 3.0


def main(
    scenarios: int = 256, steps: int = 300, plot: str = "design_centring.png"
) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False) + 0.05 * rng.normal(size=(scenarios, 12))
    A = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)], -1), "float32")
    limits = np.where(np.isin(np.arange(12), [0, 6]), -0.2, 0.9)  # two opposite ones are too strict
    limits = jnp.asarray(limits + 0.15 * rng.normal(size=(scenarios, 12)), "float32")
    optimiser = optax.adam(0.05)

    def radii(logits: jax.Array) -> jax.Array:
        return jg.max_inscribed_ball(A, limits + BUDGET * jax.nn.softmax(logits)[None]).radius

    def loss(logits: jax.Array) -> tuple[jax.Array, jax.Array]:
        each = radii(logits)
        return jax.nn.logsumexp(-10 * each) / 10, each  # the worst scenarios count most

    def step(state: tuple[jax.Array, optax.OptState], _: None) -> tuple[tuple, jax.Array]:
        gradient, each = jax.grad(loss, has_aux=True)(state[0])
        updates, memory = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), memory), each

    even = jnp.zeros(12, "float32")
    (logits, _), history = jax.lax.scan(step, (even, optimiser.init(even)), length=steps)
    before, after = np.asarray(history[0]), np.asarray(history[-1])

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.hist(
        [before, after], 30, histtype="stepfilled", alpha=0.7, label=["even budget", "learned"]
    )
    left.axvline(0, color="black")
    left.set(xlabel="inscribed radius (negative: infeasible)", ylabel="scenarios")
    left.legend()
    right.bar(range(12), BUDGET * jax.nn.softmax(logits))
    right.set(xlabel="constraint", ylabel="learned share of the budget")
    figure.savefig(plot, dpi=90)
    return before, after


if __name__ == "__main__":
    for name, radii in zip(("before", "after"), main(), strict=True):
        print(f"{name}: mean radius {radii.mean():.3f}, {(radii < 0).sum()} infeasible")
