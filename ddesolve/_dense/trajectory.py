"""A path as a function of time: its history, its steps, and its driver."""

from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np

from .._base import ops
from .._base.layout import Layout
from .._base.ops import Data
from .pieces import Pieces, Table

#: A constant state, or a function of time, which may be an earlier `Trajectory`.
History: TypeAlias = np.ndarray | Callable[[Any], Any]


def history_at(history: History, t: Data, layout: Layout, source: str = "history") -> Data:
    """The state at one time, which may be recorded."""
    value = history if isinstance(history, np.ndarray) else ops.recordable(history)(t)
    return layout.state(value, source)


def sample(
    function: History, times: np.ndarray, layout: Layout, source: str = "history"
) -> np.ndarray:
    """The states at `times` of shape (m,), with shape (m, *layout.shape)."""
    if isinstance(function, np.ndarray):
        values = np.repeat(function[None], len(times), axis=0)
    elif isinstance(function, Pieces | Table | Trajectory):
        values = function.sample(times)
    else:
        values = np.array([history_at(function, t, layout, source) for t in times])
    return values.reshape(len(times), *layout.shape).astype(layout.dtype, copy=False)


@attrs.frozen(eq=False)
class Driver:
    """The increments of `function` since `start`, which are zero before it."""

    function: Callable[[Any], Any]
    start: float
    layout: Layout
    origin: Any = attrs.field()

    @origin.default
    def _value_at_start(self) -> Any:
        return history_at(self.function, np.float64(self.start), self.layout, "driver")

    @property
    def lines(self) -> Pieces | None:
        """The function as continuous linear pieces, if it is such."""
        table: Any = getattr(self.function, "_table", self.function)  # that of a SampledPath
        pieces = table.pieces if isinstance(table, Table) else table
        is_linear = isinstance(pieces, Pieces) and pieces.degree == 1
        return pieces if is_linear and np.diff(pieces.knots).all() else None

    def __call__(self, t: Data) -> Data:
        value = history_at(self.function, ops.larger(t, self.start), self.layout, "driver")
        return value - self.origin

    def sample(self, times: np.ndarray) -> np.ndarray:
        return sample(self.function, times, self.layout, "driver") - self.origin


@attrs.frozen(eq=False)
class Trajectory:
    """The history before the first knot; after it, the pieces plus the driver."""

    layout: Layout
    pieces: Pieces
    history: History
    driver: Driver | None
    #: Rows of a time and the order of the lowest derivative that jumps there.
    jumps: np.ndarray
    #: How far back the history was read.
    earliest: float

    @property
    def start(self) -> float:
        return float(self.pieces.knots[0])

    @property
    def end(self) -> float:
        return float(self.pieces.knots[-1])

    def __call__(self, t: Data) -> Data:
        """The state at one time, which may be recorded."""
        if t < self.start:
            return history_at(self.history, t, self.layout)
        value = self.pieces(t)
        return self.layout.state(value if self.driver is None else value + self.driver(t), "sol")

    def sample(self, times: np.ndarray) -> np.ndarray:
        """The states at `times` of shape (m,), with shape (m, *layout.shape)."""
        values: np.ndarray = np.empty((len(times), *self.layout.shape), self.layout.dtype)
        early = times < self.start
        if early.any():
            values[early] = sample(self.history, times[early], self.layout)
        late = times[~early]
        values[~early] = self.pieces.sample(late)
        if self.driver is not None:
            values[~early] += self.driver.sample(late)
        return values

    def as_history(self, end: float) -> "Trajectory":
        """The part up to `end`, merged with earlier parts, so that look-ups stay flat."""
        pieces, earlier, driver = self.pieces.until(end), self.history, self.driver
        if driver is not None and (lines := driver.lines) is not None:
            pieces, driver = pieces.plus(lines, driver.origin), None
        jumps = self.jumps[self.jumps[:, 0] <= end]
        cut = attrs.evolve(self, pieces=pieces, driver=driver, jumps=jumps)
        if not isinstance(earlier, Trajectory) or driver or earlier.driver:
            return cut
        return attrs.evolve(
            cut,
            pieces=earlier.pieces.then(pieces) if len(pieces.knots) > 1 else earlier.pieces,
            history=earlier.history,
            earliest=min(self.earliest, earlier.earliest),
        )


@attrs.frozen(eq=False)
class Shared:
    """What the paths of an ensemble have in common."""

    layout: Layout
    #: None if each path has its own constant.
    history: History | None
    driver: Driver | None


@attrs.frozen(eq=False)
class Bundle:
    """Paths on the same nodes. The arrays of states have a last axis that runs over them."""

    pieces: Pieces
    constants: np.ndarray | None
    noise: Pieces | None
    jumps: np.ndarray
    earliest: float

    def __len__(self) -> int:
        return self.pieces.rows.shape[-1]

    def trajectory(self, lane: int, shared: Shared, end: float = np.inf) -> Trajectory:
        """One of the paths, up to `end`."""
        history = shared.history if self.constants is None else self.constants[..., lane]
        assert history is not None
        driver = shared.driver
        if self.noise is not None:
            driver = Driver(self.noise.lane(lane), self.noise.knots[0], shared.layout)
        pieces = self.pieces.lane(lane).until(end)
        return Trajectory(shared.layout, pieces, history, driver, self.jumps, self.earliest)
