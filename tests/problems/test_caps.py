import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy.spatial.transform import Rotation

import jaxgeom as jg
from jaxgeom.cli import globe

SHAPE = (24, 12, 3)
METRE = 1 / globe.EARTH_RADIUS


def solve(rows, mask=None, max_steps=1000):
    """Always with the same shapes and options, and so by one program."""
    mask = np.ones(SHAPE[:2], bool) if mask is None else mask
    return jg.min_enclosing_cap(rows, rtol=1e-14, max_steps=max_steps, mask=mask)


def planted(angle, touching, seed=0):
    """Directions of any length whose cap has this radius, and the centres of those caps."""
    rng = np.random.default_rng(seed)
    turns = rng.uniform(0, 2 * np.pi, SHAPE[:2])
    turns[:, :touching] = 2 * np.pi * np.arange(touching) / touching
    angles = angle * rng.random(SHAPE[:2])
    angles[:, :touching] = angle
    rows = np.stack([np.cos(turns), np.sin(turns), 1 / np.tan(angles)], -1)
    frames = Rotation.random(len(rows), rng).as_matrix()
    return rng.permutation(rows @ frames, axis=1) * 10 ** rng.uniform(
        -9, 9, (*SHAPE[:2], 1)
    ), frames[:, 2]


def units(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def by_enumeration(rows):
    """The least cap among those that two or three of the directions define."""
    u = units(rows)
    centers = [a + b for a, b in itertools.combinations(u, 2)]
    centers += [np.cross(b - a, c - a) for a, b, c in itertools.combinations(u, 3)]
    centers = units(np.r_[centers, np.negative(centers)])
    return np.arccos((centers @ u.T).min(1).max())


def test_random_directions_against_enumeration():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=SHAPE) + rng.uniform(0, 3, (SHAPE[0], 1, 1))
    with jax.enable_x64(False):
        cap = solve(rows)
    assert isinstance(cap.radius, np.ndarray) and cap.radius.dtype == np.float64
    expected = np.array([by_enumeration(problem) for problem in rows])
    whole = expected >= np.pi / 2
    assert 0 < whole.sum() < len(whole)
    assert (cap.status == np.where(whole, jg.Status.UNBOUNDED, jg.Status.OPTIMAL)).all()
    np.testing.assert_allclose(cap.radius, np.where(whole, np.pi, expected), rtol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(cap.center, axis=1), 1, rtol=1e-15)
    means = np.linalg.norm(np.einsum("bn,bnd->bd", cap.weights, units(rows)), axis=1)
    np.testing.assert_allclose(means, np.cos(cap.bound), atol=1e-14)


@pytest.mark.parametrize("touching", [2, 3, 12])
@pytest.mark.parametrize("angle", [1e-3 * METRE, METRE, 1, *(np.pi / 2 - 10.0 ** -np.r_[4, 8, 12])])
def test_from_a_millimetre_to_a_hemisphere(angle, touching):
    rows, centers = planted(angle, touching)
    cap = solve(rows).raise_for_status()
    np.testing.assert_allclose(cap.radius, angle, rtol=2e-14, atol=1e-15)
    if touching > 2:
        np.testing.assert_allclose(cap.center, centers, atol=1e-13)


@pytest.mark.parametrize("beyond", [0, 1e-12, 1e-8, 1e-4])
def test_just_beyond_a_hemisphere(beyond):
    rows, _ = planted(np.pi / 2 + beyond, 3)
    cap = solve(rows)
    assert (cap.status == jg.Status.UNBOUNDED).all() and (cap.weights >= 0).all()
    assert np.abs(np.einsum("bn,bnd->bd", cap.weights, units(rows))).max() < 4e-15


def test_one_bad_problem_leaves_the_others_alone():
    rows, mask = planted(0.5, 3)[0], np.ones(SHAPE[:2], bool)
    rows[0, 4], rows[1, 2, 0], rows[2, 7, 1], mask[3] = 0, np.nan, np.inf, False
    rows[4, 1:], mask[4, 1:] = np.nan, False
    rows[5], rows[6] = units(rows[5]) * 1e308, units(rows[6]) * 1e-290
    cap = solve(rows, mask=mask)
    assert cap.status.tolist() == [jg.Status.INVALID] * 3 + [jg.Status.EMPTY] + [0] * 20
    np.testing.assert_allclose(cap.radius, [np.nan] * 3 + [0, 0] + [0.5] * 19, atol=1e-15)


def test_a_cap_that_ran_out_of_steps_still_holds_the_directions():
    rows, _ = planted(0.5, 3)
    cap = solve(rows, max_steps=1)
    assert (cap.status == jg.Status.MAX_STEPS).all() and (cap.bound < 0.5).all()
    widest = np.arccos(np.einsum("bnd,bd->bn", units(rows), cap.center).min(1))
    np.testing.assert_allclose(cap.radius, widest, rtol=1e-12)


def test_derivatives_in_both_modes_against_differences():
    rng = np.random.default_rng(1)
    rows = units(np.r_[planted(1, 3)[0][:11], planted(0.3, 2)[0][:11], planted(2.5, 3)[0][:2]])
    rows[-1, 0] = 0
    change, pull = rng.normal(size=SHAPE), rng.normal(size=(SHAPE[0], 4))

    def fields(rows):
        cap = jg.min_enclosing_cap(rows)
        return jnp.concatenate([cap.center, cap.radius[..., None]], -1)

    @jax.jit
    def both(rows):
        _, forward = jax.linearize(jax.vmap(fields), rows)
        return forward(change), jax.linear_transpose(forward, rows)(pull)[0]

    forward, backward = both(rows)
    ahead, behind = solve(rows + 1e-6 * change), solve(rows - 1e-6 * change)
    differences = np.c_[ahead.center - behind.center, ahead.radius - behind.radius] / 2e-6
    np.testing.assert_allclose(forward[:-2], differences[:-2], atol=1e-7)
    assert not forward[-2:].any() and not backward[-2:].any()
    np.testing.assert_allclose((backward * change).sum(), (forward * pull).sum(), rtol=1e-12)


def test_float32_on_several_devices():
    with jax.enable_x64(False):
        rows = jnp.asarray(planted(1.5, 3)[0])
        mesh = Mesh(jax.devices()[:2], ("all",))
        with pytest.raises(ValueError, match="split='batch'"):
            jg.shard(jg.min_enclosing_cap, mesh, "rows")(rows[0])
        cap = jg.shard(jg.min_enclosing_cap, mesh)(rows)
        chex.assert_type(cap.radius, jnp.float32)
        np.testing.assert_allclose(cap.raise_for_status().radius, 1.5, rtol=1e-5)


def test_the_map_keeps_distances_and_bearings():
    places = np.array([[180, 61], [180, 58], [0, 89]])
    metres = globe.map_around(np.array([-180.0, 60]), places)
    np.testing.assert_allclose(np.degrees(metres * METRE), [[0, 1], [0, -2], [0, 31]], atol=1e-12)
