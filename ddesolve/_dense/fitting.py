"""Replaces a function by pieces, so that it can be stored."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from .pieces import Pieces, fit_row, fitting_fractions

#: From times of shape (m,) to states of shape (m, ...).
Function: TypeAlias = Callable[[np.ndarray], np.ndarray]

_ACCURACY = 1e-10  # relative to the largest value of each component
_DEGREE, _FIRST_PIECES, _MOST_PIECES = 8, 32, 20_000


class _Piece(NamedTuple):
    low: float
    high: float
    row: np.ndarray
    #: For each component, the largest error and the largest value.
    error: np.ndarray
    size: np.ndarray


def fit_function(function: Function, start: float, end: float, name: str) -> Pieces:
    """Halve pieces until each matches the function between its fitting points."""
    knots = np.unique(np.linspace(start, end, _FIRST_PIECES + 1))
    pieces = [_fit(function, *ends) for ends in pairwise(knots)]
    # A jump ends up in a piece as narrow as the rounding of the times.
    narrowest = np.spacing(max(abs(start), abs(end)))
    while (loose := (misses := _misses(pieces, narrowest)) > _ACCURACY / 4).any():
        if len(pieces) + loose.sum() > _MOST_PIECES:
            message = f"The {name} is too rough to store to {_ACCURACY:g}; it is stored to about "
            message += f"{misses.max():.0e}. A SampledPath is stored exactly."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            break
        pairs = zip(pieces, loose, strict=True)
        pieces = [p for old, halve in pairs for p in (_halves(function, old) if halve else [old])]
    last = fit_row(np.repeat(function(np.array([end])), _DEGREE + 1, axis=0))
    return Pieces(
        np.array([*(p.low for p in pieces), end]), np.array([*(p.row for p in pieces), last])
    )


def _misses(pieces: list[_Piece], narrowest: float) -> np.ndarray:
    """The relative error of each piece that can still be halved."""
    size = np.max([piece.size for piece in pieces], axis=0, initial=0.0)
    size = np.where(size > 0, size, 1.0)
    return np.array([np.max(p.error / size) * (p.high - p.low > narrowest) for p in pieces])


def _halves(function: Function, piece: _Piece) -> list[_Piece]:
    middle = (piece.low + piece.high) / 2
    return [_fit(function, piece.low, middle), _fit(function, middle, piece.high)]


def _fit(function: Function, low: float, high: float) -> _Piece:
    theta = fitting_fractions(2 * _DEGREE)
    values = function(np.append(low + (high - low) * theta[:-1], high))
    with np.errstate(all="ignore"):
        rows = np.array([fit_row(values[::2])] * 2)
        rows[1, 0] = values[-1]
        fitted = Pieces(np.array([0.0, 1.0]), rows).sample(theta)
        finite = np.where(np.isfinite(values), abs(values), 0.0)
        return _Piece(low, high, rows[0], abs(fitted - values).max(axis=0), finite.max(axis=0))
