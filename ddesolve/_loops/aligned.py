"""Fixed steps that line up with the delays, for many paths side by side.

The delayed state for a fraction of step k is at the same fraction of step k - lag, so nothing is
searched. The pieces lie in a ring, unless they are all kept.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._base import ops
from .._base.ops import Data
from .._dense.pieces import Pieces, blend
from .._prepare.schedule import Plan
from .._runtime.diagnosis import NOT_FINITE, Witness
from .._runtime.run import Run, Setup
from ..ensemble import Failure
from .model import Model, Terms, store
from .step import Interval, is_exactly, margin

_OPERATIONS_IN_A_CHUNK = 20_000_000  # some milliseconds, so that Ctrl-C is answered
_NUMBERS_IN_A_CHUNK = 2**19  # so that the ring stays in the cache
_MOST_STEPS_IN_A_CHUNK = 2**15
_PYTHON_STEPS_IN_A_CHUNK = 256
_DIAGNOSED_FAILURES = 8


def loop(m: Any, model: Model) -> None:
    """Take the steps between `m.times`."""
    terms = Terms(m, model)

    def advance() -> None:
        stages = _Stages(m, model, terms)
        ops.each_path(m.lanes, stages.take)
        m.k = m.k + 1

    def unfinished() -> Data:
        # The user's Python code is spared states that are not finite; machine code runs on.
        if ops.recording():
            return m.k < m.count
        return m.k < m.count and (m.lanes > 1 or np.isfinite(m.rows[m.slot + m.k, 0]).all())

    ops.repeat(unfinished, advance)


def _draw(m: Any, terms: Terms, index: Data) -> None:
    """Drawn a step ahead, the numbers are ready when the processor needs them."""
    for i, u in enumerate(terms.draws(index)):
        m.draws[0, i] = u


class _Stages:
    """Step `m.k` of the chunk."""

    unsolved = False

    def __init__(self, m: Any, model: Model, terms: Terms) -> None:
        self._m, self._model, self._terms = m, model, terms
        self._index, self._slot = m.first + m.k, m.slot + m.k
        start, end = m.times[m.k], m.times[m.k + 1]
        self._scale = ops.larger(abs(m.t0), abs(end))
        may_jump = (np.floor(self._index / m.period) * m.period == self._index) | m.has_breakpoints
        self._times = Interval(start, end, margin(end - start, self._scale), may_jump, True)
        self._share = ops.where(self._index == m.last, m.last_share, 1.0)

    def take(self) -> None:
        m, (start, end, *_) = self._m, self._times
        y, u = m.rows[self._slot, 0], tuple(m.draws[0].copy())
        _draw(m, self._terms, self._index + 1)
        state, bubbles, _ = self._terms.advance(start, end - start, y, u, self)
        store(m, self._slot, state, bubbles)

    def slope(self, c: Data, x: Data, z: tuple | None) -> Data:
        return self._terms.slope(self._times.time(c), x, self.delayed(c, x) if z is None else z)

    def delayed(self, c: Data, x: Data | None) -> tuple:
        return tuple([self._delayed(c, i) for i in range(len(self._model.variable))])

    def _delayed(self, c: Data, i: int) -> Data:
        m, lag = self._m, self._m.lags[i]

        def history() -> Data:
            (start, end, _, may_jump, _), delay = self._times, m.delays[i]
            clear = margin(end - start, self._scale + delay)
            times = Interval(start - delay, end - delay, clear, may_jump, True)
            return self._terms.history(times.time(c))

        def stored() -> Data:
            slot = self._slot - lag
            slot = ops.where(slot < 0, slot + m.capacity, slot)
            return m.rows[slot, 0] if is_exactly(c, 0) else blend(m.rows, slot, c * self._share)

        return ops.branch(self._index < lag, history, stored)


def rows_needed(plan: Plan, keep: bool, chunk: int = 1) -> int:
    """The capacity in steps. A failed step can be replayed after its chunk, so its past stays."""
    assert plan.grid is not None and plan.lags is not None
    return plan.grid.steps if keep else min(plan.grid.steps, max(plan.lags) + chunk + 2)


class AlignedRun(Run):
    def __init__(self, setup: Setup, plan: Plan, paths: range, lanes: int, keep: bool) -> None:
        super().__init__(setup, plan, paths, lanes, keep)
        assert plan.grid is not None
        self._grid, self._chunk = plan.grid, _chunk_length(setup, lanes)
        self._knots = self._grid.nodes(0, self._grid.steps) if keep else None
        self._taken = 0
        capacity = rows_needed(plan, keep, self._chunk)
        self._add_rows(capacity)
        vars(self.m).update(
            times=np.empty(0), first=0, slot=0, count=0, k=0, lanes=lanes,
            period=len(self._grid.pattern), lags=np.array(plan.lags), capacity=capacity,
            last=self._grid.steps - 1, last_share=self._grid.last_share(),
            has_breakpoints=bool(setup.equation.breakpoints or plan.jumps[:, 0].min() < self.m.t0),
        )  # fmt: skip
        self._add("draws", np.empty((1, setup.method.draws, lanes)))
        with np.errstate(all="ignore"):
            _draw(self.m, Terms(self.m, setup.engine.model), 0)
        self._advance = setup.engine.bind(loop, self.m, self._lane_fields)

    def chunks(self, eager: bool) -> Iterator[Pieces]:
        m, grid = self.m, self._grid
        while self._taken < grid.steps and len(self.failures) < len(self.paths):
            m.first, m.slot, m.k = self._taken, self._taken % m.capacity, 0
            if m.first and not m.slot:
                m.rows[0, 0] = m.rows[m.capacity, 0]
            wanted = self._chunk
            if eager:
                wanted = 1 if self.setup.engine.name == "python" else min(wanted, m.first + 64)
            m.count = min(wanted, grid.steps - m.first, m.capacity - m.slot)
            last = m.first + m.count
            m.times = (
                grid.nodes(m.first, last)
                if self._knots is None
                else self._knots[m.first : last + 1]
            )
            self._advance()
            self._taken += m.k
            rows = self._with_lanes(m.rows[m.slot : m.slot + m.k + 1])
            yield Pieces(m.times[: m.k + 1], rows)
            self._note_failures(rows[:, 0])

    def everything(self) -> Pieces:
        assert self._knots is not None
        self.m.rows[self._taken, 1:] = 0
        end = self._taken + 1
        return Pieces(self._knots[:end], self._with_lanes(self.m.rows[:end]))

    def _note_failures(self, nodes: np.ndarray) -> None:
        # NaN and infinity persist, so the last node tells.
        if np.isfinite(nodes[-1]).all():
            return
        finite = np.isfinite(nodes).reshape(len(nodes), -1, nodes.shape[-1]).all(axis=1)
        for lane in np.flatnonzero(~finite[-1]).tolist():
            if lane not in self.failures:
                k = max(int(finite[:, lane].argmin()) - 1, 0)
                cause = (
                    self._diagnose(lane, k) if len(self.failures) < _DIAGNOSED_FAILURES else None
                )
                self.failures[lane] = Failure(float(self.m.times[k]), cause or NOT_FINITE)

    def _diagnose(self, lane: int, k: int) -> str | None:
        m = SimpleNamespace(**vars(self.m))
        vars(m).update({name: getattr(m, name)[..., lane] for name in self._lane_fields})
        m.k = k
        m.evaluations, m.draws = m.evaluations.copy(), m.draws.copy()
        witness = Witness(self.setup)
        terms = Terms(m, witness.model)
        stages = _Stages(m, witness.model, terms)
        with np.errstate(all="ignore"):
            _draw(m, terms, m.first + k)
            stages.take()
        return witness.cause(m.rows[m.slot + k, 0], stages.unsolved)


def _chunk_length(setup: Setup, lanes: int) -> int:
    engine = setup.engine
    numbers = lanes * engine.degree * setup.equation.layout.size
    if engine.name == "python":
        return max(min(_PYTHON_STEPS_IN_A_CHUNK, _NUMBERS_IN_A_CHUNK // numbers), 1)
    by_work = _OPERATIONS_IN_A_CHUNK // (engine.cost * max(lanes // 8, 1))
    return max(min(by_work, _NUMBERS_IN_A_CHUNK // numbers, _MOST_STEPS_IN_A_CHUNK), 1)
