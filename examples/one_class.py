"""Learns an embedding in which one digit fills a small ball, so that other digits fall outside.

The loss is the enclosing radius. A map to a single point would minimise it, so a second term
keeps the embedding of shuffled images, which are no digits, away from the centre.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.model_selection import train_test_split
from sklearn.svm import OneClassSVM

import jaxgeom as jg

Weights = list[jax.Array]


def embed(weights: Weights, images: jax.Array) -> jax.Array:
    return jnp.tanh(images @ weights[0]) @ weights[1]


def loss(weights: Weights, images: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    ball = jg.min_enclosing_ball(embed(weights, images))
    # Each decoy has a random share of its pixels replaced by those of shuffled images.
    first, second = jax.random.split(key)
    shuffled = jax.random.permutation(first, images, axis=1, independent=True)
    decoys = jnp.where(jax.random.bernoulli(second, 0.3, images.shape), shuffled, images)
    distances = jnp.linalg.norm(embed(weights, decoys) - ball.center[None], axis=1)
    return ball.radius + 3 * jax.nn.relu(1 - distances).mean(), ball.radius


def main(digit: int = 8, steps: int = 600, plot: str = "one_class.png") -> dict[str, float]:
    images, labels = load_digits(return_X_y=True)
    train, test, train_labels, test_labels = train_test_split(
        images / 16, labels, test_size=0.4, random_state=0
    )
    normal, strange = jnp.asarray(train[train_labels == digit], "float32"), test_labels != digit
    keys = jax.random.split(jax.random.key(0), 3)
    weights = [
        jax.random.normal(keys[0], (64, 64), "float32") / 8,
        jax.random.normal(keys[1], (64, 8), "float32") / 8,
    ]
    optimiser = optax.adam(3e-3)

    def step(state: tuple[Weights, optax.OptState], key: jax.Array) -> tuple[tuple, jax.Array]:
        gradient, radius = jax.grad(loss, has_aux=True)(state[0], normal, key)
        updates, memory = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), memory), radius

    def score(weights: Weights) -> np.ndarray:
        center = jg.min_enclosing_ball(embed(weights, normal)).center
        return np.linalg.norm(embed(weights, jnp.asarray(test, "float32")) - center[None], axis=1)

    (trained, _), radii = jax.lax.scan(
        step, (weights, optimiser.init(weights)), jax.random.split(keys[2], steps)
    )
    scores = {
        "before": score(weights),
        "after": score(trained),
        "OneClassSVM": -OneClassSVM(nu=0.1).fit(normal).decision_function(test),
    }
    aucs = {name: float(roc_auc_score(strange, values)) for name, values in scores.items()}

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(radii)
    left.set(xlabel="step", ylabel="enclosing radius", ylim=0)
    for name, values in scores.items():
        right.plot(*roc_curve(strange, values)[:2], label=f"{name}: AUC {aucs[name]:.3f}")
    right.set(xlabel=f"held-out {digit}s rejected", ylabel="other digits rejected")
    right.legend()
    figure.savefig(plot, dpi=90)
    return aucs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--digit", type=int, default=8, choices=range(10))
    print("held-out AUC:", main(parser.parse_args().digit))
