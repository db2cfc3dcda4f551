"""The operations that a step can miss: switches, and functions that may change too fast for it."""

import math
from collections.abc import Callable

import numpy as np

from ..._base import ops
from ..._base.ranges import RESOLVED, Findings, Range
from .intervals import quotient, range_of

#: A higher power than this makes a narrow pulse of a broad one.
PEAKED_POWER = 16
#: Beyond these arguments, a sigmoid is flat, and an exponential is negligible or enormous.
_SATURATED, _EXTREME = 20.0, 200.0


def _crossing(gap: Range, result: Range) -> Findings:
    """The findings for a `result` that can only change where `gap` passes through zero."""
    has_switched, share = result.start != result.end, gap.start / (gap.start - gap.end)
    is_usable = (share >= 0) & (has_switched | (share > 1))
    return Findings(result.low < result.high, has_switched, ops.where(is_usable, share, math.inf))


def _shifted(a: Range, level: float) -> Range:
    return a.plus(Range.point(-level))


def _comparison(result: Range, a: Range, b: Range) -> Findings:
    return _crossing(a.plus(b.negated()), result)


def _sign(a: Range, matters: bool = True) -> Findings:
    """Zero counts as positive, or a crossing would be lost between two intervals that end on it."""
    is_both = (a.low < 0) & (a.high >= 0) & matters
    has_switched = is_both & ((a.start < 0) != (a.end < 0))
    share = _crossing(a, Range.line(0.0, 1.0 * has_switched)).share
    return Findings(is_both, has_switched, share)


def _rounding(result: Range, a: Range, offset: float = 0.0) -> Findings:
    above = np.floor(a.start + offset) + 1.0 - offset
    return _crossing(_shifted(a, ops.where(a.end > a.start, above, above - 1.0)), result)


def _remainder(_: Range, a: Range, b: Range) -> Findings:
    ratio = quotient(a, b)
    return _rounding(range_of("trunc", np.trunc, None, ratio), ratio)


def table_switch(index: Range, t: Range, knot: Callable[[float], float]) -> Findings:
    """The findings for the `index` of `t` among knots, where ``knot(i)`` reads one of them."""
    return _crossing(_shifted(t, knot(index.start + ops.where(t.end > t.start, 1.0, 0.0))), index)


#: For each switching operation: its findings, from the ranges of its result and its operands.
SWITCHES: dict[str, Callable[..., Findings]] = {
    **dict.fromkeys(("less", "less_equal", "greater", "greater_equal"), _comparison),
    **dict.fromkeys(("floor", "ceil", "trunc", "to_index"), _rounding),
    "rint": lambda result, a: _rounding(result, a, 0.5),
    "fmod": _remainder,
    "absolute": lambda _, a: _sign(a),
    "copysign": lambda _, a, b: _sign(b),
    "arctan2": lambda _, y, x: _sign(y, x.low < 0),
}


def _nears_zero(a: Range, factor: float = RESOLVED) -> bool:
    return (a.largest > factor * a.smallest) & (a.low < a.high)


def _nears_one(a: Range) -> bool:
    return _nears_zero(_shifted(a, 1.0)) | _nears_zero(_shifted(a, -1.0))


def _is_steep(a: Range, limit: float = _EXTREME) -> bool:
    return (a.width > RESOLVED) & (a.smallest < limit)


def _power_is_fast(base: Range, exponent: Range) -> bool:
    y = exponent.start
    # The pulse of a high power counts only where it is not negligible.
    is_peaked = (y > PEAKED_POWER) & (base.largest > 1 - _EXTREME / y)
    is_fast = _nears_zero(base, 1 + RESOLVED / ops.larger(abs(y), 4 / 3)) & ((y < 1) | is_peaked)
    if exponent.start is exponent.end:
        return is_fast
    logarithm = range_of("log", np.log, None, range_of("absolute", abs, None, base))
    return is_fast | _is_steep(range_of("multiply", np.multiply, None, exponent, logarithm))


#: For each function with a scale of its own: whether its operands' ranges are too wide for it.
FAST_FUNCTIONS: dict[str, Callable[..., bool]] = {
    **dict.fromkeys(("sin", "cos"), lambda a: a.width > RESOLVED),
    "tan": lambda a: _nears_zero(range_of("cos", np.cos, None, a)),
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh"), _is_steep),
    **dict.fromkeys(("tanh", "erf", "erfc"), lambda a: _is_steep(a.plus(a), 2 * _SATURATED)),
    **dict.fromkeys(("arctan", "arcsinh"), lambda a: a.width > 2 * (1 + a.smallest)),
    **dict.fromkeys(("sqrt", "half_power", "cbrt", "log", "log2", "log10"), _nears_zero),
    **dict.fromkeys(("arcsin", "arccos", "arctanh", "arccosh"), _nears_one),
    "log1p": lambda a: _nears_zero(_shifted(a, -1.0)),
    "divide": lambda _, b: _nears_zero(b),
    "negative_power": _nears_zero,
    **dict.fromkeys(("power", "parameter_power"), _power_is_fast),
    "arctan2": lambda y, x: _nears_zero(range_of("hypot", np.hypot, None, y, x)),
}
