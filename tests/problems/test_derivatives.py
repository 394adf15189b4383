import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxgeom as jg
from tests import families

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(6, 12, 4))
RADII = RNG.random((6, 12)) * np.linspace(0.1, 6, 6)[:, None]
A, B = (
    families.unit(RNG.normal(size=(6, 30, 3))) * RNG.uniform(0.5, 2, (6, 30, 1)),
    RNG.uniform(1, 2, (6, 30)),
)
B[0] -= 3  # empty
A_EQ, B_EQ = RNG.normal(size=(6, 1, 3)), RNG.uniform(-0.2, 0.2, (6, 1))
BOX = np.r_[np.eye(2), -np.eye(2)]


def outputs(ball):
    return jnp.concatenate(
        [ball.center, ball.radius[..., None], ball.bound[..., None], ball.weights], -1
    )


def with_equalities(A, b, A_eq, b_eq, **options):
    return outputs(jg.max_inscribed_ball(A, b, A_eq=A_eq, b_eq=b_eq, **options))


def hessian_row(solve):
    return jax.grad(lambda first, *rest: solve(first, *rest).radius.sum())


SMOOTH = {
    "points": (lambda p: outputs(jg.min_enclosing_ball(p)), POINTS),
    "balls": (lambda p, r: outputs(jg.min_enclosing_ball(p, radii=r)), POINTS, RADII),
    "rows": (lambda A, b: outputs(jg.max_inscribed_ball(A, b)), A, B),
    "equalities": (with_equalities, A, B, A_EQ, B_EQ),
    "smoothed points": (lambda p, mu: outputs(jg.min_enclosing_ball(p, smoothing=mu)), POINTS, 0.3),
    "smoothed rows": (functools.partial(with_equalities, smoothing=0.1), A, B, A_EQ, B_EQ),
    "soft enclosing radius": (lambda p: jg.soft_enclosing_radius(p, 0.3), POINTS),
    "soft inscribed radius": (lambda A, b: jg.soft_inscribed_radius(A, b, 0.1), A, B),
    "enclosing hessian": (hessian_row(jg.min_enclosing_ball), POINTS),
    "inscribed hessian": (hessian_row(jg.max_inscribed_ball), A, B),
    "hessian with equalities": (
        jax.grad(lambda A_eq, *rest: (with_equalities(*rest[:2], A_eq, rest[2]) ** 2).sum()),
        *(A_EQ, A, B, B_EQ),
    ),
    "hessian of the centre": (
        jax.grad(lambda p: (jg.min_enclosing_ball(p).center ** 2).sum()),
        POINTS,
    ),
    "relative": (
        lambda b: (
            jg.max_inscribed_ball(BOX, jnp.stack([b[0], b[1], b[2], -b[1]]), relative=True).center
        ),
        np.array([3.0, 1, 1]),
    ),
    "canonical": (
        lambda b: outputs(jg.max_inscribed_ball(BOX, b, canonical=True)),
        np.array([6.0, 2, 0, 0]),
    ),
}


HEAVY = (
    "equalities",
    "canonical",
    "relative",
    "smoothed rows",
    "soft inscribed radius",
    "inscribed hessian",
    "hessian with equalities",
)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=pytest.mark.slow) if c in HEAVY else c for c in SMOOTH]
)
def test_both_modes_match_central_differences(case):
    function, *args = SMOOTH[case]
    rng = np.random.default_rng(1)
    moves = [rng.normal(size=np.shape(arg)) for arg in args]

    @jax.jit
    def both(*args):
        value, linear = jax.linearize(function, *args)
        forward = linear(*moves)
        return value, forward, jax.linear_transpose(linear, *args)(forward)

    _, forward, backward = both(*map(np.asarray, args))
    ahead, behind = (
        both(*(np.asarray(a + h * m) for a, m in zip(args, moves, strict=True)))[0]
        for h in (1e-6, -1e-6)
    )
    assert np.abs(forward).max() > 0.01
    np.testing.assert_allclose(forward, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-6)
    assert sum(map(np.vdot, backward, moves)) == pytest.approx(np.vdot(forward, forward), rel=1e-9)


