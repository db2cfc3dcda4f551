"""The loop for one path with any steps and any delays: plan a step, try it, accept or reject it.

Piece ``m.count`` holds the step that is being tried, from ``m.start`` to ``m.end``. A delay shorter
than the step reads from it, and the step is then repeated until it agrees with itself.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from .._base import ops
from .._base.ops import Data
from .._dense.pieces import blend, fraction
from .model import Model, Terms, store
from .step import Interval, is_exactly, margin
from .tracking import SMOOTH, Tracker, first_time

RUNNING, DONE, REJECTED, NEGATIVE_DELAY = range(4)

#: The loop's own variables, as they start.
VARIABLES = {
    "status": RUNNING,
    "count": 0,  # pieces in memory
    "taken": 0,  # accepted steps, by which the draws are numbered
    "attempts": 0,
    "pause": 0,  # the attempt at which to return to Python
    "node": 0,  # the last node of the fixed grid that was passed
    "splits": 0,  # the steps since that node
    "start": 0.0,
    "end": 0.0,
    "slack": 0.0,  # times near this step that differ by less are the same
    "margin": 0.0,  # by which stages keep off a jump
    "at_jump": True,  # whether the step starts on one
    "to_jump": False,  # whether it ends on one
    "order": 0.0,  # of the jump at its end
    "aim": math.inf,  # a crossing that the next attempt ends on
    "negative_since": math.inf,
    "error": 0.0,  # in units of the tolerance
    "peak": 0.0,  # the largest component so far
    "reach": 0.0,  # the same, with the step that is being tried
    "estimates": True,  # whether the method gave an error
    "rejected": False,  # whether the last attempt was
    "overlaps": False,  # whether the step has read from itself
    "unsettled": False,  # whether it must be taken again for that
    "sweeps": 0,
    "has_first": False,  # whether slopes[0] is the slope at the start
    "has_next": False,  # whether slopes[1] is the slope at the end
}

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0
_SETTLED = 0.01  # of the tolerance
_UNSETTLED_ERROR = 32.0  # about halves the step
_MOST_SPLITS = 32  # of a fixed step; a delayed time that slides along a jump never stops crossing
_SLACK = 2.0**-49  # relative to the size of the times


def loop(m: Any, model: Model) -> None:
    """Step until the end, a failure, a pause, or a full table."""

    def unfinished() -> Data:
        has_room = (m.count < m.capacity) & (m.jumps < m.jump_capacity)
        return (m.status == RUNNING) & (m.attempts < m.pause) & has_room

    ops.repeat(unfinished, _Controller(m, model).attempt)


class Trial:
    """Tries steps, and serves the method's stages."""

    def __init__(self, m: Any, model: Model) -> None:
        self._m, self._model, self._terms = m, model, Terms(m, model)
        self.tracker = Tracker(m, model.variable)
        self._delays = ops.subroutine(self._terms.delays)
        self._look_up = ops.subroutine(self._state_at)
        self._delayed = ops.subroutine(self._delayed_states)
        self._slope = ops.subroutine(self._terms.slope)
        self._y: Data = None
        self._last_stage: Any = ()
        self.unsolved = False

    def take(self, end: Data) -> None:
        """Step to `end`, as often as it takes for the step to agree with itself."""
        m = self._m
        m.start, m.end, m.knots[m.count + 1] = m.knots[m.count], end, end
        scale = ops.larger(m.scale, abs(end))
        m.slack, m.margin = _SLACK * scale, margin(end - m.start, scale)
        store(m, m.count, m.rows[m.count, 0], ())
        m.sweeps, m.unsettled = 0, True
        ops.repeat(lambda: m.unsettled & (m.sweeps < m.max_sweeps), self._sweep)
        m.error = ops.where(m.unsettled, ops.larger(m.error, _UNSETTLED_ERROR), m.error)

    def delays(self, t: Data) -> tuple:
        """The delays at a time within the step that was tried."""
        m = self._m
        if self._model.delays is None:
            return self._terms.delays(t, None)
        return self._delays(t, blend(m.rows, m.count, fraction(m.knots, m.count, t)))

    def _sweep(self) -> None:
        m = self._m
        m.overlaps, self._last_stage, self._y = False, (), m.rows[m.count, 0]
        u = self._terms.draws(m.taken)
        state, bubbles, error = self._terms.advance(m.start, m.end - m.start, self._y, u, self)
        m.unsettled = ops.branch(m.overlaps, lambda: self._moves(state, bubbles), lambda: False)
        store(m, m.count, state, bubbles)
        # Times zero, anything that is not finite makes the error NaN.
        check = 0.0 * (bubbles[0] if bubbles else state)
        m.error = self._norm(
            check if error is None else ops.where(m.fixed, check, error + check), state
        )
        m.sweeps, m.estimates = m.sweeps + 1, error is not None
        m.has_next = reusable = bool(self._last_stage) and ops.same(self._last_stage[0], state)
        if reusable:  # the last stage is the next step's first
            m.slopes[1] = self._last_stage[1]

    def _moves(self, state: Data, bubbles: tuple) -> Data:
        """Whether the step differs from the one before it, which it has read from."""
        m = self._m
        change = abs(state - m.rows[m.count + 1, 0])
        for power, bubble in zip(range(1, m.rows.shape[1]), bubbles, strict=False):
            change = change + abs(bubble - m.rows[m.count, power]) / 2 ** (power + 1)
        return self._norm(change, state) > _SETTLED

    def _norm(self, error: Data, state: Data) -> Data:
        """The root mean square, in units of the tolerance. NaN if `state` is not finite."""
        m, layout = self._m, self._model.layout
        size = np.maximum(layout.magnitude(self._y), layout.magnitude(state))
        m.reach = ops.larger(m.peak, size.max())
        atol = m.atol[0] + m.share_of_peak * ops.smaller(m.reach, 1.0)
        ratio = layout.magnitude(error) / (atol + m.rtol * size) + 0.0 * size
        return np.sqrt((ratio * ratio).sum() / layout.size)

    def slope(self, c: Data, x: Data, z: tuple | None) -> Data:
        m = self._m

        def evaluate() -> Data:
            t = self._time(c)
            return self._slope(t, x, self._delayed_at(c, t, x) if z is None else z)

        def evaluate_first() -> None:
            m.slopes[0], m.has_first = evaluate(), True

        if z is None and is_exactly(c, 0) and ops.same(x, self._y):
            ops.when(ops.negate(m.has_first), evaluate_first)
            return m.slopes[0]
        value = evaluate()
        if z is None and is_exactly(c, 1):
            self._last_stage = x, value
        return value

    def _time(self, c: Data) -> Data:
        m = self._m
        return Interval(m.start, m.end, m.margin, m.at_jump, m.to_jump).time(c)

    def delayed(self, c: Data, x: Data | None) -> tuple:
        m = self._m
        if x is None and not is_exactly(c, 0):  # the state there is taken from the step itself
            for i, variable in enumerate(self._model.variable):
                m.overlaps = m.overlaps | variable | (m.delays[i] == 0)
            x = blend(m.rows, m.count, c)
        return self._delayed_at(c, self._time(c), self._y if x is None else x)

    def _delayed_at(self, c: Data, t: Data, x: Data) -> tuple:
        if is_exactly(c, 0) or is_exactly(c, 1):
            return self._delayed(self._m.end if c else self._m.start, x, True)
        return self._delayed(t, x, False)

    def _delayed_states(self, t: Data, x: Data, at_edge: Data) -> tuple:
        def state(i: int, delay: Data) -> Data:
            def one_sided() -> Data:
                return self.tracker.one_sided(i, t - delay, 2 * _SLACK * (abs(t) + delay))

            return self._look_up(i, ops.branch(at_edge, one_sided, lambda: t - delay))

        delays = enumerate(self._delays(t, x))
        return tuple([ops.branch(d == 0, lambda: x, partial(state, i, d)) for i, d in delays])

    def _state_at(self, i: Data, s: Data) -> Data:
        m = self._m
        within = s > m.start + m.slack
        m.overlaps, s = m.overlaps | within, ops.smaller(s, ops.where(within, m.end, m.start))

        def history() -> Data:
            m.earliest = ops.smaller(m.earliest, s)
            return self._terms.history(s)

        return ops.branch(s < m.t0, history, lambda: self._stored(i, s))

    def _stored(self, i: Data, s: Data) -> Data:
        """Delay `i` mostly reads the piece that it read last, or the next."""
        m = self._m
        last = ops.smaller(m.cursors[i], m.count)
        near = ops.where((s >= m.knots[last + 1]) & (last < m.count), last + 1, last)
        holds = (s >= m.knots[near]) & (s < m.knots[near + 1])
        m.cursors[i] = index = ops.branch(
            holds, lambda: near, lambda: ops.locate(m.knots, m.count + 1, s)
        )
        return blend(m.rows, index, fraction(m.knots, index, s))


