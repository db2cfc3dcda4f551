"""The loop for any steps and any delays: plan a step, try it, and accept or reject it.

It solves one path after another, and returns to Python only to pause, to get more room, or
because a path has failed.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base import ops
from .._base.state import State
from .controller import Controller
from .model import Terms
from .past import Past
from .sampling import Sampler
from .tracker import SMOOTH, Tracker
from .trial import Trial

#: The status of the present path. Those after `DONE` are failures.
NEW, RUNNING, DONE, REJECTED, NEGATIVE_DELAY, NEGATIVE_AT_START = range(6)

_BISECTIONS = 50


class FreeLoop(State):
    terms: Terms
    past: Past
    tracker: Tracker
    trial: Trial
    controller: Controller
    sampler: Sampler
    t1: float
    paths: int
    #: For each path, a length of time that is typical of it.
    time_scales: np.ndarray
    #: Whether the steps of finished paths stay in the past, which has room for `capacity` pieces.
    keeps_steps: bool
    capacity: int
    #: For each finished path: where its pieces and its discontinuities end, and `past.earliest`.
    extents: np.ndarray
    #: The share of a step to which a crossing is located.
    precision: float
    #: The share of a step by which a vanishing delay may dip below zero.
    allowed_dip: float
    status: int = NEW
    #: The attempts of this path. The loop returns when they reach `checkpoint`.
    attempts: int = 0
    checkpoint: int = 0
    first_checkpoint: int = 0
    #: The attempts that are left until the loop returns, whichever path takes them.
    budget: int = 0
    #: The time at which a variable delay crosses a discontinuity, for the next attempt to end on.
    crossing: float = math.inf
    negative_since: float = math.inf

    def run(self) -> None:
        ops.repeat(self._can_go_on, self._work)
        ops.when(self.status != NEW, self.sampler.catch_up)

    def finish_path(self) -> None:
        """Note where the present path's data end, and move on to the next path."""
        past, tracker, path = self.past, self.tracker, self.terms.path
        past.store(past.count, past.rows[past.count, 0], ())
        self.extents[path] = ops.stack([1.0 * past.count, 1.0 * tracker.count, past.earliest])
        past.first = past.count = ops.where(self.keeps_steps, past.count + 1, 0)
        tracker.first = tracker.count = ops.where(self.keeps_steps, tracker.count + 1, 0)
        self.terms.path, self.status = path + 1, NEW

    def has_room(self) -> bool:
        tracker = self.tracker
        needed = tracker.count + ops.where(self.status == NEW, tracker.known_behind, 1)
        return (self.past.count < self.capacity) & (needed < tracker.capacity)

    def _can_go_on(self) -> bool:
        is_running = (self.status == RUNNING) & (self.attempts < self.checkpoint)
        is_next = (self.status == NEW) | (
            (self.status == DONE) & (self.terms.path + 1 < self.paths)
        )
        return (is_running | is_next) & (self.budget > 0) & self.has_room()

    def _work(self) -> None:
        def finish() -> None:
            self.sampler.catch_up()
            self.finish_path()

        def change_path() -> None:
            ops.branch(self.status == NEW, self._begin_path, finish)

        ops.branch(self.status == RUNNING, self._attempt, change_path)

    def _begin_path(self) -> None:
        terms, past, time_scale = self.terms, self.past, self.time_scales[self.terms.path]
        y = terms.first_states[terms.path]
        past.knots[past.count], past.rows[past.count, 0], past.earliest = terms.t0, y, terms.t0
        delays = terms.delays(terms.t0, y)
        self.tracker.begin(delays)
        self.trial.begin(ops.larger(abs(terms.t0), 1e-4 * time_scale))
        self.trial.tolerance.begin()
        self.controller.begin(time_scale)
        self.sampler.done, self.attempts, self.checkpoint = 0, 0, self.first_checkpoint
        self.crossing = self.negative_since = math.inf
        self.status = ops.where(_least(delays) < -1e-8 * time_scale, NEGATIVE_AT_START, RUNNING)

    def _attempt(self) -> None:
        trial = self.trial
        trial.take(self._planned_end())
        self.attempts, self.budget, self.crossing = self.attempts + 1, self.budget - 1, math.inf
        h, is_finite = trial.end - trial.start, trial.error < math.inf
        if any(self.terms.model.is_variable):
            can_split = (h > 4 * trial.slack) & self.controller.can_split()
            ops.when(is_finite & can_split, self._find_crossing)
        # A solution that leaves zero has no size to measure its error by, so a tiny step passes.
        leaves_zero = (trial.tolerance.peak == 0) & (h < 1e3 * trial.slack) & is_finite
        is_good = (trial.error <= 1) | (leaves_zero & ops.negate(trial.is_unsettled))
        ops.when(self.crossing == math.inf, lambda: ops.branch(is_good, self._accept, self._reject))

    def _planned_end(self) -> float:
        start, is_fixed = self.past.knots[self.past.count], self.controller.is_fixed
        free = ops.smaller(ops.smaller(self.controller.proposal(start), self.crossing), self.t1)
        slack = self.trial.slack_near(free)
        stop = self.tracker.next_stop(slack)
        self.trial.ends_at_jump = is_fixed | (stop <= free + slack) | (self.crossing < math.inf)
        # Fixed steps keep their nodes where a stop differs from one by rounding alone.
        end = ops.where(stop < free + ops.where(is_fixed, -slack, slack), stop, free)
        return ops.clamp(end, start + slack, self.t1)

    def _window(self) -> float:
        """How closely a crossing is located."""
        trial = self.trial
        return ops.larger(self.precision * (trial.end - trial.start), trial.slack)

    def _find_crossing(self) -> None:
        """Look for where a variable delay passes a discontinuity, or turns negative."""
        trial, inside = self.trial, self.trial.end - self._window()

        def has_crossed(t: float) -> bool:
            delays = trial.delays(t)
            turns_negative = (_least(delays) < 0) & (self.negative_since == math.inf)
            return self.tracker.has_crossed(t, delays) | turns_negative

        def locate() -> None:
            time = _first_time(has_crossed, trial.start, inside)
            self.crossing = ops.larger(time, trial.start + 2 * trial.slack)

        ops.when(has_crossed(inside), locate)

    def _reject(self) -> None:
        trial, controller = self.trial, self.controller
        controller.reject(trial.end - trial.start, trial.error)
        self.status = ops.where(
            controller.is_fixed | (controller.h < trial.slack), REJECTED, RUNNING
        )

    def _accept(self) -> None:
        trial, controller = self.trial, self.controller
        ahead = ops.smaller(trial.end + self._window(), self.t1)
        delays = trial.delays(ahead)
        self.tracker.arrive(trial.end, trial.slack, ahead, delays)
        self.status = ops.where(trial.end >= self.t1, DONE, RUNNING)
        if any(self.terms.model.is_variable):
            self._watch_sign(_least(delays))
        controller.accept(trial.start, trial.end, trial.error, trial.ends_at_jump, trial.slack)
        trial.accept(controller.is_fixed | (self.tracker.order < SMOOTH))

    def _watch_sign(self, delay: float) -> None:
        """A delay that only vanishes may dip below zero by the error of the state, but no more."""
        trial, since = self.trial, ops.smaller(self.negative_since, self.trial.end)
        self.negative_since = ops.where(delay < 0, since, math.inf)
        allowed = self.allowed_dip * ops.larger(self.controller.h, trial.end - trial.start)
        self.status = ops.where(delay < -allowed, NEGATIVE_DELAY, self.status)


def _least(delays: tuple[float, ...]) -> float:
    least = math.inf
    for delay in delays:
        least = ops.smaller(least, delay)
    return least


def _first_time(holds: Callable[[float], bool], start: float, end: float) -> float:
    """Bisect for where `holds` becomes true, given that it is at `end`."""

    def halve(low: float, high: float, count: int) -> tuple[float, float, int]:
        middle = 0.5 * (low + high)
        found = holds(middle)
        return ops.where(found, low, middle), ops.where(found, middle, high), count + 1

    return ops.iterate(lambda *state: state[2] < _BISECTIONS, halve, (start, end, 0))[1]
