"""Running a call by its plan. Every solver comes through `run`."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from jaxgeom.inputs.arguments import Check
from jaxgeom.inputs.options import GivenOptions, Settings, checked
from jaxgeom.runtime import programs, sharding, slices, small
from jaxgeom.runtime.devices import check_not_forked
from jaxgeom.runtime.plan import Plan, Route, plan_of
from jaxgeom.runtime.prepare import prepared_data, prepared_options, trimmed
from jaxgeom.runtime.programs import Launching
from jaxgeom.runtime.situation import Context
from jaxgeom.runtime.specs import spec_of
from jaxgeom.runtime.task import Task
from jaxgeom.shapes import Tree, ranks_of

_EXACT = Settings("exact")


def _solve(
    data: Tree,
    options: GivenOptions,
    batch_range: Array | None = None,
    *,
    program: Callable[..., Tree],
    settings: Settings,
) -> Tree:
    return program(data, options, settings._replace(batch_range=batch_range))


def _execute(task: Task, plan: Plan, data: Tree, options: GivenOptions) -> Tree:
    if plan.route is Route.STEERED:
        assert task.steer
        return task.steer(plan, data, options)
    with jax.disable_jit(False) if plan.traced else Launching(plan.target):
        options = prepared_options(plan, options)
        if plan.route is Route.SMALL:
            return small.solve(task.program, plan, data, options)
        args = prepared_data(plan, data), options
        solve = functools.partial(
            programs.call, _solve, level=plan.level, program=task.program, settings=plan.settings
        )
        if plan.route is Route.SLICES:
            assert plan.cuts
            result = slices.in_slices(
                solve, args, ranks_of(*args), plan.batch, plan.cuts, plan.target
            )
            return trimmed(plan, result if plan.on_host else jax.device_put(result))
        if plan.route is Route.MESH:
            result = sharding.on_mesh(task.program, plan.mesh, args, plan.settings)
        else:
            result = solve(*args)
        return trimmed(plan, programs.fetched(result) if plan.on_host else result)


def run(
    task: Task,
    data: Tree,
    options: GivenOptions,
    settings: Settings = _EXACT,
    check: Check | None = None,
) -> Tree:
    """The results of a call. `check` may refuse the data once their working dtype is known."""
    check_not_forked()
    options, steer = checked(options, data[0].shape[-1]), task.suits_steering(data, settings)
    plan = plan_of(task, settings, spec_of(data), spec_of(options), Context.current(), steer)
    if check:
        check(plan.dtype)
    if plan.trial and task.serves:
        tried = _execute(task, plan.trial, data, options)
        with jax.transfer_guard_device_to_host("allow"):
            if task.serves(tried, settings):
                return tried
    return _execute(task, plan, data, options)
