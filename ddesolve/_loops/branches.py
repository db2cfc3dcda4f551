"""Keeps an implicit step on its branch, where the equations that it solves have several roots.

Two branches may nearly cross, as in a titration. A long step then goes straight on, onto the other
one, and its error shows nothing. But the determinant of Newton's matrix has the other sign there.
"""

from .._base import ops
from .._base.ops import Vector
from .trial import Trial


def are_opposed(trial: Trial, a: Vector, b: Vector) -> bool:
    """Whether the scalar product of two changes of the state is negative, in tolerances."""
    return trial.norm(a + b) < trial.norm(a - b)


def has_left_its_branch(trial: Trial, pattern: Vector) -> bool:
    """Whether Newton's matrix has turned singular by the step's end, as far as a `pattern` shows.

    It has if its change since it was factorized, divided by itself, has an eigenvalue above 1.
    """
    linear, rows, piece = trial.linear, trial.past.rows, trial.past.count
    if linear is None or not ops.recording():
        return False
    t, x = trial.time(1.0), rows[piece + 1, 0]
    z, first = trial.delayed(t, x, trial.end, True), pattern * trial.tolerance.weights()
    if trial.steepness is not None:  # no stage has seen Newton's last correction
        trial.steepness.watch(t, x, z, True)

    def relative_change(count: int, _: Vector, dx: Vector) -> tuple[int, Vector, Vector]:
        at_end = linear.jacobian.along(t, x, z, dx)
        return count + 1, dx, linear.real.again(at_end - linear.real.product(dx))

    _, before, after = ops.iterate(lambda count, *_: count < 2, relative_change, (0, first, first))
    return are_opposed(trial, before, before - after)
