"""The data of an inscribed problem, and the unit rows that solvers see."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import take
from jaxgeom.backends.xla_cpu import stored, sum_over_columns
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import max_abs, norm
from jaxgeom.linalg.floats import bits, tiny
from jaxgeom.linalg.matrices import Common, Matrix, Sparse, dense_only
from jaxgeom.problems.polyhedra.equalities import (
    Factors,
    RoundedRows,
    Rounding,
    Subspace,
    factorise,
    restrict,
)
from jaxgeom.runtime.batching import solve_each
from jaxgeom.shapes import Shared, has_batch, ranks_of

# A start is far off beyond this many times the distance to the farthest face, for each dimension.
_FAR = 16


class Polyhedron(NamedTuple):
    """The caller's arrays."""

    A: Annotated[Matrix, "m d"]
    b: Annotated[Array, "m"]
    mask: Annotated[Array | None, "m"]
    A_eq: Annotated[Array | None, "p d"]
    b_eq: Annotated[Array | None, "p"]
    factors: Shared | None = None  # of `A` and `A_eq`, if a batch has them in common


class Faces(NamedTuple):
    """Unit rows within the subspace of the equalities. An ignored row is zero, with offset inf."""

    normals: Matrix  # (m, d)
    offsets: Array  # (m,)
    rounding: Rounding | None  # None if each entry is rounded relative to itself
    subspace: Subspace | None
    false_rows: Array  # (m,): those that no point satisfies
    trivially_empty: Array  # such a row, or contradictory equalities
    invalid: Array

    @property
    def live(self) -> Array:
        return self.offsets < np.inf

    @property
    def farthest(self) -> Array:
        """The distance from the origin to the farthest face."""
        return max_abs(jnp.where(self.live, self.offsets, 0))

    @property
    def trivial(self) -> Array:
        """Whether the answer is known without a solver."""
        return self.trivially_empty | self.invalid | ~self.live.any()

    def is_near(self, x: Array) -> Array:
        """Whether `x` is fit to start from.

        A centre far off would stay there in directions that no row limits, and blur the rest.
        """
        farthest = self.farthest
        return (norm(x) <= _FAR * len(x) * farthest) & (slacks(self, x).min() > -farthest)


def unit_faces(A: Matrix, b: Array, mask: Array | None) -> tuple[Matrix, Array, Array, Array]:
    """Normals and offsets, the rows that no point satisfies, and those that are not numbers."""
    counted = b != np.inf if mask is None else mask & (b != np.inf)
    sizes = matrices.row_max_abs(A)
    # XLA computes with a subnormal row as with zeros, which is right only for a very distant face.
    subnormal = (bits(sizes) > 0) & ~(sizes >= tiny(sizes)) & (b < tiny(b) ** 0.5)
    broken = counted & (jnp.isnan(b) | ~jnp.isfinite(sizes) | subnormal)
    usable = counted & ~broken
    sizes, b = jnp.where(usable, sizes, 0), jnp.where(usable, b, 0)
    normals: Matrix
    if isinstance(A, Common):  # its unit rows must not depend on the problem
        values, offsets, zero = matrices.unit_rows(A.finite_rows()[0].values, b)
        normals, zero = Common(values, usable), zero | ~usable
    else:
        normals, offsets, zero = matrices.unit_rows(matrices.keep_rows(A, usable), b, sizes)
    false = (zero & (b < 0)) | (offsets == -np.inf)
    return normals, jnp.where(zero | false, np.inf, offsets), false, broken


def _unit_rows(polyhedron: Polyhedron) -> tuple[Faces, RoundedRows | None]:
    """The faces in the caller's coordinates, and the equalities."""
    A, b, mask, A_eq, b_eq, _ = polyhedron
    normals, offsets, false, broken = unit_faces(matrices.laid_out(A), b, mask)
    normals = normals if isinstance(normals, Sparse) else stored(normals)
    faces = Faces(normals, stored(offsets), None, None, false, false.any(), broken.any())
    if A_eq is None or b_eq is None:
        return faces, None
    invalid = ~(jnp.isfinite(A_eq).all() & jnp.isfinite(b_eq).all())
    A_eq, b_eq = jnp.where(invalid, 0, A_eq), jnp.where(invalid, 0, b_eq)
    rows, targets, zero = matrices.unit_rows(A_eq, b_eq)
    contradictory = (zero & (b_eq != 0)).any()
    faces = faces._replace(
        trivially_empty=faces.trivially_empty | contradictory, invalid=faces.invalid | invalid
    )
    return faces, RoundedRows.given(rows, targets)


