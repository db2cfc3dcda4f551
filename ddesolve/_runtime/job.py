"""Solves a block of paths."""

from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from .._dense.pieces import Pieces
from .._loops.aligned import AlignedRun
from .._prepare.schedule import Plan, make_plan
from ..ensemble import Ensemble, join
from ..problem import Sweep
from .events import Events
from .free_run import FreeRun
from .output import Output
from .run import Run, Setup

#: Is told how many paths' worth of work was done since its last call, and may raise to stop it.
Monitor: TypeAlias = Callable[[float], None]

LANES = 8  # the widest vector; narrower ones divide it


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
    def in_lanes(self) -> bool:
        can = self.setup.engine.name == "compiled" or self.setup.equation.vectorized
        return can and self.shares_nodes and not self.alone

    @property
    def gains_from_threads(self) -> bool:
        """Whether the time goes to machine code, which does not hold Python's lock."""
        return self.setup.engine.name == "compiled"

    def check_shareable(self) -> None:
        """Each worker would get a copy of a generator in `fun`, and so repeat the others' paths."""
        if self.setup.engine.name == "compiled":
            return
        from .._compiler.trace.surroundings import Surroundings

        if Surroundings([*self.setup.equation.roots.values(), self.setup.method.advance]).draws:
            raise ValueError(
                "workers must be 1, because the problem or the method draws its own random "
                "numbers; use a RoughDDE with a random driver, or a method's step.u"
            )

    def run(self, paths: range, monitor: Monitor, events: Events | None = None) -> Ensemble:
        """The ensemble of these paths. `events` need dense output."""
        if self.in_lanes:
            lanes = -(-len(paths) // LANES) * LANES
            return self._collect(self._start(paths, lanes), monitor, None)
        runs = (self._start(range(path, path + 1), 1) for path in paths)
        return join((self._collect(run, monitor, events) for run in runs), paths)

    def _start(self, paths: range, lanes: int) -> Run:
        setup, plan = self.setup, self.plan
        if self.sweeps_delay:
            plan = make_plan(setup.equation, setup.method, setup.steps, paths.start)
        if plan.lags is None:
            return FreeRun(setup, plan, paths, self.dense)
        return AlignedRun(setup, plan, paths, lanes, self.dense)

    def _collect(self, run: Run, monitor: Monitor, events: Events | None) -> Ensemble:
        equation, output = self.setup.equation, Output(run, self.times)
        reached, rate = equation.t0, len(run.paths) / (equation.t1 - equation.t0)
        for chunk in run.chunks(eager=events is not None and events.can_stop):
            output.take(chunk)
            if events is not None and _stops(events, run, output, chunk):
                break
            monitor(rate * (chunk.knots[-1] - reached))
            reached = chunk.knots[-1]
        monitor(rate * (equation.t1 - reached))
        return output.ensemble(self.dense, events.stop if events else None, not self.alone)


def _stops(events: Events, run: Run, output: Output, chunk: Pieces) -> bool:
    is_finite = np.isfinite(chunk.rows[:, 0]).reshape(len(chunk.knots), -1).all(axis=1)
    knots = chunk.knots[np.logical_and.accumulate(is_finite) & (chunk.knots <= run.valid_until)]
    if len(knots) > 1:
        events.scan(output.bundle().trajectory(0, run.setup.shared, knots[-1]), knots)
    return events.stop is not None
