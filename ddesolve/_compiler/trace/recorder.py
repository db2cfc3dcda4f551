"""Records a Python function, with its branches and loops, as a program that can be replayed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ..._base.ops import NotCompilable, current
from .memory import Buffer, ComplexTable, Field, describe
from .rules import select
from .substitutes import substitute
from .tape import BOOL, INTEGER, REAL, VOID, Instruction, Tape, refusal
from .trees import Structure, flatten, map_leaves, unflatten
from .values import Array, Complex, Value, elementwise, emit, kind_of, lift

_MAX_OUTCOMES = 256
_MAX_DECISIONS = 64


@attrs.frozen(cache_hash=True, slots=False)
class Program:
    """A recorded function. Programs that compare equal compile to the same machine code."""

    code: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    structure: Structure

    @cached_property
    def calls(self) -> int:
        """How many calls are left open."""
        return sum(op == "call" for op, *_ in self.code)

    def __call__(self, *args: Any, callee: Any = None) -> Any:
        """Replay on the tape being recorded; what `call` recorded goes to `callee`'s methods."""
        tape = current.recorder.tape
        inputs = flatten(args)[0]
        values: list[Any] = []
        for op, kind, operands, detail in self.code:
            if op == "input":
                values.append(lift(inputs[detail], kind))
            elif op == "call":
                arguments = [self._plain(i, values[i]) for i in operands]
                result = getattr(callee, detail[0])(*unflatten(arguments, detail[1]))
                values.append([lift(leaf) for leaf in flatten(result)[0]])
            elif op == "result" and type(values[operands[0]]) is list:
                values.append(values[operands[0]][detail])
            else:
                positions = tuple(values[i].position for i in operands)
                values.append(Value(tape, tape.add(op, kind, positions, detail), kind))
        return unflatten([values[i] for i in self.outputs], self.structure)

    def _plain(self, position: int, value: Value) -> Any:
        # A callee may take a short cut when it can see a number.
        op, kind, _, detail = self.code[position]
        return float.fromhex(detail) if op == "literal" and kind == REAL else value


def record(function: Callable[..., Any], args: tuple, tape: Tape) -> Program:
    """Record ``function(*args)``, with an input in place of each scalar in `args`."""
    with _recording(tape) as recorder:
        leaves, structure = flatten(args)
        inputs = [emit("input", _variable_kind(leaf), detail=i) for i, leaf in enumerate(leaves)]
        results, shape = recorder.explore(lambda: function(*unflatten(inputs, structure)))
        outputs = tuple(lift(leaf, _variable_kind(leaf)).position for leaf in results)
    if tape.refusals:
        raise NotCompilable(tape.refusals[0])
    return Program(tuple(tape.code), outputs, shape)


def call(name: str, args: tuple, like: Any) -> Any:
    """Record a call that is resolved on replay. Its result has the structure of `like`."""
    leaves, structure = flatten(args)
    return _results(emit("call", VOID, *map(lift, leaves), detail=(name, structure)), like)


def _results(source: Value, like: Any) -> Any:
    leaves, structure = flatten(like)
    return unflatten(
        [emit("result", REAL, source, detail=i) for i in range(len(leaves))], structure
    )


def _variable_kind(item: Any) -> str:
    return item.kind if type(item) is Value else REAL


@contextmanager
def _recording(tape: Tape) -> Iterator["Recorder"]:
    outer = current.recorder
    current.recorder = Recorder(tape)
    try:
        with np.errstate(all="ignore"):
            yield current.recorder
    finally:
        current.recorder = outer


