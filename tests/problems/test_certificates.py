"""The other certificates, handed answers that no solver has made.

Each must refuse a wrong one, and still report a value and a bound with the optimum between them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgeom import Ball, Status
from jaxgeom.inputs.options import Options
from jaxgeom.problems import caps
from jaxgeom.problems.ellipsoids import enclosing as outer
from jaxgeom.problems.ellipsoids import inscribed as inner
from jaxgeom.problems.ellipsoids import working_sets
from jaxgeom.problems.enclosing import certify as balls
from jaxgeom.problems.enclosing.normalise import Cloud, frame_of
from jaxgeom.problems.polyhedra.normalise import Polyhedron, faces_of
from jaxgeom.problems.svdd import certify as soft
from jaxgeom.problems.svdd.normalise import Points, of_points
from jaxgeom.solvers.verdict import Solution

# Four unit vectors that touch, a row that does not, and a masked one. As faces, they have `B`.
ROWS = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1], [0.3, 0.4], [50, 0]])
B, MASK, IDS = np.array([1.0, 1, 1, 1, 2, 0]), np.arange(6) < 5, np.arange(6, dtype=np.int32)
OPTIONS, STEPS = Options(np.float64(1e-7), np.int32(100)), np.int32(1)


class Answer(NamedTuple):
    center: tuple = (0, 0)
    weights: tuple = (1, 1, 1, 1, 0, 0)
    axes: tuple = (1, 1)


def ball(center, weights, _):
    frame = frame_of(Cloud(jnp.asarray(ROWS), MASK, None))
    found = Solution((center - frame.origin) / frame.scale, IDS, weights, STEPS)
    found = balls.certify(frame, found, OPTIONS)
    return found.status, found.bound, found.radius


def soft_ball(_, weights, __):
    features = of_points(Points(jnp.asarray(ROWS), jnp.float64(0.5), jnp.asarray(MASK)))
    found = soft.certify(features, Solution(weights, None, weights, STEPS), OPTIONS)
    return found.status, found.bound, found.cost


def cap(center, weights, _):
    units = caps._normalise(caps._Directions(jnp.c_[ROWS, jnp.ones(6)], jnp.asarray(MASK)))
    pole, support = caps._unit(jnp.append(center, 1))[0], caps._support(units, IDS, weights)
    best = caps._Best(pole, caps._radius(units, pole), support, STEPS)
    return caps._status(units, best, OPTIONS), support.bound * 4 / np.pi, best.radius * 4 / np.pi


def enclosing_ellipsoid(center, weights, axes):
    hull = outer.frame_of(outer.Points(jnp.asarray(ROWS), jnp.asarray(MASK)))
    found = working_sets.Solution(center, jnp.diag(axes), IDS, weights, STEPS)
    found = outer.certify(hull, found, OPTIONS)
    return found.status, found.bound, found.radius


def inscribed_ellipsoid(center, weights, axes):
    faces, one = faces_of(Polyhedron(ROWS, B, MASK, None, None)), jnp.float64(1)
    within = Ball(jnp.zeros(2), one, weights, one, jnp.int32(Status.OPTIMAL), STEPS)
    found = working_sets.Solution(center, jnp.diag(axes), IDS, weights, STEPS)
    found = inner.certify(faces, inner.Solution(found, within, jnp.bool_(False)), OPTIONS)
    return found.status, found.radius, found.bound


# The optimum is 1 for each.
CERTIFICATES = ball, soft_ball, cap, enclosing_ellipsoid, inscribed_ellipsoid
WRONG = {
    "centre": Answer(center=(1e-3, 0)),
    "distant centre": Answer(center=(3, 0)),
    "centre that is no number": Answer(center=(np.nan, 0)),
    "shape": Answer(axes=(1, 1.01)),
    "flat shape": Answer(axes=(1, 0)),
    "one-sided weights": Answer(weights=(1, 0, 1, 0, 0, 0)),
    "one-sided weights in their corner": Answer((0.5, 0.5), (1, 0, 1, 0, 0, 0)),
    "weight on a row that does not touch": Answer(weights=(1, 1, 1, 1, 0.1, 0)),
    "no weights": Answer(weights=(0,) * 6),
    "weights that are no numbers": Answer(weights=(np.nan,) * 6),
    # These would bring the bound to a poor centre's value, or past it.
    "negative weight": Answer((0.1, 0), (1, 1, 1, 1, -1, 0)),
    "weight on a masked row": Answer((0.1, 0), (1, 1, 1, 1, 0, 0.02)),
}
compiled = functools.cache(jax.jit)


def judged(certificate, answer):
    center, weights, axes = (np.array(part, float) for part in answer)
    return compiled(certificate)(center, weights / 4, axes)


@pytest.mark.parametrize("certificate", CERTIFICATES)
def test_the_right_answer_is_proved(certificate):
    np.testing.assert_allclose(judged(certificate, Answer()), [Status.OPTIMAL, 1, 1], 1e-14)


@pytest.mark.parametrize("certificate", CERTIFICATES)
def test_wrong_answers_are_refused(certificate):
    for name, answer in WRONG.items():
        if "shape" in name and "ellipsoid" not in certificate.__name__:
            continue
        if certificate is soft_ball and answer.center != (0, 0):  # its weights give its centre
            continue
        status, lower, upper = judged(certificate, answer)
        assert status == Status.INACCURATE, name
        assert not lower > 1 + 1e-14 and not upper < 1 - 1e-14, name
