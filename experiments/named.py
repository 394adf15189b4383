"""The inputs and the methods that a config names."""

import importlib
import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxgeom as jg
from experiments import iterations, problems
from experiments.config import ConfigError
from experiments.problems import Problem

# A centre, and the passes over the data that it took, if they are known.
Answer = tuple[Any, float | None]

_OURS = "exact", "accelerated", "saddle"
_PRINTED = {
    "enclosing": ("Algorithm 3", "Algorithm 6"),
    "inscribed": ("Algorithm 2", "Algorithm 4", "Algorithm 5"),
}
# In the order of `iterations.rivals`, and spelt for any keyboard.
_RIVALS = "Badoiu-Clarkson", "Yildirim", "Clarkson-Hazan-Woodruff", "Saha-Vishwanathan-Zhang"


def is_function(name: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+:\w+", name))


def _function(name: str) -> Callable[..., Any]:
    module, attribute = name.split(":")
    return getattr(importlib.import_module(module), attribute)


def source_of(name: str) -> list[Path]:
    """The file that an input or a function comes from. Raises `ConfigError` if there is none."""
    if not is_function(name):
        if not Path(name).is_file():
            raise ConfigError(f"there is no file {name!r} in {Path.cwd()}")
        return [Path(name)]
    try:
        _function(name)
    except Exception as error:  # the user's module may raise anything
        raise ConfigError(f"cannot import {name}: {type(error).__name__}: {error}") from None
    path = getattr(importlib.import_module(name.split(":")[0]), "__file__", None)
    return [Path(path)] if path else []


def check_method(name: str, kind: str) -> None:
    known = _OURS + _PRINTED[kind] + _RIVALS * (kind == "enclosing")
    if name not in known and not is_function(name):
        raise ConfigError(
            f"the {kind} ball has no method {name!r}; the methods are {', '.join(known)}, "
            "and your own as module:function"
        )


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)


def _full_dimensional(model: jg.io.Polyhedron) -> Problem:
    """The rows in an orthonormal basis of the affine hull, which every method can take."""
    hull = jg.affine_hull(model.A, model.b, A_eq=model.A_eq, b_eq=model.b_eq)
    if hull.status != jg.Status.OPTIMAL:
        raise ValueError(f"the search for its affine hull ended {jg.Status(hull.status).name}")
    A, b = _dense(model.A), model.b
    rows, targets = A[hull.tight], b[hull.tight]
    if model.A_eq is not None:
        rows, targets = np.r_[rows, _dense(model.A_eq)], np.r_[targets, model.b_eq]
    A, b = (array[~hull.tight & (b < np.inf)] for array in (A, b))
    lengths = np.linalg.norm(A, axis=1)
    if len(rows):
        A, b = A @ scipy.linalg.null_space(rows), b - A @ np.linalg.lstsq(rows, targets)[0]
    is_face = np.linalg.norm(A, axis=1) > 1e-12 * lengths
    return A[is_face], b[is_face]


def problem_of(name: str, kind: str, seed: int, options: dict[str, Any]) -> Problem:
    if is_function(name):
        made = _function(name)(np.random.default_rng(seed), **options)
        problem = tuple(map(_dense, [made] if kind == "enclosing" else made))
    elif kind == "enclosing":
        problem = (_dense(jg.io.read_points(name, **options).points),)
    else:
        problem = _full_dimensional(jg.io.read_polyhedron(name, **options))
    if [array.ndim for array in problem] != ([2] if kind == "enclosing" else [2, 1]):
        shapes = " and ".join(str(array.shape) for array in problem)
        raise ValueError(f"an input must be one {kind} problem; got {shapes}")
    return problem


def _iteration(
    name: str, problem: Problem, radius: float, seed: int, options: dict[str, Any]
) -> iterations.Iteration:
    match name:
        case "Algorithm 2":
            return iterations.algorithm_2(problem, radius, seed=seed, **options)
        case "Algorithm 3":
            return iterations.algorithm_3(problem, seed=seed, **options)
        case "Algorithm 4":
            return iterations.algorithm_4(problem, radius, **options)
        case "Algorithm 5":
            rows = iterations.in_papers_form(problem)
            return iterations.watched(jg.paper.algorithm_5(*rows, **options), 2)
        case "Algorithm 6":
            return iterations.algorithm_6(problem, **options)
    return list(iterations.rivals(problem, seed, **options).values())[_RIVALS.index(name)]


def prepared(
    name: str, kind: str, problem: Problem, radius: float, seed: int, options: dict[str, Any]
) -> Callable[[], Answer]:
    """The call that is timed."""
    if name in _OURS:
        key = {"key": jax.random.key(seed)} if name == "saddle" else {}

        def ours() -> Answer:
            ball = problems.SOLVERS[kind](*problem, method=name, **key, **options)
            return ball.center, int(ball.steps) * iterations.passes_per_step(name, problem)

        return ours

    if is_function(name):
        function, copies = _function(name), [array.copy() for array in problem]
        seeded = {"seed": seed} if "seed" in inspect.signature(function).parameters else {}

        def own() -> Answer:
            found = function(*copies, **seeded | options)
            if isinstance(found, dict):
                return found["center"], found.get("passes")
            return getattr(found, "center", found), getattr(found, "passes", None)

        return own

    options = dict(options)
    passes = options.pop("passes", 1000)
    run = _iteration(name, problem, radius, seed, options)
    steps = math.ceil(passes / run.passes)
    return lambda: (run.center(run.advance(run.data, run.state, 0, steps)), steps * run.passes)