class Recorder:
    """The recorded side of `ddesolve._ops`, and of Python's own ``if``."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        #: Conditions under which Python would have raised on the way that is being explored.
        self.faults: list[Value] = []
        self._script: tuple[bool, ...] = ()
        self._decisions: dict[int, bool] = {}
        self._outcomes = 0

    def decide(self, condition: Value) -> bool:
        """Answer ``bool(condition)``: as the script says, and with True beyond its end."""
        if self.tape.nested:
            raise refusal("it uses `if` inside an iteration; numpy.where would compile")
        made = len(self._decisions)
        if made > _MAX_DECISIONS:
            raise refusal("it loops on a condition that depends on the time or the state")
        answer = self._script[made] if made < len(self._script) else True
        return self._decisions.setdefault(condition.position, answer)

    def explore(
        self, run: Callable[[], Any], script: tuple[bool, ...] = ()
    ) -> tuple[list[Any], Structure]:
        """Run once for each way through the branches, and merge the results."""
        self._outcomes += 1
        if self._outcomes > _MAX_OUTCOMES:
            raise refusal(f"its branches have over {_MAX_OUTCOMES} outcomes; use numpy.where")
        self._script, self._decisions, self.faults = script, {}, []
        leaves, structure = flatten(run())
        for fault in self.faults:
            leaves = [select(fault, np.nan, leaf) for leaf in leaves]
        conditions, answers = list(self._decisions), tuple(self._decisions.values())
        for depth in reversed(range(len(script), len(answers))):
            others, other_structure = self.explore(run, (*answers[:depth], False))
            if other_structure != structure:
                raise refusal("its branches return different shapes")
            condition = Value(self.tape, conditions[depth], BOOL)
            leaves = [select(condition, a, b) for a, b in zip(leaves, others, strict=True)]
        return leaves, structure

    substitute = staticmethod(substitute)

    def array(self, items: Any) -> Any:
        return np.array(items, dtype=object).view(Array)

    def to_complex(self, real: Any, imag: Any) -> Any:
        return elementwise(Complex, real, imag)

    def to_integer(self, position: Value) -> Value:
        return lift(position, INTEGER)

    def table(self, array: np.ndarray) -> Buffer | ComplexTable:
        if array.dtype.kind == "c":
            pairs = np.ascontiguousarray(array, dtype=complex)[..., None].view(float)
            return ComplexTable(self._real_table(pairs))
        return self._real_table(np.ascontiguousarray(array, dtype=float))

    def _real_table(self, array: np.ndarray) -> Buffer:
        return Buffer(Field(*describe(self.tape.table(array), array)), constant=True)

    def same(self, a: Any, b: Any) -> bool:
        pairs = zip(flatten(a)[0], flatten(b)[0], strict=True)
        return all(lift(x).position == lift(y).position for x, y in pairs)

    def require(self, condition: Value) -> None:
        if not self.tape.nested:  # a value from inside a loop does not exist after it
            self.faults.append(~condition)

    def any_lane(self, condition: Value) -> Value:
        return emit("any", BOOL, condition)

    def branch(self, condition: Value, then: Callable[[], Any], other: Callable[[], Any]) -> Any:
        emit("if", VOID, condition)
        cells = self._new_cells(then())
        emit("else", VOID)
        self._write(cells, other())
        emit("end_if", VOID)
        return self._read(cells)

    def repeat(self, condition: Callable[[], Any], body: Callable[[], None]) -> None:
        emit("loop", VOID)
        emit("while", VOID, lift(condition(), BOOL))
        body()
        emit("end_loop", VOID)

    def iterate(
        self, condition: Callable[..., Any], update: Callable[..., Any], state: tuple
    ) -> Any:
        cells = self._new_cells(state)
        emit("loop", VOID)
        state = self._read(cells)
        active = condition(*state)
        emit("while", VOID, self.any_lane(active))
        pairs = zip(flatten(update(*state))[0], flatten(state)[0], strict=True)
        self._write(cells, tuple(select(active, new, old) for new, old in pairs))
        emit("end_loop", VOID)
        return self._read(cells)

    def each_lane(self, count: Value, body: Callable[[], None]) -> None:
        emit("lanes", VOID, count)
        body()
        emit("end_lanes", VOID)

    def subroutine(self, function: Callable[..., Any]) -> Callable[..., Any]:
        programs: list[Program] = []

        def invoke(*args: Any) -> Any:
            args = map_leaves(lambda leaf: lift(leaf, kind_of(leaf)), args)
            if not programs:
                programs.append(record(function, args, Tape(self.tape.limit)))
            program = programs[0]
            source = emit("invoke", VOID, *flatten(args)[0], detail=_ByIdentity(program))
            return _results(source, unflatten(program.outputs, program.structure))

        return invoke

    def _new_cells(self, tree: Any) -> Any:
        def new_cell(leaf: Any) -> Value:
            return emit("cell", BOOL if kind_of(leaf) == BOOL else _variable_kind(leaf))

        cells = map_leaves(new_cell, tree)
        self._write(cells, tree)
        return cells

    def _write(self, cells: Any, tree: Any) -> None:
        leaves: Sequence[Any] = flatten(tree)[0]
        for cell, leaf in zip(flatten(cells)[0], leaves, strict=True):
            emit("write", VOID, cell, lift(leaf, cell.kind))

    def _read(self, cells: Any) -> Any:
        return map_leaves(lambda cell: emit("read", cell.kind, cell), cells)


class _ByIdentity:
    """Spares the tape from hashing a whole program at each call of it."""

    def __init__(self, program: Program) -> None:
        self.program = program