INSIDE = {
    "ball": jg.max_inscribed_ball,
    "canonical": functools.partial(jg.max_inscribed_ball, canonical=True),
    "smoothed": functools.partial(jg.max_inscribed_ball, smoothing=0.1),
    "ellipsoid": jg.max_inscribed_ellipsoid,
}
SLOPES = [(name, 1e-7, "float32") for name in INSIDE] + [("ball", 1e-16, "float64")]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "s", "dtype"), SLOPES)
def test_nearly_parallel_equalities_keep_their_rank(name, s, dtype):
    """They fix `y = (b_eq[1] - b_eq[0]) / s`, and then `-b[1] <= z <= b[0] - y`."""
    A, A_eq = np.array([[[0, 1, 1], [0, 0, -1]], [[1, 0, 0], [1, s, 0]]], dtype)

    def outputs(b, b_eq):
        found = INSIDE[name](A, b, A_eq=A_eq, b_eq=b_eq)
        return jnp.stack([*found.center[1:], found.bound])

    derivative = jax.jit(jax.jacrev(outputs, (0, 1)))
    by_b, by_b_eq = derivative(np.ones(2, dtype), np.zeros(2, dtype))
    np.testing.assert_allclose(by_b, [[0, 0], [0.5, -0.5], [0.5, 0.5]], atol=1e-3)
    np.testing.assert_allclose(s * by_b_eq, [[-1, 1], [0.5, -0.5], [0.5, -0.5]], atol=1e-3)
    assert not re.search(r"\b(svd|eigh)\[", str(derivative.trace(by_b[0], by_b[0]).jaxpr))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "s", "dtype"), [c for c in SLOPES if c[0] != "ellipsoid"])
def test_a_face_of_tiny_weight_still_moves_the_centre(name, s, dtype):
    A, b = np.array([[0, -1], [-s, 1], [1, 0]], dtype), np.array([0, 0, 1 / s], dtype)
    found = jax.jit(jax.grad(lambda b: INSIDE[name](A, b).center[0]))(b)
    assert found[2] == pytest.approx(1, 1e-4)


@pytest.mark.slow
def test_weights_far_below_rounding_do_not_magnify_it():
    """A face that is tilted by Gaussian tails presses the ball into a corner."""
    A = np.r_[[[1, 1e-41, 1e-54, 1e-23]], -np.eye(4)]
    found = jax.jit(jax.jacrev(lambda b: jg.max_inscribed_ball(A, b).center))(np.eye(5)[0])
    radius = np.array([0.5, 0.5, 0, 0, 0])
    np.testing.assert_allclose(found, radius - np.eye(5)[1:], atol=1e-15)


@pytest.mark.slow
def test_a_batch_that_shares_its_matrices_inverts_them_once():
    def loss(A_eq, b):
        balls = jg.max_inscribed_ball(A[1], b, A_eq=A_eq, b_eq=B_EQ[1])
        return jnp.where(balls.ok, balls.radius + balls.center.sum(-1), 0).sum()

    b = np.r_[B[1:], np.full((1, 30), np.nan)]
    both = jax.jit(jax.value_and_grad(loss))
    assert re.findall(r"f64\[(6,)?4,3\]\S* \S+ = qr", str(both.trace(A_EQ[1], b).jaxpr)) == [""]
    move = 1e-6 * np.array([[1, -2, 0.5]])
    ahead, behind = (both(A_EQ[1] + sign * move, b)[0] for sign in (1, -1))
    assert (both(A_EQ[1], b)[1] * move).sum() == pytest.approx(float(ahead - behind) / 2, 1e-6)


@pytest.mark.slow
def test_a_repeated_equality_shares_its_derivative():
    def center(b_eq):
        A_eq = [[0, 1.0], [0, 2]]
        return jg.max_inscribed_ball(BOX, jnp.ones(4), A_eq=A_eq, b_eq=b_eq).center[1]

    np.testing.assert_allclose(jax.jit(jax.grad(center))(jnp.zeros(2)), [1 / 2, 1 / 4])


def loss(ball):
    return (ball.radius**2).sum() + ball.center.sum()


@pytest.mark.parametrize("method", ["accelerated", "saddle"])
@pytest.mark.slow
def test_first_order_methods_have_the_same_derivatives(method):
    for solve, args in (
        (jg.min_enclosing_ball, [POINTS[1]]),
        (jg.max_inscribed_ball, [A[1], B[1]]),
    ):

        def gradient(solve=solve, args=args, **options):
            return jax.jit(jax.grad(lambda args: loss(solve(*args, **options))))(args)[0]

        np.testing.assert_allclose(gradient(method=method, rtol=1e-6), gradient(), atol=0.01)


def test_float32_matches_float64_under_scan_and_vmap():
    def total(points):
        def step(carry, pair):
            return carry + loss(jax.vmap(jg.min_enclosing_ball)(pair)), None

        return jax.lax.scan(step, jnp.zeros((), points.dtype), points.reshape(3, 2, 12, 4))[0]

    narrow = jax.jit(jax.grad(total))(POINTS.astype(np.float32))
    assert narrow.dtype == np.float32
    wide = jax.jit(jax.vmap(jax.grad(lambda p: loss(jg.min_enclosing_ball(p)))))(POINTS)
    np.testing.assert_allclose(narrow, wide, atol=2e-5)


