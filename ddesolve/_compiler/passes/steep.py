"""The terms that can make a narrow smooth pulse out of a state that changes evenly.

Each is reduced to an *exponent*, which makes a pulse as it passes zero, or to a *denominator*,
which makes one as it dips.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from ..._base import ops
from ..._base.ops import Vector
from ..tape import Program
from ..trace.large import Large
from ..trace.stores import spread
from ..trace.values import Value
from .features import PEAKED_POWER

#: The factor that turns the argument of each function into an exponent.
_EXPONENTIALS = {
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh"), 1.0),
    **dict.fromkeys(("tanh", "erf", "erfc"), 2.0),
}


class Term(NamedTuple):
    position: int
    #: The exponent or the denominator, from the operands of the instruction at that position.
    value: Callable[..., float]


@lru_cache(maxsize=256)
def steep_terms(program: Program) -> tuple[list[Term], list[Term]]:
    """The exponents and denominators that depend on inputs, but not on the first, the time."""
    exponents, denominators = list[Term](), list[Term]()
    timed, varying, exponential = set[int](), set[int](), set[int]()
    for position, (op, _, operands, detail, _) in enumerate(program.code):
        if op == "input":
            (varying if detail else timed).add(position)
        for found in (timed, varying, exponential):
            if found.intersection(operands):
                found.add(position)
        arguments = operands[-1:] if op == "divide" else operands
        if timed.intersection(arguments) or not varying.intersection(arguments):
            continue
        if op in _EXPONENTIALS:
            exponential.add(position)
        exponent, denominator = _rules(op, detail)
        exponents += [Term(position, exponent)] if exponent else []
        # A denominator like 1 + exp(a) changes by huge factors, and its exponent is watched anyway.
        if denominator and not exponential.intersection(arguments):
            denominators.append(Term(position, denominator))
    return exponents, denominators


def _rules(op: str, detail: object) -> tuple[Callable[..., float] | None, ...]:
    """How an operation gives an exponent, and how it gives a denominator."""
    if op in _EXPONENTIALS:
        return (lambda a: _EXPONENTIALS[op] * a), None
    if op in ("power", "parameter_power"):
        return _of_power, lambda base, y: ops.where(y < 0, base, 1.0)
    if op == "whole_power" and (n := cast(int, detail)) > PEAKED_POWER:
        return (lambda base: _of_power(base, float(n))), None
    if op == "divide" or (op == "whole_power" and cast(int, detail) < 0):
        return None, lambda *operands: operands[-1]
    return None, (lambda a: 1.0 + a * a) if op == "arctan" else None


def _of_power(base: float, y: float) -> float:
    """Where a high power matters, the logarithm of its base is about the distance from 1."""
    return ops.where(y > PEAKED_POWER, y, 0.0) * (abs(base) - 1.0)


@lru_cache(maxsize=256)
def sizes_of(program: Program) -> tuple[int, ...]:
    """How many numbers the exponents have, and how many the denominators."""
    kinds = steep_terms(program)
    return tuple([sum(math.prod(program.code[i].shape) for i, _ in terms) for terms in kinds])


def values_of(program: Program, terms: list[Term], values: dict[int, Value]) -> list[Vector]:
    """The terms as flat arrays, given the value of each instruction."""
    numbers, arrays = list[float](), list[Vector]()
    for position, rule in terms:
        _, _, operands, _, shape = program.code[position]
        value = rule(*[values[i] for i in operands])
        if shape:
            arrays.append(np.ravel(cast(Vector, Large.of(spread(cast(Value, value), shape)))))
        else:
            numbers.append(value)
    return [ops.stack(numbers), *arrays] if numbers else arrays
