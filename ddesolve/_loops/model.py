"""What the loops need of an equation and a method, as functions or as recorded programs."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._base import ops, random
from .._base.layout import Layout
from .._base.ops import Data
from .._dense.pieces import blend, even_position, widen
from .._dense.trajectory import Driver
from .._prepare.equation import Equation
from ..methods import Method
from ..paths import _Process
from ..problem import Sweep
from .step import Stages, Stepper


class Model(NamedTuple):
    """With programs for its functions, it is the key under which machine code is cached."""

    method: Any
    fun: Callable[..., Data]
    #: None for a constant, which is in memory.
    history: Callable[[Data], Data] | None
    delays: Callable[[Data, Data], tuple] | None
    driver: Callable[[Data], Data] | None
    has_noise: bool
    variable: tuple[bool, ...]
    swept: int
    draws: int
    layout: Layout
    #: The fields whose programs give NaN where the user's function would raise.
    fallible: frozenset[str] = frozenset()

    @property
    def functions(self) -> dict[str, Callable[..., Data]]:
        """Those of the equation's functions that there are, by field."""
        fields = ("fun", "history", "delays", "driver")
        return {field: getattr(self, field) for field in fields if getattr(self, field) is not None}


def python_model(equation: Equation, method: Method) -> Model:
    """The model whose functions are the user's own."""
    return Model(
        method=Stepper(method, equation.layout, equation.several),
        fun=equation.slope,
        history=equation.past if callable(equation.history) else None,
        delays=equation.variable_delays if any(equation.variable) else None,
        driver=equation.drive if isinstance(equation.driver, Driver) else None,
        has_noise=isinstance(equation.driver, _Process),
        variable=equation.variable,
        swept=sum(isinstance(arg, Sweep) for arg in equation.args),
        draws=method.draws,
        layout=equation.layout,
    )


class Engine(NamedTuple):
    """How loops are run. `data` holds the constants and tables of compiled programs."""

    name: str
    model: Model
    data: dict[str, np.ndarray]
    #: The degree of the dense output, as far as it is known before the first step.
    degree: int = 1
    #: A rough count of the operations in one step.
    cost: int = 0

    def bind(
        self, loop: Callable[[Any, Model], None], memory: SimpleNamespace, lanes: list[str] | None
    ) -> Callable[[], None]:
        """The function that runs `loop` on `memory`, in which `lanes` have an axis of paths."""
        if self.name == "python":
            return np.errstate(all="ignore")(lambda: loop(memory, self.model))
        from .._compiler.llvm.kernel import compile_loop

        vars(memory).update(self.data)
        return compile_loop(loop, self.model, memory, lanes).bind(memory)


class Terms:
    """The terms of the equation for the paths in memory `m`.

    With a driver Z, the loops step x = U - Z, and these put Z back.
    """

    def __init__(self, m: Any, model: Model) -> None:
        self._m, self._model = m, model
        self._is_rough = model.has_noise or model.driver is not None

    def advance(self, t: Data, h: Data, y: Data, u: tuple, stages: Stages) -> tuple:
        """The method's step. It fails if a function would have raised, whatever came of its NaN."""
        if not self._model.fallible:
            return self._model.method(t, h, y, u, callee=stages)
        self._m.faults[0] = 0.0
        state, *rest = self._model.method(t, h, y, u, callee=stages)
        return state + self._m.faults[0], *rest

    def _call(self, field: str, *args: Any) -> Any:
        value = getattr(self._model, field)(*args)
        if field in self._model.fallible:  # then all of its values are NaN
            self._m.faults[0] = self._m.faults[0] + 0.0 * ops.stack(value).flat[0]
        return value

    def slope(self, t: Data, x: Data, z: tuple) -> Data:
        m, model = self._m, self._model
        m.evaluations[0] = m.evaluations[0] + 1.0
        if self._is_rough:
            lags = self.delays(t, x)
            z = tuple(past + self._drive(t - lag) for past, lag in zip(z, lags, strict=True))
            x = x + self._drive(t)
        return self._call(
            "fun", t, x, z, tuple([getattr(m, f"swept{i}")[0] for i in range(model.swept)])
        )

    def history(self, t: Data) -> Data:
        if self._model.history is None:
            return self._m.constant[0]
        value = self._call("history", t)
        lanes = self._m.constant.shape[1:]
        if np.ndim(value) < len(lanes):  # NumPy across paths, at one time for all
            return np.broadcast_to(np.expand_dims(value, -1), lanes)
        return value

    def delays(self, t: Data, x: Data) -> tuple:
        m, model = self._m, self._model
        values = iter(())
        if model.delays is not None:
            values = iter(self._call("delays", t, x + self._drive(t) if self._is_rough else x))
        return tuple([next(values) if v else m.delays[i] for i, v in enumerate(model.variable)])

    def draws(self, step: Data) -> tuple:
        """The uniform numbers of the step with this index."""
        count = self._model.draws
        return tuple([random.uniform(self._m.seeds[0], step * count + i) for i in range(count)])

    def _drive(self, t: Data) -> Data:
        m = self._m
        if self._model.driver is not None:
            return self._call("driver", t)
        t = ops.larger(t, m.t0)
        return blend(m.noise, *even_position(m.t0, m.noise_step, m.noise_count, t))


def store(m: Any, slot: Data, end: Data, bubbles: tuple) -> None:
    """Complete the piece that starts in row `slot`."""
    if len(bubbles) >= m.rows.shape[1]:  # the Python engine learns the degree from the first step
        m.rows = widen(m.rows, len(bubbles) + 1)
    m.rows[slot + 1, 0] = end
    for power in range(1, m.rows.shape[1]):
        m.rows[slot, power] = bubbles[power - 1] if power <= len(bubbles) else 0.0