class _Controller:
    """Chooses the steps, and accepts or rejects them."""

    def __init__(self, m: Any, model: Model) -> None:
        self._m, self._trial, self._is_variable = m, Trial(m, model), any(model.variable)
        self._tracker = self._trial.tracker

    def attempt(self) -> None:
        m = self._m
        self._trial.take(self._planned_end())
        m.attempts, m.aim = m.attempts + 1, math.inf
        if self._is_variable:
            can_split = (m.end - m.start > 4 * m.slack) & (m.splits < _MOST_SPLITS)
            ops.when((m.error < math.inf) & can_split, self._aim_at_crossing)
        # The step that first leaves zero has no size to go by, so the shortest one is taken.
        is_first = (m.peak == 0) & (m.end - m.start < 1e3 * m.slack) & (m.error < math.inf)
        is_good = (m.error <= 1) | (is_first & ops.negate(m.unsettled))
        ops.when(m.aim == math.inf, lambda: ops.branch(is_good, self._accept, self._reject))

    def _planned_end(self) -> Data:
        m, start = self._m, self._m.knots[self._m.count]
        free = ops.where(m.fixed, m.times[m.node + 1], start + ops.smaller(m.h, m.max_step))
        free = ops.smaller(ops.smaller(free, m.aim), m.t1)
        slack = _SLACK * ops.larger(m.scale, abs(free))
        stop = self._tracker.next_stop(slack)
        m.to_jump = m.fixed | (stop <= free + slack) | (m.aim < math.inf)
        # Fixed steps keep their nodes where a stop differs from one by rounding alone.
        end = ops.where(stop < free + ops.where(m.fixed, -slack, slack), stop, free)
        return ops.smaller(ops.larger(end, start + slack), m.t1)

    def _window(self) -> Data:
        """How closely a crossing is located."""
        m = self._m
        return ops.larger(m.precision * (m.end - m.start), m.slack)

    def _aim_at_crossing(self) -> None:
        m, inside = self._m, self._m.end - self._window()

        def crossed(t: Data) -> Data:
            return self._tracker.has_crossed(t, self._trial.delays(t))

        def aim() -> None:
            m.aim = ops.larger(first_time(crossed, m.start, inside), m.start + 2 * m.slack)

        ops.when(crossed(inside), aim)

    def _factor(self) -> Data:
        factor = _SAFETY * np.power(self._m.error, self._m.exponent)
        return ops.smaller(ops.larger(_LEAST_FACTOR, factor), _GREATEST_FACTOR)

    def _reject(self) -> None:
        m = self._m
        m.h, m.rejected = (m.end - m.start) * self._factor(), True
        m.status = ops.where(m.fixed | (m.h < m.slack), REJECTED, m.status)

    def _accept(self) -> None:
        m = self._m
        ahead = ops.smaller(m.end + self._window(), m.t1)
        delays = self._trial.delays(ahead)
        order = self._tracker.arrive(m.end, m.slack, ahead, delays)
        m.status = ops.where(m.end >= m.t1, DONE, m.status)
        if self._is_variable:
            self._watch_signs(delays)
        m.at_jump = m.fixed | (order < SMOOTH)
        m.has_first = m.has_next & ops.negate(m.at_jump | m.to_jump)
        m.slopes[0] = m.slopes[1]
        ops.branch(m.fixed, self._pass_node, self._adapt)
        m.count, m.taken, m.rejected, m.peak = m.count + 1, m.taken + 1, False, m.reach

    def _pass_node(self) -> None:
        m = self._m
        passed = m.end >= m.times[m.node + 1] - m.slack
        m.node = ops.where(passed, m.node + 1, m.node)
        m.splits = ops.where(passed, 0, m.splits + 1)

    def _adapt(self) -> None:
        m = self._m
        factor = ops.smaller(self._factor(), ops.where(m.rejected, 1.0, math.inf))
        # A step that a jump cut short says nothing against the longer one that was planned.
        planned = ops.where(m.to_jump & (factor > 2), m.h, 0.0)
        m.h = ops.larger((m.end - m.start) * factor, planned)

    def _watch_signs(self, delays: tuple) -> None:
        """A delay that only vanishes may dip below zero by the error of the state, but no more."""
        m, least = self._m, math.inf
        for delay in delays:
            least = ops.smaller(least, delay)
        m.negative_since = ops.where(least < 0, ops.smaller(m.negative_since, m.end), math.inf)
        allowed = m.dip * ops.larger(m.h, m.end - m.start)
        m.status = ops.where(least < -allowed, NEGATIVE_DELAY, m.status)
