"""What a public function tells the runtime about its problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxgeom.inputs.options import GivenOptions, Settings
from jaxgeom.shapes import Tree


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """Its data are a named tuple with annotated axes. The first field has the rows, and one is
    `mask`. The plan gives `needs_dense`, `choose` and `defaults` a `Spec` for each array.
    """

    # (data, options, settings) -> the results of a batch, in JAX.
    program: Callable[[Tree, GivenOptions, Settings], Tree]
    # (data, settings) -> whether the program needs sparse matrices filled in.
    needs_dense: Callable[[Tree, Settings], bool] = lambda *_: False
    # (data, options, settings, device) -> the method to run. It refuses what cannot be solved.
    choose: Callable[[Tree, GivenOptions, Settings, Any], str] = lambda *_: "exact"
    # (method, matrix) -> `rtol` and `max_steps`. Passing these lets one program serve the calls
    # that give them and those that do not.
    defaults: Callable[[str, Any], tuple[float, int]] | None = None
    # Whether columns of zeros in the matrix change nothing but the centre's length.
    pads_columns: bool = False
    # Whether to leave the smallest shared program unoptimised. For a long one, that halves the
    # first call and adds a tenth to each later one.
    is_long: bool = False
    # (result, settings) -> whether a result without `relative` and `canonical` is the answer with
    # them too. Their searches take long to compile, so a CPU tries without them first.
    serves: Callable[[Tree, Settings], bool] | None = None
    # (plan, data, options) -> the results, by Python code that launches programs of its own.
    steer: Callable[[Any, Tree, GivenOptions], Tree] | None = None
    # (data, settings) -> whether `steer` suits these values, should they be a plain call's.
    suits_steering: Callable[[Tree, Settings], bool] = lambda *_: False
