"""Trains a network to predict a polytope whose inscribed ball has a given centre and radius.

The network maps 4 numbers to 8 faces in 3 dimensions. It is trained without a box, with one, and
with a box and smoothing. A smoothed loss is that of another ball, so every variant is also judged
by the same measure: the error of the exact ball within `BOX`, on inputs that it has not seen.
Each run has its own targets, initial weights and batches, which all variants share.
"""

import argparse
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxgeom as jg

Weights = list[jax.Array]
INPUTS, HIDDEN, FACES, DIM = 4, 64, 8, 3
BATCH, HELD_OUT = 64, 1024
BOX = {"lower": -3.0, "upper": 3.0}
# A pair of smoothings is the first step's and the last's, with a geometric decay between them.
VARIANTS: dict[str, tuple[dict[str, float], tuple[float, float] | None]] = {
    "no box": ({}, None),
    "box": (BOX, None),
    **{f"box, smoothing {mu}": (BOX, (mu, mu)) for mu in (0.01, 0.05, 0.1, 0.2, 1.0)},
    "box, smoothing 0.2 to 0.01": (BOX, (0.2, 0.01)),
    "wide box, smoothing 0.1": ({"lower": -30.0, "upper": 30.0}, (0.1, 0.1)),
    "no box, smoothing 0.1": ({}, (0.1, 0.1)),
}


class Outcome(NamedTuple):
    """Of one variant, with a row for each run."""

    losses: np.ndarray  # at each step, of the ball that it trains on
    errors: np.ndarray  # of the exact ball on held-out inputs, after training


def faces(weights: Weights, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    hidden = jnp.tanh(inputs @ weights[0] + weights[1])
    rows = (hidden @ weights[2] + weights[3]).reshape(-1, FACES, DIM + 1)
    return rows[..., :DIM], 1 + rows[..., DIM]  # most polytopes start around the origin


def loss(weights: Weights, inputs: jax.Array, task: jax.Array, **options: Any) -> jax.Array:
    ball = jg.max_inscribed_ball(*faces(weights, inputs), **options)
    targets = jnp.tanh(inputs @ task)
    center, radius = targets[:, :DIM], 1 + targets[:, DIM] / 2
    return (((ball.center - center) ** 2).sum(1) + (ball.radius - radius) ** 2).mean()


def normal(key: jax.Array, *shape: int) -> jax.Array:
    return jax.random.normal(key, shape, "float32")


def setting(seed: int) -> tuple[Weights, jax.Array, jax.Array, jax.Array]:
    """The first weights, the map to the targets, the held-out inputs and the batches' key."""
    keys, outputs = jax.random.split(jax.random.key(seed), 5), FACES * (DIM + 1)
    weights = [
        normal(keys[0], INPUTS, HIDDEN) / INPUTS**0.5,
        jnp.zeros((1, HIDDEN), "float32"),
        normal(keys[1], HIDDEN, outputs) / HIDDEN**0.5,
        jnp.zeros((1, outputs), "float32"),
    ]
    task = normal(keys[2], INPUTS, DIM + 1) / INPUTS**0.5
    return weights, task, normal(keys[3], HELD_OUT, INPUTS), keys[4]


@functools.partial(jax.jit, static_argnames="steps")
def train(
    seed: int,
    rate: float,
    clip: float,
    box: dict[str, float],
    smoothings: jax.Array | None,
    steps: int,
) -> tuple[Weights, jax.Array]:
    weights, task, _, key = setting(seed)
    optimiser = optax.chain(optax.clip_by_global_norm(clip), optax.adam(rate))

    def step(state: tuple[Weights, optax.OptState], given: tuple) -> tuple[tuple, jax.Array]:
        inputs, mu = given
        value, gradient = jax.value_and_grad(loss)(state[0], inputs, task, smoothing=mu, **box)
        updates, memory = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), memory), value

    start, batches = (weights, optimiser.init(weights)), normal(key, steps, BATCH, INPUTS)
    (weights, _), losses = jax.lax.scan(step, start, (batches, smoothings))
    return weights, losses


@jax.jit
def held_out_error(seed: int, weights: Weights) -> jax.Array:
    _, task, inputs, _ = setting(seed)
    return loss(weights, inputs, task, **BOX)


def main(
    runs: int = 10,
    steps: int = 600,
    names: Sequence[str] = tuple(VARIANTS),
    rate: float = 0.01,
    clip: float = np.inf,
    plot: str = "learned_polytope.png",
) -> dict[str, Outcome]:
    outcomes = {}
    for name in names:
        box, ends = VARIANTS[name]
        smoothings = None if ends is None else np.geomspace(*ends, steps, dtype="float32")
        trained = [train(seed, rate, clip, box, smoothings, steps) for seed in range(runs)]
        outcomes[name] = Outcome(
            np.array([losses for _, losses in trained]),
            np.array([held_out_error(seed, weights) for seed, (weights, _) in enumerate(trained)]),
        )

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for row, (losses, errors) in enumerate(outcomes.values()):
        left.semilogy(np.median(losses, 0), linewidth=0.8)  # an infinite loss leaves a gap
        right.scatter(errors, np.full(runs, row), s=18)
    left.set(xlabel="step", ylabel="training loss, median of the runs")
    right.set(xlabel="held-out error of the exact ball, in each run", xscale="log")
    right.set_yticks(range(len(outcomes)), list(outcomes))
    right.invert_yaxis()
    figure.savefig(plot, dpi=90)
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--rate", type=float, default=0.01, help="Adam's learning rate")
    parser.add_argument("--clip", type=float, default=np.inf, help="the gradient's greatest norm")
    for name, (losses, errors) in main(**vars(parser.parse_args())).items():
        print(
            f"{name}: {np.isinf(losses).mean():.0%} of the losses infinite, "
            f"last loss {np.median(losses[:, -1]):.2g}, held-out error {np.median(errors):.2g} "
            f"({errors.min():.2g} to {errors.max():.2g})"
        )
