"""Two solves place a jump of the state at slightly different times."""

from typing import cast

import numpy as np

from .. import Solution
from .._base.times import resolution_near
from ..solution import DDESolution

#: Two jumps are the same if they differ by less than this share of the mean time between jumps.
_SAME = 0.1
#: An algebraic component may jump within a step that is up to so many roundings of the time long.
_NARROW = 16


def is_between_jumps(solution: Solution, reference: Solution, t: np.ndarray) -> np.ndarray:
    """Of shape (d, len(t)): where a component has jumped in one solve, and not yet in the other.

    The difference there is the size of the jump, however accurate both are.
    """
    start, end = t[[0, -1]]
    is_between, slack = (
        np.zeros((len(solution.y), len(t)), bool),
        _NARROW * resolution_near(start, end),
    )
    (times, has_jumped), (others, has_other) = _jumps(solution, slack), _jumps(reference, slack)
    for i in np.flatnonzero(has_jumped.any(axis=1) | has_other.any(axis=1)):
        both = times[has_jumped[i]], others[has_other[i]]
        longest = _SAME * (end - start) / (1 + max(map(len, both)))
        for own, other in (both, both[::-1]):
            # A jump just before the end may have its partner just after it.
            pairs = np.sort([own, _nearest(np.append(other, end), own)], axis=0)
            for early, late in pairs.T[np.ptp(pairs, axis=0) < longest]:
                is_between[i, slice(*t.searchsorted([early - slack, late + slack]))] = True
    return is_between


def _jumps(solution: Solution, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Their times, and which components they change."""
    pieces = cast(DDESolution, solution)._dense("for its jumps").pieces
    (nodes,) = np.nonzero(np.diff(pieces.knots) <= width)
    has_jumped = pieces.rows[nodes, 0] != pieces.rows[nodes + 1, 0]
    return pieces.knots[nodes], has_jumped.reshape(len(nodes), len(solution.y)).T


def _nearest(candidates: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.asarray(candidates[((candidates[1:] + candidates[:-1]) / 2).searchsorted(times)])
