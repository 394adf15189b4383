"""The two balls as segments and streams see them: a few rows at a time, and a test for the rest."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxgeom.problems.enclosing import api as enclosing
from jaxgeom.problems.enclosing import certify as points
from jaxgeom.problems.enclosing.normalise import Cloud
from jaxgeom.problems.inscribed import api as inscribed
from jaxgeom.problems.inscribed import certify as faces
from jaxgeom.problems.pipeline import Problem
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.result import Ball
from jaxgeom.runtime.task import Task
from jaxgeom.shapes import Tree
from jaxgeom.solvers.verdict import RowTest


class Kind(NamedTuple):
    """Its functions take rows and their offsets: points and None, or `A` and `b`."""

    problem: Problem
    task: Task  # of the plain ball
    data: Callable[[Tree, Tree, Tree], Tree]  # the problem's, from those and a mask
    judge_rows: Callable[[Array, Tree, Ball, Array], RowTest]
    sign: int  # 1 if the worst row gives the largest radius, and -1 if the smallest


ENCLOSING = Kind(
    enclosing.PROBLEM,
    enclosing.BALL,
    lambda rows, _, mask: Cloud(rows, mask, None),
    points.judge_rows,
    1,
)
INSCRIBED = Kind(
    inscribed.PROBLEM,
    inscribed.BALL,
    lambda A, b, mask: Polyhedron(A, b, mask, None, None),
    faces.judge_rows,
    -1,
)
