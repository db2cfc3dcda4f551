"""Control flow and look-ups that either run at once or are recorded for the compiler.

The loops are written once, on these operations. Given numbers, they run as plain Python; given
arrays, they run across paths; and while the compiler records, they become machine code.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

#: A number, an array whose last axis may run over paths, or a recorded stand-in for either.
Data: TypeAlias = Any


class Symbol:
    """Base of the compiler's stand-ins for numbers."""

    __slots__ = ()


class NotCompilable(Exception):
    """The work cannot be compiled faithfully; the message gives the cause."""


class _Thread(threading.local):
    recorder: Any = None


current = _Thread()


def recording() -> bool:
    """Whether the compiler is recording this thread."""
    return current.recorder is not None


def where(condition: Data, yes: Data, no: Data) -> Data:
    """`numpy.where`, but quick on single numbers."""
    if condition is True or condition is np.True_:
        return yes
    if condition is False or condition is np.False_:
        return no
    return np.where(condition, yes, no)


def smaller(a: Data, b: Data) -> Data:
    """The smaller of two; `a` if either is NaN."""
    return where(b < a, b, a)


def larger(a: Data, b: Data) -> Data:
    """The larger of two; `a` if either is NaN."""
    return where(b > a, b, a)


def negate(condition: Data) -> Data:
    """Logical not, which ``~`` is not for a Python bool."""
    return condition ^ True


def stack(items: Sequence[Data]) -> Data:
    """Join items of one shape along a new first axis."""
    return current.recorder.array(items) if recording() else np.array(items)


def to_complex(real: Data, imag: Data) -> Data:
    """Join real and imaginary parts."""
    return current.recorder.to_complex(real, imag) if recording() else real + 1j * imag


def to_index(position: Data, last: Data) -> Data:
    """Round down into ``0 ... last``; NaN gives 0, so that no look-up leaves its table."""
    position = smaller(where(position > 0, position, 0.0), last)
    if isinstance(position, Symbol):
        return current.recorder.to_integer(position)
    return position.astype(np.intp) if isinstance(position, np.ndarray) else int(position)


def recordable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, or its substitute while recording if it is one like `math.log`."""
    return current.recorder.substitute(function) if recording() else function


def table(array: np.ndarray) -> Data:
    """Make an array readable at computed indices."""
    return current.recorder.table(array) if recording() else array


def locate(knots: Data, count: Data, t: Data) -> Data:
    """Which of the first `count` intervals between `knots` holds `t`, or else is nearest."""
    if isinstance(knots, np.ndarray):
        return knots[1:count].searchsorted(t, "right")
    return knots.locate(count, t)


def same(a: Data, b: Data) -> bool:
    """Whether two states are certain to be equal."""
    return current.recorder.same(a, b) if recording() else bool((a == b).all())


def require(condition: Data, error: Callable[[], Exception]) -> None:
    """Raise unless `condition` holds. Compiled code gives NaN, and a replay in Python raises."""
    if isinstance(condition, Symbol):
        current.recorder.require(condition)
    elif any_path(negate(condition)):
        raise error()


def any_path(condition: Data) -> Data:
    """Whether `condition` holds for any of the paths that run side by side."""
    if isinstance(condition, Symbol):
        return current.recorder.any_lane(condition)
    return condition.any() if isinstance(condition, np.ndarray) else condition


def branch(condition: Data, then: Callable[[], Data], otherwise: Callable[[], Data]) -> Data:
    """``then() if condition else otherwise()``, for a condition that all paths share."""
    if isinstance(condition, Symbol):
        return current.recorder.branch(condition, then, otherwise)
    return then() if condition else otherwise()


def when(condition: Data, action: Callable[[], None]) -> None:
    """``if condition: action()``, for a condition that all paths share."""
    branch(condition, action, lambda: None)


def repeat(condition: Callable[[], Data], body: Callable[[], None]) -> None:
    """``while condition(): body()``, for a condition that all paths share."""
    if recording():
        current.recorder.repeat(condition, body)
        return
    while condition():
        body()


def iterate(
    condition: Callable[..., Data], update: Callable[..., tuple], state: tuple[Data, ...]
) -> tuple[Data, ...]:
    """``while condition(*state): state = update(*state)``, where each path stops by itself."""
    if recording():
        return current.recorder.iterate(condition, update, state)
    while any_path(active := condition(*state)):
        state = tuple(
            where(active, new, old) for new, old in zip(update(*state), state, strict=True)
        )
    return state


def each_path(count: Data, body: Callable[[], None]) -> None:
    """Run `body` for `count` paths side by side. NumPy needs no loop for that."""
    if recording():
        current.recorder.each_lane(count, body)
    else:
        body()


def subroutine(function: Callable[..., Data]) -> Callable[..., Data]:
    """Have `function` compiled once, not at every place that calls it."""
    return current.recorder.subroutine(function) if recording() else function
