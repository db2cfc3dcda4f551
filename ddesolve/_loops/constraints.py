"""Makes the algebraic equations hold again after a discontinuity, by a jump in the state."""

import math
from typing import cast

import numpy as np

from .._base import ops
from .._base.ops import Vector
from .._base.state import State
from .linear import Linear
from .roundoff import Roundoff
from .stages import Stages
from .trial import Trial

_MOST_ITERATIONS = 40
#: A correction is halved until it helps. If even this share does not, it is taken whole.
_LEAST_SHARE = 1e-15
#: A solution is on the same branch if it is within so many times Newton's first correction.
_MOST_BEYOND_FIRST = 30.0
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
        """The state just after the last node, or NaN if Newton's method does not find it."""
        trial, past = self.trial, self.trial.past
        start, trial.starts_at_jump = past.knots[past.count], True
        trial.prepare(start + 4 * trial.slack_near(start))
        return self._solve(past.rows[past.count, 0], trial.time(0.0), start)[0]

    def follow_tangent(self) -> tuple[bool, bool]:
        """Whether the solution goes on to the end of the step, and whether it jumps there.

        A switch puts them far off at once. At a fold they are nearly satisfied, and yet the nearest
        solution is far away, on another branch.
        """
        trial, past = self.trial, self.trial.past
        y = past.rows[past.count + 1, 0]
        x, first = self._solve(y, trial.time(1.0), trial.end)
        cast(Linear, trial.linear).forget()
        distance = trial.norm(x - y)
        ops.when(distance <= 1, lambda: past.store(past.count, x, ()))
        goes_on = distance <= _MOST_BEYOND_FIRST * ops.larger(1.0, trial.norm(first))
        return goes_on, goes_on & (distance > 1)

    @ops.subroutine
    def _solve(self, y: Vector, t: float, end: float) -> tuple[Vector, Vector]:
        """The consistent state at a time beside an `end` of the step, and the first correction.

        This is an implicit Euler step from `y`, so short that only the algebraic components move.
        """
        trial, roundoff, equations = self.trial, self.roundoff, self.equations[0]
        h, stages = 1e-20 * trial.tolerance.time_scale, Stages(trial)

        def correction(x: Vector) -> Vector:
            # The second term takes back what rounding has done to the other components.
            residual = equations * trial.stage(t, x, end, True) - stages.mass(x - y) / h
            return stages.solve_linear(1 / h, 0.0, residual)[0]

        def correct(x: Vector, first: Vector, _: float, count: int) -> tuple:
            trial.linearize(t, x, trial.delayed(t, x, end, True))
            change = correction(x)
            roundoff.set_floor(lambda noise: equations * roundoff.of_slope(t, x, end, noise))
            trial.tolerance.set_step(y, x + change, h, 0.0 * y)
            size = trial.norm(change)

            def overshoots(share: float) -> bool:
                """Deuflhard's test of monotonicity, in which the equations have no units."""
                is_better = trial.norm(correction(x + share * change)) < size
                return (size > 1) & (share > _LEAST_SHARE) & ops.negate(is_better)

            (share,) = ops.iterate(overshoots, lambda share: (share / 2,), (1.0,))
            change = ops.where(share > _LEAST_SHARE, share, 1.0) * change
            return x + change, ops.where(count == 0, change, first), size, count + 1

        def is_unsettled(_: Vector, __: Vector, size: float, count: int) -> bool:
            return (size > ops.where(count < 8, _SETTLED, 1.0)) & (count < _MOST_ITERATIONS)

        x, first, size, _ = ops.iterate(is_unsettled, correct, (y, y, math.inf, 0))
        return x + ops.where(size <= 1, 0.0, math.nan), first
