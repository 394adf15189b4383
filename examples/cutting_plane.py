"""The central cutting-plane method of Elzinga and Moore, on a non-smooth convex function.

Each step asks for a subgradient at the Chebyshev centre of the region that can still hold the
minimum, and cuts there. One row is new each time, so the solve starts from the last ball.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxgeom as jg


def main(dim: int = 10, cuts: int = 400, plot: str = "cutting_plane.png") -> dict[str, float]:
    rng = np.random.default_rng(0)
    slopes, best = (
        jnp.asarray(rng.normal(size=(4 * dim, dim))),
        jnp.asarray(rng.uniform(-0.8, 0.8, dim)),
    )

    def function(x: jax.Array) -> jax.Array:
        return jnp.abs(slopes @ (x - best)).max()  # its minimum is 0

    A = jnp.concatenate([jnp.eye(dim), -jnp.eye(dim), jnp.zeros((cuts, dim))])
    b = jnp.concatenate([jnp.ones(2 * dim), jnp.full(cuts, jnp.inf)])  # inf: no cut yet

    def step(state: tuple, row: jax.Array) -> tuple[tuple, tuple]:
        A, b, ball, least = state
        value, slope = jax.value_and_grad(function)(ball.center)
        least = jnp.minimum(least, value)
        A, b = A.at[row].set(slope), b.at[row].set(slope @ ball.center + least - value)
        ball = jg.max_inscribed_ball(A, b, start=ball)
        return (A, b, ball, least), (least, ball.radius, ball.steps)

    start = A, b, jg.max_inscribed_ball(A, b), function(jnp.zeros(dim))
    (A, b, _, _), (values, radii, warm) = jax.lax.scan(step, start, 2 * dim + jnp.arange(cuts))
    cold = jg.max_inscribed_ball(A, b, mask=np.tri(cuts, len(b), 2 * dim, dtype=bool)).steps

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(values, label="best value")
    left.semilogy(radii, label="inscribed radius")
    right.plot(cold, ".", label="cold")
    right.plot(warm, ".", label="warm")
    for axes, label in ((left, ""), (right, "pivots")):
        axes.set(xlabel="cut", ylabel=label)
        axes.legend()
    figure.savefig(plot, dpi=90)
    return {
        "value": float(values[-1]),
        "warm": float(np.mean(np.asarray(warm))),
        "cold": float(np.mean(np.asarray(cold))),
    }


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(main())
