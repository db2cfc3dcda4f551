"""The compiler's one instruction set: a tape of instructions, and the program that it becomes.

An instruction is an operation, the kind of its result, the positions of its operands on the tape,
and a static detail. Operations on numbers have the names of NumPy's ufuncs.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from .._base.ops import NotCompilable

REAL, INTEGER, BOOL, VOID = "real", "integer", "bool", "void"

#: NumPy's names for the functions of the C library, and the library's own.
C_FUNCTIONS = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "exp2")},
    **{name: name for name in ("expm1", "log", "log2", "log10", "log1p", "cbrt", "hypot")},
    **{"arc" + name: "a" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "erf": "erf",
    "erfc": "erfc",
    "power": "pow",
}

#: How scalars are nested: None for None, "scalar", ("array", shape) or ("tuple", structures).
Structure: TypeAlias = "str | tuple[str, tuple] | None"

_OPENS = frozenset({"if", "else", "loop", "lanes"})
_CLOSES = frozenset({"else", "end_if", "end_loop", "end_lanes"})
_MEMORY = frozenset({"cell", "counter", "read", "write", "load", "store", "get", "set", "search"})
#: Operations that must stay where they are, and are never shared.
EFFECTS = _OPENS | _CLOSES | _MEMORY | {"while", "invoke"}


class Instruction(NamedTuple):
    op: str
    kind: str
    operands: tuple[int, ...]
    detail: Hashable


@attrs.frozen(cache_hash=True)
class Program:
    """A recorded function. Programs that compare equal compile to the same machine code."""

    code: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    structure: Structure

    def count(self, op: str) -> int:
        """How many instructions have this operation."""
        return sum(instruction.op == op for instruction in self.code)

    def needed(self, results: Iterable[int]) -> list[int]:
        """The positions on which `results` depend, with themselves, in order."""
        found = set(results)
        for position in range(len(self.code) - 1, -1, -1):
            if position in found:
                found.update(self.code[position].operands)
        return sorted(found)


class Tape:
    """Instructions in order, with repeated pure ones shared.

    With a `name`, constants and tables are kept out of the code, in `data`, so that the same
    machine code serves other values of them.
    """

    def __init__(self, limit: int, name: str | None = None) -> None:
        self.code: list[Instruction] = []
        #: Why the recording is void. They are kept here in case the user's code catches the error.
        self.refusals: list[str] = []
        self.name = name
        self.limit = limit
        self._known: dict[tuple, int] = {}
        self._blocks: list[int] = []
        self._constants: dict[str, int] = {}
        self._tables: list[np.ndarray] = []

    @property
    def nested(self) -> bool:
        """Whether a branch or a loop is open."""
        return bool(self._blocks)

    def refusal(self, cause: str) -> NotCompilable:
        """The error to raise for `cause`."""
        self.refusals.append(cause)
        return NotCompilable(cause)

    def add(
        self, op: str, kind: str, operands: tuple[int, ...] = (), detail: Hashable = None
    ) -> int:
        """Append an instruction, unless its value is at hand, and return its position."""
        key = (op, kind, operands, detail)
        position = self._known.get(key)
        if position is not None:
            return position
        position = len(self.code)
        if position > self.limit:
            raise self.refusal(f"it takes over {self.limit} operations, which NumPy does better")
        self.code.append(tuple.__new__(Instruction, key))
        if op not in EFFECTS:
            self._known[key] = position
            return position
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

    def parameter(self, slot: int) -> int:
        """A real number that is given anew for each run. Equal values never merge."""
        return self.add("parameter", REAL, (), (f"{self.name}.parameters", slot))

    def table(self, array: np.ndarray) -> str:
        """Keep an array among the data, and return its name."""
        known = (i for i, other in enumerate(self._tables) if equal_arrays(array, other))
        slot = next(known, len(self._tables))
        if slot == len(self._tables):
            self._tables.append(array)
        return f"{self.name}.table{slot}"

    @property
    def data(self) -> dict[str, np.ndarray]:
        """The constants and tables that the code reads, by name."""
        data = {f"{self.name}.table{i}": table for i, table in enumerate(self._tables)}
        if self._constants:
            data[f"{self.name}.constants"] = np.array([float.fromhex(c) for c in self._constants])
        return data


def equal_arrays(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two contiguous arrays of floats hold the same bits."""
    if a.shape != b.shape:
        return False
    return a.ctypes.data == b.ctypes.data or np.array_equal(a.view(np.int64), b.view(np.int64))
