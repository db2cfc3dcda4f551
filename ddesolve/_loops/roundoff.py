"""Computes the floor of the tolerance: the error that rounding causes, and no step can avoid.

The rounding error of a slope is about the rounding unit times the size of its terms. An explicit
step multiplies it by its length. An implicit step passes it through its linear solve, so in an
algebraic component it does not shrink with the step. A component that this error dominates hands it
on to those that read it.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base import ops
from .._base.answers import Kind
from .._base.ops import Vector
from .._base.state import State
from .._base.times import EPS, resolution
from .._dense.pieces import blend
from .controller import GREATEST_FACTOR
from .stages import Stages
from .trial import Trial

#: While the floor does not matter, it is computed once in this many attempts, which costs about 1%.
#: A step that fails once more counts as several.
_INTERVAL, _FOR_A_FAILURE = 64, 8
#: Newton's iteration goes on to a hundredth of the tolerance, which must be above the floor.
_MARGIN_FOR_NEWTON = 128.0
#: The most that is put down to the rounding of times, as a share of the time scale. With that
#: margin, it costs no more than the tolerance yields to them anyway.
_MOST_FROM_TIMES = 1e-9
#: Without a record, the size of the terms comes from changing each input by about this share.
_DIFFERENCE = 1e-6
#: Two groups of five slopes, close together. One switch can disturb only one of the groups.
_GROUP, _SPACING, _GAP = 5, 1 / 32, 0.25


class Roundoff(State):
    trial: Trial
    #: Two packed states with uneven sizes and signs. Errors may cancel along one, but not both.
    patterns: np.ndarray
    #: Two rows: the rounding noise in each component's past, and until when that can be read.
    noise: np.ndarray
    #: Whether the floor is high enough to matter, so that it must follow the solution.
    matters: bool = False
    wait: int = _INTERVAL

    def begin(self) -> None:
        self.matters, self.wait, self.noise[0] = False, _INTERVAL, 0.0
        self.trial.tolerance.clear_floor(is_rate=self.trial.linear is None)

    def after_attempt(self, has_failed_before: bool) -> None:
        """Update the floor if it may be what keeps the steps short."""
        error = self.trial.error
        self.wait = self.wait - ops.where((error > 1) & has_failed_before, _FOR_A_FAILURE, 1)
        is_due = (self.wait <= 0) & ops.negate(self.trial.is_fixed)
        ops.when(self.matters | is_due | ops.negate(error < math.inf), self._update)

    @ops.rare
    def _update(self) -> None:
        trial, rows, piece = self.trial, self.trial.past.rows, self.trial.past.count
        # Short delays read the step itself, which is NaN if it has failed.
        has_failed = ops.negate(abs(rows[piece + 1, 0]).max() < math.inf)
        ops.when(has_failed, lambda: trial.past.store(piece, rows[piece, 0], ()))
        start, end = rows[piece, 0], rows[piece + 1, 0]
        sampled = 0.0 if ops.recording() else self._sampled()

        def error_of_slope(noise: Vector) -> Vector:
            # Next to a singularity, the error at one end says nothing about the rest of the step.
            first = self.of_slope(trial.time(0.0), start, trial.start, noise)
            last = self.of_slope(trial.time(1.0), end, trial.end, noise)
            return np.fmax(np.fmin(first, last), sampled)

        self.set_floor(error_of_slope)

    def set_floor(self, error_of_slope: Callable[[Vector], Vector]) -> None:
        """Give the tolerance its floor, from the slope's error for some noise in the past."""
        trial, tolerance = self.trial, self.trial.tolerance
        noise = np.where(self.noise[1] > trial.start, self.noise[0], 0.0)[()]
        h, is_explicit = trial.end - trial.start, trial.linear is None
        # Noise is no larger than its component, or than what the next step can add to that.
        most = tolerance.peaks() + is_explicit * GREATEST_FACTOR * h / tolerance.time_scale * noise
        own = self._of_state(error_of_slope(0.0 * noise))
        floor = ops.branch(
            noise.max() > 0,
            lambda: self._of_state(error_of_slope(np.minimum(noise, most))),
            lambda: own,
        )
        margin = 1.0 if is_explicit else _MARGIN_FOR_NEWTON
        self.matters, self.wait = tolerance.set_floor(margin * floor, h), _INTERVAL
        # Noise that is handed on counts once. Around a loop, its bound would grow without end.
        found = np.where(noise > 0, own, floor) * (tolerance.time_scale if is_explicit else 1.0)
        is_noisy = tolerance.is_below(floor * (h if is_explicit else 1.0))
        self.noise[0] = np.where(is_noisy, np.maximum(noise, found), noise)
        self.noise[1] = np.where(is_noisy, trial.end + 2 * tolerance.time_scale, self.noise[1])

    @ops.rare
    def of_slope(self, t: float, x: Vector, end: float, noise: Vector) -> Vector:
        """The rounding error of the slope, at a time that keeps clear of an `end` of the step."""
        terms, z = self.trial.terms, self.trial.delayed(t, x, end, True)
        noise = terms.model.layout.for_each_part(noise)
        # An implicit step hands on the noise of the present state through its linear solve.
        noises, present = terms.read_from(noise), noise * float(self.trial.linear is None)
        errors = [EPS * abs(item) + extra for item, extra in zip(z, noises, strict=True)]
        errors = [*map(np.add, errors, self._of_times(t, x, z))]
        for i, kind in enumerate(terms.model.kinds):
            if kind is Kind.INTEGRAL:
                errors[i] = errors[i] + self.trial.past.rounding_of_integral(i, t)
        if ops.recording():
            return terms.slope_rounding(t, x, z, self._of_time(abs(t)), present, tuple(errors))
        value, changes = terms.slope(t, x, z), []
        for pattern in self.patterns:
            shares = np.resize(pattern, sum(map(np.size, (x, *z))) + len(z)) * _DIFFERENCE / EPS
            items = enumerate(zip((x, *z), (EPS * abs(x) + present, *errors), strict=True))
            moved = [item + error * _part(shares[k:], item) for k, (item, error) in items]
            changes.append(abs(terms.slope(t, moved[0], tuple(moved[1:])) - value))
        return EPS * (np.maximum(*changes) / _DIFFERENCE + abs(value))

    def _of_times(self, t: float, x: Vector, z: tuple) -> list[Vector]:
        """What the rounding of the delayed times does to `z`. That counts as `z` leaves zero."""
        trial, size = self.trial, abs(t) + self.trial.tolerance.time_scale
        step = ops.larger((trial.end - trial.start) / 8, resolution(size))
        step = ops.where(2 * t < trial.start + trial.end, step, -step)
        near, far = (trial.delayed(s, x, s, False) for s in (t + step, t + 2 * step))
        # A jump can lie in only one of the two differences.
        slopes = [np.fmin(abs(b - a), abs(c - b)) for a, b, c in zip(z, near, far, strict=True)]
        return [self._of_time(size) / abs(step) * slope for slope in slopes]

    def _of_time(self, size: float) -> float:
        return ops.smaller(EPS * size, _MOST_FROM_TIMES * self.trial.tolerance.time_scale)

    @ops.rare
    def _of_state(self, error: Vector) -> Vector:
        """What the slope's error does to each component, in an implicit step or in unit time."""
        linear, error = self.trial.linear, np.where(error < math.inf, error, 0.0)[()]
        if linear is not None:
            error = np.maximum(*[abs(linear.real.again(error * self.patterns[k])) for k in (0, 1)])
        size = self.trial.tolerance.layout.magnitude(error)
        return np.where(size < math.inf, size, 0.0)[()]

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


def _part(flat: np.ndarray, like: Vector) -> Vector:
    return flat[: np.size(like)].reshape(np.shape(like))[()]


def _noise(slopes: list[Vector]) -> Vector:
    """The differences of a smooth function fall with their order, and those of noise grow."""
    third = np.diff(slopes, 3, axis=0)
    fourth = abs(third[1] - third[0])
    return np.where(2 * fourth >= abs(third).max(axis=0), fourth / 4, 0.0)
