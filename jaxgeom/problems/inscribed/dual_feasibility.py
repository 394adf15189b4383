"""Making weights dual feasible, `weights @ normals = 0`, so that they prove a bound on the radius.

Their projection onto that set in relative entropy is `weights * exp(-normals @ u)`, where `u`
minimises their sum. A step of nonlinear conjugate gradients on that sum, to first order, is

    gradient = weights @ normals,
    direction = metric @ gradient + beta * direction,
    weights = weights * (1 - length * normals @ direction), with Newton's length.

The gradient is computed anew in each step, so it can fall to the rounding of one product. The
caller makes both products, so that a step of Algorithm 4 can share them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.loops import choose
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.problems.inscribed.bound import noise_of
from jaxgeom.problems.polyhedra.normalise import Faces, magnitudes_of
from jaxgeom.solvers import verdict
from jaxgeom.solvers.first_order import metrics

# A step leaves each weight at least this fraction of itself, so that none turns negative.
_LEAST_FACTOR = 0.1
# The weights all tend to zero if no feasible ones are near. Below this sum the attempt ends.
_LEAST_MASS = 0.5
# Powell's rule restarts when successive gradients overlap by this fraction of the energy.
_MOST_OVERLAP = 0.2
# Early steps change the weights, and so the system. Restarting whenever the energy has fallen
# by this factor brings back the fast convergence that conjugate gradients have on a fixed one.
_RESTART_DROP = 1e-3


class Projection(NamedTuple):
    first_weights: Array
    weights: Array
    direction: Array
    scaled_gradient: Array  # metric @ gradient
    energy: Array  # gradient @ metric @ gradient
    restart_energy: Array
    feasible: Array

    @property
    def going(self) -> Array:
        return ~self.feasible & (self.weights.sum() > _LEAST_MASS)


def start(faces: Faces, weights: Array) -> Projection:
    none, zero = jnp.zeros(faces.normals.shape[1], weights.dtype), jnp.zeros((), weights.dtype)
    return Projection(weights, weights, none, none, zero, zero, jnp.bool_(False))


def diagonal_metric(faces: Faces, state: Projection) -> Array:
    """It stays fixed, since it leaves the work to conjugacy over many blocks."""
    return metrics.diagonal(faces.normals, state.first_weights)


def aim(old: Projection, gradient: Array, scaled_gradient: Array) -> Projection:
    """The first half of a step: the direction of Polak and Ribiere."""
    energy, overlap = dot(gradient, scaled_gradient), dot(gradient, old.scaled_gradient)
    restart = (jnp.abs(overlap) > _MOST_OVERLAP * energy) | (old.energy == 0)
    restart |= energy < _RESTART_DROP * old.restart_energy
    beta = jnp.where(restart, 0, quotient(energy - overlap, old.energy))
    return old._replace(
        direction=scaled_gradient + beta * old.direction,
        scaled_gradient=scaled_gradient,
        energy=energy,
        restart_energy=jnp.where(restart, energy, old.restart_energy),
    )


def move(faces: Faces, old: Projection, gradient: Array, products: Array) -> Projection:
    """The second half, given `products = normals @ direction`. Feasible weights stay."""
    # The ridge keeps a step short along directions that no normal has, where all is rounding.
    ridge = metrics.RIDGE * eps(gradient) * dot(old.direction, old.direction)
    length = quotient(dot(gradient, old.direction), dot(old.weights, products**2) + ridge)
    moved = old.weights * jnp.maximum(1 - length * products, _LEAST_FACTOR)
    # Half of what the certificate allows is left for its own rounding.
    allowed = verdict.FLOOR / 2 * eps(gradient) * noise_of(faces, old.weights)
    feasible = dot(gradient, gradient) <= allowed**2
    return old._replace(weights=jnp.where(feasible, old.weights, moved), feasible=feasible)


def without_tiny_weights(faces: Faces, state: Projection, excess: Array) -> Projection:
    """Starts again if the weights are dual feasible in norm, but leave an `excess` in an entry.

    The certificate asks for both. Along an unbounded variable, only zero weights are feasible, and
    steps leave tiny ones. So the light rows that see such a variable are dropped.
    """
    weights = state.weights
    negligible = (weights > 0) & (weights < eps(weights) ** 0.5)
    negligible &= matrices.matvec(magnitudes_of(faces), (excess != 0).astype(weights.dtype)) > 0
    return choose(negligible.any(), start(faces, jnp.where(negligible, 0, weights)), state)
