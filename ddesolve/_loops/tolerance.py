"""Measures the error of a step in units of the tolerance.

A component may be wrong by ``atol + rtol * size``. Without an `atol` from the user, that is purely
relative, so a component is as accurate in a deep trough, or beside far larger ones, as anywhere.
Two kinds of component have no size to go by: one that is just leaving zero, and one that is
rounding noise. Each gets an absolute tolerance for as long as it needs one.
"""

import math

import numpy as np

from .._base import ops
from .._base.layout import Layout
from .._base.ops import Vector
from .._base.state import State

#: The most that the tolerance yields to the rounding of times, relative to the solution's size.
_MOST_FOR_ROUNDING = 1e-7
#: A component that is leaving zero counts as having this share of the largest component's size,
#: or the second share in a step that is shorter than `_SHORT_STEP` time scales.
_NEGLIGIBLE, _SMALL, _SHORT_STEP = 1e-33, 1e-3, 1e-6
#: A slope is not taken for rounding noise above this share of the solution, in each time scale.
_LOUDEST_NOISE = 1e-10
#: Below this share of the tolerance, a floor changes no step by more than 1%.
_UNNOTICED = 0.05
#: Beyond this many steps in a time scale, the tolerance may shrink in proportion to the step.
_MANY_STEPS = 1e4
_DIFFERENCE = 1.5e-8  # the square root of the rounding unit
#: The rows of `Tolerance.components`.
_ALLOWED, _ERROR, _SIZE, _PEAK, _IS_NEW, _FLOOR, _HIGHEST_FLOOR = range(7)


