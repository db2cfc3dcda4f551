"""Stands in for `math`, `min`, `max` and NumPy's constructors while a function is recorded.

These insist on plain numbers, or would split the recording in two at each call. The user's
variables that refer to them are swapped for the moment. The substitutes pass plain numbers
through, so other threads see no difference.
"""

import builtins
import cmath
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np

from ..._base.ops import current, recording
from . import functions  # noqa: F401  (teaches the stand-ins NumPy's functions)
from .rules import C_FUNCTIONS, select
from .surroundings import Variable
from .values import Array, Complex, Value, apply, cast, fillable, holds_symbols, lift

_MATH = {c_name: name for name, c_name in C_FUNCTIONS.items()} | {
    name: name
    for name in (
        "sqrt fabs fmod copysign isnan isinf isfinite degrees radians floor ceil trunc"
    ).split()
}


def _raises_in_python(name: str, result: Any, args: list[Value]) -> Any:
    """Where `math` raises, as it does in place of returning a new NaN or infinity."""
    if name in ("floor", "ceil", "trunc"):
        return ~np.isfinite(result)
    new_nan = reduce(np.logical_and, [~np.isnan(arg) for arg in args], np.isnan(result))
    return new_nan | reduce(np.logical_and, map(np.isfinite, args), np.isinf(result))


def _math_function(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        if not any(type(arg) is Value for arg in args):
            return original(*args)
        if name == "log" and len(args) == 2:
            return function(args[0]) / function(args[1])
        if name == "hypot" and len(args) != 2:
            return reduce(function, args, 0.0)
        result = apply(name, *args)
        if not name.startswith("is"):
            current.recorder.faults.append(_raises_in_python(name, result, [*map(lift, args)]))
        return result

    return function


def _cmath_function(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    return lambda z: (
        apply(name, Complex(z.real, z.imag)) if isinstance(z, Value | Complex) else original(z)
    )


def _extreme(original: Callable[..., Any], beats: str) -> Callable[..., Any]:
    def function(*args: Any, **options: Any) -> Any:
        items = args[0] if len(args) == 1 else args
        if options or not recording() or not holds_symbols(items := list(items)):
            return original(items, **options)
        if any(np.ndim(item) for item in items):
            return original(items)
        return reduce(lambda best, item: select(apply(beats, item, best), item, best), items)

    return function


def _constructor(original: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: fillable(original(*args, **options))


def _empty(*args: Any, **options: Any) -> Any:
    """What happened to lie in memory must not count as a difference between two records."""
    return fillable(np.zeros(*args, **options))


def _converter(original: Callable[..., Any]) -> Callable[..., Any]:
    def function(items: Any, dtype: Any = None, *args: Any, **options: Any) -> Any:
        if not recording() or not holds_symbols(items):
            array = original(items, dtype, *args, **options)
            return array if array is items else fillable(array)
        array = original(items, object, *args, **options).view(Array)
        return array if dtype is None else cast(array, dtype)

    return function


class _Module(ModuleType):
    """A module with some of its functions replaced."""

    def __init__(self, module: ModuleType, replacements: dict[str, Any]) -> None:
        super().__init__(module.__name__)
        vars(self).update(replacements, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


_REPLACEMENTS: dict[ModuleType, dict[str, Any]] = {
    math: {name: _math_function(getattr(math, name), ufunc) for name, ufunc in _MATH.items()},
    cmath: {
        name: _cmath_function(getattr(cmath, name), name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh", "tanh")
    }
    | {"phase": lambda z: np.angle(z) if isinstance(z, Value | Complex) else cmath.phase(z)},
    np: {
        **{name: _constructor(getattr(np, name)) for name in ("zeros", "ones", "eye", "identity")},
        "empty": _empty,
        "array": _converter(np.array),
        "asarray": _converter(np.asarray),
    },
}
_BUILTINS = {"min": _extreme(builtins.min, "less"), "max": _extreme(builtins.max, "greater")}
_BY_IDENTITY = {id(module): _Module(module, items) for module, items in _REPLACEMENTS.items()} | {
    id(getattr(module, name)): substitute
    for module, items in _REPLACEMENTS.items()
    for name, substitute in items.items()
}


def substitute(function: Callable[..., Any]) -> Any:
    """What stands in for `function`, if anything does; or else itself."""
    return _BY_IDENTITY.get(id(function), function)


@contextmanager
def substituted(variables: Iterable[Variable]) -> Iterator[None]:
    """Point the variables at the substitutes, and back again."""
    originals = []
    try:
        for variable in variables:
            value = variable.get()
            new = _BY_IDENTITY.get(id(value)) if variable.is_set else _BUILTINS.get(variable.name)
            if new is not None:
                originals.append((variable, value))
                variable.set(new)
        yield
    finally:
        for variable, value in originals:
            variable.set(value)
