"""NumPy's ufuncs on recorded scalars, with NumPy's results for infinities, NaN and signs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .tape import BOOL, INTEGER, REAL, refusal
from .values import (
    COMPLEX_RULES,
    REAL_RULES,
    Complex,
    Value,
    emit,
    is_complex,
    kind_of,
    lift,
    truth,
)

#: NumPy's names for the functions of the C library, and the library's own.
C_FUNCTIONS = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "exp2")},
    **{name: name for name in ("expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot")},
    **{"arc" + name: "a" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "erf": "erf",
    "erfc": "erfc",
    "power": "pow",
}
_EXACT = ("divide", "negative", "absolute", "sqrt", "floor", "ceil", "trunc", "rint", "copysign")
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_LARGEST_UNROLLED_POWER = 16


def _common_kind(a: Any, b: Any) -> str:
    """Integer arithmetic is for counters alone: one side must be a recorded integer."""
    recorded = type(a) is Value or type(b) is Value
    return INTEGER if recorded and kind_of(a) == INTEGER == kind_of(b) else REAL


def _real(op: str, *args: Any) -> Value:
    return emit(op, REAL, *map(lift, args))


def _arithmetic(op: str, a: Any, b: Any) -> Value:
    if kind_of(a) == BOOL == kind_of(b):
        if op == "multiply":
            return _bitwise("bitwise_and", a, b)
        raise refusal("it adds or subtracts truth values, on which NumPy and Python disagree")
    kind = _common_kind(a, b)
    return emit(op, kind, lift(a, kind), lift(b, kind))


def _compare(op: str, a: Any, b: Any) -> Value:
    kind = _common_kind(a, b)
    return emit(op, BOOL, lift(a, kind), lift(b, kind))


def _bitwise(op: str, a: Any, b: Any) -> Value:
    kind = kind_of(a)
    if kind == REAL or kind != kind_of(b):
        raise refusal(f"it applies {op} to numbers")
    return emit(op, kind, lift(a, kind), lift(b, kind))


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`numpy.where` on scalars."""
    if not isinstance(condition, Value | Complex):
        return yes if condition else no
    if is_complex(yes) or is_complex(no):
        return Complex(select(condition, yes.real, no.real), select(condition, yes.imag, no.imag))
    kind = BOOL if kind_of(yes) == BOOL == kind_of(no) else _common_kind(yes, no)
    yes, no = lift(yes, kind), lift(no, kind)
    return yes if yes.position == no.position else emit("where", kind, truth(condition), yes, no)


def _is_small_integer(exponent: Any) -> bool:
    plain = not isinstance(exponent, Value | Complex) and not is_complex(exponent)
    return plain and abs(exponent) <= _LARGEST_UNROLLED_POWER and exponent == int(exponent)