class Tolerance(State):
    layout: Layout
    rtol: float
    #: One row, with an entry for each component.
    atol: np.ndarray
    is_automatic: bool
    #: The least factor on `rtol` in short steps, whose errors add up because they are many.
    tightening: float
    #: Fixed steps have no error to control. All their components count as leaving zero.
    is_fixed: bool
    #: For each component: the tolerance, the error and the size in the latest step; its largest
    #: size so far; whether it is still leaving zero; and its floor, now and at its highest.
    components: np.ndarray
    #: Whether the floor is for a unit of time, and not for a step.
    floor_is_rate: bool = True
    has_new: bool = False
    time_scale: float = 0.0
    #: The largest component so far, with the step that is being tried.
    peak: float = 0.0
    trial_peak: float = 0.0

    ROWS = 7

    def begin(self, y: Vector, time_scale: float) -> None:
        size, rows = self.layout.magnitude(y), self.components
        rows[_PEAK], rows[_HIGHEST_FLOOR] = size, 0.0
        rows[_ALLOWED] = self.atol[0] + self.rtol * size
        rows[_IS_NEW] = is_new = 1.0 * (((size == 0) & self.is_automatic) | self.is_fixed)
        self.has_new, self.time_scale, self.peak = is_new.max() > 0, time_scale, size.max()

    def after_impulse(self) -> None:
        """Any component may now leave zero, or a value that is as good as zero."""
        self.components[_IS_NEW] = np.maximum(self.components[_IS_NEW], 1.0 * self.is_automatic)
        self.has_new = self.has_new | self.is_automatic

    def set_step(self, start: Vector, end: Vector, h: float, blur: Vector) -> None:
        """Find each component's tolerance for a step. It is NaN if `end` is not finite.

        `blur` is the error that the rounding of the stages' times causes, which no step avoids.
        """
        rows = self.components
        rows[_SIZE] = size = np.maximum(self.layout.magnitude(start), self.layout.magnitude(end))
        self.trial_peak = ops.larger(self.peak, size.max())
        is_short = self.is_fixed | (h <= _SHORT_STEP * self.time_scale)
        for_new = ops.where(is_short, _SMALL, _NEGLIGIBLE) * self.rtol * self.trial_peak
        blur = np.minimum(self.layout.magnitude(blur), _MOST_FOR_ROUNDING * self.trial_peak)
        rtol = self.rtol * ops.clamp(h * (_MANY_STEPS / self.time_scale), self.tightening, 1.0)
        atol = self.atol[0] + rows[_IS_NEW] * for_new + self._floor(h)
        rows[_ALLOWED] = atol + rtol * size + blur + ops.nan_unless_finite(size)

    def norm(self, error: Vector) -> float:
        """The root mean square of `error`, in units of the tolerance."""
        ratio = self.layout.magnitude(error) / self.components[_ALLOWED]
        return np.sqrt((ratio * ratio).sum() / self.layout.size)

    def measure(self, error: Vector) -> float:
        """The norm of the step's own error."""
        self.components[_ERROR] = self.layout.magnitude(error)
        return self.norm(error)

    def accept(self) -> None:
        rows = self.components

        def settle() -> None:
            size = rows[_SIZE]
            is_accurate = (size > 0) & (rows[_ERROR] <= self.rtol * size)
            # One that is accurate from its first step on is no trouble, however small it is.
            has_size = is_accurate & ((rows[_PEAK] == 0) | (size > _NEGLIGIBLE * self.trial_peak))
            rows[_IS_NEW] = is_new = np.where(has_size, 0.0, rows[_IS_NEW])
            self.has_new = is_new.max() > 0

        ops.when(self.has_new & ops.negate(self.is_fixed), settle)
        rows[_PEAK], self.peak = np.maximum(rows[_PEAK], rows[_SIZE]), self.trial_peak

    def weights(self) -> Vector:
        """The latest tolerances as a packed state, with the sizes so far where they are NaN."""
        allowed, so_far = self.components[_ALLOWED], self.atol[0] + self.components[_PEAK]
        weights = np.where(allowed < math.inf, allowed, so_far)
        return ops.stack([weights, weights]) if self.layout.is_complex else weights

    def scales(self) -> Vector:
        """The size against which an error of each component counts in the long run."""
        return self.components[_PEAK] + (self.atol[0] + self._floor(self.time_scale)) / self.rtol

    def differences(self, x: Vector) -> Vector:
        """A change of each component that suits a finite difference at the packed state `x`."""
        size = np.maximum(self.layout.magnitude(x), 1e-3 * self.components[_PEAK])
        size = np.where(size > 1e-290, size, 1e-5 * ops.where(self.peak > 1e-280, self.peak, 1.0))
        return _DIFFERENCE * size + 0.0 * x

    def in_hindsight(self, start: Vector, end: Vector, h: float) -> Vector:
        """Each component's tolerance for an earlier step."""
        size = np.maximum(self.layout.magnitude(start), self.layout.magnitude(end))
        return self.atol[0] + self.components[_HIGHEST_FLOOR] + self.rtol * size

    def clear_floor(self, *, is_rate: bool) -> None:
        self.components[_FLOOR], self.floor_is_rate = 0.0, is_rate

    def set_floor(self, error: Vector, h: float) -> bool:
        """Allow for this rounding error from now on, if it matters in a step of `h`."""
        rows, floor = self.components, self.layout.magnitude(error)
        floor = np.where(floor < math.inf, floor, 0.0)
        # Samples of the noise vary by chance, so their floor sinks slowly.
        rows[_FLOOR] = floor if ops.recording() else np.maximum(floor, 0.5 * rows[_FLOOR])
        matters = ops.negate((self._floor(h) <= _UNNOTICED * rows[_ALLOWED]).all())
        # A floor that is not kept up to date could outlast the terms that have caused it.
        rows[_FLOOR] = ops.where(matters, 1.0, 0.0) * rows[_FLOOR]
        rows[_HIGHEST_FLOOR] = np.maximum(rows[_HIGHEST_FLOOR], self._floor(h))
        return matters

    def _floor(self, h: float) -> Vector:
        return self.components[_FLOOR] * ops.where(self.floor_is_rate, h, 1.0)

    def may_be_noise(self, loudest: Vector) -> bool:
        """Whether the latest step was kept short by an error that is not above `loudest`."""
        rows = self.components
        is_limiting = (rows[_ERROR] > _UNNOTICED * rows[_ALLOWED]) | (rows[_FLOOR] > 0)
        return bool((is_limiting & (rows[_ERROR] < loudest)).any()) and self.is_automatic

    def loudest_noise(self) -> Vector:
        """The most that samples of a slope may scatter, and still count as rounding noise.

        More would be a switch along which the solution slides. A component that has always been as
        small as its errors has no size to go by, and takes that of the largest.
        """
        rows = self.components
        has_size = rows[_PEAK] * self.rtol > rows[_HIGHEST_FLOOR] + rows[_ERROR]
        size = np.where(has_size, rows[_PEAK], max(self.peak, 1.0))
        return _LOUDEST_NOISE * size / self.time_scale
