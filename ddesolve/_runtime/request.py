"""Checks the arguments of a solve, chooses its engine, and makes it a job."""

from typing import Any

import attrs
import numpy as np

from .._base import checks
from .._base.ops import NotCompilable
from .._base.random import RandomKey
from .._loops.model import Engine, python_model
from .._prepare.equation import Equation
from .._prepare.schedule import Plan, make_plan, read_steps
from ..methods import Method
from ..methods._names import read_method
from .job import Job
from .run import Setup

_EVEN_TIMES = 1001
_LEAST_STEPS_TO_COMPILE = 500  # fewer take no longer in Python than compiling does


def make_job(
    equation: Equation, method: Any, rng: Any, *, alone: bool, t_eval: Any, dense_output: Any,
    engine: Any, **step_options: Any,
) -> Job:  # fmt: skip
    method = read_method(method)
    steps = read_steps(equation, method, **step_options)
    times = None if t_eval is None else _read_times(t_eval, equation)
    checks.choice("engine", engine, ("auto", "compiled", "python"))
    plan = make_plan(equation, method, steps, 0)
    key = RandomKey.from_rng(rng)
    setup = Setup(
        equation, method, steps, key, _choose_engine(engine, equation, method, plan, alone)
    )
    job = Job(setup, plan, times, times is None or bool(dense_output), alone)
    if times is None and not alone and not job.shares_nodes:
        return attrs.evolve(job, times=_common_times(job))
    return job


def _read_times(t_eval: Any, equation: Equation) -> np.ndarray:
    times, t0, t1 = checks.times("t_eval", t_eval, strict=False), equation.t0, equation.t1
    slack = checks.rounding(t0, t1)
    if len(times) and (times[0] < t0 - slack or times[-1] > t1 + slack):
        raise ValueError(
            f"t_eval must lie within t_span = ({t0:g}, {t1:g}), but runs from {times[0]} to "
            f"{times[-1]}; shorten it, or lengthen the span"
        )
    return times.clip(t0, t1)


def _choose_engine(
    wanted: str, equation: Equation, method: Method, plan: Plan, alone: bool
) -> Engine:
    python = Engine("python", python_model(equation, method), {})
    # An ensemble's engine must not depend on its size, or a larger one would differ by rounding.
    is_short = alone and plan.grid is not None and plan.grid.steps < _LEAST_STEPS_TO_COMPILE
    if wanted == "python" or (wanted == "auto" and is_short):
        return python
    from .._prepare.recording import compiled_engine

    try:
        return compiled_engine(equation, method, python.model)
    except NotCompilable as error:
        if wanted == "auto":
            return python
        cause = error
    _first_step(equation, method, python)
    raise ValueError(
        f"engine='compiled' is not possible, because {cause}; change that, or use engine='auto'"
    ) from cause


def _first_step(equation: Equation, method: Method, python: Engine) -> None:
    """Let an error that has nothing to do with compiling speak for itself."""
    span = equation.t1 - equation.t0
    steps = read_steps(equation, method, N=None, h=span / 1024, mesh=None)
    short = attrs.evolve(equation, t1=equation.t0 + span / 1024)
    setup = Setup(short, method, steps, RandomKey(0), python)
    Job(setup, make_plan(short, method, steps, 0), None, True, True).run(range(1), lambda _: None)


def _common_times(job: Job) -> np.ndarray:
    """The output times of paths that need not share their nodes."""
    equation = job.setup.equation
    if job.sweeps_delay or (equation.sweeps and job.plan.grid is None):
        return np.linspace(equation.t0, equation.t1, _EVEN_TIMES)
    nodes = attrs.evolve(job, alone=True).run(range(1), lambda _: None).t
    if nodes[-1] == equation.t1:
        return nodes
    return np.append(nodes[:-1], np.linspace(nodes[-1], equation.t1, _EVEN_TIMES))
