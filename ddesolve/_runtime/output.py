"""Turns a run's steps into the output that was asked for."""

import attrs
import numpy as np

from .._base.layout import Layout
from .._dense.pieces import Pieces
from .._dense.trajectory import Bundle, Driver
from .._prepare.schedule import shortest
from ..ensemble import Ensemble
from .run import Run


class Output:
    """The states at `times`, filled in as the steps pass them; or else at the run's nodes."""

    def __init__(self, run: Run, times: np.ndarray | None) -> None:
        self._run, self._times, self._layout = run, times, run.setup.equation.layout
        self._values, self._done = self._missing(0 if times is None else len(times)), 0

    def take(self, chunk: Pieces) -> None:
        if self._times is None:
            return
        first, last = self._done, int(self._times.searchsorted(chunk.knots[-1], "right"))
        if last > first:
            pieces, self._done = _unpacked(chunk, self._layout), last
            self._values[first:last] = pieces.sample(self._times[first:last])

    def bundle(self) -> Bundle:
        """The dense output so far."""
        run = self._run
        pieces = _unpacked(run.everything(), self._layout)
        return Bundle(pieces, run.constants, run.noise, run.jumps, run.earliest)

    def ensemble(self, dense: bool, stop: float | None, all_nodes: bool) -> Ensemble:
        """With `all_nodes`, a run that failed early still has output at every node of its grid."""
        run, setup = self._run, self._run.setup
        bundle = self._final_bundle(stop) if dense else None
        t, values = (
            self._at_nodes(bundle, all_nodes)
            if self._times is None
            else (self._times, self._values)
        )
        values = self._with_driver(t, values)
        for lane, failure in run.failures.items():
            values[t > failure.time, ..., lane] = np.nan
        return Ensemble(
            t=t,
            y=values.reshape(len(t), self._layout.size, len(run.paths)).T,
            paths=run.paths,
            nfev=run.evaluations,
            engine=setup.engine.name,
            method=repr(setup.method),
            key=setup.key,
            failures={run.paths[lane]: failure for lane, failure in run.failures.items()},
            tau=np.full(len(run.paths), shortest(run.plan.delays) or np.nan),
            swept=setup.equation.swept_values(run.paths),
            shared=setup.shared,
            bundles=None if bundle is None else [bundle],
        )

    def _final_bundle(self, stop: float | None) -> Bundle:
        bundle = self.bundle()
        pieces = bundle.pieces if stop is None else bundle.pieces.until(stop)
        if self._run.plan.lags is None:  # let go of the free loop's spare room
            pieces = Pieces(pieces.knots.copy(), pieces.rows.copy())
        return attrs.evolve(bundle, pieces=pieces)

    def _at_nodes(self, bundle: Bundle | None, all_nodes: bool) -> tuple[np.ndarray, np.ndarray]:
        assert bundle is not None
        grid, t, values = self._run.plan.grid, bundle.pieces.knots, bundle.pieces.rows[:, 0]
        if not all_nodes or grid is None or len(t) > grid.steps:
            return t, values
        missing = self._missing(grid.steps + 1 - len(t))
        return grid.nodes(0, grid.steps), np.concatenate([values, missing])

    def _missing(self, count: int) -> np.ndarray:
        return np.full(
            (count, *self._layout.shape, len(self._run.paths)), np.nan, self._layout.dtype
        )

    def _with_driver(self, t: np.ndarray, values: np.ndarray) -> np.ndarray:
        noise, driver = self._run.noise, self._run.setup.equation.driver
        if noise is not None:
            return values + noise.sample(t)
        return values + driver.sample(t)[..., None] if isinstance(driver, Driver) else values


def _unpacked(pieces: Pieces, layout: Layout) -> Pieces:
    if not layout.is_complex:
        return pieces
    with np.errstate(all="ignore"):
        return Pieces(pieces.knots, layout.unpack(np.moveaxis(pieces.rows, 2, 0)))
