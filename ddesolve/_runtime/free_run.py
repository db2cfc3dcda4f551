"""Runs the free loop for one path: sets it up, makes room, and says why it stopped."""

import math
from collections.abc import Iterator

import numpy as np

from .._base import memory
from .._dense.pieces import Pieces
from .._loops import free
from .._loops.model import Terms, python_model
from .._loops.tracking import SMOOTH
from .._prepare.equation import natural_scale
from .._prepare.schedule import Adaptive, Plan
from ..ensemble import Failure
from .diagnosis import NOT_FINITE, Witness
from .run import Run, Setup

_OPERATIONS_IN_A_CHUNK = 2_000_000
_PYTHON_ATTEMPTS_IN_A_CHUNK = 32
# The steps have collapsed if, over this many attempts, they come this thick.
_PACE_WINDOW, _MOST_STEPS_IN_A_DELAY, _MOST_STEPS_AHEAD = 10_000, 1e5, 1e10
_NEGLIGIBLE = 1e-40  # the default atol follows a state down to this size
_UNSETTLED = "a delay is shorter than the step, and the step does not settle; take shorter steps"
_ADVICE = {
    "blow-up": "the solution seems to blow up",
    "stiff": "the problem is stiff; use RandomizedImplicitEuler with N, or set max_steps to go on",
    "rough": "the right-hand side seems rough or singular; declare jumps in time as breakpoints, "
    "stop at jumps in the state with events, or use RandomizedEuler or RandomizedRK2 with N, "
    "or set max_steps to go on",
}


