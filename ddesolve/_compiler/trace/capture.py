"""Records a user's function, and makes sure that the record can stand for it."""

import math
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.ops import NotCompilable, current
from .recorder import Program, record
from .substitutes import substituted
from .surroundings import Surroundings
from .tape import INTEGER, REAL, Tape, equal_arrays
from .trees import flatten

_MAX_OPERATIONS = 6000
_MAX_VERIFIED = 256
#: For the code of each function, its last record that passed the checks. The same need not again.
_verified: dict[tuple, tuple] = {}
_LOCK = threading.RLock()  # the substitutes are swapped in and out of shared variables
_NOT_IN_NUMPY = {name: np.vectorize(getattr(math, name), [float]) for name in ("erf", "erfc")}


class Capture(NamedTuple):
    """A program, and the constants and tables that it reads."""

    program: Program
    data: dict[str, np.ndarray]
    #: Whether the program gives NaN in places where the function raises.
    is_fallible: bool

    def evaluate(self, inputs: Sequence[Any]) -> list[Any]:
        """Run a program without loops or calls in NumPy, on an array for each of its inputs."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for op, kind, operands, detail in self.program.code:
                args = [values[i] for i in operands]
                values.append(
                    inputs[detail] if op == "input" else self._run(op, kind, detail, args)
                )
        return [values[i] for i in self.program.outputs]

    def _run(self, op: str, kind: str, detail: Any, args: list[Any]) -> Any:
        match op:
            case "constant":
                return self.data[detail[0]][detail[1]]
            case "literal":
                return float.fromhex(detail) if kind == REAL else np.array(detail, _dtype(kind))
            case "convert":
                return np.asarray(args[0]).astype(_dtype(kind))
            case "take":
                return self.data[detail].ravel()[args[0]]
            case "locate":
                return self.data[detail][1 : args[0]].searchsorted(args[1], "right")
        return (_NOT_IN_NUMPY.get(op) or getattr(np, op))(*args)


def _dtype(kind: str) -> type:
    return float if kind == REAL else int if kind == INTEGER else bool


def capture(
    name: str,
    function: Callable[..., Any],
    roots: Iterable[Any],
    blanks: tuple,
    probes: Callable[[], Sequence[tuple]] | None,
) -> Capture:
    """Record `function`, or raise `NotCompilable` and leave the user's variables as they were.

    Parameters
    ----------
    name : str
        What to call the function in messages and in the names of its data.
    function : callable
        Takes and returns real numbers, arrays and tuples of them.
    roots : iterable
        The user's objects that `function` calls or reads.
    blanks : tuple
        Arguments of the right shapes.
    probes : callable or None
        Gives arguments on which the record must agree with the function. None is for a function
        that can only be recorded, not run; its constants then belong to its code.
    """
    with _LOCK:
        surroundings = Surroundings(roots)
        if (objection := surroundings.objection) is not None:
            raise NotCompilable(f"{name} cannot be compiled: {objection}")
        pristine = surroundings.snapshot()

        def record_once() -> Capture:
            _check_unchanged(surroundings, pristine)
            with substituted(surroundings.variables):
                return _record(name if probes else None, function, blanks, surroundings)

        try:
            return _verify((name, *surroundings.codes), function, record_once, probes)
        except NotCompilable as error:
            surroundings.restore(pristine)
            raise NotCompilable(f"{name} cannot be compiled: {error}") from error


def _verify(
    key: tuple,
    function: Callable[..., Any],
    record_once: Callable[[], Capture],
    probes: Callable[[], Sequence[tuple]] | None,
) -> Capture:
    captured = record_once() if key in _verified else None
    if captured is not None and _fingerprint(captured) == _verified[key]:
        return captured
    # Plain calls come first if they can, so that hidden caches fill with plain arrays.
    arguments = probes() if probes else []
    expected = [_try(function, args) for args in arguments]
    captured = captured or record_once()
    _check_equal(captured, record_once())
    if probes:
        _check_values(captured, arguments, expected)
    _verified[key] = _fingerprint(captured)
    if len(_verified) > _MAX_VERIFIED:
        del _verified[next(iter(_verified))]
    return captured


def _fingerprint(captured: Capture) -> tuple:
    return captured.program, [hash(array.tobytes()) for array in captured.data.values()]


def _try(function: Callable[..., Any], args: tuple) -> list[Any] | None:
    # A probe may lie outside the function's domain, which is not the user's fault.
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return flatten(function(*args))[0]
    except Exception:
        return None


def _record(
    name: str | None, function: Callable[..., Any], args: tuple, surroundings: Surroundings
) -> Capture:
    before = surroundings.snapshot()
    faults: list[Any] = []

    def run(*inputs: Any) -> Any:
        result = function(*inputs)
        _check_unchanged(surroundings, before)  # after each branch, since another may undo it
        faults.extend(current.recorder.faults)
        if faults and surroundings.catches:
            raise NotCompilable("it may catch the errors that `math` raises")
        return result

    tape = Tape(_MAX_OPERATIONS, name)
    try:
        return Capture(record(run, args, tape), tape.data, bool(faults))
    except NotCompilable:
        raise
    except Exception as error:
        cause = f"recording it raised {type(error).__name__}: {error}"
        raise NotCompilable(tape.refusals[0] if tape.refusals else cause) from error


def _check_unchanged(surroundings: Surroundings, snapshot: list[Any]) -> None:
    if surroundings.changed_since(snapshot):
        raise NotCompilable("it is not pure: it changes a variable")


def _check_equal(first: Capture, second: Capture) -> None:
    if first.program != second.program or not all(
        equal_arrays(array, second.data[name]) for name, array in first.data.items()
    ):
        raise NotCompilable("it is not pure: two calls with the same arguments differ")


def _check_values(captured: Capture, probes: Sequence[tuple], expected: list[Any]) -> None:
    usable = [i for i, values in enumerate(expected) if values is not None]
    if not usable:
        raise NotCompilable("it raised on every trial call")
    inputs = np.array([flatten(probes[i])[0] for i in usable], dtype=float).T
    wanted = np.array([expected[i] for i in usable], dtype=float).T
    got = np.empty_like(wanted)
    for row, values in zip(got, captured.evaluate(list(inputs)), strict=True):
        row[:] = values
    with np.errstate(all="ignore"):
        size = np.where(np.isfinite(wanted), abs(wanted), 0.0).max(axis=1, keepdims=True)
        agree = (abs(got - wanted) <= 1e-9 * size) | (got == wanted)
    if not (agree | (np.isnan(got) & np.isnan(wanted))).all():
        raise NotCompilable("its record gives other values than the function itself")
