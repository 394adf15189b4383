"""The certificate, given answers that no solver has made."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgeom.inputs.options import GivenOptions, with_defaults
from jaxgeom.inscribed.certify import prove
from jaxgeom.inscribed.normalise import Polyhedron, faces_of
from jaxgeom.verdict import Solution


@pytest.mark.parametrize(
    ("last_row", "limit", "bound"),
    [([0, -1], 1e3, 1), ([0, -1], 1e20, 1.5), ([0, 1], 1e3, np.inf), ([1e-9, -1], 1e3, np.inf)],
)
def test_a_limit_on_one_variable_absorbs_its_imbalance(last_row, limit, bound):
    """A strip that widens by 1e-20 for each unit of `-y`, as far as the last row lets it."""
    A, b = jnp.array([[1, 1e-20], [-1, 0], last_row]), jnp.array([1, 1, limit])
    answer = Solution(jnp.zeros(2), jnp.arange(2, dtype=jnp.int32), jnp.full(2, 0.5), jnp.int32(0))
    options = with_defaults(GivenOptions(), "exact", A.shape, A.dtype)
    proof = prove(faces_of(Polyhedron(A, b, None, None, None)), answer, options)
    assert proof.bound == pytest.approx(bound, 1e-15) and proof.optimal == (bound == 1)


def test_weights_are_not_kept_because_their_imbalance_lowers_the_bound():
    """The strip `|x - 1e6| <= 1`. Weights that balance within `rtol` take 2e-5 off its bound."""
    A, b = jnp.array([[1.0], [-1]]), jnp.array([1e6 + 1, 1 - 1e6])
    faces, ids = faces_of(Polyhedron(A, b, None, None, None)), jnp.arange(2, dtype=jnp.int32)
    options = with_defaults(GivenOptions(), "exact", A.shape, A.dtype)
    answer = Solution(jnp.array([1e6]), ids, jnp.full(2, 0.5), jnp.int32(0))
    good = prove(faces, answer, options).dual
    low = good._replace(residual=jnp.array([-2e-11]), bound=good.bound - 2e-5)
    assert prove(faces, answer, options, earlier=low).bound == 1
    assert prove(faces, answer._replace(weights=jnp.array([1.0, 0])), options, good).bound == 1
