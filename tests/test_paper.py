"""Each algorithm against a plain transcription, and each theorem as an inequality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy.special import logsumexp, rel_entr, softmax

from jaxgeom import paper
from tests import families
from tests.references import enclosing_radius, inscribed_radius

RNG = np.random.default_rng(0)
A, B = families.boxed(RNG, 24, 4)
B = B + A @ np.array([0.9, 0, 0, 0])  # the origin is near a face
RADIUS = inscribed_radius(-A, B)
ALPHA = np.linalg.norm(B[:4] + B[4:8]) / 2 / RADIUS  # by the ball around the box
POINTS = RNG.normal(size=(30, 5)) * [3, 1, 1, 1, 1] + 10
POINTS[:20] = POINTS[0] + 0.1 * RNG.normal(size=(20, 5))  # the mean is a poor centre
KEY, KEYS, LOG_M = jax.random.key(0), jax.random.split(jax.random.key(1), 30), np.log(24)


def f(x):
    return (np.asarray(x) @ A.T + B).min(-1)


def f_mu(x, mu):
    return mu * LOG_M - mu * logsumexp(-(A @ np.asarray(x) + B) / mu)


def farthest(center):
    return np.linalg.norm(POINTS - np.asarray(center)[..., None, :], axis=-1).max(-1)


def prox_by_slsqp(v, xi, lipschitz):
    """Over the mass that each entry gains and loses, which makes the objective smooth."""
    n = len(v)
    result = scipy.optimize.minimize(
        lambda u: lipschitz / 2 * u.sum() ** 2 + xi @ (u[:n] - u[n:]),
        np.zeros(2 * n),
        jac=lambda u: lipschitz * u.sum() + np.r_[xi, -xi],
        bounds=[(0, 1)] * n + [(0, mass) for mass in v],
        constraints={"type": "eq", "fun": lambda u: u[:n].sum() - u[n:].sum()},
        method="SLSQP",
        options={"ftol": 1e-15},
    )
    return v + result.x[:n] - result.x[n:]


@pytest.mark.parametrize("dim", [1, 2, 64, 512])
def test_hadamard_transform(dim):
    x = RNG.normal(size=(3, 2, dim))
    np.testing.assert_allclose(
        paper.hadamard_transform(x), x @ scipy.linalg.hadamard(dim) / dim**0.5, atol=1e-14
    )


def test_lemma_2_1():
    spiky = np.r_[np.eye(100), scipy.linalg.hadamard(128)[:100, :100] / 10]
    rotated, q, undo = jax.jit(paper.hadamard_rotate)(spiky, KEY)
    assert rotated.shape == (200, 128) and q == pytest.approx(128**0.5 * np.abs(rotated).max())
    assert q <= np.sqrt(2 * np.log(40 * 200 * 128))
    np.testing.assert_allclose(rotated @ rotated.T, spiky @ spiky.T, atol=1e-14)
    np.testing.assert_allclose(undo(rotated), spiky, atol=1e-14)


def algorithm_1_parameters(q, lam, gamma, d=4):
    tau, sigma = np.sqrt(d * gamma / lam) / (2 * q), np.sqrt(d * lam / gamma) / (2 * q)
    return tau, sigma, 1 - 1 / (d + q / np.sqrt(lam * d * gamma))


def algorithm_1(rows, b, lam, gamma, steps, rotation_key, key):
    rotated, q, undo = paper.hadamard_rotate(rows, rotation_key)
    rotated, (m, d) = np.asarray(rotated), rotated.shape
    tau, sigma, theta = algorithm_1_parameters(float(q), lam, gamma, d)
    draw = jax.vmap(lambda t: jax.random.randint(jax.random.fold_in(key, t), (), 0, d, jnp.int32))
    x, y, previous = np.zeros(d), np.full(m, 1 / m), np.full(m, 1 / m)
    for i in np.asarray(draw(jnp.arange(steps, dtype=jnp.int32))):
        new = x.copy()
        new[i] = (x[i] + sigma * (y + theta * (y - previous)) @ rotated[:, i]) / (
            sigma * d * gamma + 1
        )
        logits = (np.log(np.maximum(y, 1e-300)) / tau - (rotated @ (x + d * (new - x)) + b) / d) / (
            lam + 1 / tau
        )
        x, y, previous = new, softmax(logits), y
    return np.asarray(undo(x)), y


def steps_by_theorem_2_2(rows, key, lam, gamma, size, distance):
    q, d = float(paper.hadamard_rotate(rows, key)[1]), rows.shape[1]
    tau, sigma, theta = algorithm_1_parameters(q, lam, gamma, d)
    start = (1 / tau + 2 * lam) * np.log(len(rows)) + (1 / (2 * sigma) + d * gamma) * size**2
    return int(np.ceil(np.log(start / (1 / (4 * sigma) + d * gamma) / distance**2) / (1 - theta)))


def test_algorithm_1_as_printed():
    expected = algorithm_1(A, B, 0.02, 0.05, 12, *jax.random.split(KEY))
    for ours, plain in zip(paper.l1l2_sp_solver(A, B, 0.02, 0.05, 12, KEY), expected, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-13)


def test_algorithm_2_as_printed():
    (first, second), eps, beta = jax.random.split(KEY), 0.9, 2 * RADIUS
    lam, gamma = eps * beta / 8 / (4 * 4 * LOG_M), eps / (2 * 4 * 4 * ALPHA**2 * beta)
    steps = steps_by_theorem_2_2(A, first, lam, gamma, 2 * ALPHA * beta, eps * beta / 16)
    expected = algorithm_1(A, B, lam, gamma, steps, first, jax.random.fold_in(second, 0))[0]
    np.testing.assert_allclose(
        paper.max_ib_sp_solver(A, B, eps, ALPHA, KEY, beta), expected, atol=1e-11
    )


def test_algorithm_3_as_printed():
    points, (first, second) = POINTS[:, :4], jax.random.split(KEY)
    scale = np.linalg.norm(points - points[0], axis=1).max()
    rows, lam = (points - points[0]) / scale, 0.5 / (8 * 4 * np.log(30))
    steps = steps_by_theorem_2_2(rows, first, lam, 1 / 4, 1, 0.5 / 20)
    expected = algorithm_1(rows, -(rows**2).sum(1) / 2, lam, 1 / 4, steps, first, second)[0]
    np.testing.assert_allclose(
        paper.min_eb_sp_solver(points, 0.5, KEY), points[0] + scale * expected, 1e-13
    )


def algorithm_4(mu, steps):
    w = z = best = np.zeros(4)
    for k in range(steps):
        v = 2 / (k + 2) * z + (1 - 2 / (k + 2)) * w
        gradient = A.T @ softmax(-(A @ v + B) / mu)
        w, z = v + mu * gradient, z + (k + 2) * mu / 2 * gradient
        best = w if f_mu(w, mu) > f_mu(best, mu) else best
    return best


def test_algorithms_4_and_5_as_printed():
    np.testing.assert_allclose(
        paper.max_ib_convex_solver(A, B, 0.05, 20), algorithm_4(0.05, 20), atol=1e-13
    )
    beta, trial = B.max(), int(np.ceil(16 * ALPHA * LOG_M**0.5))
    while f_mu(algorithm_4(beta / 8 / LOG_M, trial), beta / 8 / LOG_M) <= beta / 4:
        beta /= 2
    expected = algorithm_4(
        0.5 * beta / 16 / LOG_M, int(np.ceil(32 * ALPHA * (2 * LOG_M) ** 0.5 / 0.5))
    )
    np.testing.assert_allclose(
        paper.max_ib_convex_solver_full(A, B, 0.5, ALPHA), expected, atol=1e-7
    )


def test_algorithm_6_as_printed():
    rows = POINTS - POINTS[0]
    lipschitz, w, z, weighted, total = (
        (rows**2).sum(1).max(),
        np.full(30, 1 / 30),
        np.full(30, 1 / 30),
        0,
        0,
    )
    for k in range(6):
        alpha, tau = (k + 2) / (2 * lipschitz), 2 / (k + 2)
        v = tau * z + (1 - tau) * w
        gradient = rows @ (v @ rows) - (rows**2).sum(1) / 2
        w, z = prox_by_slsqp(v, gradient / lipschitz, 1), softmax(np.log(z) - alpha * gradient)
        weighted, total = weighted + alpha * v, total + alpha
    np.testing.assert_allclose(
        paper.min_eb_convex_solver(POINTS, 6), weighted / total @ POINTS, 1e-6
    )


@pytest.mark.parametrize("method", ["select", "sort"])
def test_lemma_e_2(method):
    rng = np.random.default_rng(1)
    for trial in range(60):
        v = rng.random(8) * (rng.random(8) < 0.7) + np.eye(8)[trial % 8] * 0.01
        v, xi = v / v.sum(), rng.integers(3, size=8) * 1.0 if trial % 2 else rng.normal(size=8)
        lipschitz = 10 ** rng.uniform(-2, 1.5)
        z, other = (
            np.asarray(paper.l1_simplex_prox(v, xi, lipschitz, method)),
            prox_by_slsqp(v, xi, lipschitz),
        )
        ours, theirs = (lipschitz / 2 * np.abs(u - v).sum() ** 2 + xi @ u for u in (z, other))
        assert (
            z.min() >= 0 and z.sum() == pytest.approx(1) and ours == pytest.approx(theirs, abs=1e-8)
        )


@pytest.mark.parametrize("method", ["select", "sort"])
@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_lemma_e_2_hands_on_a_nan_of_either_sign(method, nan):
    xi = np.r_[nan, np.arange(7.0)]
    assert np.isnan(paper.l1_simplex_prox(np.full(8, 1 / 8), xi, 1.0, method)).all()


@pytest.mark.parametrize("steps", [30, 300, 1000])
def test_theorem_2_2(steps):
    lam, gamma = 0.02, 0.02
    x_best = scipy.optimize.root(
        lambda x: A.T @ softmax(-(A @ x + B) / (4 * lam)) - 4 * gamma * x, np.zeros(4), tol=1e-14
    ).x
    y_best = softmax(-(A @ x_best + B) / (4 * lam))
    x, y = map(
        np.asarray, jax.vmap(lambda key: paper.l1l2_sp_solver(A, B, lam, gamma, steps, key))(KEYS)
    )
    q = np.asarray(
        jax.vmap(lambda key: paper.hadamard_rotate(A, jax.random.split(key)[0])[1])(KEYS)
    )
    tau, sigma, theta = algorithm_1_parameters(q, lam, gamma)
    left = (1 / tau + 2 * lam) * rel_entr(y_best, y).sum(1) + (1 / (4 * sigma) + 4 * gamma) * (
        (x - x_best) ** 2
    ).sum(1)
    right = theta**steps * (
        (1 / tau + 2 * lam) * LOG_M + (1 / (2 * sigma) + 4 * gamma) * (x_best @ x_best)
    )
    assert left.mean() <= right.mean()


@pytest.mark.parametrize("beta", [None, 3 * RADIUS])
@pytest.mark.slow
def test_theorem_3_7(beta):
    centers = jax.jit(jax.vmap(lambda key: paper.max_ib_sp_solver(A, B, 0.05, ALPHA, key, beta)))(
        KEYS[:9]
    )
    assert f(np.zeros(4)) < 0.85 * RADIUS
    assert (f(centers) >= 0.85 * RADIUS).mean() >= 2 / 3


def test_theorem_4_5():
    centers = jax.vmap(lambda key: paper.min_eb_sp_solver(POINTS, 0.003, key))(KEYS[:9])
    assert (farthest(centers) <= 1.009 * enclosing_radius(POINTS)).mean() >= 2 / 3


@pytest.mark.parametrize("steps", [3, 10, 100])
def test_theorem_b_2(steps):
    value = f_mu(paper.max_ib_convex_solver(A, B, 0.05, steps), 0.05)
    best = scipy.optimize.minimize(lambda x: -f_mu(x, 0.05), np.zeros(4)).x
    for u in np.linspace(0, 1, 11)[:, None] * best:
        assert f_mu(u, 0.05) - value <= 2 * u @ u / (0.05 * steps**2)


@pytest.mark.parametrize("eps", [0.1, 0.01])
def test_theorems_b_3_and_c_4(eps):
    beta, c = 1.5 * RADIUS, 2
    steps = int(np.ceil(4 * 2**0.5 * ALPHA * c * LOG_M**0.5 / eps))
    assert (
        f(paper.max_ib_convex_solver(A, B, eps * beta / (2 * c * LOG_M), steps))
        >= (1 - eps) * RADIUS
    )
    distant = np.r_[B[:-1], 1e3]  # beta must be halved many times
    center = jax.jit(paper.max_ib_convex_solver_full)(A, distant, eps, ALPHA)
    assert (A @ np.asarray(center) + distant).min() >= (1 - eps) * inscribed_radius(-A, distant)


def test_lemma_c_3():
    outcomes = set()
    for beta in RADIUS * np.array([1, 1.9, 3, 6, 8.1, 30]):
        mu = beta / (8 * LOG_M)
        low = (
            f_mu(paper.max_ib_convex_solver(A, B, mu, int(np.ceil(16 * ALPHA * LOG_M**0.5))), mu)
            <= beta / 4
        )
        assert beta / 2 >= RADIUS if low else beta / 8 <= RADIUS
        outcomes.add(low)
    assert outcomes == {True, False}


@pytest.mark.parametrize("eps", [0.1, 1e-2, 1e-4])
def test_theorem_d_2(eps):
    center = paper.min_eb_convex_solver(POINTS, int(np.ceil(np.sqrt(32 * np.log(30) / eps))))
    assert farthest(center) <= (1 + eps) * enclosing_radius(POINTS) < farthest(POINTS.mean(0))


def test_one_point():
    np.testing.assert_allclose(paper.min_eb_sp_solver(POINTS[:1], 0.1, KEY), POINTS[0])
    np.testing.assert_allclose(paper.min_eb_convex_solver(POINTS[:1], 5), POINTS[0])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: paper.hadamard_transform(np.ones(3)), "power of two"),
        (lambda: paper.l1l2_sp_solver(A, B, 0, 1, 1, KEY), "lam"),
        (lambda: paper.l1l2_sp_solver(A, B, 1, -1, 1, KEY), "gamma"),
        (lambda: paper.l1l2_sp_solver(2 * A, B, 1, 1, 1, KEY), "rows of A"),
        (lambda: paper.max_ib_sp_solver(A, B, 1.5, 2, KEY), "eps"),
        (lambda: paper.max_ib_sp_solver(A, B, 0.1, 2, KEY, beta=0), "beta"),
        (lambda: paper.max_ib_convex_solver_full(A, B, 0.1, 0.5), "alpha"),
        (lambda: paper.max_ib_convex_solver(A, -B, 0.1, 5), "b must"),
        (lambda: paper.max_ib_convex_solver(A, B, 0, 5), "mu"),
        (lambda: paper.min_eb_convex_solver(POINTS, -1), "steps"),
        (lambda: paper.l1_simplex_prox([1.0], [1.0], 0), "lipschitz"),
    ],
)
def test_errors_name_the_parameter(call, name):
    with pytest.raises(ValueError, match=name):
        call()


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5, 6])
def test_steps_taken_by_hand_end_where_the_printed_solver_does(number):
    A, b, key = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1]), jax.random.key(1)
    points = A * b[:, None]
    args, printed = {
        1: ((A, b, 0.1, 0.1, key), lambda: paper.l1l2_sp_solver(A, b, 0.1, 0.1, 9, key)[0]),
        2: ((A, b, 0.9, 1, key, 1), lambda: paper.max_ib_sp_solver(A, b, 0.9, 1, key, 1)),
        3: ((points, 0.9, key), lambda: paper.min_eb_sp_solver(points, 0.9, key)),
        4: ((A, b, 0.01), lambda: paper.max_ib_convex_solver(A, b, 0.01, 9)),
        5: ((A, b, 0.9, 1), lambda: paper.max_ib_convex_solver_full(A, b, 0.9, 1)),
        6: ((points,), lambda: paper.min_eb_convex_solver(points, 9)),
    }[number]
    algorithm = getattr(paper, f"algorithm_{number}")(*args)
    state = algorithm.init()
    for _ in range(steps := 9 if algorithm.steps is None else int(algorithm.steps)):
        state = algorithm.step(state)
    assert state.k == steps
    # Algorithm 5 converges, and then rounding decides the best point, to half the digits.
    np.testing.assert_allclose(
        algorithm.center(state), printed(), 0, 1e-8 if number == 5 else 1e-14
    )


def test_without_the_rotation_q_is_that_of_the_given_rows():
    algorithm = paper.algorithm_1(np.eye(3), np.ones(3), 0.1, 0.1, jax.random.key(0), rotate=False)
    assert algorithm.parameters["q"] == pytest.approx(3**0.5)
    assert np.count_nonzero(algorithm.center(algorithm.step(algorithm.init()))) == 1
