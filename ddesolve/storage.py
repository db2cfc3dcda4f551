"""Opens what the results' ``save`` methods wrote."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from . import _archive
from .ensemble import Ensemble
from .solution import DDESolution

__all__ = ["load"]


def load(path: str | PathLike[str]) -> Any:
    """Open a saved solution, ensemble or convergence study. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Solution, Ensemble or ConvergenceStudy

    Raises
    ------
    ValueError
        If the file is truncated, foreign, or from a newer version.
    """
    return _archive.read(path, _builder)


def _builder(kind: str) -> Callable[[dict[str, Any]], Any]:
    if kind == "convergence_study":
        from .analysis import ConvergenceStudy

        return ConvergenceStudy._from_record
    return {"solution": DDESolution._from_record, "ensemble": Ensemble._from_record}[kind]
