"""The centre that maximises the smoothed least distance to a face, the paper's (B.1)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.inputs.options import Options
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.problems import implicit, smoothing
from jaxgeom.problems.inscribed.certify import certify
from jaxgeom.problems.inscribed.derivatives import Local, local_faces, usable
from jaxgeom.problems.polyhedra.equalities import coordinates
from jaxgeom.problems.polyhedra.normalise import Faces, Polyhedron, unit_faces
from jaxgeom.result import Ball
from jaxgeom.solvers import verdict
from jaxgeom.solvers.verdict import Solution


def recentre(faces: Faces, options: Options, ball: Ball) -> tuple[Ball, None]:
    skip = faces.trivial | ~jnp.isfinite(ball.radius)
    assert options.smoothing is not None
    normals, magnitudes = dense_only(faces.normals), faces.rounding and faces.rounding.magnitudes
    program = smoothing.Program(normals, faces.offsets, options.smoothing, 0.0, magnitudes)
    x, converged, steps = smoothing.maximise(
        program, coordinates(faces.subspace, ball.center), skip
    )
    moved = certify(faces, Solution(x, None, ball.weights, ball.steps), options)
    return verdict.after_smoothing(moved, converged | skip, steps), None


def _around(polyhedron: Polyhedron, mu: Array, ball: Ball) -> tuple[Local, smoothing.Program]:
    """The program with the centre as its origin; a harmless one if the ball has no derivatives."""
    valid, center = usable(ball)
    used = valid & (unit_faces(*lax.stop_gradient(polyhedron[:3]))[1] < np.inf)
    local = local_faces(polyhedron, center, used, valid)
    live = (dense_only(local.normals) != 0).any(1)
    slack = jnp.where(live | ~live.any(), local.slack, np.inf)
    return local, smoothing.Program(dense_only(local.normals), slack, mu, 0.0, local.magnitudes)


def tangents(
    varied: tuple[Polyhedron, Array], change: tuple[Polyhedron, Array], ball: Ball, extra: None
) -> dict[str, Array]:
    valid, center = usable(ball)
    here = jnp.zeros_like(center)

    def conditions(varied: tuple[Polyhedron, Array]) -> tuple[Local, Array]:
        local, program = _around(*varied, ball)
        return local, program.gradient(here)

    moves, d_gradient = implicit.push(conditions, varied, change)[1]
    local, program = _around(*varied, ball)
    slide = smoothing.shift(program, here, d_gradient)
    nearest = jnp.argmin(program.offsets)
    growth = moves.slack[nearest] - (program.rows[nearest] * slide).sum()
    return {
        "center": jnp.where(valid, moves.point + local.vector(slide), 0),
        "radius": jnp.where(valid, growth, 0),
    }


def soft_radius(polyhedron: Polyhedron, mu: Array, ball: Ball) -> Array:
    program = _around(polyhedron, mu, ball)[1]
    value = program.value(jnp.zeros_like(ball.center))
    valid = usable(ball)[0] & (lax.stop_gradient(program.rows) != 0).any()
    return jnp.where(valid, value, lax.stop_gradient(ball.radius))
