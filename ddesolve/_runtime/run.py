"""What the two loops share: their paths' inputs in memory, and the interface to their callers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np

from .._base import random
from .._base.random import RandomKey
from .._dense.pieces import Pieces
from .._dense.trajectory import Driver, Shared, Trajectory
from .._loops.model import Engine
from .._prepare.equation import Equation
from .._prepare.schedule import Adaptive, Fixed, Plan
from ..ensemble import Failure
from ..methods import Method
from ..paths import _Process

_CACHE_LINE = 64


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array of 8-byte numbers, of which no vector straddles two cache lines."""
    size = math.prod(shape)
    memory = np.empty(size + _CACHE_LINE // 8, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + size].reshape(shape)


@attrs.frozen(eq=False)
class Setup:
    """What is the same for all paths of a solve."""

    equation: Equation
    method: Method
    steps: Fixed | Adaptive
    key: RandomKey
    engine: Engine

    @property
    def shared(self) -> Shared:
        equation = self.equation
        history = equation.history if callable(equation.history) else None
        driver = equation.driver if isinstance(equation.driver, Driver) else None
        return Shared(equation.layout, history, driver)

    @property
    def stream(self) -> RandomKey:
        """The key from which the paths' seeds follow."""
        is_continued = isinstance(self.equation.history, Trajectory)
        return random.restarted(self.key, self.equation.t0) if is_continued else self.key


class Run(ABC):
    """Solves `paths`, and keeps all their steps or only what the delays can still reach.

    With one of `lanes`, the arrays in memory have no axis for them. Spare lanes repeat a path.
    """

    def __init__(self, setup: Setup, plan: Plan, paths: range, lanes: int, keep: bool) -> None:
        self.setup, self.plan, self.paths, self.keep = setup, plan, paths, keep
        #: By position in `paths`.
        self.failures: dict[int, Failure] = {}
        self.constants: np.ndarray | None = None
        self.noise: Pieces | None = None
        self._lanes = lanes
        self._lane_fields: list[str] = []
        self._indices = np.minimum(np.arange(lanes) + paths.start, paths[-1])
        self.m = SimpleNamespace(t0=setup.equation.t0, delays=plan.delays)
        self._add_inputs()

    @abstractmethod
    def chunks(self, eager: bool) -> Iterator[Pieces]:
        """Step, and yield the packed pieces as they come. If `eager`, come back early and often.

        A failure is looked into after its chunk was yielded, since an event may end the run first.
        """

    @abstractmethod
    def everything(self) -> Pieces:
        """All packed pieces so far, if they are kept."""

    @property
    def valid_until(self) -> float:
        """The time beyond which even finite steps are void."""
        return math.inf

    @property
    def jumps(self) -> np.ndarray:
        return self.plan.jumps

    @property
    def earliest(self) -> float:
        """How far back the history was read."""
        return self.setup.equation.t0 - float(self.plan.delays.max())

    @property
    def evaluations(self) -> np.ndarray:
        return self._with_lanes(self.m.evaluations)[0].astype(int)

    def _add(self, name: str, array: np.ndarray) -> None:
        """Put an array with a last axis of lanes into memory."""
        if self._lanes == 1:
            setattr(self.m, name, np.ascontiguousarray(array[..., 0]))
            return
        if not array.flags.c_contiguous or array.ctypes.data % _CACHE_LINE:
            array, values = _aligned(array.shape, array.dtype), array
            array[...] = values
        setattr(self.m, name, array)
        self._lane_fields.append(name)

    def _with_lanes(self, array: np.ndarray) -> np.ndarray:
        return array[..., : len(self.paths)] if self._lanes > 1 else array[..., None]

    def _add_rows(self, capacity: int) -> None:
        equation = self.setup.equation
        shape = (capacity + 1, self.setup.engine.degree, *equation.layout.packed_shape, self._lanes)
        rows = _aligned(shape, float) if self._lanes > 1 else np.empty(shape)
        rows[0, 0] = equation.layout.pack(equation.start(self._indices))
        self._add("rows", rows)

    def _add_inputs(self) -> None:
        equation, indices = self.setup.equation, self._indices
        history = equation.history
        constants = equation.states(
            np.zeros(equation.layout.shape) if callable(history) else history, indices
        )
        self.constants = None if callable(history) else constants[..., : len(self.paths)]
        self._add("constant", equation.layout.pack(constants)[None])
        self._add("evaluations", np.zeros((1, self._lanes)))
        if self.setup.engine.model.fallible:
            self._add("faults", np.zeros((1, self._lanes)))
        if self.setup.method.draws:
            self._add("seeds", random.step_seeds(self.setup.stream, indices)[None])
        for i, values in enumerate(equation.swept_arguments(indices)):
            self._add(f"swept{i}", values[None])
        if isinstance(equation.driver, _Process) and self.plan.noise_knots is not None:
            self._add_noise(equation.driver, self.plan.noise_knots)

    def _add_noise(self, process: _Process, knots: np.ndarray) -> None:
        layout, count = self.setup.equation.layout, len(knots) - 1
        step = float(knots[-1] - knots[0]) / count
        seeds = random.driver_seeds(self.setup.stream, self._indices)
        rows = process._draw(seeds, count, layout.shape, step)[:, None]
        self.noise = Pieces(knots, rows[..., : len(self.paths)], step)
        self._add("noise", np.stack([rows.real, rows.imag], axis=2) if layout.is_complex else rows)
        self.m.noise_step, self.m.noise_count = step, float(count)
