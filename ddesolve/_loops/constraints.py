"""Makes the algebraic equations hold again after a discontinuity, by a jump in the state."""

import math

import numpy as np

from .._base import ops
from .._base.ops import Vector
from .._base.state import State
from .roundoff import Roundoff
from .stages import Stages
from .trial import Trial

_MOST_ITERATIONS = 40
_SETTLED = 1e-3  # of the tolerance


class Constraints(State):
    trial: Trial
    roundoff: Roundoff
    #: One packed state, with 1 for each algebraic equation.
    equations: np.ndarray
    #: One row, with 1 for each component that has a derivative in the equations.
    is_differential: np.ndarray

    @ops.subroutine
    def consistent_state(self) -> Vector:
        """The state just after the last node, or NaN if Newton's method does not find it.

        This is an implicit Euler step so short that only the algebraic components move.
        """
        trial, past = self.trial, self.trial.past
        y, stages = past.rows[past.count, 0], Stages(trial)
        start = past.knots[past.count]
        trial.starts_at_jump = True
        trial.prepare(start + 4 * trial.slack_near(start))
        roundoff, equations = self.roundoff, self.equations[0]
        h = 1e-20 * trial.tolerance.time_scale

        def correct(x: Vector, _: float, count: int) -> tuple[Vector, float, int]:
            t = trial.time(0.0)
            z = trial.delayed(t, x, start, True)
            trial.linearize(t, x, z)
            (change,) = stages.solve_linear(1 / h, 0.0, equations * trial.slope(t, x, z))
            roundoff.set_floor(lambda noise: equations * roundoff.of_slope(t, x, start, noise))
            trial.tolerance.set_step(y, x + change, h, 0.0 * y)
            return x + change, trial.norm(change), count + 1

        def is_unsettled(_: Vector, size: float, count: int) -> bool:
            return (size > ops.where(count < 8, _SETTLED, 1.0)) & (count < _MOST_ITERATIONS)

        x, size, _ = ops.iterate(is_unsettled, correct, (y, math.inf, 0))
        return x + ops.where(size <= 1, 0.0, math.nan)
