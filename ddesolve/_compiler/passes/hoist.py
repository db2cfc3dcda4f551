"""Moves what depends on the parameters alone out of a program, to be computed once for a run."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..tape import REAL, Program, Tape
from .evaluate import evaluate


class Hoisted(NamedTuple):
    """`program` reads the values at the positions `results` of `source` as its parameters."""

    program: Program
    source: Program
    results: list[int]
    needed: list[int]

    def parameters(self, data: Mapping[str, np.ndarray]) -> np.ndarray:
        """The parameters of `program`, given the data and the parameters of `source`."""
        values = evaluate(self.source, self.needed, (), data)
        return np.array([values[position] for position in self.results], dtype=float)


@lru_cache(maxsize=256)
def hoist(source: Program, name: str) -> Hoisted:
    """Split the program that was recorded under `name`."""
    varying, parametric = set[int](), set[int]()
    needed = source.needed(source.outputs)
    for position in needed:
        op, _, operands, _ = source.code[position]
        if op == "input" or not varying.isdisjoint(operands):
            varying.add(position)
        elif op == "parameter" or not parametric.isdisjoint(operands):
            parametric.add(position)
    used = {i for position in varying for i in source.code[position].operands}
    results = sorted(parametric & used.union(source.outputs))
    slots = {position: slot for slot, position in enumerate(results)}
    tape, moved = Tape(2 * len(source.code), name), dict[int, int]()
    for position in needed:
        op, kind, operands, detail = source.code[position]
        if position in slots:
            moved[position] = _parameter(tape, slots[position], kind)
        elif position not in parametric:
            op = "parameter_power" if op == "power" and operands[1] in slots else op
            moved[position] = tape.add(op, kind, tuple(moved[i] for i in operands), detail)
    program = Program(tuple(tape.code), tuple(moved[i] for i in source.outputs), source.structure)
    return Hoisted(program, source, results, source.needed(results))


def _parameter(tape: Tape, slot: int, kind: str) -> int:
    position = tape.parameter(slot)
    return position if kind == REAL else tape.add("convert", kind, (position,))
