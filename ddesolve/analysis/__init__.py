"""Errors, orders of convergence, and the theory to hold them against."""

from ._check import MethodReport, check_method
from ._errors import Errors, measure_error
from ._estimate import ErrorEstimate, estimate_error
from ._figures import plot_comparison
from ._result import ConvergenceStudy
from ._study import convergence_study
from ._theory import holder_constants, solution_bounds, theoretical_order

__all__ = [
    "ConvergenceStudy",
    "ErrorEstimate",
    "Errors",
    "MethodReport",
    "check_method",
    "convergence_study",
    "estimate_error",
    "holder_constants",
    "measure_error",
    "plot_comparison",
    "solution_bounds",
    "theoretical_order",
]
