"""Nesterov's accelerated method as a linear coupling of gradient and mirror descent.

Algorithms 4 and 6 differ only in their two steps. With a fixed `lipschitz`, the paper's weights
are `alpha = (k + 2) / (2 L)` and `tau = 2 / (k + 2)`.
"""

from jax import Array


def paper_weights(k: Array, lipschitz: Array) -> tuple[Array, Array]:
    """`alpha` and `tau` of step `k`, counted from 0."""
    stage = k.astype(lipschitz.dtype) + 2
    return stage / (2 * lipschitz), 2 / stage


def adaptive_weights(total: Array, lipschitz: Array) -> tuple[Array, Array]:
    """The same when `lipschitz` changes: `L alpha^2 = total + alpha`, the sum of all alphas."""
    alpha = (1 + (1 + 4 * lipschitz * total) ** 0.5) / (2 * lipschitz)
    return alpha, alpha / (total + alpha)


def couple(tau: Array, mirror: Array, gradient: Array) -> Array:
    """The point between the two iterates at which the next gradient is taken."""
    return tau * mirror + (1 - tau) * gradient
