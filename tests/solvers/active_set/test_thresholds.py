"""Both sides of each size at which the exact methods change their form."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgeom.backends.contexts import LOCKSTEP, ONE_CPU
from jaxgeom.backends.xla_cpu import squares_of_product
from jaxgeom.inputs.options import GivenOptions, with_defaults
from jaxgeom.linalg.matrices import float32_copy
from jaxgeom.problems.enclosing.normalise import Cloud, frame_of
from jaxgeom.problems.inscribed import exact
from jaxgeom.problems.polyhedra.normalise import Polyhedron, faces_of
from jaxgeom.solvers.active_set import affine, dual
from jaxgeom.solvers.active_set.working_set import vertex_set_size, working_set_size


def shaped(*shape):
    return jax.ShapeDtypeStruct(shape, float)


@pytest.mark.parametrize(
    ("count", "dim", "size"),
    [
        *[(2048, 16, None), (2049, 16, 255), (510, 17, None), (511, 17, 255)],
        *[(32767, 3, 255), (32768, 3, 511), (10**7, 3, 2047)],
        *[(4096, 63, 255), (4096, 64, 511), (4096, 512, 511), (4096, 513, 255), (4096, 9999, 255)],
    ],
)
def test_the_size_of_a_working_set(count, dim, size):
    assert working_set_size(shaped(count, dim)) == size


@pytest.mark.parametrize(
    ("count", "dim", "size"), [(4096, 42, 255), (4096, 43, 258), (624, 48, None), (625, 48, 288)]
)
def test_a_working_set_beside_a_full_basis(count, dim, size):
    assert vertex_set_size(shaped(count, dim)) == size


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inside", "outside", "mark"),
    [
        ((600, 257), (600, 256), "cholesky"),
        ((4112, 257), (4113, 257), "cholesky"),
        ((258, 257), (257, 257), "cholesky"),
        ((20, 257), (20, 256), "f64[21,21]"),
        ((150, 301), (150, 300), "f64[151,151]"),
    ],
    ids=[
        "guess, dimension",
        "guess, many rows",
        "guess, few rows",
        "span, dimension",
        "span, rows",
    ],
)
def test_which_programs_guess_and_which_pivot_in_the_span_of_the_rows(inside, outside, mark):
    def search(A, b):
        options = with_defaults(GivenOptions(), "exact", A.shape, A.dtype)
        return exact.search(faces_of(Polyhedron(A, b, None, None, None)), options)

    programs = (jax.make_jaxpr(search)(shaped(m, d), shaped(m)) for m, d in (inside, outside))
    assert [mark in str(program) for program in programs] == [True, False]


@pytest.mark.parametrize("count", [64, 65], ids=["whole", "by blocks"])
def test_products_with_the_used_slots(count):
    rng, top, slots = np.random.default_rng(0), jnp.int32(37), affine.slot_count(count, 99)
    used = np.arange(slots) < 37
    matrix, left = rng.normal(size=(slots, 5)) * used[:, None], rng.normal(size=slots) * used
    right = rng.normal(size=5)
    assert (slots > count) == (count > 64)
    np.testing.assert_allclose(affine.times(top, matrix, right), matrix @ right, 0, 1e-14)
    np.testing.assert_allclose(affine.combine(top, left, matrix), left @ matrix, 0, 1e-14)
    less = affine.less_outer(top, matrix, left, right)
    np.testing.assert_allclose(less, matrix - np.outer(left, right), 0, 1e-14)


@pytest.mark.parametrize("count", [1024, 1025], ids=["row by row", "at once"])
def test_the_squares_of_a_product(count):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(16, 16)), rng.normal(size=(16, count))
    with ONE_CPU(True):
        program = str(jax.make_jaxpr(squares_of_product)(left, right))
        squares = squares_of_product(left, right)
    assert ("scan" in program) == (count == 1024)
    np.testing.assert_allclose(squares, ((left @ right) ** 2).sum(0), 1e-13)


def test_only_a_large_matrix_on_a_cpu_is_scanned_in_float32():
    assert float32_copy(jnp.ones((129, 64))) is None
    with ONE_CPU(True):
        assert float32_copy(jnp.ones((128, 64))) is None
        assert float32_copy(jnp.ones((1024, 15))) is None
        for shape in (129, 64), (1024, 16):
            assert float32_copy(jnp.ones(shape)).dtype == np.float32


def test_only_a_large_cloud_gets_its_first_working_set_with_its_scale():
    small, large = (
        jax.eval_shape(frame_of, Cloud(shaped(n, 64), None, None)) for n in (4096, 4097)
    )
    assert small.remotest is None and large.remotest.shape == (511,)


@pytest.mark.parametrize(("dim", "block"), [(3, 4), (4, 6)])
def test_blocks_of_pivots_are_shorter_up_to_three_dimensions(dim, block):
    def pivots(normals):
        rows, one = (
            dual.Rows.of(normals, normals[:, 0], jnp.arange(9, dtype=jnp.int32)),
            jnp.int32(1),
        )
        return dual.solve(rows, dual.single(rows, one, dim + 1), normals[0, 0], one, one < 0)

    with LOCKSTEP(True):
        program = str(jax.make_jaxpr(pivots)(shaped(9, dim)))
    assert set(re.findall(r"length=(\d+)", program)) == {str(block)}
