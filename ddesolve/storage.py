"""Opens what the results' ``save`` methods wrote."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from ._base import archive
from .ensemble import Ensemble
from .solution import DDESolution
from .summary import EnsembleSummary

__all__ = ["load"]


def load(path: str | PathLike[str]) -> Any:
    """Open a saved solution, ensemble, summary or study. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Solution, Ensemble, EnsembleSummary or ConvergenceStudy

    Raises
    ------
    ValueError
        If the file is truncated, foreign, or from a newer version.
    """
    return archive.read(path, _builder)


def _builder(kind: str) -> Callable[[dict[str, Any]], Any]:
    if kind == "convergence_study":
        from .analysis import ConvergenceStudy

        return ConvergenceStudy._from_record
    classes: Any = {"solution": DDESolution, "ensemble": Ensemble, "summary": EnsembleSummary}
    return classes[kind]._from_record
