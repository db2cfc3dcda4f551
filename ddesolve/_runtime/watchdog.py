"""Decides whether a path of the free loop has failed, and says why."""

import numpy as np

from .._base.times import EPS
from .._loops import free
from .._loops.free import FreeLoop
from .._prepare.job import Job
from ..ensemble import Failure
from .diagnosis import NOT_FINITE, Witness

#: An adaptive solve gives up when it needs more steps than these, in one delay or in the rest of
#: the span. It checks its pace after each window of attempts.
_PACE_WINDOW, _MOST_STEPS_IN_A_DELAY, _MOST_STEPS_AHEAD = 10_000, 1e5, 1e10
_UNSETTLED = "a delay is shorter than the step, and the step does not settle; take shorter steps"
_BLOW_UP = "the solution seems to blow up"
_STIFF = "the problem is stiff; use RandomizedImplicitEuler with N, or set max_steps to go on"
_ROUGH = (
    "the right-hand side seems rough or singular; declare jumps in time as breakpoints, stop at "
    "jumps in the state with events, or use RandomizedEuler or RandomizedRK2 with N, or set "
    "max_steps to go on"
)
_TERMINATES = (
    "a delayed time is caught at the jump at t = {:g}, and is pushed back from both sides of it, "
    "so the solution ceases to exist here; make the jump continuous, or end the span earlier"
)
_LATE = "the times are rounded to {:.1g}, which is too coarse; shift the start toward 0"


class Watchdog:
    """Looks at the loop each time that it returns to Python."""

    def __init__(self, job: Job, loop: FreeLoop, max_steps: int | None) -> None:
        self._job, self._loop, self._max_steps = job, loop, max_steps
        loop.first_checkpoint = max_steps or _PACE_WINDOW
        #: The path, its time, and its count of known discontinuities at the last checkpoint.
        self._last_check = (-1, 0.0, 0)

    def failure(self) -> Failure | None:
        """The failure of the present path, if it cannot go on."""
        loop, trial = self._loop, self._loop.trial
        if not (trial.is_fixed or trial.has_estimate):
            raise TypeError(
                f"{type(self._job.method).__name__} has an error_order, but returns no estimate; "
                "return StepResult(y, error=...), or give N"
            )
        if loop.status in (free.NEW, free.DONE):
            return None
        t = float(loop.past.knots[loop.past.count])
        if loop.status == free.NEGATIVE_AT_START:
            self._refuse_negative_delay(t)
        if loop.status == free.NEGATIVE_DELAY:
            cause = "a delay turns negative, so the equation would need the future"
            return Failure(float(loop.negative_since), cause)
        if loop.status == free.REJECTED:
            return Failure(t, self._diagnose(float(trial.end) - t))
        return self._at_checkpoint(t) if loop.attempts == loop.checkpoint else None

    def _refuse_negative_delay(self, t: float) -> None:
        loop = self._loop.replica(None)
        loop.terms.model = self._job.python_model
        delay = min(loop.terms.delays(t, loop.past.rows[loop.past.count, 0]))
        raise ValueError(
            f"tau must not be negative, but is {delay:g} at the start; "
            "it returns the delay, and the delayed state is x(t - tau)"
        )

    def _at_checkpoint(self, t: float) -> Failure | None:
        loop = self._loop
        if self._max_steps is not None:
            h = loop.controller.h
            return Failure(
                t, f"max_steps={loop.attempts} is used up, with steps of {h:.2g}; raise it"
            )
        loop.checkpoint += _PACE_WINDOW
        step = None if loop.trial.is_fixed else self._crawling_step(t)
        return None if step is None else Failure(t, self._diagnose(step))

    def _crawling_step(self, t: float) -> float | None:
        """The mean of the recent steps, if they are too short to go on with."""
        loop, (path, before, known) = self._loop, self._last_check
        if path != loop.terms.path:
            before, known = loop.terms.t0, loop.tracker.known_behind
        self._last_check = loop.terms.path, t, loop.tracker.next_known
        step, landings = (t - before) / _PACE_WINDOW, loop.tracker.next_known - known
        # Steps that max_step or the user's data keep short are no sign of trouble.
        if 4 * step > loop.controller.max_step or landings > _PACE_WINDOW // 100:
            return None
        rest, time_scale = loop.t1 - t, loop.time_scales[loop.terms.path]
        is_crowded = min(time_scale, rest) > _MOST_STEPS_IN_A_DELAY * step
        return step if is_crowded or rest > _MOST_STEPS_AHEAD * step else None

    @np.errstate(all="ignore")
    def _diagnose(self, step: float) -> str:
        """Take the next step again in Python, and see what goes wrong."""
        loop, witness = self._loop.replica(None), Witness(self._job)
        past, trial = loop.past, loop.trial
        loop.terms.model, loop.terms.evaluations = witness.model, loop.terms.evaluations.copy()
        trial.has_first_slope = False
        stages = trial.take(min(past.knots[past.count] + max(step, trial.slack), loop.t1))
        cause = witness.cause(past.rows[past.count, 0], stages.unsolved)
        if cause or trial.is_fixed:
            return cause or (_UNSETTLED if trial.is_unsettled else NOT_FINITE)
        advice = _advice(loop, witness, step)
        return f"the steps have shrunk to {step:.2g} after {loop.attempts} attempts: {advice}"


def _advice(loop: FreeLoop, witness: Witness, step: float) -> str:
    past, t = loop.past, loop.trial.start
    recent = abs(past.rows[max(past.count - 2000, past.first) : past.count + 1, 0])
    if recent[-1].max() > 1e6 * recent[: len(recent) // 10 + 1].max() > 0:
        return _BLOW_UP
    if (jump := _jump_at_a_delayed_time(loop, step)) is not None:
        return _TERMINATES.format(jump)
    if witness.stiffness() * step > 1:
        return _STIFF
    is_late = EPS * abs(t) > 1e-8 * loop.time_scales[loop.terms.path]
    return _LATE.format(np.spacing(t)) if is_late else _ROUGH


def _jump_at_a_delayed_time(loop: FreeLoop, step: float) -> float | None:
    """A jump of the state, in the history or later, at which a variable delay is stuck."""
    terms, past, t = loop.terms, loop.past, loop.trial.start
    reach = max(1e3 * step, 1e-6 * loop.time_scales[terms.path])
    for i, delay in enumerate(terms.delays(t, past.rows[past.count, 0])):
        if terms.model.is_variable[i] and delay > 4 * reach:
            states = [past.search(i, t - delay + k * reach) for k in (-3, -1, 1, 3)]
            before, across, after = abs(np.diff(states, axis=0)).reshape(3, -1).max(axis=1)
            if across > 1e3 * max(before, after):
                return float(np.round((t - delay) / reach / 10) * reach * 10)
    return None
