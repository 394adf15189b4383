"""What rounding leaves in doubt about a polyhedron at a point.

Each row has a rounding of its own, `u_i = eps * (|a_i| @ |x| + |b_i|)`. No norm of `x` enters, so
a large variable can excuse no error in a small one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.linalg.dense import dot, least, max_abs, norm
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.problems.polyhedra.normalise import (
    Faces,
    offset_magnitudes,
    product_magnitudes,
    slacks,
)
from jaxgeom.solvers.verdict import FLOOR


def slack_magnitudes(faces: Faces, x: Array) -> Array:
    """`u_i / eps` for each row."""
    offsets = offset_magnitudes(faces)
    # A solver that strays far from the data must not be able to widen its own tolerance.
    return jnp.minimum(product_magnitudes(faces, x), max_abs(offsets) * eps(x) ** -0.5) + offsets


def weighted_floor(weights: Array, magnitudes: Array) -> Array:
    """`16 * sum y_i u_i`, from the weights and the magnitudes of their slacks."""
    # Scaling before the sum keeps offsets near the largest float from overflowing.
    magnitudes = jnp.where(weights > 0, jnp.minimum(magnitudes, jnp.finfo(magnitudes.dtype).max), 0)
    return dot(FLOOR * weights, eps(magnitudes) * magnitudes) + tiny(magnitudes)


def norm_floor(x: Array) -> Array:
    """`16 eps |x|`: the rounding left by steps or rotations that mix all the variables."""
    return FLOOR * eps(x) * norm(x)


def first_order_floor(faces: Faces, x: Array, weights: Array) -> Array:
    """The gap at `x` that a first-order method need not, or cannot, get below."""
    floor = weighted_floor(weights, slack_magnitudes(faces, x))
    # Rows through the origin have no rounding of their own, but such a method's steps do.
    through_origin = dot(weights, offset_magnitudes(faces)) <= eps(x) * norm(x)
    return jnp.where(through_origin, jnp.maximum(floor, norm_floor(x)), floor)


def clearance(slack: Array, magnitudes: Array) -> Array:
    """`slack_i + 16 u_i`: the largest that each slack can be."""
    return slack + FLOOR * eps(slack) * magnitudes + tiny(slack)


def recession(products: Array, magnitudes: Array) -> Array:
    """Positive if the face recedes along `x` beyond rounding, from `a @ x` and `|a| @ |x|`."""
    return -products - FLOOR * eps(products) * magnitudes


def escapes(faces: Faces, products: Array, x: Array) -> Array:
    """Whether every face recedes along `x`, given `products = normals @ x`."""
    return (
        least(jnp.where(faces.live, recession(products, product_magnitudes(faces, x)), np.inf)) > 0
    )


def tidied(faces: Faces, x: Array) -> Array:
    """`x` with zeros for the tiny entries that a rotation leaves, if only they keep it outside."""
    tidy = jnp.where(jnp.abs(x) > norm_floor(x), x, 0)
    before, after = (
        least(clearance(slacks(faces, z), slack_magnitudes(faces, z))) >= 0 for z in (x, tidy)
    )
    return jnp.where(after & ~before, tidy, x)
