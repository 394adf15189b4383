"""Derivatives of solutions from their optimality conditions, never from a solver's steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxgeom.linalg import matrices
from jaxgeom.linalg.conjugate import centred, covariance_times, solve_covariance
from jaxgeom.linalg.dense import matmul, matvec, norm, vecmat
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.matrices import Matrix, Sparse
from jaxgeom.runtime.batching import alone
from jaxgeom.shapes import Tree
from jaxgeom.solvers.active_set import affine

Tangents = dict[str, Array]
# A policy of `jax.checkpoint` that saves this name never solves twice.
SOLUTION = "jaxgeom_solution"


def floats(tree: Tree) -> list[Array]:
    """The leaves that have derivatives."""
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def with_floats(tree: Tree, values: list[Array]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    rest = iter(values)
    return jax.tree.unflatten(
        structure,
        [next(rest) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf for leaf in leaves],
    )


def push(function: Callable[[Tree], Tree], data: Tree, change: Tree) -> tuple[Tree, Tree]:
    """`jax.jvp`, where `change` is `data` with tangents in place of its floating-point leaves."""
    return jax.jvp(
        lambda values: function(with_floats(data, values)), (floats(data),), (floats(change),)
    )


def differentiable(
    solve: Callable[[Tree, Tree], tuple[Tree, Tree]],
    rule: Callable[[Tree, Tree, Tree, Tree], Tangents],
) -> Callable[[Tree, Tree], tuple[Tree, Tree]]:
    """Gives `solve(data, fixed) -> (result, extra)` derivatives with respect to `data`.

    `rule(data, change, result, extra)` returns the tangents of some fields of the result. The
    result that it gets is differentiable in turn, which gives higher derivatives.
    """

    @jax.custom_jvp
    def solved(data: Tree, fixed: Tree) -> tuple[Tree, Tree]:
        return solve(data, fixed)

    def derivative(primals: tuple[Tree, Tree], tangents: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        data, fixed = primals
        result = jax.tree.map(lambda x: checkpoint_name(x, SOLUTION), solved(data, fixed))
        changes = [
            jnp.zeros_like(value) if isinstance(change, SymbolicZero) else change
            for value, change in zip(floats(data), floats(tangents[0]), strict=True)
        ]
        fields = rule(data, with_floats(data, changes), *result)
        zeros, extra = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), result)
        return result, (zeros._replace(**fields), extra)

    # The zero tangent of an integer array of symbolic shape exists only as a symbol.
    solved.defjvp(derivative, symbolic_zeros=True)
    return lambda data, fixed: solved(data, lax.stop_gradient(fixed))


@jax.custom_jvp
def with_derivative_of(value: Array, source: Array) -> Array:
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def gradients(rows: Array, used: Array, roundings: int) -> Array:
    """`affine.gradients_of` with derivatives: the pseudo-inverse of the centred rows."""
    return alone(lambda rows, used: affine.gradients_of(rows, used, roundings), rows, used)


@gradients.defjvp
def _(roundings: int, primals: tuple[Array, Array], tangents: tuple[Array, Tree]) -> Tree:
    (rows, _), change = primals, tangents[0]
    inverse = gradients(*primals, roundings)
    mixed = matmul(inverse, change.T)
    outside = change - matmul(mixed.T, rows)
    return inverse, matmul(matmul(inverse, inverse.T), outside) - matmul(mixed, inverse)


class Fit(NamedTuple):
    """The two linear maps that the conditions on the tight rows need."""

    direction: Callable[[Array], Array]  # the least `x` for which `rows @ x - values` is constant
    coordinates: Callable[[Array], Array]  # `u`, summing to 0, with `u @ rows` nearest a direction


def fit(rows: Matrix, weights: Array) -> Fit:
    """For affinely independent dense rows, or else in weighted least squares for sparse ones."""
    if not isinstance(rows, Sparse):
        inverse = gradients(matrices.keep_rows(rows, weights > 0), weights > 0, 2)
        return Fit(lambda values: vecmat(values, inverse), lambda x: matvec(inverse, x))

    # Rows that an approximate solve left with negligible weight would pass for tight ones.
    weights = jnp.where(weights > 1e-4 * weights.max(), weights, 0)
    weights = weights * quotient(1, weights.sum())
    ridge = eps(weights) ** 0.5 * 1e-2 * (weights * matrices.row_squares(rows)).sum()

    def iterate(_: Tree, target: Array) -> Array:
        tolerance, steps = eps(target) ** 0.75 * norm(target), 10 * min(rows.shape)
        return solve_covariance(rows, weights, target, tolerance, steps, ridge)

    def solved(target: Array) -> Array:
        def product(x: Array) -> Array:
            return covariance_times(rows, weights, x) + ridge * x

        return lax.custom_linear_solve(product, target, iterate, symmetric=True)

    def direction(values: Array) -> Array:
        return solved(matrices.vecmat(weights * (values - (weights * values).sum()), rows))

    return Fit(direction, lambda x: weights * centred(rows, weights, solved(x)))