class FreeRun(Run):
    def __init__(self, setup: Setup, plan: Plan, paths: range, keep: bool) -> None:
        super().__init__(setup, plan, paths, 1, keep)
        equation, m = setup.equation, self.m
        self._unit = natural_scale(equation, plan.delays)
        self._last_check = (equation.t0, 0)
        self._max_steps = setup.steps.max_steps if isinstance(setup.steps, Adaptive) else None
        self._nodes_passed = 0
        capacity = min(max(2**17 // equation.layout.size, 16), 1024)
        self._add_rows(capacity)
        vars(m).update(
            free.VARIABLES,
            capacity=capacity,
            knots=np.empty(capacity + 1),
            t1=equation.t1,
            scale=max(abs(equation.t0), 1e-4 * self._unit),
            earliest=equation.t0,
            times=np.zeros(2),
            cursors=np.zeros(len(plan.delays), dtype=int),
            slopes=np.zeros((2, *equation.layout.packed_shape)),
        )
        m.knots[0] = equation.t0
        self._add_control()
        self._add_jumps()
        self._advance = setup.engine.bind(free.loop, m, None)

    def _add_control(self) -> None:
        m, steps, layout = self.m, self.setup.steps, self.setup.equation.layout
        atol = None
        if isinstance(steps, Adaptive):
            atol = steps.atol
            vars(m).update(
                fixed=False, rtol=steps.rtol, h=steps.first_step or 1e-4 * self._unit,
                max_step=steps.max_step, exponent=-1 / ((self.setup.method.error_order or 0) + 1),
                precision=min(steps.rtol, 1e-3), dip=math.sqrt(steps.rtol), max_sweeps=20,
            )  # fmt: skip
        else:  # the tolerances serve the repetition of a step that is longer than a delay
            assert self.plan.grid is not None
            vars(m).update(
                fixed=True, rtol=1e-9, h=self.plan.grid.period / len(self.plan.grid.pattern),
                max_step=math.inf, exponent=-1.0, precision=1e-8, dip=2.0, max_sweeps=100,
            )  # fmt: skip
        m.share_of_peak = 1e-3 * m.rtol if atol is None else 0.0
        atol = _NEGLIGIBLE * m.share_of_peak if atol is None else atol + 1e-300
        m.atol = (np.zeros(layout.size) + atol).reshape(1, *layout.shape)

    def _add_jumps(self) -> None:
        m, plan = self.m, self.plan
        m.stop, m.highest_order = 0, float(plan.highest_order)
        m.stop_times, m.stop_orders = plan.stops
        m.jump_times, m.jump_orders = plan.passed_jumps
        m.jumps = len(m.jump_times)
        self._grow_jumps()
        delays = plan.delays
        if any(self.setup.equation.variable):
            terms = Terms(m, python_model(self.setup.equation, self.setup.method))
            with np.errstate(all="ignore"):
                delays = np.array(terms.delays(np.float64(m.t0), m.rows[0, 0]))
        if (delays < -1e-8 * self._unit).any():
            raise ValueError(
                f"tau must not be negative, but is {delays.min():g} at the start; "
                "it returns the delay, and the delayed state is x(t - tau)"
            )
        passed = m.jump_times.searchsorted(m.t0 - delays, "right")
        m.pointers = np.minimum(passed, m.jumps) - 1

    def _grow_jumps(self) -> None:
        m = self.m
        spare = m.jumps + 64
        m.jump_capacity = m.jumps + spare
        times, orders = np.empty((2, m.jump_capacity + 1))
        times[: m.jumps], times[m.jumps :] = m.jump_times[: m.jumps], math.inf
        orders[: m.jumps], orders[m.jumps :] = m.jump_orders[: m.jumps], SMOOTH
        m.jump_times, m.jump_orders = times, orders

    @property
    def valid_until(self) -> float:
        return self.m.negative_since if self.m.status == free.NEGATIVE_DELAY else math.inf

    @property
    def jumps(self) -> np.ndarray:
        return np.array([self.m.jump_times, self.m.jump_orders]).T[1 : self.m.jumps]

    @property
    def earliest(self) -> float:
        return min(super().earliest, float(self.m.earliest))

    def everything(self) -> Pieces:
        self.m.rows[self.m.count, 1:] = 0
        return self._pieces(0)

    def _pieces(self, first: int) -> Pieces:
        end = self.m.count + 1
        return Pieces(self.m.knots[first:end], self.m.rows[first:end, ..., None])

    def chunks(self, eager: bool) -> Iterator[Pieces]:
        m = self.m
        while m.status == free.RUNNING and not self.failures:
            self._prepare(eager)
            first = m.count
            self._advance()
            yield self._pieces(first)
            self._note_failure()

    def _prepare(self, eager: bool) -> None:
        m, engine = self.m, self.setup.engine
        if m.count == m.capacity:
            self._make_room()
        if m.jumps == m.jump_capacity:
            self._grow_jumps()
        if engine.name == "python":
            attempts = 1 if eager else _PYTHON_ATTEMPTS_IN_A_CHUNK
        else:
            attempts = min(
                _OPERATIONS_IN_A_CHUNK // engine.cost, m.attempts + 64 if eager else 8192
            )
        next_check = self._max_steps or (m.attempts // _PACE_WINDOW + 1) * _PACE_WINDOW
        m.pause = min(m.attempts + attempts, next_check)
        if self.plan.grid is not None:
            self._nodes_passed, m.node = self._nodes_passed + m.node, 0
            m.times = self.plan.grid.nodes(self._nodes_passed, self._nodes_passed + attempts + 1)

    def _make_room(self) -> None:
        m, first = self.m, 0
        if not self.keep and not any(self.setup.equation.variable):
            needed = m.knots[m.count] - self.plan.delays.max()
            first = max(int(m.knots.searchsorted(needed)) - 2, 0)
        m.count -= first
        m.capacity = max(m.capacity, 2 * m.count)
        memory.check(
            (m.capacity + 1) * (m.rows[0].nbytes + 8),
            f"keeping the steps beyond t = {m.knots[-1]:g}",
            "ask for fewer times with t_eval, or solve the span in parts",
        )
        for name in ("knots", "rows"):
            old = getattr(m, name)
            setattr(m, name, np.empty((m.capacity + 1, *old.shape[1:])))
            getattr(m, name)[: m.count + 1] = old[first:]

    def _note_failure(self) -> None:
        m = self.m
        t = float(m.knots[m.count])
        if not m.fixed and not m.estimates:
            raise TypeError(
                f"{type(self.setup.method).__name__} has an error_order, but returns no estimate; "
                "return StepResult(y, error=...), or give N"
            )
        if m.status == free.NEGATIVE_DELAY:
            cause = "a delay turns negative, so the equation would need the future"
            self.failures[0] = Failure(float(self.valid_until), cause)
        elif m.status == free.REJECTED:
            self.failures[0] = Failure(t, self._diagnose(float(m.end) - t))
        elif m.status == free.RUNNING and m.attempts == self._max_steps:
            cause = f"max_steps={m.attempts} is used up, with steps of {m.h:.2g}; raise it"
            self.failures[0] = Failure(t, cause)
        elif m.status == free.RUNNING and (step := self._crawl(t)) is not None:
            self.failures[0] = Failure(t, self._diagnose(step))

    def _crawl(self, t: float) -> float | None:
        """The mean of the recent steps, if they are too short to go on with."""
        m = self.m
        if m.fixed or self._max_steps is not None or m.attempts % _PACE_WINDOW:
            return None
        (before, landings), self._last_check = self._last_check, (t, m.stop)
        step = (t - before) / _PACE_WINDOW
        # Steps that max_step or the user's data keep short are no sign of trouble.
        if 4 * step > m.max_step or m.stop - landings > _PACE_WINDOW // 100:
            return None
        crowded = min(self._unit, m.t1 - t) > _MOST_STEPS_IN_A_DELAY * step
        return step if crowded or m.t1 - t > _MOST_STEPS_AHEAD * step else None

    def _diagnose(self, step: float) -> str:
        m, witness = self.m, Witness(self.setup)
        if m.count == m.capacity:
            self._make_room()
        m.has_first, counted = False, m.evaluations.copy()
        replay = free.Trial(m, witness.model)
        with np.errstate(all="ignore"):
            replay.take(min(m.knots[m.count] + max(step, m.slack), m.t1))
            m.evaluations = counted
            cause = witness.cause(m.rows[m.count, 0], replay.unsolved)
            if cause or m.fixed:
                return cause or (_UNSETTLED if m.unsettled else NOT_FINITE)
            kind = "stiff" if witness.stiffness() * step > 1 else "rough"
        recent = abs(m.rows[max(m.count - 2000, 0) : m.count + 1, 0])
        if recent[-1].max() > 1e6 * recent[: len(recent) // 10 + 1].max() > 0:
            kind = "blow-up"
        return f"the steps have shrunk to {step:.2g} after {m.attempts} attempts: {_ADVICE[kind]}"
