"""The list of instructions that a recording produces."""

from typing import Any, TypeAlias

import numpy as np

from ..._base.ops import NotCompilable, current

REAL, INTEGER, BOOL, VOID = "real", "integer", "bool", "void"

#: Operation, kind of result, positions of the operands on the tape, and a static detail.
Instruction: TypeAlias = tuple[str, str, tuple[int, ...], Any]

_OPENS = frozenset({"if", "else", "loop", "lanes"})
_CLOSES = frozenset({"else", "end_if", "end_loop", "end_lanes"})
_EFFECTS = _OPENS | _CLOSES | {"while", "cell", "read", "write", "load", "store", "invoke"}
_EFFECTS |= {"get", "set"}


def refusal(cause: str) -> NotCompilable:
    """The error to raise for `cause`. It is also noted, in case the user's code catches it."""
    if current.recorder is not None:
        current.recorder.tape.refusals.append(cause)
    return NotCompilable(cause)


class Tape:
    """Instructions in order, with repeated pure ones shared.

    With a `name`, constants and tables are kept out of the code, in `data`, so that the same
    machine code serves other values of them.
    """

    def __init__(self, limit: int, name: str | None = None) -> None:
        self.code: list[Instruction] = []
        self.refusals: list[str] = []
        self.name = name
        self.limit = limit
        self._known: dict[Instruction, int] = {}
        self._blocks: list[int] = []
        self._constants: dict[str, int] = {}
        self._tables: list[np.ndarray] = []

    @property
    def nested(self) -> bool:
        """Whether a branch or a loop is open."""
        return bool(self._blocks)

    def add(self, op: str, kind: str, operands: tuple[int, ...] = (), detail: Any = None) -> int:
        """Append an instruction, unless its value is at hand, and return its position."""
        instruction = (op, kind, operands, detail)
        position = self._known.get(instruction)
        if position is not None:
            return position
        position = len(self.code)
        if position > self.limit:
            raise refusal(f"it takes more than {self.limit} operations, which NumPy does better")
        self.code.append(instruction)
        if op not in _EFFECTS:
            self._known[instruction] = position
        if op in _CLOSES:
            self._forget_since(self._blocks.pop())
        if op in _OPENS:
            self._blocks.append(position)
        return position

    def _forget_since(self, start: int) -> None:
        # A value computed inside a block does not exist after it.
        while self._known and next(reversed(self._known.values())) > start:
            self._known.popitem()

    def literal(self, number: float) -> int:
        """A real number that is part of the code. Its text tells 0.0 from -0.0."""
        return self.add("literal", REAL, (), number.hex())

    def constant(self, number: float) -> int:
        """A real number that is part of the data, if the tape has any."""
        if self.name is None:
            return self.literal(number)
        slot = self._constants.setdefault(number.hex(), len(self._constants))
        return self.add("constant", REAL, (), (f"{self.name}.constants", slot))

    def table(self, array: np.ndarray) -> str:
        """Keep an array among the data, and return the name of its field."""
        known = (i for i, other in enumerate(self._tables) if equal_arrays(array, other))
        slot = next(known, len(self._tables))
        if slot == len(self._tables):
            self._tables.append(array)
        return f"{self.name}.table{slot}"

    @property
    def data(self) -> dict[str, np.ndarray]:
        """The arrays that the code reads, by field name."""
        data = {f"{self.name}.table{i}": table for i, table in enumerate(self._tables)}
        if self._constants:
            data[f"{self.name}.constants"] = np.array([float.fromhex(c) for c in self._constants])
        return data


def equal_arrays(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two contiguous arrays of floats hold the same bits."""
    if a.shape != b.shape:
        return False
    return a.ctypes.data == b.ctypes.data or np.array_equal(a.view(np.int64), b.view(np.int64))
