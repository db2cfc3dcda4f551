"""The moments of an ensemble, without its paths."""

from os import PathLike
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from . import plotting
from ._base import archive
from ._base.random import RandomKey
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
    paths : range
        The paths' numbers.
    survivors : int
        How many of them reached the end. The statistics rest on those.
    engine, method, key
        As for `Solution`.
    """

    t: np.ndarray
    paths: range
    survivors: int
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
        return self.survivors == len(self.paths)

    @property
    def message(self) -> str:
        """How the paths ended."""
        return failure_report(
            len(self.paths) - self.survivors, len(self.paths), self._first_failure
        )

    def mean(self) -> np.ndarray:
        """The mean, of shape (d, n)."""
        self._require(1)
        return self._mean

    def var(self, ddof: int = 0) -> np.ndarray:
        """The variance, of shape (d, n), with `ddof` as in NumPy."""
        self._require(ddof + 1)
        return self._squares / (self.survivors - ddof)

    def std(self, ddof: int = 0) -> np.ndarray:
        """The standard deviation, of shape (d, n), with `ddof` as in NumPy."""
        return np.sqrt(self.var(ddof))

    def sem(self) -> np.ndarray:
        """The standard error of the mean, of shape (d, n)."""
        return np.sqrt(self.var(1) / self.survivors)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the mean, with one standard deviation to each side, and return the axes."""
        mean = self.mean()
        spread = self.std() * (1 + 1j if np.iscomplexobj(mean) else 1)
        edges = np.array([mean - spread, mean + spread])
        return plotting.plot_band(ax, self.t, mean, edges, "± standard deviation", style)

    def save(self, path: str | PathLike[str]) -> None:
        """Write an ``.npz`` file for `ddesolve.load`, at exactly this path."""
        failure = self._first_failure
        record = archive.fields(self) | {
            "paths": [self.paths.start, self.paths.stop],
            "first_failure": None if failure is None else [failure[0], *failure[1]],
        }
        archive.write(path, "summary", record)

    @classmethod
    def _from_record(cls, record: archive.Record) -> "EnsembleSummary":
        paths, failure = range(*record.pop("paths")), record.pop("first_failure")
        return cls(
            **record, paths=paths, first_failure=failure and (failure[0], Failure(*failure[1:]))
        )

    def __repr__(self) -> str:
        failed = "" if self.success else f", {len(self.paths) - self.survivors} failed"
        return f"<EnsembleSummary by {self.method}: {len(self.paths)} paths, {self.engine}{failed}>"

    def _require(self, paths: int) -> None:
        if self.survivors < paths:
            raise ValueError(
                f"this statistic needs {paths} paths, got {self.survivors}. {self.message}"
            )


def summarize(block: Ensemble) -> EnsembleSummary:
    """The summary of one block."""
    y = block.y if block.success else block.y[~block.failed]
    mean = y.sum(axis=0) / max(len(y), 1)
    return EnsembleSummary(
        block.t, block.paths, len(y), block.engine, block.method, block.key, mean,
        (abs(y - mean) ** 2).sum(axis=0), min(block._failures.items(), default=None),
    )  # fmt: skip


def merge(first: EnsembleSummary, second: EnsembleSummary) -> EnsembleSummary:
    """The summary of both, in a form that a large mean does not spoil."""
    survivors, gap = first.survivors + second.survivors, second._mean - first._mean
    share = second.survivors / max(survivors, 1)
    return attrs.evolve(
        first,
        paths=range(first.paths.start, second.paths.stop),
        survivors=survivors,
        mean=first._mean + share * gap,
        squares=first._squares + second._squares + first.survivors * share * abs(gap) ** 2,
        first_failure=first._first_failure or second._first_failure,
    )
