"""The loop for one path with any steps and any delays: plan a step, try it, accept or reject it.

Piece ``m.count`` holds the step that is being tried. A delay shorter than the step reads from it,
and the step is then repeated until it agrees with itself.
"""

import math
from typing import Any

import numpy as np

from .. import _ops
from .._ops import Data
from .._pieces import blend, position
from .model import Model, Terms, store
from .step import Interval, is_exactly, margin
from .tracking import SMOOTH, Tracker, first_time

RUNNING, DONE, REJECTED, NEGATIVE_DELAY = range(4)

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0
_SETTLED = 0.01  # of the tolerance
_UNSETTLED_ERROR = 32.0  # about halves the step


def loop(m: Any, model: Model) -> None:
    """Step until the end, a failure, a pause, or a full table."""

    def unfinished() -> Data:
        has_room = (m.count < m.capacity) & (m.jumps < m.jump_capacity)
        return (m.status == RUNNING) & (m.attempts < m.pause) & has_room

    _ops.repeat(unfinished, FreeLoop(m, model).attempt)


class FreeLoop:
    def __init__(self, m: Any, model: Model) -> None:
        self._m, self._model, self._terms = m, model, Terms(m, model)
        self._tracker = Tracker(m, model.variable)
        self._delays = _ops.subroutine(self._terms.delays)
        self._look_up = _ops.subroutine(self._state_at)
        self._delayed = _ops.subroutine(self._delayed_states)
        self._slope = _ops.subroutine(self._terms.slope)
        self._start: Data = None
        self._last_stage: tuple = ()
        self.unsolved = False

    def attempt(self) -> None:
        m = self._m
        self._plan()
        self.settle()
        m.attempts, m.aim = m.attempts + 1, math.inf
        if any(self._model.variable):
            _ops.when(m.error < math.inf, self._aim_at_crossing)
        _ops.when(m.aim == math.inf, lambda: _ops.branch(m.error <= 1, self._accept, self._reject))

    # Choosing the step

    def _ends(self) -> tuple[Data, Data, Data]:
        """The step's start and end, and the slack within which times near it are the same."""
        m = self._m
        start, end = m.knots[m.count], m.knots[m.count + 1]
        return start, end, self._slack(end)

    def _slack(self, t: Data) -> Data:
        return 2.0**-49 * _ops.larger(self._m.scale, abs(t))

    def _plan(self) -> None:
        m, start = self._m, self._m.knots[self._m.count]
        free = _ops.where(m.fixed, m.times[m.node + 1], start + _ops.smaller(m.h, m.max_step))
        free = _ops.smaller(_ops.smaller(free, m.aim), m.t1)
        slack = self._slack(free)
        stop = self._tracker.next_stop(slack)
        # Fixed steps keep their nodes where a stop differs from one by rounding alone.
        end = _ops.where(stop < free + _ops.where(m.fixed, -slack, slack), stop, free)
        m.knots[m.count + 1] = _ops.smaller(_ops.larger(end, start + slack), m.t1)
        m.to_jump = m.fixed | (stop <= free + slack) | (m.aim < math.inf)

    def _window(self) -> Data:
        """How closely a crossing is located."""
        start, end, slack = self._ends()
        return _ops.larger(self._m.precision * (end - start), slack)

    def _trial_delays(self, t: Data) -> tuple:
        start, end, _ = self._ends()
        return self._delays(t, blend(self._m.rows, self._m.count, (t - start) / (end - start)))

    def _aim_at_crossing(self) -> None:
        (start, end, slack), m = self._ends(), self._m
        inside = end - self._window()

        def crossed(t: Data) -> Data:
            return self._tracker.has_crossed(t, self._trial_delays(t))

        def aim() -> None:
            m.aim = _ops.larger(first_time(crossed, start, inside), start + 2 * slack)

        _ops.when(end - start > 4 * slack, lambda: _ops.when(crossed(inside), aim))

    # Trying it

    def settle(self) -> None:
        """Take the planned step, as often as it takes to agree with itself."""
        m = self._m
        store(m, m.count, m.rows[m.count, 0], ())
        m.sweeps, m.unsettled = 0, True
        _ops.repeat(lambda: m.unsettled & (m.sweeps < m.max_sweeps), self._sweep)
        m.error = _ops.where(m.unsettled, _ops.larger(m.error, _UNSETTLED_ERROR), m.error)

    def _sweep(self) -> None:
        (start, end, _), m = self._ends(), self._m
        m.overlaps, self._last_stage = False, ()
        y, u = m.rows[m.count, 0], self._terms.draws(m.taken)
        self._start = y
        state, bubbles, error = self._model.method(start, end - start, y, u, callee=self)
        before = blend(m.rows, m.count, 0.5), m.rows[m.count + 1, 0] + 0.0
        store(m, m.count, state, bubbles)
        change = abs(blend(m.rows, m.count, 0.5) - before[0]) + abs(state - before[1])
        change = self._norm(change, y, state)
        m.sweeps, m.unsettled = m.sweeps + 1, m.overlaps & (change > _SETTLED)
        estimate = math.nan if error is None else self._norm(error, y, state)
        m.error = _ops.where(change == change, _ops.where(m.fixed, 0.0, estimate), math.nan)
        m.estimates = error is not None
        m.has_next = reusable = bool(self._last_stage) and _ops.same(self._last_stage[0], state)
        if reusable:  # the last stage is the next step's first
            m.slopes[1] = self._last_stage[1]

    def _norm(self, error: Data, start: Data, end: Data) -> Data:
        """The root mean square of the error, in units of the tolerance. NaN if `end` is not finite."""
        m, layout = self._m, self._model.layout
        size = np.maximum(layout.magnitude(start), layout.magnitude(end))
        ratio = layout.magnitude(error) / (m.atol[0] + m.rtol * size) + 0.0 * size
        return np.sqrt((ratio * ratio).sum() / layout.size)

    def slope(self, c: Data, x: Data, z: tuple | None) -> Data:
        m = self._m

        def evaluate() -> Data:
            return self._slope(self._time(c), x, self.delayed(c, x) if z is None else z)

        def evaluate_first() -> None:
            m.slopes[0], m.has_first = evaluate(), True

        if z is None and is_exactly(c, 0) and _ops.same(x, self._start):
            _ops.when(_ops.negate(m.has_first), evaluate_first)
            return m.slopes[0]
        value = evaluate()
        if z is None and is_exactly(c, 1):
            self._last_stage = x, value
        return value

    def _time(self, c: Data) -> Data:
        (start, end, _), m = self._ends(), self._m
        clear = margin(end - start, _ops.larger(m.scale, abs(end)))
        return Interval(start, end, clear, m.at_jump, m.to_jump).time(c)

    def delayed(self, c: Data, x: Data | None) -> tuple:
        (start, end, _), m = self._ends(), self._m
        guessed = x is None and not is_exactly(c, 0)
        if x is None:
            x = blend(m.rows, m.count, c) if guessed else m.rows[m.count, 0]
        at_end = is_exactly(c, 0) or is_exactly(c, 1)
        t = end if is_exactly(c, 1) else start if at_end else self._time(c)
        return self._delayed(t, x, at_end, guessed)

    def _delayed_states(self, t: Data, x: Data, at_end: Data, guessed: Data) -> tuple:
        m, states = self._m, []
        for i, delay in enumerate(self._delays(t, x)):
            m.overlaps = m.overlaps | (guessed & ((delay == 0) | self._model.variable[i]))
            s = t - delay
            s = _ops.where(
                at_end, self._tracker.one_sided(i, s, 2 * self._slack(abs(t) + delay)), s
            )
            states.append(_ops.branch(delay == 0, lambda: x, lambda s=s: self._look_up(s)))  # type: ignore[misc]
        return tuple(states)

    def _state_at(self, s: Data) -> Data:
        (start, end, slack), m = self._ends(), self._m
        within = s > start + slack
        m.overlaps, m.earliest = m.overlaps | within, _ops.smaller(m.earliest, s)
        s = _ops.smaller(s, _ops.where(within, end, start))
        return _ops.branch(
            s < m.t0,
            lambda: self._terms.history(s),
            lambda: blend(m.rows, *position(m.knots, m.count + 1, s)),
        )

    # Judging it

    def _factor(self) -> Data:
        factor = _SAFETY * np.power(self._m.error, self._m.exponent)
        return _ops.smaller(_ops.larger(_LEAST_FACTOR, factor), _GREATEST_FACTOR)

    def _reject(self) -> None:
        (start, end, slack), m = self._ends(), self._m
        m.h, m.rejected = (end - start) * self._factor(), True
        m.status = _ops.where(m.fixed | (m.h < slack), REJECTED, m.status)

    def _accept(self) -> None:
        (start, end, slack), m = self._ends(), self._m
        ahead = _ops.smaller(end + self._window(), m.t1)
        delays = self._trial_delays(ahead)
        order = self._tracker.arrive(end, slack, ahead, delays)
        m.status = _ops.where(end >= m.t1, DONE, m.status)
        if any(self._model.variable):
            self._watch_signs(delays)
        m.at_jump = m.fixed | (order < SMOOTH)
        m.has_first = m.has_next & _ops.negate(m.at_jump | m.to_jump)
        m.slopes[0] = m.slopes[1]
        factor = _ops.smaller(self._factor(), _ops.where(m.rejected, 1.0, math.inf))
        # A step that a jump cut short says nothing against the longer one that was planned.
        planned = _ops.where(m.to_jump & (factor > 2), m.h, 0.0)
        m.h = _ops.where(m.fixed, m.h, _ops.larger((end - start) * factor, planned))
        m.node = _ops.where(m.fixed & (end >= m.times[m.node + 1] - slack), m.node + 1, m.node)
        m.count, m.taken, m.rejected = m.count + 1, m.taken + 1, False

    def _watch_signs(self, delays: tuple) -> None:
        """A delay that only vanishes may dip below zero by the error of the state, but no more."""
        (start, end, _), m = self._ends(), self._m
        least = math.inf
        for delay in delays:
            least = _ops.smaller(least, delay)
        m.negative_since = _ops.where(least < 0, _ops.smaller(m.negative_since, end), math.inf)
        allowed = m.dip * _ops.larger(m.h, end - start)
        m.status = _ops.where(least < -allowed, NEGATIVE_DELAY, m.status)
