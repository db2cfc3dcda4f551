"""Turns the options of a solve into its steps, and picks the loop that takes them."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base import checks, memory
from .._base.checks import EPS
from .._loops.tracking import SMOOTH
from ..methods import Method
from ..paths import _Process
from . import jumps
from .equation import Equation, natural_scale
from .grid import Grid, make_grid, mesh_fractions

_NOISE_STEPS_IN_A_DELAY = 1024


@attrs.frozen(eq=False)
class Fixed:
    """`N` steps in each delay, or steps of length `h`."""

    N: int | None
    h: float | None
    fractions: np.ndarray | None


@attrs.frozen(eq=False)
class Adaptive:
    """The controller's options. None stands for a default that depends on the path."""

    rtol: float
    atol: np.ndarray | None
    first_step: float | None
    max_step: float
    max_steps: int | None


def read_steps(
    equation: Equation, method: Method, N: Any, h: Any, mesh: Any, **control: Any
) -> Fixed | Adaptive:
    """Check the options that choose the steps."""
    if N is None and h is None and mesh is None:
        if method.error_order is None:
            raise ValueError(
                f"{type(method).__name__} does not estimate its error, so it needs N, the number "
                "of steps in each delay, or h, their length"
            )
        return _adaptive(equation, **control)
    for name, value in control.items():
        if value is not None:
            raise ValueError(
                f"{name}={checks.show(value)} has no effect on fixed steps; leave it out, or "
                "leave out N, h and mesh"
            )
    if h is not None and (N is not None or mesh is not None):
        raise ValueError(f"h={h} cannot be combined with N or mesh; give one or the other")
    if h is not None:
        return Fixed(None, checks.positive("h", h), None)
    N = None if N is None else checks.count("N", N)
    memory.check((8 if mesh is None else 32) * (N or 0), f"N={N}", "take fewer steps")
    fractions = None if mesh is None else mesh_fractions(mesh, N)
    return Fixed(N if fractions is None else len(fractions) - 1, None, fractions)


def _adaptive(
    equation: Equation, rtol: Any, atol: Any, first_step: Any, max_step: Any, max_steps: Any
) -> Adaptive:
    rtol = 1e-3 if rtol is None else checks.positive("rtol", rtol)
    if rtol < 10 * EPS:
        raise ValueError(f"rtol must be at least {10 * EPS:.1e}, for rounding's sake, got {rtol}")
    if atol is not None:
        atol = checks.finite_numbers("atol", atol)
        if (atol < 0).any() or atol.shape not in ((), (equation.layout.size,)):
            raise ValueError(
                f"atol must be one non-negative number, or {equation.layout.size} of them, "
                f"got {checks.show(atol)}"
            )
    return Adaptive(
        rtol,
        atol,
        None if first_step is None else checks.positive("first_step", first_step),
        math.inf if max_step is None else checks.positive("max_step", max_step, allow_inf=True),
        None if max_steps is None else checks.count("max_steps", max_steps),
    )


@attrs.frozen(eq=False, slots=False)
class Plan:
    """The steps of all paths that have these constant `delays`."""

    span: tuple[float, float]
    delays: np.ndarray
    #: None for adaptive steps.
    grid: Grid | None
    #: Each delay in steps, if the grid lines up with them all.
    lags: list[int] | None
    jumps: np.ndarray
    highest_order: int
    #: The knots of a random driver.
    noise_knots: np.ndarray | None

    @cached_property
    def stops(self) -> np.ndarray:
        """The times and the orders of the known jumps after the start, and of the end."""
        ahead = self.jumps[self.jumps[:, 0] > self.span[0]]
        return np.concatenate([ahead, [[self.span[1], SMOOTH], [math.inf, SMOOTH]]]).T.copy()

    @cached_property
    def passed_jumps(self) -> np.ndarray:
        """Those of the jumps up to the start that the delays must carry."""
        times, orders = self.jumps.T
        behind = self.jumps[(times <= self.span[0]) & (orders < self.highest_order)]
        return np.concatenate([[[-math.inf, SMOOTH]], behind]).T


def shortest(delays: np.ndarray) -> float | None:
    """The shortest positive delay, which N and the segments refer to."""
    return min(delays[delays > 0].tolist(), default=None)


def make_plan(equation: Equation, method: Method, steps: Fixed | Adaptive, path: int) -> Plan:
    span, delays = (equation.t0, equation.t1), equation.constant_delays(path)
    known = jumps.known_jumps(equation, delays)
    grid = _grid(equation, steps, delays) if isinstance(steps, Fixed) else None
    noise = _noise_knots(equation, grid, delays)
    if grid is None:
        known = jumps.merged([known, *jumps.data_jumps(equation, noise)], equation, delays)
    highest = jumps.highest_order(known, len(delays), method.order)
    if grid is not None and delays.all():
        aligned = grid.through(known[known[:, 1] < highest, 0])
        lags = [aligned.lag(delay) for delay in delays.tolist()] if aligned else [None]
        if None not in lags:
            handed_on = jumps.descendants(known, equation, delays)
            return Plan(
                span, delays, aligned, [lag for lag in lags if lag], handed_on, highest, noise
            )
    return Plan(span, delays, grid, None, known, highest, noise)


def _grid(equation: Equation, steps: Fixed, delays: np.ndarray) -> Grid:
    t0, t1, delay = equation.t0, equation.t1, shortest(delays)
    if steps.h is not None:
        count = (delay or 0.0) / steps.h
        if delay and 1 <= round(count) <= 1e7 and abs(count - round(count)) <= 4 * EPS * count:
            return make_grid(t0, t1, delay, round(count), None)
        return make_grid(t0, t1, steps.h, 1, None)
    if delay is None or steps.N is None:
        raise ValueError(
            f"N={steps.N} counts the steps in a constant, positive delay, "
            "and the problem has none; "
            "give their length h instead"
        )
    return make_grid(t0, t1, delay, steps.N, steps.fractions)


def _noise_knots(equation: Equation, grid: Grid | None, delays: np.ndarray) -> np.ndarray | None:
    if not isinstance(equation.driver, _Process):
        return None
    if grid is None:
        default = natural_scale(equation, delays) / _NOISE_STEPS_IN_A_DELAY
    else:
        default = grid.period / len(grid.pattern)
    dt = equation.driver.dt or default
    even = make_grid(equation.t0, equation.t1, dt, 1, None)
    memory.check(64 * even.steps, f"a random driver with dt={dt:g}", "give it a larger dt")
    return equation.t0 + dt * np.arange(even.steps + 1)
