"""The error of a solve, for a user who has no reference."""

import warnings
from concurrent.futures import Executor

import attrs
import numpy as np

from .. import DDEProblem
from .._base import checks
from .._base.random import RandomSource
from .._prepare.options import EngineName
from ..mesh import MeshLike
from ..methods._names import MethodLike
from . import _caveats
from ._errors import Errors, largest_errors, read_exponent
from ._experiment import make_experiment

# A prime, so that a forcing whose period divides the step cannot hide from the finer steps too.
_REFINEMENT = 17


@attrs.frozen(eq=False, repr=False)
class ErrorEstimate(Errors):
    """Estimated `Errors`, with their two parts.

    Attributes
    ----------
    bias : ndarray, shape (segments,)
        The largest error of the mean over paths. More paths do not reduce it; a larger N does.
    spread : ndarray, shape (segments,)
        The largest standard deviation of the error over paths.
    """

    bias: np.ndarray
    spread: np.ndarray


def estimate_error(
    problem: DDEProblem,
    method: MethodLike,
    N: float,
    rng: RandomSource = None,
    *,
    paths: float = 200,
    p: float = 2,
    mesh: MeshLike | None = None,
    workers: int | Executor | None = 1,
    engine: EngineName = "auto",
    progress: bool | None = None,
) -> ErrorEstimate:
    """Estimate the error of a solve with `N` steps in each delay, without a known solution.

    Repeated solves are compared with solves whose steps are 17 times shorter, which shows the bias
    as well as the spread. The estimate is within a factor of 2 if those are at least twice as
    accurate, as they are for any order above 1/4.

    Parameters
    ----------
    problem, method, N, rng, mesh, workers, engine, progress
        As for `~ddesolve.solve_ensemble`. If no delay is constant, `N` divides the whole span.
    paths, p
        As for `convergence_study`.

    Returns
    -------
    ErrorEstimate

    Examples
    --------
    >>> from ddesolve.analysis import estimate_error
    >>> from ddesolve.examples import example_5_3
    >>> estimate_error(example_5_3(), "RandomizedEuler", N=256, rng=0).by_segment.round(2)
    array([0.05, 0.07])
    """
    N, p = checks.count("N", N), read_exponent(p)
    experiment = make_experiment(problem, method, rng, paths, mesh, engine, wants_moments=True)
    (level,), (tally,) = experiment.run(
        [N], _REFINEMENT * N, {"workers": workers, "progress": progress}
    )
    for caveat in _caveats.of_paths(np.array([N]), tally.by_path[None], p, np.array([-1.0])):
        warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    assert tally.moments is not None
    mean, square = tally.moments / (np.isfinite(tally.by_path[:, 0]).sum() or np.nan)
    deviation = np.sqrt(np.maximum(square.real - abs(mean) ** 2, 0.0))
    bias, spread = largest_errors(np.array([mean, deviation]), level.segments)
    return ErrorEstimate(tally.by_path, p, bias, spread)
