"""The linear system that both ellipsoids' steps and derivatives solve.

Each row `a` has a multiplier `y`, and the ellipsoid is the one that `sum y a a^T` whitens. In its
frame the row has a unit normal `n`, a length `h = |E a|` and the weight `w = y h^2`. If the weights
grow by `v`, each `log h` falls by `(C * C) v / 2`, where `C` holds the cosines between normals.
That matrix has a rank of at most `k (k + 1) / 2` in k dimensions.

Rows are stored as columns, so that all elementwise work runs along the long axis.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import matmul, matvec, vecmat
from jaxgeom.linalg.floats import eps

# Up to this many dimensions, no library is called.
_SMALL = 5
# From this many on, a step's time goes into the system in the rows.
_MANY = 48
_NEGLIGIBLE = 0.02
# Dual regularisation, in machine epsilons. A row's stiffness magnifies the rounding of a step, so
# it is kept well below 1 / eps.
_REGULARISED = 64


def is_small(dim: int) -> bool:
    return dim <= _SMALL


def rank_of(dim: int) -> int:
    return dim * (dim + 1) // 2


def _factor(normals: Array, stiffness: Array) -> Array:
    """Of the system in the rows, each times the root of its stiffness."""
    scaled = normals * jnp.sqrt(jnp.sqrt(stiffness))[None]
    matrix = matmul(scaled.T, scaled) ** 2 / 2 + jnp.eye(len(stiffness), dtype=stiffness.dtype)
    # The transpose is what LAPACK's layout takes without a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _substituted(factor: Array, stiffness: Array, targets: Array) -> Array:
    root = jnp.sqrt(stiffness)[None]
    return root * cho_solve((factor, True), (root * targets).T).T


def _by_the_stiffest(normals: Array, stiffness: Array, width: int) -> Callable[[Array], Array]:
    """Couples only `width` rows, in the steps where the others hardly matter, as in a model.

    Leaving out rows of total stiffness s changes the system by `sqrt(s / 2)` of itself at most.
    """
    ids, count = lax.top_k(stiffness.astype(jnp.float32), width)[1], len(stiffness)
    few, suffice = stiffness[ids], stiffness.at[ids].set(0).sum() < _NEGLIGIBLE
    part, whole = lax.cond(
        suffice,
        lambda: (_factor(normals[:, ids], few), jnp.zeros((count, count), few.dtype)),
        lambda: (jnp.zeros((width, width), few.dtype), _factor(normals, stiffness)),
    )
    return lambda targets: lax.cond(
        suffice,
        lambda: (
            (stiffness[None] * targets).at[:, ids].set(_substituted(part, few, targets[:, ids]))
        ),
        lambda: _substituted(whole, stiffness, targets),
    )


def solver(normals: Array, stiffness: Array, small: bool) -> Callable[[Array], Array]:
    """`targets -> v`, for `(C * C / 2 + 1 / stiffness) v = targets` with one system in each row.

    A row of zero stiffness gets no weight.
    """
    dim, count = normals.shape
    if not small and count <= 2 * rank_of(dim):
        if dim >= _MANY and count >= 3 * dim and not in_lockstep():
            return _by_the_stiffest(normals, stiffness, 2 * dim)
        return functools.partial(_substituted, _factor(normals, stiffness), stiffness)

    # With many rows, Woodbury's identity leaves a system in the entries of the ellipsoid's matrix.
    first, second = np.triu_indices(dim)
    if small:
        pairs = jnp.stack([normals[i] * normals[j] for i, j in zip(first, second, strict=True)])
    else:
        pairs = normals[first] * normals[second]
    weighted = pairs * stiffness[None]
    inner = la.moments(weighted, pairs, small) + np.diag(1 + (first == second)).astype(pairs.dtype)
    if small:
        whitener = la.whitener(inner, small)

        def one(target: Array) -> Array:
            entries = vecmat(matvec(whitener, matvec(weighted, target)), whitener)
            return stiffness * (target - vecmat(entries, pairs))

        return lambda targets: jnp.stack([one(target) for target in targets])
    factor = lax.linalg.cholesky(inner.T, symmetrize_input=False)

    def solve(targets: Array) -> Array:
        entries = cho_solve((factor, True), matmul(weighted, targets.T))
        return stiffness[None] * (targets - matmul(entries.T, pairs))

    return solve


class Move(NamedTuple):
    weights: Array  # (m,)
    center: Array  # (k,), in the ellipsoid's frame


def step_solver(
    normals: Array, weights: Array, slacks: Array, centred: bool, small: bool
) -> Callable[[Array, Array], Move]:
    """Newton's step, as in Zhang and Gao, "On Numerical Solution of the Maximum Volume Ellipsoid
    Problem". `slacks` are `(b - a.c) / |E a| - 1`.

    The function that is returned takes the residual of each row, and the dual residual to remove
    from `normals @ weights`. A `centred` ellipsoid does not move, and has no such constraint.
    """
    solve = solver(normals, weights / (slacks + _REGULARISED * eps(slacks) * weights), small)
    if centred:
        return lambda residuals, dual_residual: Move(solve(residuals[None])[0], 0 * dual_residual)
    responses, stretched = solve(normals), normals * (1 + slacks)[None]
    identity = jnp.eye(len(normals), dtype=weights.dtype)
    # A coordinate that no row sees has -1 on the diagonal, and stays where it is.
    inverse = la.inverse(la.moments(stretched, responses, small) - identity, small)[0]

    def move(residuals: Array, dual_residual: Array) -> Move:
        held = solve(residuals[None])[0]
        pull = matvec(normals, weights * residuals - (1 + slacks) * held) - dual_residual
        center = matvec(inverse, pull)
        return Move(held + vecmat(center, responses), center)

    return move
