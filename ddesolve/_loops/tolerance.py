"""Measures the error of a step in units of the tolerance."""

import numpy as np

from .._base import ops
from .._base.layout import Layout
from .._base.ops import Vector
from .._base.state import State

#: The most that the tolerance yields to the rounding of times, relative to the solution's size.
_MOST_FOR_ROUNDING = 1e-7


class Tolerance(State):
    """A component may be wrong by ``atol + rtol * size``."""

    layout: Layout
    rtol: float
    #: One row, with an entry for each component.
    atol: np.ndarray
    #: The default atol adds this share of the largest component so far, while that is below 1.
    share_of_peak: float
    peak: float = 0.0
    #: The peak, with the step that is being tried.
    trial_peak: float = 0.0

    def begin(self) -> None:
        self.peak = 0.0

    def accept(self) -> None:
        self.peak = self.trial_peak

    def allowed(self, start: Vector, end: Vector, blur: Vector) -> Vector:
        """Each component's tolerance for a step between these states. NaN if `end` is not finite.

        `blur` is the error that the rounding of the stages' times causes, which no step avoids.
        """
        size = np.maximum(self.layout.magnitude(start), self.layout.magnitude(end))
        self.trial_peak = ops.larger(self.peak, size.max())
        atol = self.atol[0] + self.share_of_peak * ops.smaller(self.trial_peak, 1.0)
        blur = np.minimum(self.layout.magnitude(blur), _MOST_FOR_ROUNDING * self.trial_peak)
        return atol + self.rtol * size + blur + ops.nan_unless_finite(size)

    def norm(self, error: Vector, allowed: Vector) -> float:
        """The root mean square of `error`, in units of the tolerance."""
        ratio = self.layout.magnitude(error) / allowed
        return np.sqrt((ratio * ratio).sum() / self.layout.size)