def faces_of(polyhedron: Polyhedron) -> Faces:
    (faces, equalities), shared = _unit_rows(polyhedron), polyhedron.factors
    return faces if equalities is None else within(faces, equalities, shared and shared.value)


def _factors(polyhedron: Polyhedron) -> Factors:
    faces, equalities = _unit_rows(polyhedron)
    assert equalities is not None
    return factorise(rows_of(faces), equalities)


def factors_of(polyhedron: Polyhedron) -> Factors:
    """Those that `faces_of` uses. They have no derivatives."""
    if polyhedron.factors:
        return lax.stop_gradient(polyhedron.factors.value)
    return solve_each(_factors, lax.stop_gradient(polyhedron), *ranks_of(polyhedron))


def with_shared_factors(polyhedron: Polyhedron) -> Polyhedron:
    """Takes a batch, and factorises its matrices once if only the offsets and masks vary."""
    A, b, mask, A_eq, b_eq, known = polyhedron
    if known or A_eq is None or b_eq is None or len(A.shape) > 2 or A_eq.ndim > 2:
        return polyhedron
    if not has_batch(polyhedron):
        return polyhedron

    def greatest(offsets: Array, counted: Array, otherwise: float) -> Array:
        values = jnp.where(counted, jnp.broadcast_to(offsets, counted.shape), -np.inf)
        top = values.max(tuple(range(values.ndim - 1)), initial=-np.inf)
        return jnp.where(top > -np.inf, top, otherwise)

    finite = jnp.isfinite(b)
    counted = finite if mask is None else jnp.logical_and(*jnp.broadcast_arrays(finite, mask))
    typical = Polyhedron(
        A, greatest(b, counted, np.inf), None, A_eq, greatest(b_eq, jnp.isfinite(b_eq), 0)
    )
    return polyhedron._replace(factors=Shared(factors_of(typical)))


def subset(faces: Faces, ids: Array) -> Faces:
    """These rows as dense faces. An id of -1 gives a row to ignore."""
    normals = matrices.keep_rows(matrices.take_rows(faces.normals, ids), ids >= 0)
    offsets = jnp.where(ids >= 0, take(faces.offsets, ids), np.inf)
    rounding = jax.tree.map(lambda part: take(part, ids), faces.rounding)
    return faces._replace(normals=normals, offsets=offsets, rounding=rounding)


def rows_of(faces: Faces) -> RoundedRows:
    """Dense faces with their rounding written out."""
    if faces.rounding is None:
        return RoundedRows.given(dense_only(faces.normals), faces.offsets)
    return RoundedRows(dense_only(faces.normals), faces.offsets, faces.rounding)


def within(faces: Faces, equalities: RoundedRows, shared: Factors | None = None) -> Faces:
    """Dense faces in the coordinates of the subspace that the equalities leave."""
    subspace, rows = restrict(rows_of(faces), equalities, shared)
    false = faces.false_rows | subspace.false_rows[: len(faces.false_rows)]
    trivially_empty = faces.trivially_empty | subspace.false_rows.any()
    return Faces(*rows, subspace, false, trivially_empty, faces.invalid)


def magnitudes_of(faces: Faces) -> Matrix:
    """The magnitudes of the normals: each entry has an error of about eps times its own."""
    if faces.rounding is not None:
        return faces.rounding.magnitudes
    return matrices.magnitudes(faces.normals)


def product_magnitudes(faces: Faces, x: Array) -> Array:
    """`|a| @ |x|` for each row: the magnitude of `a @ x`."""
    if not isinstance(faces.normals, Array) or faces.rounding is not None:
        return matrices.matvec(magnitudes_of(faces), jnp.abs(x))
    # This form stores no copy of a large matrix.
    normals = faces.normals
    return sum_over_columns(lambda part: abs(normals[:, part] * x[None, part]), *normals.shape)


def offset_magnitudes(faces: Faces) -> Array:
    """`|b|` for each row, and what the equalities add to it. Zero for an ignored row."""
    magnitudes = (
        jnp.abs(faces.offsets) if faces.rounding is None else faces.rounding.offset_magnitudes
    )
    return jnp.where(faces.live, magnitudes, 0)


def slacks(faces: Faces, x: Array) -> Array:
    """The signed distance from `x` to each face."""
    return faces.offsets - matrices.matvec(faces.normals, x)


def length_scale(slack: Array) -> Array:
    """A first guess at the radius from the slacks of a point. It errs on the small side."""
    nearest = jnp.where(slack == 0, np.inf, jnp.abs(slack)).min()
    return jnp.where(nearest < np.inf, jnp.maximum(nearest, max_abs(jnp.minimum(slack, 0))), 1)
