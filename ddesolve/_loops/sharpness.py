"""Tightens the tolerance near the roots of an event that magnifies the error of the state.

The slope of a stiff component is such an event: it multiplies that error by the component's rate.
"""

from functools import reduce

import numpy as np

from .._base import ops
from .._base.state import State
from .events import Finder
from .tolerance import LEAST_FOLLOWED
from .trial import Trial

#: A root may be off by this many times `rtol`, as a share of the time since the root before. The
#: errors of the steps in between add up to about as much.
_IN_TOLERANCES = 100.0
#: In a step without a root, a function may be off by this share of its distance from zero. The
#: estimate can be tens of times too small where a stiff component follows the pieces of the past.
_SHARE_OF_GAP = 0.01
#: A step is not taken again for a tolerance that is stricter by less than this factor.
_LEAST_GAIN = 1.5


class Sharpness(State):
    trial: Trial
    finder: Finder
    #: Two packed states with uneven sizes and signs. Errors may cancel along one, but not both.
    patterns: np.ndarray
    #: The factor by which the next step's tolerance is to be stricter.
    strictness: float = 1.0

    def turns_down(self, may_cross: bool) -> bool:
        """Whether the step leaves a root too vague. Its error then says by how much."""
        trial, used, self.strictness = self.trial, self.strictness, 1.0
        can_improve = (trial.error > 0) & (trial.error <= 1)
        can_improve = can_improve & (trial.end - trial.start > 8 * trial.slack)
        return ops.branch(may_cross & can_improve, lambda: self._judge(used), lambda: False)

    @ops.rare
    def _judge(self, used: float) -> bool:
        trial, excess = self.trial, self._excess()
        most = ops.larger(trial.tolerance.rtol / LEAST_FOLLOWED, 1.0)
        self.strictness = ops.clamp(excess / trial.usual_error, 1.0, most)
        error = trial.usual_error * self.strictness
        is_vague = (error > 1) & (self.strictness > _LEAST_GAIN * used)
        trial.error = ops.where(is_vague, error, trial.error)
        return is_vague

    def _excess(self) -> float:
        """The largest error of an event in this step, in units of what it may be."""
        trial, view = self.trial, self.finder.view(self.trial.past.count)
        t, h = 0.5 * (view.start + view.end), view.end - view.start
        x, errors = view.state(t), trial.tolerance.errors()
        z = view.delayed(t, x)
        moved = [trial.terms.events(t, x + errors * self.patterns[i], z) for i in range(2)]
        samples = zip(*map(view.values, (view.start, t, view.end)), strict=True)
        excess, share = 0.0, _IN_TOLERANCES * trial.tolerance.rtol
        for k, values in enumerate(samples):
            low, high = reduce(ops.smaller, values), reduce(ops.larger, values)
            error = ops.larger(abs(moved[0][k] - values[1]), abs(moved[1][k] - values[1]))
            change = (high - low) / h * self.finder.time_since_root(k, view.end)
            allowed = ops.larger(_SHARE_OF_GAP * ops.larger(low, -high), share * change)
            excess = ops.where(error > excess * allowed, error / allowed, excess)
        return excess
