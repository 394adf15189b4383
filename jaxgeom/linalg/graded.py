"""Eigenvalues of a matrix whose variables have very different units, in NumPy, JAX or PyTorch."""

from contextlib import AbstractContextManager
from typing import Any

import jax


def _fixed(array: Any) -> Any:
    if isinstance(array, jax.Array):
        return jax.lax.stop_gradient(array)
    return array.detach() if hasattr(array, "detach") else array


def _full_precision(xp: Any, array: Any) -> AbstractContextManager[Any]:
    """Matrix products keep their dtype's digits, whatever the surrounding model asks for."""
    if xp.__name__ == "torch":
        return xp.autocast(array.device.type, enabled=False)
    return jax.default_matmul_precision("highest")


def eigenvalues(xp: Any, matrix: Any, rank: Any) -> Any:
    """Of a positive semidefinite matrix E, largest first, each accurate beside its own size.

    `eigh` is accurate only beside the largest. So it is given E with a unit diagonal, and yields a
    Y with `Y^T E Y = I`. Then `E Y` is a factor of E, whose singular values keep their digits once
    it is triangular with its rows sorted by size. Derivatives hold Y fixed, so equal eigenvalues do
    them no harm.
    """
    diagonal = xp.linalg.diagonal(_fixed(matrix))
    ones = xp.ones_like(diagonal)
    places, scales = xp.cumsum(ones, -1), xp.where(diagonal > 0, diagonal, ones) ** -0.5
    used = places <= xp.asarray(rank, dtype=places.dtype)[..., None]

    def picking(rows: Any) -> Any:
        return xp.where(rows[..., None] == places[..., None, :], ones[..., None], 0)

    values, vectors = xp.linalg.eigh(-_fixed(matrix) * scales[..., None] * scales[..., None, :])
    lengths = xp.clip(-values, xp.finfo(values.dtype).eps, None) ** -0.5
    whitener = vectors * scales[..., None] * xp.where(used, lengths, 0)[..., None, :]
    by_size = picking(xp.asarray(xp.argsort(-diagonal), dtype=places.dtype) + 1)
    with _full_precision(xp, matrix):
        factor = matrix @ whitener
        gram = whitener.mT @ factor
        root = xp.linalg.cholesky(gram - _fixed(gram) + picking(places))
        factor = by_size @ factor @ xp.linalg.inv(root).mT
        factor = factor @ xp.linalg.qr(_fixed(factor).mT)[0]
        factor = xp.tril(_fixed(factor)) + (factor - _fixed(factor))
        return xp.where(used, xp.linalg.svdvals(factor) ** 2, 0)
