"""Records a model's functions, which makes it an engine that compiles its loops."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._base.ops import Data, NotCompilable
from .._compiler.trace.capture import Capture, capture
from .._compiler.trace.recorder import Program, call
from .._loops.model import Engine, Model
from .._loops.step import Stepper
from ..methods import Method
from .equation import Equation, natural_scale

_MAX_COMPONENTS = 64
_MAX_OPERATIONS_IN_A_STEP = 60_000
# Where a record is compared with its function: fractions of a range of times, and of a state.
_PROBES = ((0.0371, 0.0), (0.2917, 0.13), (0.5393, -0.41), (0.7129, 0.77), (0.9643, -1.63))


def compiled_engine(equation: Equation, method: Method, model: Model) -> Engine:
    """The engine for the Python `model`, or else `NotCompilable`."""
    if equation.layout.size > _MAX_COMPONENTS:
        raise NotCompilable(
            f"the state has {equation.layout.size} components, and above {_MAX_COMPONENTS} NumPy "
            "does better"
        )
    captures = _capture_equation(equation, model)
    stepper = Stepper(method, equation.layout, equation.several)
    is_ours = type(method).__module__.startswith("ddesolve.")
    record = _capture_our_method if is_ours else _capture_method
    program = record(stepper, len(equation.delays), method.draws)
    programs: dict[str, Any] = {field: c.program for field, c in captures.items()}
    fallible = frozenset(field for field, c in captures.items() if c.is_fallible)
    model = model._replace(method=program, fallible=fallible, **programs)
    data = {name: array for c in captures.values() for name, array in c.data.items()}
    degree = 1 + len(program.structure[1][1][1])
    return Engine("compiled", model, data, degree, _cost(program, captures, equation, degree))


def _capture_equation(equation: Equation, model: Model) -> dict[str, Capture]:
    roots, blanks, captures = equation.roots, _blanks(equation), {}
    for field, function in model.functions.items():
        name, probes = equation.name_of(field), partial(_probes, equation, field)
        captures[field] = capture(name, function, [roots[field]], blanks[field], probes)
    return captures


def _blanks(equation: Equation) -> dict[str, tuple]:
    """For each function, arguments of the right shapes."""
    state = np.zeros(equation.layout.packed_shape)
    swept = tuple(values[..., 0][()] for values in equation.swept_arguments(np.arange(1)))
    fun = (0.0, state, (state,) * len(equation.delays), swept)
    return {"fun": fun, "history": (0.0,), "delays": (0.0, state), "driver": (0.0,)}


def _probes(equation: Equation, field: str) -> list[tuple]:
    """Arguments like those that one of the functions will get."""
    t0, t1 = equation.t0, equation.t1
    if field == "history":
        reach = natural_scale(equation, equation.constant_delays(0))
        return [(np.float64(t0 - fraction**3 * reach),) for fraction, _ in _PROBES]
    start = equation.layout.pack(equation.start(np.arange(1)))[..., 0]
    start = np.where(np.isfinite(start), start, 0.0)
    spread = np.where(start == 0, abs(start).max() or 1.0, start)
    spread = spread * np.cos(np.arange(start.size)).reshape(start.shape)
    states, blanks = [(start + share * spread)[()] for _, share in _PROBES], _blanks(equation)

    def arguments(k: int) -> tuple:
        z = tuple(states[(k - i - 1) % len(states)] for i in range(len(equation.delays)))
        return np.float64(t0 + _PROBES[k][0] * (t1 - t0)), states[k], z, blanks["fun"][3]

    return [arguments(k)[: len(blanks[field])] for k in range(len(_PROBES))]


class _RecordedStages:
    """Leaves a method's calls open, for each loop to fill in."""

    unsolved = False

    def __init__(self, state: Data, delays: int) -> None:
        self._state, self._delays = state, delays

    def slope(self, c: Data, x: Data, z: tuple | None) -> Data:
        return call("slope", (c, x, z), self._state)

    def delayed(self, c: Data, x: Data | None) -> tuple:
        return call("delayed", (c, x), (self._state,) * self._delays)


def _capture_method(stepper: Stepper, delays: int, draws: int) -> Program:
    state = np.zeros(stepper.layout.packed_shape)

    def advance(*args: Any) -> tuple:
        return stepper(*args, callee=_RecordedStages(state, delays))

    args = (0.0, 0.0, state, (0.0,) * draws)
    captured = capture("the method", advance, [stepper.method.advance], args, probes=None)
    if captured.data:
        raise NotCompilable("the method cannot be compiled: it looks values up in a table")
    return captured.program


# Ours read no variable that could change between solves.
_capture_our_method = lru_cache(maxsize=64)(_capture_method)


def _cost(method: Program, captures: dict[str, Capture], equation: Equation, degree: int) -> int:
    look_up = 4 * degree * equation.layout.size + 10
    sizes = {name: len(captured.program.code) for name, captured in captures.items()}
    stage = sizes.pop("fun") + len(equation.delays) * (look_up + sum(sizes.values()))
    cost = len(method.code) + stage * method.calls
    if cost > _MAX_OPERATIONS_IN_A_STEP:
        raise NotCompilable(f"a step takes about {cost} operations, which NumPy does better")
    return cost
