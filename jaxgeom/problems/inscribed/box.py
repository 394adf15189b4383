"""The ball within bounds alone, in closed form. Its radius is half the least width."""

import jax.numpy as jnp
import numpy as np

from jaxgeom.inputs.options import Options
from jaxgeom.problems.polyhedra.normalise import Faces
from jaxgeom.solvers.verdict import Solution


def solve(faces: Faces, _: Options) -> Solution:
    """The rows are the upper bounds, and then the lower ones."""
    dim = faces.normals.shape[1]
    upper, lower = faces.offsets[:dim], -faces.offsets[dim : 2 * dim]
    radii = upper / 2 - lower / 2
    narrowest, bounded = radii.argmin().astype(jnp.int32), radii.min() < np.inf
    # An open variable keeps well clear of its bound. If all are open, that makes `x` a ray.
    clearance = jnp.where(bounded, jnp.abs(radii.min()), 1)
    above = jnp.where(lower > -np.inf, 2 * (jnp.maximum(lower, 0) + clearance), 0)
    below = jnp.where(upper < np.inf, 2 * (jnp.minimum(upper, 0) - clearance), 0)
    x = jnp.where(radii < np.inf, upper / 2 + lower / 2, above + below)
    ids = jnp.where(bounded, jnp.stack([narrowest, dim + narrowest]), -1)
    return Solution(x, ids, jnp.full(2, 0.5, x.dtype), jnp.int32(0))
