"""The way that a batch of any problem goes: normalise, solve, certify, differentiate."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from jax import Array

from jaxgeom.inputs.options import (
    GivenOptions,
    Options,
    Settings,
    Start,
    default_rtol,
    default_steps,
    with_defaults,
)
from jaxgeom.linalg.matrices import Common, Matrix, Sparse
from jaxgeom.problems.implicit import (
    Tangents,
    differentiable,
    floats,
    push,
    with_derivative_of,
    with_floats,
)
from jaxgeom.runtime.batching import Together, solve_each, vectorize
from jaxgeom.runtime.methods import least_together
from jaxgeom.runtime.task import Task
from jaxgeom.shapes import Tree, ranks_of
from jaxgeom.solvers.verdict import Solution

NEEDS_ALL_ROWS = "this solver needs all rows at once; use split='batch'"

# The caller's arrays, as a named tuple with annotated axes. Its first field has the rows.
Data = TypeVar("Data", bound=tuple)
Normalised = TypeVar("Normalised")
Result = TypeVar("Result", bound=tuple)


def _for_each(rule: Callable[..., Tangents], *args: Tree) -> Tangents:
    """`rule(data, change, result, support)` for a batch."""
    rank = 0 if args[3] is None else args[3].ndim - args[2].status.ndim
    return vectorize(rule, args, (*ranks_of(*args[:3]), rank))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Generic[Data, Normalised, Result]):
    """The parts of a problem. Each is a function of one instance, without batch axes."""

    normalise: Callable[[Data], Normalised]
    # The exact method, in rounds with its certificate. Beside the result it returns its support:
    # the rows that carry weight, or for an ellipsoid the basis of its span.
    exact: Callable[[Normalised, Options], tuple[Result, Array | None]] | None = None
    # By name, the methods that run once, and the certificate that follows them.
    solvers: Mapping[str, Callable[[Normalised, Options], Solution]] = dataclasses.field(
        default_factory=dict
    )
    certify: Callable[[Normalised, Solution, Options], Result] | None = None
    # (data, change of the data, result, support) -> tangents of some fields of the result. Those
    # of the optimal value follow from any weights. Those of the solution need the exact support.
    value_tangents: Callable[[Data, Data, Result, Array | None], Tangents]
    solution_tangents: Callable[[Data, Data, Result, Array | None], Tangents]
    # (shape, dtype) -> the default `rtol` and `max_steps`, where they are not those of the balls.
    defaults: Callable[[tuple[int, ...], Any], tuple[float, int]] | None = None
    # This gets the whole batch, and adds what its problems can work out in common.
    in_common: Callable[[Data], Data] = lambda data: data
    # (method, data) -> whether the parts gain by a dense matrix that is given as `Common`.
    shares_matrix: Callable[[str, Data], bool] = lambda method, data: False
    splits_rows: bool = False  # whether the rows of one problem may lie on several devices

    def task(self, **parts: Any) -> Task:
        """For the runtime. The `parts` are further fields, or another program."""
        parts.setdefault("program", lambda *args: self.solve(*args)[0])
        return Task(defaults=self.default_options, **parts)

    def default_options(self, method: str, matrix: Any) -> tuple[float, int]:
        if self.defaults:
            return self.defaults(matrix.shape, matrix.dtype)
        return default_rtol(method, matrix.dtype), default_steps(method, matrix.shape)

    def options(self, given: GivenOptions, method: str, matrix: Matrix) -> Options:
        return with_defaults(
            given, method, matrix.shape, matrix.dtype, self.default_options(method, matrix)
        )

    def certified(
        self, method: str, normalised: Normalised, options: Options
    ) -> tuple[Result, Array | None]:
        """The result of one instance, and the rows of its support if the method knows them."""
        if method == "exact" and self.exact:
            return self.exact(normalised, options)
        assert self.certify
        solution = self.solvers[method](normalised, options)
        return self.certify(normalised, solution, options), solution.ids

    def _each(
        self,
        work: Callable[..., Tree],
        data: Data,
        given: GivenOptions,
        settings: Settings,
        *more: Result,
        shares: bool = False,
    ) -> Tree:
        """`work(normalised data, options with defaults, *more)` for each problem."""
        if settings.partitioned and not self.splits_rows:
            raise ValueError(NEEDS_ALL_ROWS)

        def one(args: Tree) -> Tree:
            data, given, *more = args
            return work(self.normalise(data), self.options(given, settings.method, data[0]), *more)

        def one_of_many(args: Tree) -> Tree:
            data, *rest = args
            return one((data._replace(**{data._fields[0]: Common.of(data[0])}), *rest))

        args = self.in_common(data), given, *more
        together = Together(one_of_many, least_together(settings.method, data[0].shape))
        return solve_each(
            one,
            args,
            ranks_of(*args),
            partitioned=settings.partitioned,
            batch_range=settings.batch_range,
            together=together if shares else None,
        )

    def _with_common(self, data: Data, change: Data) -> tuple[Data, Data]:
        """Derivatives use what the batch has in common too."""
        whole, moves = push(self.in_common, data, change)
        return whole, with_floats(whole, floats(moves))

    def solve(
        self, data: Data, given: GivenOptions, settings: Settings
    ) -> tuple[Result, Array | None]:
        """The certified, differentiable results, and for the exact method their supports."""

        def primal(data: Data, given: GivenOptions) -> tuple[Result, Array | None]:
            work = functools.partial(self.certified, settings.method)
            whole = not (settings.partitioned or isinstance(data[0], Sparse))
            shares = whole and self.shares_matrix(settings.method, data)
            return self._each(work, data, given, settings, shares=shares)

        def rule(data: Data, change: Data, result: Tree, ids: Array | None) -> Tangents:
            shared = self._with_common(data, change)
            value = _for_each(self.value_tangents, *shared, result, ids)
            if settings.method != "exact" and not isinstance(data[0], Sparse):
                # Approximate weights do not tell which rows are tight, so pivots find out.
                warm = GivenOptions(start=Start(result.center, result.weights))
                result, ids = self.solve(data, warm, settings._replace(method="exact"))
            return value | _for_each(self.solution_tangents, *shared, result, ids)

        return differentiable(primal, rule)(data, given._replace(smoothing=None))

    def with_derivatives(self, data: Data, result: Result, ids: Array) -> Result:
        """Exact results that were found elsewhere, as differentiable functions of `data`."""
        return differentiable(lambda _, found: found, self.tangents)(data, (result, ids))[0]

    def tangents(self, data: Data, change: Data, result: Result, ids: Array) -> Tangents:
        """Of all fields, for a batch whose exact supports are known."""
        args = data, change, result, ids
        return _for_each(self.value_tangents, *args) | _for_each(self.solution_tangents, *args)

    def recentre(
        self,
        work: Callable[[Normalised, Options, Result], tuple[Result, Array | None]],
        tangents: Callable[..., Tangents],
        data: Data,
        given: GivenOptions,
        settings: Settings,
        result: Tree,
    ) -> Result:
        """Moves the centre of `result` by `work`, and keeps its proof.

        `work` may return a matrix beside the new result. The derivatives are
        `tangents((data, smoothing), change of both, new result, that matrix)`.
        """

        def primal(varied: Tree, fixed: Tree) -> tuple[Tree, Array | None]:
            return self._each(work, varied[0], fixed[0], settings, fixed[1])

        def rule(varied: Tree, change: Tree, moved: Result, matrix: Array | None) -> Tangents:
            whole, moves = self._with_common(varied[0], change[0])
            varied, change, both = (whole, varied[1]), (moves, change[1]), (*ranks_of(whole), 0)
            ranks = both, both, *ranks_of(moved), 2
            return vectorize(tangents, (varied, change, moved, matrix), ranks)

        varied, fixed = (data, given.smoothing), (given._replace(start=None), result)
        moved, _ = differentiable(primal, rule)(varied, fixed)
        bound = with_derivative_of(moved.bound, result.bound)
        return moved._replace(weights=result.weights, bound=bound)
