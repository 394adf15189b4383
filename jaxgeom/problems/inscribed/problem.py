"""The parts of the inscribed ball, as the pipeline takes them."""

from jaxgeom.problems.inscribed import accelerated, box, derivatives, exact, saddle
from jaxgeom.problems.inscribed.certify import certify
from jaxgeom.problems.pipeline import Problem
from jaxgeom.problems.polyhedra.normalise import faces_of, with_shared_factors

PROBLEM = Problem(
    normalise=faces_of,
    exact=exact.solve,
    solvers={"accelerated": accelerated.solve, "saddle": saddle.solve, "box": box.solve},
    certify=certify,
    value_tangents=derivatives.radius_tangents,
    solution_tangents=derivatives.center_tangents,
    in_common=with_shared_factors,
    # Equalities give each problem rows of its own.
    shares_matrix=lambda method, data: method in ("exact", "accelerated") and data.A_eq is None,
    splits_rows=True,
)
