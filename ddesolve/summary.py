"""The moments of an ensemble, without its paths."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from . import plotting
from ._random import RandomKey
from .ensemble import Ensemble, Failure, failure_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["EnsembleSummary"]


@attrs.frozen(eq=False, repr=False)
class EnsembleSummary:
    """The mean and the spread of many paths, from `summarize_ensemble`.

    Attributes
    ----------
    t : ndarray, shape (n,)
    paths : int
        How many paths the statistics rest on.
    failures : int
        How many more failed, and are left out.
    engine, method, key
        As for `Solution`.
    """

    t: np.ndarray
    paths: int
    failures: int
    engine: str
    method: str
    key: RandomKey
    _mean: np.ndarray
    #: The sum of the squared distances from the mean.
    _squares: np.ndarray
    _first_failure: tuple[int, Failure] | None

    @property
    def success(self) -> bool:
        """Whether every path reached the end."""
        return not self.failures

    @property
    def message(self) -> str:
        """How the paths ended."""
        return failure_report(self.failures, self.paths + self.failures, self._first_failure)

    def mean(self) -> np.ndarray:
        """The mean, of shape (d, n)."""
        self._require(1)
        return self._mean

    def var(self, ddof: int = 0) -> np.ndarray:
        """The variance, of shape (d, n), with `ddof` as in NumPy."""
        self._require(ddof + 1)
        return self._squares / (self.paths - ddof)

    def std(self, ddof: int = 0) -> np.ndarray:
        """The standard deviation, of shape (d, n), with `ddof` as in NumPy."""
        return np.sqrt(self.var(ddof))

    def sem(self) -> np.ndarray:
        """The standard error of the mean, of shape (d, n)."""
        return np.sqrt(self.var(1) / self.paths)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the mean, with one standard deviation to each side, and return the axes."""
        mean = self.mean()
        spread = self.std() * (1 + 1j if np.iscomplexobj(mean) else 1)
        edges = np.array([mean - spread, mean + spread])
        return plotting.plot_band(ax, self.t, mean, edges, "± standard deviation", style)

    def __repr__(self) -> str:
        failed = f", {self.failures} failed" if self.failures else ""
        return f"<EnsembleSummary by {self.method}: {self.paths} paths, {self.engine}{failed}>"

    def _require(self, paths: int) -> None:
        if self.paths < paths:
            raise ValueError(
                f"this statistic needs {paths} paths, got {self.paths}. {self.message}"
            )


def summarize(block: Ensemble) -> EnsembleSummary:
    """The summary of one block."""
    y = block.y if block.success else block.y[~block.failed]
    mean = y.sum(axis=0) / max(len(y), 1)
    return EnsembleSummary(
        block.t, len(y), len(block) - len(y), block.engine, block.method, block.key, mean,
        (abs(y - mean) ** 2).sum(axis=0), min(block._failures.items(), default=None),
    )  # fmt: skip


def merge(first: EnsembleSummary, second: EnsembleSummary) -> EnsembleSummary:
    """The summary of both, in a form that a large mean does not spoil."""
    paths, gap = first.paths + second.paths, second._mean - first._mean
    share = second.paths / max(paths, 1)
    return attrs.evolve(
        first,
        paths=paths,
        failures=first.failures + second.failures,
        mean=first._mean + share * gap,
        squares=first._squares + second._squares + first.paths * share * abs(gap) ** 2,
        first_failure=first._first_failure or second._first_failure,
    )
