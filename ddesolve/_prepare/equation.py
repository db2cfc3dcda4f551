"""A problem, checked and brought into the one form that the loops know."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base import checks, ops
from .._base.layout import Layout
from .._base.ops import Data
from .._dense.trajectory import Driver, History, Trajectory, history_at
from ..paths import SampledPath, _Process
from ..problem import (
    DDE,
    DDEProblem,
    RoughDDE,
    Sweep,
    checked_breakpoints,
    checked_history,
    checked_state,
    checked_tau,
)
from ..solution import DDESolution


@attrs.frozen(eq=False, slots=False)
class Equation:
    """The parts of a problem. Its methods take and return packed states."""

    fun: Callable[..., Any]
    args: tuple
    history: History | Sweep
    y0: np.ndarray | Sweep | None
    #: Numbers, sweeps and functions.
    delays: tuple
    #: Whether `tau` was a sequence, which gives `z` a first axis.
    several: bool
    t0: float
    t1: float
    breakpoints: tuple[float, ...]
    vectorized: bool
    layout: Layout
    driver: Driver | _Process | None
    #: What the user calls `fun`.
    name: str

    @cached_property
    def sweeps(self) -> list[Sweep]:
        items = (*self.args, self.history, self.y0, *self.delays)
        return [item for item in items if isinstance(item, Sweep)]

    @cached_property
    def variable(self) -> tuple[bool, ...]:
        """Which delays are functions."""
        return tuple(map(callable, self.delays))

    @property
    def roots(self) -> dict[str, Any]:
        """The user's objects behind each of a model's functions."""
        fun = self.fun, self.args
        return {"fun": fun, "history": self.history, "delays": self.delays, "driver": self.driver}

    def name_of(self, function: str) -> str:
        """What the user calls one of a model's functions."""
        return {"fun": self.name, "delays": "tau"}.get(function, function)

    def constant_delays(self, path: int) -> np.ndarray:
        """This path's delays, with zero in place of functions."""
        return np.array([0.0 if callable(d) else pick(d, path) for d in self.delays])

    def swept_values(self, paths: range) -> np.ndarray:
        """The values of all sweeps side by side, of shape (len(paths), k)."""
        parts = [s.values[paths.start : paths.stop].reshape(len(paths), -1) for s in self.sweeps]
        return np.hstack(parts) if parts else np.empty((len(paths), 0))

    def swept_arguments(self, paths: np.ndarray) -> list[np.ndarray]:
        """The packed values of each sweep in `args`, with paths along the last axis."""
        swept = [arg for arg in self.args if isinstance(arg, Sweep)]
        return [
            _layout_of(arg).pack(arg.values[paths].transpose(*range(1, arg.values.ndim), 0))
            for arg in swept
        ]

    def states(self, value: np.ndarray | Sweep, paths: np.ndarray) -> np.ndarray:
        """A constant state for each path, unpacked, with paths along the last axis."""
        if isinstance(value, Sweep):
            states = value.values[paths].T
        else:
            states = value[..., None].repeat(len(paths), axis=-1)
        return states.reshape(*self.layout.shape, len(paths)).astype(self.layout.dtype)

    def start(self, paths: np.ndarray) -> np.ndarray:
        """The unpacked state at the start, for each path."""
        value = self.history if self.y0 is None else self.y0
        if callable(value):
            value = np.asarray(history_at(value, np.float64(self.t0), self.layout))
        return self.states(value, paths)

    def user_arguments(self, x: Data, z: tuple, swept: tuple) -> tuple:
        """The arguments that follow `t` in a call of `fun`."""
        unpack = self.layout.unpack
        delayed = ops.stack([*map(unpack, z)]) if self.several else unpack(z[0])
        values = iter(swept)
        args = [
            _layout_of(a).unpack(next(values)) if isinstance(a, Sweep) else ops.recordable(a)
            for a in self.args
        ]
        return unpack(x), delayed, *args

    def slope(self, t: Data, x: Data, z: tuple, swept: tuple) -> Data:
        layout, lanes = self.layout, ()
        if self.vectorized:
            lanes = np.shape(x)[len(layout.packed_shape) :]
            if not lanes:
                z, swept = (tuple(map(_one_lane, items)) for items in (z, swept))
                return self.slope(_one_lane(t), _one_lane(x), z, swept)[..., 0][()]
            t = np.broadcast_to(t, lanes)
        arguments = self.user_arguments(x, z, swept)
        try:
            return layout.pack(layout.state(self.fun(t, *arguments), self.name, lanes))
        except Exception as error:
            if not ops.recording():
                error.add_note(self._describe_call(t, *arguments))
            raise

    def _describe_call(self, t: Any, x: Any, z: Any, *args: Any) -> str:
        rows = ", with a row for each delay" if self.several else ""
        return (
            f"{self.name} was called with t = {checks.show(t)}, x = {checks.show(x)} of shape "
            f"{np.shape(x)}, and the delayed state z = {checks.show(z)} of shape "
            f"{np.shape(z)}{rows}" + (f"; its args were {checks.show(args)}" if args else "")
        )

    def past(self, t: Data) -> Data:
        """The history, if it is a function."""
        assert callable(self.history)
        if isinstance(t, np.ndarray):
            return np.stack([self.past(time) for time in t], axis=-1)
        return self.layout.pack(history_at(self.history, t, self.layout))

    def variable_delays(self, t: Data, x: Data) -> tuple:
        """The values of the delays that are functions."""
        return tuple(_one_delay(d(t, self.layout.unpack(x))) for d in self.delays if callable(d))

    def drive(self, t: Data) -> Data:
        """The driver's increment since the start, if the driver is not random."""
        assert isinstance(self.driver, Driver)
        return self.layout.pack(self.driver(t))


