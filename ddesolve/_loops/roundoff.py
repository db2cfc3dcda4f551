"""Computes the floor of the tolerance: the error that rounding causes, and no step can avoid.

The rounding error of a slope is about the rounding unit times the size of its terms. An explicit
step multiplies it by its length. An implicit step passes it through its linear solve, so in an
algebraic component it does not shrink with the step.
"""

import math

import numpy as np

from .._base import ops
from .._base.ops import Vector
from .._base.state import State
from .._base.times import EPS
from .._dense.pieces import blend
from .stages import Stages
from .trial import Trial

#: While the floor does not matter, it is computed once in this many attempts, which costs about 2%.
_INTERVAL = 32
#: Newton's iteration goes on to a hundredth of the tolerance, which must be above the floor.
_MARGIN_FOR_NEWTON = 128.0
#: Without a record, the size of the terms comes from changing each input by this share.
_DIFFERENCE = 1e-6
#: Two groups of five slopes, close together. One switch can disturb only one of the groups.
_GROUP, _SPACING, _GAP = 5, 1 / 32, 0.25


class Roundoff(State):
    trial: Trial
    #: Two packed states with uneven sizes and signs. Errors may cancel along one, but not both.
    patterns: np.ndarray
    #: Whether the floor is high enough to matter, so that it must follow the solution.
    matters: bool = False
    wait: int = _INTERVAL

    def begin(self) -> None:
        self.matters, self.wait = False, _INTERVAL
        self.trial.tolerance.clear_floor(is_rate=self.trial.linear is None)

    def after_attempt(self, has_failed_before: bool) -> None:
        """Update the floor if it may be what keeps the steps short."""
        error, self.wait = self.trial.error, self.wait - 1
        keeps_failing = ops.negate(error < math.inf) | ((error > 1) & has_failed_before)
        is_routine = (self.wait <= 0) & ops.negate(self.trial.is_fixed)
        ops.when(self.matters | keeps_failing | is_routine, self._update)

    @ops.subroutine
    def _update(self) -> None:
        trial, past = self.trial, self.trial.past
        start, end = past.rows[past.count, 0], past.rows[past.count + 1, 0]
        end = ops.where(abs(end).max() < math.inf, end, start)
        # Next to a singularity, the error at one end says nothing about the rest of the step.
        error = np.fmin(
            self.of_slope(trial.time(0.0), start, trial.start),
            self.of_slope(trial.time(1.0), end, trial.end),
        )
        self.set_floor(error if ops.recording() else np.fmax(error, self._sampled()))

    @ops.subroutine
    def of_slope(self, t: float, x: Vector, end: float) -> Vector:
        """The rounding error of the slope, at a time that keeps clear of an `end` of the step."""
        terms, z = self.trial.terms, self.trial.delayed(t, x, end, True)
        if ops.recording():
            return terms.slope_rounding(t, x, z)
        value, changes = terms.slope(t, x, z), []
        for pattern in self.patterns:
            shares = _DIFFERENCE * np.resize(pattern, 1 + sum(map(np.size, (x, *z))))
            moved = [_moved(item, shares[k:]) for k, item in enumerate((x, *z))]
            changes.append(abs(terms.slope(t, moved[0], tuple(moved[1:])) - value))
        return EPS * (np.maximum(*changes) / _DIFFERENCE + abs(value))

    @ops.subroutine
    def set_floor(self, error: Vector) -> None:
        """Give the tolerance its floor for this error of the slope."""
        trial, error = self.trial, np.where(error < math.inf, error, 0.0)[()]
        if trial.linear is not None:
            solved = [abs(trial.linear.real.again(error * self.patterns[k])) for k in (0, 1)]
            error = _MARGIN_FOR_NEWTON * np.maximum(*solved)
        self.matters = trial.tolerance.set_floor(error, trial.end - trial.start)
        self.wait = _INTERVAL

    def _sampled(self) -> Vector:
        """The noise in the slopes along the step, which also shows constants that cancel."""
        trial, past, h = self.trial, self.trial.past, self.trial.end - self.trial.start
        loudest = trial.tolerance.loudest_noise()
        # Still shorter steps would show the rounding of their times instead.
        if not (trial.tolerance.may_be_noise(loudest * h) and h > 1e4 * trial.slack):
            return np.zeros(())
        places = 0.2 + _SPACING * np.arange(2 * _GROUP) + np.repeat([0.0, _GAP], _GROUP)
        slopes = [Stages(trial).slope(c, blend(past.rows, past.count, c), None) for c in places]
        noise = np.minimum(_noise(slopes[:_GROUP]), _noise(slopes[_GROUP:]))
        return np.where(noise < loudest, noise, 0.0)


def _moved(item: Vector, shares: np.ndarray) -> Vector:
    return item * (1 + shares[: np.size(item)].reshape(np.shape(item)))[()]


def _noise(slopes: list[Vector]) -> Vector:
    """The differences of a smooth function fall with their order, and those of noise grow."""
    third = np.diff(slopes, 3, axis=0)
    fourth = abs(third[1] - third[0])
    return np.where(2 * fourth >= abs(third).max(axis=0), fourth / 4, 0.0)
