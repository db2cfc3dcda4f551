"""Dense output as records for `_archive`. Functions are replaced by fitted pieces."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ._layout import Layout
from ._pieces import Pieces, Table, blend, fit_row, fitting_fractions
from ._trajectory import Bundle, Driver, History, Shared, Trajectory, sample
from .paths import SampledPath

#: Of a fitted function, relative to the largest value of each component.
ACCURACY = 1e-10
_DEGREE, _FIRST_PIECES, _MOST_PIECES = 8, 32, 20_000


def trajectory_record(path: Trajectory, earliest: float = np.inf) -> dict[str, Any]:
    """`earliest` is how far back a later solve has read this one."""
    earliest = min(earliest, path.earliest)
    shared = Shared(path.layout, path.history, path.driver)
    return _shared_record(shared, earliest, path.start, path.end) | {
        "pieces": _pieces_record(path.pieces),
        "jumps": path.jumps,
        "earliest": earliest,
    }


def read_trajectory(record: dict[str, Any]) -> Trajectory:
    shared, pieces = _read_shared(record), _read_pieces(record["pieces"])
    assert shared.history is not None
    return Trajectory(
        shared.layout, pieces, shared.history, shared.driver, record["jumps"], record["earliest"]
    )


def bundles_record(shared: Shared, bundles: list[Bundle] | None) -> dict[str, Any]:
    if bundles is None:
        return _shared_record(Shared(shared.layout, None, None), 0, 0, 0) | {"bundles": None}
    earliest, start = min(bundle.earliest for bundle in bundles), bundles[0].pieces.knots[0]
    end = max(bundle.pieces.knots[-1] for bundle in bundles)
    records = [
        {
            "pieces": _pieces_record(bundle.pieces),
            "constants": bundle.constants,
            "noise": bundle.noise and _pieces_record(bundle.noise),
            "jumps": bundle.jumps,
            "earliest": bundle.earliest,
        }
        for bundle in bundles
    ]
    return _shared_record(shared, earliest, start, end) | {"bundles": records}


def read_bundles(record: dict[str, Any]) -> tuple[Shared, list[Bundle] | None]:
    def bundle(pieces: dict[str, Any], noise: dict[str, Any] | None, **rest: Any) -> Bundle:
        return Bundle(_read_pieces(pieces), noise=_read_pieces(noise) if noise else None, **rest)

    return _read_shared(record), record["bundles"] and [bundle(**b) for b in record["bundles"]]


def _pieces_record(pieces: Pieces) -> dict[str, Any]:
    return {"knots": pieces.knots, "rows": pieces.rows, "step": pieces.step}


def _read_pieces(record: dict[str, Any]) -> Pieces:
    pieces = Pieces(**record)
    if (
        pieces.knots.shape != pieces.rows.shape[:1] or not pieces.degree
    ):  # machine code trusts these
        raise ValueError("the knots do not match the rows")
    return pieces


def _shared_record(shared: Shared, earliest: float, start: float, end: float) -> dict[str, Any]:
    layout, history, driver = shared.layout, shared.history, shared.driver
    return {
        "shape": np.array(layout.shape, dtype=int),
        "is_complex": layout.is_complex,
        "history": None
        if history is None
        else _function_record(history, earliest, start, layout, "history"),
        "driver": driver and _function_record(driver.function, start, end, layout, "driver"),
        "start": start,
    }


def _read_shared(record: dict[str, Any]) -> Shared:
    layout = Layout(tuple(record["shape"].tolist()), record["is_complex"])
    history = record["history"] and _read_function(record["history"], "history")
    function: Any = record["driver"] and _read_function(record["driver"], "driver")
    return Shared(layout, history, function and Driver(function, record["start"], layout))


def _function_record(
    function: History, start: float, end: float, layout: Layout, name: str
) -> dict[str, Any]:
    if isinstance(function, np.ndarray):
        return {"constant": function}
    if isinstance(function, Trajectory):
        return {"solution": trajectory_record(function, start)}
    if isinstance(function, SampledPath):
        function = function._table
    if isinstance(function, Table):
        pieces, (start, end) = function.pieces, function.span
    elif isinstance(function, Pieces):
        pieces = function
    else:
        pieces = _fit(lambda times: sample(function, times, layout, name), start, end, name)
    return {"pieces": _pieces_record(pieces), "span": np.array([start, end])}


def _read_function(record: dict[str, Any], name: str) -> History:
    if "constant" in record:
        return record["constant"]
    if "solution" in record:
        return read_trajectory(record["solution"])
    return Table(
        _read_pieces(record["pieces"]), tuple(record["span"].tolist()), f"the stored {name}"
    )


def _fit(
    function: Callable[[np.ndarray], np.ndarray], start: float, end: float, name: str
) -> Pieces:
    """Halve pieces until each matches the function between its fitting points."""
    knots = np.unique(np.linspace(start, end, _FIRST_PIECES + 1))
    todo, done = list(zip(knots[:-1], knots[1:], strict=True)), []
    size, missed = 0.0, 0.0
    while todo:
        fits = [_fit_piece(function, *ends) for ends in todo]
        size = np.fmax(size, np.fmax.reduce([largest for _, _, largest in fits]))
        may_halve, halves = len(done) + 2 * len(todo) <= _MOST_PIECES, []
        for (low, high), (row, error, _) in zip(todo, fits, strict=True):
            middle = (low + high) / 2
            # A jump ends up in a piece as narrow as the rounding of the times.
            is_loose = np.any(error > ACCURACY / 4 * size) and high - low > np.spacing(
                max(abs(start), abs(end))
            )
            if is_loose and may_halve:
                halves += [(low, middle), (middle, high)]
                continue
            done.append((low, row))
            missed = max(missed, float(np.max(error / np.where(size > 0, size, 1.0))) * is_loose)
        todo = halves
    if missed > ACCURACY:
        warnings.warn(
            f"The {name} is too rough to store to {ACCURACY:g}; it is stored to about {missed:.0e}. "
            "A SampledPath is stored exactly.", RuntimeWarning, stacklevel=2,
        )  # fmt: skip
    done.sort(key=lambda piece: piece[0])
    last = fit_row(np.repeat(function(np.array([end])), _DEGREE + 1, axis=0))
    return Pieces(
        np.array([low for low, _ in done] + [end]), np.array([row for _, row in done] + [last])
    )


def _fit_piece(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The piece's row, and each component's largest error and largest value on it."""
    theta = fitting_fractions(2 * _DEGREE)
    values = function(np.append(low + (high - low) * theta[:-1], high))
    with np.errstate(all="ignore"):
        rows = np.array([fit_row(values[::2])] * 2)
        rows[1, 0] = values[-1]
        fitted = blend(rows, 0, theta.reshape(-1, *[1] * (values.ndim - 1)))
        finite = np.where(np.isfinite(values), abs(values), 0.0)
        return rows[0], abs(fitted - values).max(axis=0), finite.max(axis=0)