def pick(value: Any, path: int) -> Any:
    """This path's value of something that may be a sweep."""
    return value.values[path] if isinstance(value, Sweep) else value


def _layout_of(sweep: Sweep) -> Layout:
    return Layout(sweep.values.shape[1:], sweep.values.dtype == complex)


def _one_lane(item: Data) -> Data:
    return ops.stack(item)[..., None]


def _one_delay(value: Any) -> Data:
    if isinstance(value, float):
        return value
    array = ops.stack(value) if ops.recording() else checks.numbers("the value of tau", value)
    if array.size != 1:
        raise ValueError(
            f"tau(t, x) must return one number, got shape {array.shape}; for several delays, "
            "give a list with a function or a number for each"
        )
    return array.reshape(())[()]


def read_problem(problem: Any) -> Equation:
    """Check a problem, whose attributes may have been set by any subclass."""
    if not isinstance(problem, DDEProblem):
        raise TypeError(
            f"problem must be a DDEProblem, got {checks.show(problem)}; "
            "build one with DDE(fun, history, tau, t_span)"
        )
    (t0, t1), tau, y0, breakpoints = _attributes(problem)
    name, fun, args = _function(problem)
    history = _history(problem, t0)
    layout = _layout(history, y0, t0)
    equation = Equation(
        fun, args, history, y0, tau if isinstance(tau, tuple) else (tau,), isinstance(tau, tuple),
        t0, t1, breakpoints, bool(problem.vectorized), layout,
        _driver(problem, t0, t1, layout), name,
    )  # fmt: skip
    lengths = sorted({len(sweep) for sweep in equation.sweeps})
    if len(lengths) > 1:
        raise ValueError(
            f"the sweeps of a problem advance together, but their lengths are {lengths}; "
            "for a grid of values, flatten the results of numpy.meshgrid"
        )
    return equation


def _attributes(problem: DDEProblem) -> tuple:
    if type(problem) in (DDE, RoughDDE):  # checked when it was built, and frozen since
        return problem.t_span, problem.tau, problem.y0, problem.breakpoints
    for attribute in ("tau", "t_span"):
        if not hasattr(problem, attribute):
            raise TypeError(f"{type(problem).__name__} has no attribute {attribute}; give it one")
    y0 = None if problem.y0 is None else checked_state("y0", problem.y0)
    breakpoints = checked_breakpoints(problem.breakpoints)
    return checks.span(problem.t_span), checked_tau(problem.tau), y0, breakpoints


def _is_ours(problem: DDEProblem, method: str) -> bool:
    ours = isinstance(problem, DDE | RoughDDE)
    return ours and getattr(type(problem), method) is getattr(DDE, method)


def _function(problem: Any) -> tuple[str, Callable[..., Any], tuple]:
    if _is_ours(problem, "rhs"):
        return "drift" if isinstance(problem, RoughDDE) else "fun", problem._function, problem.args
    checks.signature("rhs", problem.rhs, "t, x, z")
    return "rhs", problem.rhs, ()


def _history(problem: Any, t0: float) -> History | Sweep:
    history = problem._history if _is_ours(problem, "history") else checked_history(problem.history)
    if not isinstance(history, DDESolution):
        return history
    earlier = history._dense("to serve as a history")
    slack = checks.rounding(earlier.start, earlier.end)
    if not earlier.start - slack <= t0 <= earlier.end + slack:
        raise ValueError(
            f"the history is a solution from t = {earlier.start:g} to {earlier.end}, but t_span "
            f"starts at {t0}; start within it"
        )
    return earlier.as_history(t0)


def _first_value(history: Callable[[Any], Any], t0: float) -> np.ndarray:
    state = checks.numbers("the value of history", history(np.float64(t0)), allow_complex=True)
    checked_state("the value of history", np.zeros_like(state))  # NaN is reported with its time
    return state


def _layout(history: History | Sweep, y0: np.ndarray | Sweep | None, t0: float) -> Layout:
    if isinstance(history, Trajectory):
        layout = history.layout
    else:
        state = _first_value(history, t0) if callable(history) else pick(history, 0)
        layout = Layout(state.shape, state.dtype == complex)
    if y0 is None:
        return layout
    if pick(y0, 0).size != layout.size:
        raise ValueError(
            f"y0 has size {pick(y0, 0).size}, but the history has size {layout.size}; "
            "make them match"
        )
    return Layout(layout.shape, layout.is_complex or np.iscomplexobj(pick(y0, 0)))


def _driver(problem: DDEProblem, t0: float, t1: float, layout: Layout) -> Driver | _Process | None:
    if not isinstance(problem, RoughDDE):
        return None
    driver = problem.driver
    if isinstance(driver, _Process):
        if np.ndim(driver.sigma) and np.size(driver.sigma) != layout.size:
            raise ValueError(
                f"sigma has {np.size(driver.sigma)} entries, but the state has {layout.size}; "
                "give one number, or one for each component"
            )
        if np.iscomplexobj(driver.sigma) and not layout.is_complex:
            raise TypeError(f"sigma is complex, {driver.sigma}; make the history complex too")
        return driver
    if isinstance(driver, SampledPath):
        driver(t1)  # data that end too soon are refused before any step
    return Driver(driver, t0, layout)


def natural_scale(equation: Equation, delays: np.ndarray) -> float:
    """A length of time that is typical of the problem, whatever its units."""
    return min(equation.t1 - equation.t0, float(delays.max()) or math.inf)
