"""The algorithms of "Optimization Algorithms for Faster Computational Geometry", as printed.

They keep the paper's convention: the polyhedron is `A x + b >= 0`, its rows have unit length,
and the origin is inside. They run its step counts, certify nothing, and compute in JAX's
precision. Each takes one problem; use `jax.vmap` for a batch.
"""

from jaxgeom.paper.convex import (
    algorithm_4,
    algorithm_5,
    algorithm_6,
    l1_simplex_prox,
    max_ib_convex_solver,
    max_ib_convex_solver_full,
    min_eb_convex_solver,
)
from jaxgeom.paper.saddle_point import (
    algorithm_1,
    algorithm_2,
    algorithm_3,
    hadamard_rotate,
    hadamard_transform,
    l1l2_sp_solver,
    max_ib_sp_solver,
    min_eb_sp_solver,
)
from jaxgeom.paper.steps import Algorithm

__all__ = [
    "Algorithm",
    "algorithm_1",
    "algorithm_2",
    "algorithm_3",
    "algorithm_4",
    "algorithm_5",
    "algorithm_6",
    "hadamard_rotate",
    "hadamard_transform",
    "l1_simplex_prox",
    "l1l2_sp_solver",
    "max_ib_convex_solver",
    "max_ib_convex_solver_full",
    "max_ib_sp_solver",
    "min_eb_convex_solver",
    "min_eb_sp_solver",
]
