"""Checks the options that choose the steps and the output times."""

import math
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np

from .._base import checks, memory
from .._base.times import EPS, resolution_near
from ..methods import Method
from .equation import Equation
from .grid import mesh_fractions

EngineName: TypeAlias = Literal["auto", "compiled", "python"]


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


def read_times(t_eval: Any, equation: Equation) -> np.ndarray:
    """The output times."""
    times, t0, t1 = checks.times("t_eval", t_eval, strict=False), equation.t0, equation.t1
    slack = resolution_near(t0, t1)
    if len(times) and (times[0] < t0 - slack or times[-1] > t1 + slack):
        raise ValueError(
            f"t_eval must lie within t_span = ({t0:g}, {t1:g}), but runs from {times[0]} to "
            f"{times[-1]}; shorten it, or lengthen the span"
        )
    return times.clip(t0, t1)
