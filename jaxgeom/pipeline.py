"""The way that a batch of either problem goes: normalise, solve, certify, differentiate."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxgeom.arrays import options as option_types
from jaxgeom.arrays.batching import solve_each, vectorize
from jaxgeom.arrays.options import Options, Settings, Start, with_defaults
from jaxgeom.implicit import differentiable, with_derivative_of
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.matrices import Sparse
from jaxgeom.result import Ball

BALL_RANKS = Ball(1, 0, 1, 0, 0, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The parts of a problem. Each is a function of one instance, without batch axes."""

    ranks: Any
    normalise: Callable[[Any], Any]
    solvers: Mapping[str, Callable[[Any, Options], Solution]]
    certify: Callable[[Any, Solution, Options], Ball]
    fits_kernel: Callable[[Any], bool]  # asked of the batch, for the exact method
    # (data, change, ball, support ids or None) -> tangents
    radius_rule: Callable[..., Array]
    center_rule: Callable[..., tuple[Array, Array]]

    def each(
        self,
        work: Callable[..., Any],
        data: Any,
        options: Options,
        settings: Settings,
        *balls: Ball,
        kernel: bool = False,
    ) -> Any:
        """`work(normalised data, options with defaults, *balls)` for each problem."""

        def one(args: Any) -> Any:
            data, options, *balls = args
            options = with_defaults(options, settings.method, data[0].shape, data[0].dtype)
            return work(self.normalise(data), options, *balls)

        ranks = self.ranks, option_types.RANKS, *[BALL_RANKS] * len(balls)
        return solve_each(one, (data, options, *balls), ranks, kernel)

    def solve(self, data: Any, options: Options, settings: Settings) -> tuple[Ball, Array | None]:
        """The certified, differentiable balls, and for the exact method their supports."""

        def work(normalised: Any, options: Options) -> tuple[Ball, Array | None]:
            solution = self.solvers[settings.method](normalised, options)
            return self.certify(normalised, solution, options), solution.ids

        def primal(data: Any, options: Options) -> tuple[Ball, Array | None]:
            kernel = (
                settings.method == "exact" and not settings.partitioned and self.fits_kernel(data)
            )
            return self.each(work, data, options, settings, kernel=kernel)

        def rule(
            data: Any, change: Any, options: Options, ball: Ball, ids: Any
        ) -> dict[str, Array]:
            ranks = self.ranks, self.ranks, BALL_RANKS, 1
            radius = vectorize(
                lambda args: self.radius_rule(*args), (data, change, ball, ids), ranks
            )
            if ids is None and not isinstance(data[0], Sparse):
                # Approximate weights do not tell which rows are tight, so pivots find out.
                start = Options(start=Start(ball.center, ball.weights))
                ball, ids = self.solve(data, start, settings._replace(method="exact"))
            args = data, change, ball, ids
            center, weights = vectorize(lambda args: self.center_rule(*args), args, ranks)
            return {"center": center, "radius": radius, "weights": weights, "bound": radius}

        return differentiable(primal, rule)(data, options._replace(smoothing=None))

    def recentre(
        self,
        work: Callable[[Any, Options, Ball], tuple[Ball, Any]],
        tangents: Callable[..., dict[str, Array]],
        data: Any,
        options: Options,
        settings: Settings,
        ball: Ball,
    ) -> Ball:
        """Moves the centre of `ball` by `work`, and keeps its proof.

        The derivatives are `tangents((data, mu), change, new ball, extra result of work)`.
        """
        options, mu = options._replace(start=None), options.smoothing

        def primal(varied: Any, fixed: Any) -> tuple[Ball, Any]:
            return self.each(work, varied[0], fixed[0], settings, fixed[1])

        def rule(varied: Any, change: Any, _: Any, ball: Ball, extra: Any) -> dict[str, Array]:
            ranks = (self.ranks, 0), (self.ranks, 0), BALL_RANKS, 2
            return vectorize(lambda args: tangents(*args), (varied, change, ball, extra), ranks)

        varied = data, None if mu is None else mu.astype(data[0].dtype)
        moved, _ = differentiable(primal, rule)(varied, (options, ball))
        return moved._replace(
            weights=ball.weights, bound=with_derivative_of(moved.bound, ball.bound)
        )