def _integer_power(base: Any, exponent: int) -> Any:
    if exponent < 0:
        return _integer_power(1.0 / base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    half = _integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _power(base: Any, exponent: Any) -> Any:
    base = lift(base)
    if _is_small_integer(exponent):
        return _integer_power(base, int(exponent))
    if type(exponent) is not Value and exponent == 0.5:
        # Unlike sqrt, pow gives inf for -inf and 0.0 for -0.0.
        return select(base == -math.inf, math.inf, _real("sqrt", base) + 0.0)
    return _real("power", base, exponent)


def _divmod(a: Any, b: Any) -> tuple[Value, Value]:
    a, b = lift(a), lift(b)
    rest = _real("fmod", a, b)
    wrong_sign = (rest != 0) & ((b < 0) ^ (rest < 0))
    quotient = (a - rest) / b - select(wrong_sign, 1.0, 0.0)
    quotient = select(quotient == 0, _real("copysign", 0.0, a / b), _real("rint", quotient))
    rest = select(rest == 0, _real("copysign", 0.0, b), select(wrong_sign, rest + b, rest))
    return select(b == 0, a / b, quotient), rest


def _remainder(a: Any, b: Any) -> Value:
    """Periodic forcings take it at every stage, so the usual cases are kept short."""
    if type(b) is Value or not b > 0:
        return _divmod(a, b)[1]
    if b == 1:
        return a - _real("floor", a)
    rest = _real("fmod", a, b)
    return rest + select(rest < 0, b, 0.0)


def _maximum(a: Any, b: Any) -> Any:
    return select((a > b) | (a != a), a, b)


def _minimum(a: Any, b: Any) -> Any:
    return select((a < b) | (a != a), a, b)


def _logaddexp(a: Any, b: Any) -> Any:
    return select(a == b, a + math.log(2), _maximum(a, b) + np.log1p(np.exp(-abs(a - b))))


def _on_reals(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: rule(*map(lift, args))


_COMPOSITES: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: select((a > b) | (b != b), a, b),
    "fmin": lambda a, b: select((a < b) | (b != b), a, b),
    "clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "sign": lambda x: select(x > 0, 1.0, select(x < 0, -1.0, abs(x))),
    "heaviside": lambda x, at_zero: select(x == 0, at_zero, select(x != x, x, lift(x > 0))),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "signbit": lambda x: _real("copysign", 1.0, x) < 0,
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "logaddexp": _logaddexp,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}

REAL_RULES.update(
    {op: partial(_real, op) for op in (*C_FUNCTIONS, *_EXACT, "fmod")}
    | {op: partial(_arithmetic, op) for op in ("add", "subtract", "multiply")}
    | {op: partial(_compare, op) for op in _COMPARISONS}
    | {f"bitwise_{op}": partial(_bitwise, f"bitwise_{op}") for op in ("and", "or", "xor")}
    | {name: _on_reals(rule) for name, rule in _COMPOSITES.items()},
    right_shift=partial(_bitwise, "right_shift"),
    invert=lambda x: _bitwise("bitwise_xor", x, True),
    logical_not=lambda x: ~truth(x),
    logical_and=lambda a, b: truth(a) & truth(b),
    logical_or=lambda a, b: truth(a) | truth(b),
    logical_xor=lambda a, b: truth(a) ^ truth(b),
    power=_power,
    float_power=_power,
    divmod=_divmod,
    floor_divide=lambda a, b: _divmod(a, b)[0],
    remainder=_remainder,
)


def _complex_divide(a: Complex, b: Complex) -> Complex:
    # Scaling first keeps the squares from overflowing.
    size = _maximum(abs(b.real), abs(b.imag))
    unit = Complex(b.real / size, -b.imag / size)
    product, norm = a * unit, b.real * unit.real - b.imag * unit.imag
    return Complex(product.real / norm, product.imag / norm)


def _complex_sqrt(z: Complex) -> Complex:
    large = np.sqrt(0.5 * (abs(z) + abs(z.real)))
    small = select(large == 0, 0.0, 0.5 * abs(z.imag) / large)
    right = z.real >= 0
    return Complex(select(right, large, small), np.copysign(select(right, small, large), z.imag))


def _complex_tanh(z: Complex) -> Complex:
    u, v = np.tanh(z.real), np.tan(z.imag)
    return Complex(u, v) / Complex(1.0, u * v)


def _complex_power(base: Any, exponent: Any) -> Any:
    base = Complex(base.real, base.imag)
    if _is_small_integer(exponent):
        return _integer_power(base, int(exponent))
    at_zero = select(exponent == 0, 1.0, select(exponent.real > 0, 0.0, math.nan))
    return select(base == 0, at_zero, np.exp(exponent * np.log(base)))


def _on_complex(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: rule(*[Complex(arg.real, arg.imag) for arg in args])


_COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: Complex(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: Complex(a.real - b.real, a.imag - b.imag),
    "multiply": lambda a, b: Complex(
        a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real
    ),
    "divide": _complex_divide,
    "negative": lambda z: Complex(-z.real, -z.imag),
    "conjugate": lambda z: Complex(z.real, -z.imag),
    "absolute": lambda z: np.hypot(z.real, z.imag),
    "equal": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "not_equal": lambda a, b: ~(a == b),
    "isfinite": lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
    "exp": lambda z: Complex(np.exp(z.real) * np.cos(z.imag), np.exp(z.real) * np.sin(z.imag)),
    "log": lambda z: Complex(np.log(abs(z)), np.arctan2(z.imag, z.real)),
    "sin": lambda z: Complex(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    "cos": lambda z: Complex(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    "sinh": lambda z: -1j * np.sin(1j * z),
    "cosh": lambda z: np.cos(1j * z),
    "tanh": _complex_tanh,
    "sqrt": _complex_sqrt,
    **{name: _COMPOSITES[name] for name in ("positive", "square", "reciprocal")},
}
COMPLEX_RULES.update({name: _on_complex(rule) for name, rule in _COMPLEX.items()})
COMPLEX_RULES["power"] = _complex_power
