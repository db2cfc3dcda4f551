"""Solves a block of paths, and turns its steps into the output that was asked for."""

import math
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from .. import _memory
from .._layout import Layout
from .._pieces import Pieces
from .._trajectory import Bundle, Driver, Shared
from ..ensemble import Ensemble, join
from ..problem import Sweep
from .aligned import AlignedRun, rows_needed
from .events import Events
from .free import FreeRun
from .plan import Plan, make_plan, shortest
from .run import Run, Setup

#: Is told how many paths' worth of work was done since its last call, and may raise to stop it.
Monitor: TypeAlias = Callable[[float], None]

_LANES = 8  # the widest vector; narrower ones divide it
_STEPS_IN_A_BLOCK = {"compiled": 2**21, "python": 2**12}
_BYTES_IN_A_BLOCK = 2**25


@attrs.frozen(eq=False)
class Job:
    """A solve. Its output is at `times`, or else at the nodes."""

    setup: Setup
    #: That of the first path, and of all unless the delays are swept.
    plan: Plan
    times: np.ndarray | None
    dense: bool
    #: Whether this is a single solve, which needs no lanes.
    alone: bool = False

    @property
    def sweeps_delay(self) -> bool:
        return any(isinstance(delay, Sweep) for delay in self.setup.equation.delays)

    @property
    def shares_nodes(self) -> bool:
        return self.plan.lags is not None and not self.sweeps_delay

    @property
    def _in_lanes(self) -> bool:
        can = self.setup.engine.name == "compiled" or self.setup.equation.vectorized
        return can and self.shares_nodes and not self.alone

    @property
    def gains_from_threads(self) -> bool:
        """Whether the time goes to machine code, which does not hold Python's lock."""
        return self.setup.engine.name == "compiled"

    @property
    def shared(self) -> Shared:
        equation = self.setup.equation
        history = equation.history if callable(equation.history) else None
        driver = equation.driver if isinstance(equation.driver, Driver) else None
        return Shared(equation.layout, history, driver)

    def bytes_kept(self) -> int:
        """The size of one path's output, as far as it is known beforehand."""
        nodes = self.plan.grid.steps + 1 if self.plan.grid else 0
        degree = self.setup.engine.degree
        is_view = self.times is None and degree == 1 and self.setup.equation.driver is None
        output = 0 if is_view else nodes if self.times is None else len(self.times)
        return self._state_bytes * (output + self.dense * (nodes * degree + self._noise_rows)) + 24

    def bytes_in_use(self) -> int:
        """The working memory of one lane."""
        rows = rows_needed(self.plan, self.dense) if self.plan.lags else 0
        return self._state_bytes * (rows * self.setup.engine.degree + 4 * self._noise_rows)

    @property
    def _state_bytes(self) -> int:
        return 8 * math.prod(self.setup.equation.layout.packed_shape)

    @property
    def _noise_rows(self) -> int:
        return 0 if self.plan.noise_knots is None else len(self.plan.noise_knots)

    def block_size(self, paths: int) -> int:
        """How many paths are solved at a time. It must not depend on the workers."""
        steps = self.plan.grid.steps if self.plan.grid else 1024
        by_memory = _BYTES_IN_A_BLOCK // max(self.bytes_in_use(), self.bytes_kept())
        if not self._in_lanes:
            by_work = _STEPS_IN_A_BLOCK[self.setup.engine.name] // (8 * steps)
            return max(min(by_work, by_memory, paths // 16, 32), 1)
        least = 64 if self.setup.engine.name == "compiled" else 1024
        by_work = max(_STEPS_IN_A_BLOCK["compiled"] // steps, least)
        return max(min(by_work, by_memory, 8192) // _LANES, 1) * _LANES

    def check_memory(self, paths_kept: int, lanes_in_use: int) -> None:
        nodes = 8 * self.plan.grid.steps if self.plan.grid and self.dense else 0
        _memory.check(
            paths_kept * self.bytes_kept() + lanes_in_use * self.bytes_in_use() + nodes,
            "this solve" if self.alone else "this ensemble",
            "ask for fewer times with t_eval, keep only statistics with summarize_ensemble, or "
            "take longer steps, which h allows even if a delay is tiny",
        )

    def check_shareable(self) -> None:
        """Each worker would get a copy of a generator in `fun`, and so repeat the others' paths."""
        if self.setup.engine.name == "compiled":
            return
        from .._compiler.surroundings import Surroundings

        equation = self.setup.equation
        functions = [equation.fun, equation.args, equation.history, equation.delays]
        if Surroundings([*functions, equation.driver, self.setup.method.advance]).draws:
            raise ValueError(
                "workers must be 1, because the problem or the method draws its own random "
                "numbers; use a RoughDDE with a random driver, or a method's step.u"
            )

    def run(self, paths: range, monitor: Monitor, events: Events | None = None) -> Ensemble:
        """The ensemble of these paths."""
        if self._in_lanes:
            lanes = -(-len(paths) // _LANES) * _LANES
            return self._collect(self._start(paths, lanes, self.dense), monitor, None)
        keep = self.dense or events is not None
        runs = (self._start(range(path, path + 1), 1, keep) for path in paths)
        return join((self._collect(run, monitor, events) for run in runs), paths)

    def _start(self, paths: range, lanes: int, keep: bool) -> Run:
        setup, plan = self.setup, self.plan
        if self.sweeps_delay:
            plan = make_plan(setup.equation, setup.method, setup.steps, paths.start)
        if plan.lags is None:
            return FreeRun(setup, plan, paths, keep)
        return AlignedRun(setup, plan, paths, lanes, keep)

    def _collect(self, run: Run, monitor: Monitor, events: Events | None) -> Ensemble:
        equation, layout = self.setup.equation, self.setup.equation.layout
        samples = None if self.times is None else _Samples(self.times, layout, len(run.paths))
        reached, rate = equation.t0, len(run.paths) / (equation.t1 - equation.t0)
        for chunk in run.chunks(eager=events is not None and events.can_stop):
            if samples is not None:
                samples.take(chunk)
            if events is not None and self._stops(events, run, chunk):
                break
            monitor(rate * (chunk.knots[-1] - reached))
            reached = chunk.knots[-1]
        monitor(rate * (equation.t1 - reached))
        return self._ensemble(run, samples, events.stop if events else None)

    def _stops(self, events: Events, run: Run, chunk: Pieces) -> bool:
        is_finite = np.isfinite(chunk.rows[:, 0]).reshape(len(chunk.knots), -1).all(axis=1)
        knots = chunk.knots[np.logical_and.accumulate(is_finite) & (chunk.knots <= run.valid_until)]
        if len(knots) > 1:
            events.scan(self._bundle(run).trajectory(0, self.shared, knots[-1]), knots)
        return events.stop is not None

    def _bundle(self, run: Run, end: float | None = None) -> Bundle:
        pieces = _unpacked(run.everything(), self.setup.equation.layout)
        pieces = pieces if end is None else pieces.until(end)
        return Bundle(pieces, run.constants, run.noise, run.jumps, run.earliest)

    def _ensemble(self, run: Run, samples: "_Samples | None", stop: float | None) -> Ensemble:
        bundle = self._bundle(run, stop) if self.dense else None
        if samples is not None:
            t, values = samples.times, samples.values
        else:
            assert bundle is not None
            t, values = bundle.pieces.knots, bundle.pieces.rows[:, 0]
            if self.shares_nodes and not self.alone and len(t) <= self._steps:
                t, values = self._padded(t, values)
        values = self._with_driver(run, t, values)
        for lane, failure in run.failures.items():
            values[t > failure.time, ..., lane] = np.nan
        tau = shortest(run.plan.delays)
        return Ensemble(
            t, values.reshape(len(t), self.setup.equation.layout.size, len(run.paths)).T, run.paths,
            run.evaluations, self.setup.engine.name, repr(self.setup.method), self.setup.key,
            {run.paths[lane]: failure for lane, failure in run.failures.items()},
            np.full(len(run.paths), np.nan if tau is None else tau),
            self.setup.equation.swept_values(run.paths),
            self.shared, None if bundle is None else [bundle],
        )  # fmt: skip

    @property
    def _steps(self) -> int:
        assert self.plan.grid is not None
        return self.plan.grid.steps

    def _padded(self, t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the nodes, for a block that stopped early because each of its paths failed."""
        assert self.plan.grid is not None
        missing = np.full((self._steps + 1 - len(t), *values.shape[1:]), np.nan)
        return self.plan.grid.nodes(0, self._steps), np.concatenate([values, missing])

    def _with_driver(self, run: Run, t: np.ndarray, values: np.ndarray) -> np.ndarray:
        driver = self.setup.equation.driver
        if run.noise is not None:
            return values + run.noise.sample(t)
        return values + driver.sample(t)[..., None] if isinstance(driver, Driver) else values


def _unpacked(pieces: Pieces, layout: Layout) -> Pieces:
    if not layout.is_complex:
        return pieces
    with np.errstate(all="ignore"):
        return Pieces(pieces.knots, layout.unpack(np.moveaxis(pieces.rows, 2, 0)))


class _Samples:
    """The states at `times`, filled in as the steps pass them."""

    def __init__(self, times: np.ndarray, layout: Layout, lanes: int) -> None:
        self.times, self._layout, self._done = times, layout, 0
        self.values: np.ndarray = np.full((len(times), *layout.shape, lanes), np.nan, layout.dtype)

    def take(self, chunk: Pieces) -> None:
        first, last = self._done, int(self.times.searchsorted(chunk.knots[-1], "right"))
        if last > first:
            self.values[first:last] = _unpacked(chunk, self._layout).sample(self.times[first:last])
            self._done = last