@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_degenerate_points(smoothing):
    nan = [np.nan, np.inf]
    points = np.array(
        [
            [[0, 0], [2, 0], [1, 0.5], nan],
            [[1, 1], [1, -1], [-1, 1], [-1, -1]],
            [[3, 3]] * 4,
            [[0, 0], [0, 0], [2, 0], [2, 0]],
            [[0, 0], [1, 1], nan, [2, 2]],
            [nan] * 4,
        ]
    )
    mask = np.ones((6, 4), bool)
    mask[0, 3] = mask[5] = False
    solve = functools.partial(jg.min_enclosing_ball, mask=mask, smoothing=smoothing)
    center, radius = jax.jit(jax.jacrev(lambda p: [field.sum(0) for field in solve(p)[:2]]))(points)
    assert np.isfinite(center).all() and np.isfinite(radius).all()
    assert not (
        center[:, 4:].any() or radius[4:].any() or center[:, 0, 3].any() or radius[0, 3].any()
    )
    np.testing.assert_allclose(center[:, :4].sum(2).transpose(1, 0, 2), [np.eye(2)] * 4, atol=1e-12)
    if smoothing is None:
        np.testing.assert_allclose(radius[0], [[-0.5, 0], [0.5, 0], [0, 0], [0, 0]], atol=1e-15)
        # The radius is convex in the points, so a subgradient stays below it everywhere.
        moves = np.random.default_rng(2).normal(size=(50, 3, 4, 2)) * 0.3
        gains = jg.min_enclosing_ball(points[1:4] + moves).radius - [np.sqrt(2), 0, 1]
        assert (gains >= (moves * np.asarray(radius)[1:4]).sum((2, 3)) - 1e-14).all()


@pytest.mark.parametrize("smoothing", [None, 0.1])
@pytest.mark.slow
def test_degenerate_rows(smoothing):
    inf, rows = np.inf, np.array([[*BOX, [np.nan, 1]]] * 6)
    b = np.array(
        [
            [6, 2, 0, 0, inf],
            [1, 1, 1, 1, inf],
            [1, -3, 1, 1, inf],
            [1, 1, inf, inf, inf],
            [1] * 5,
            [1, -inf, 1, 1, inf],
        ]
    )
    solve = functools.partial(jg.max_inscribed_ball, smoothing=smoothing)
    center, radius = jax.jit(jax.jacrev(lambda args: [field.sum(0) for field in solve(*args)[:2]]))(
        (rows, b)
    )
    for derivative in (*(np.moveaxis(part, 0, -1) for part in center), *radius):
        assert (
            np.isfinite(derivative).all()
            and not derivative[3:].any()
            and not derivative[:, 4].any()
        )
    np.testing.assert_allclose(radius[1][:3].sum(1), 1, 1e-9)
    if smoothing is None:
        np.testing.assert_allclose(
            radius[1][np.array([0, 2])], [[0, 0.5, 0, 0.5, 0]] * 2, atol=1e-15
        )
        np.testing.assert_allclose(center[1][:, 0], [[0] * 5, [0, 0.5, 0, -0.5, 0]], atol=1e-15)


@pytest.mark.parametrize("mu", [1e-6, 1e-2, 1.0, 100.0])
@pytest.mark.slow
def test_smoothed_centres_optimise_the_papers_objectives(mu):
    norms = np.linalg.norm(A, axis=2)
    exact, ball = jg.max_inscribed_ball(A, B), jg.max_inscribed_ball(A, B, smoothing=mu)
    slack = (B - np.einsum("bmd,bd->bm", A, ball.center)) / norms
    weights = scipy.special.softmax(-slack / mu, 1)
    np.testing.assert_array_equal(ball.status, exact.status)
    np.testing.assert_allclose(np.einsum("bm,bmd->bd", weights / norms, A), 0, atol=1e-8)
    np.testing.assert_allclose(ball.radius, slack.min(1), 1e-13)
    soft = jg.soft_inscribed_radius(A, B, mu)
    np.testing.assert_allclose(soft, -mu * scipy.special.logsumexp(-slack / mu, 1), 1e-12)
    assert (
        (exact.radius - mu * np.log(30) <= soft)
        & (soft <= ball.radius)
        & (ball.radius <= ball.bound)
    ).all()

    exact, ball = (
        jg.min_enclosing_ball(POINTS),
        jg.min_enclosing_ball(POINTS, smoothing=mu).raise_for_status(),
    )
    halves = ((POINTS - ball.center[:, None]) ** 2).sum(2) / 2
    mean = np.einsum("bn,bnd->bd", scipy.special.softmax(halves / mu, 1), POINTS)
    np.testing.assert_allclose(mean, ball.center, atol=1e-8)
    soft = jg.soft_enclosing_radius(POINTS, mu)
    np.testing.assert_allclose(soft**2 / 2, mu * scipy.special.logsumexp(halves / mu, 1), 1e-12)
    assert ((ball.radius <= soft) & (soft**2 <= exact.radius**2 + 2 * mu * np.log(12))).all()
