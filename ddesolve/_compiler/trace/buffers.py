"""Stand-ins for the arrays in a kernel's memory."""

import math
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ..tape import INTEGER, VOID
from .arrays import Array, elementwise, objects
from .values import Complex, Real, Value, emit, lift

Index: TypeAlias = Value | int | tuple[Value | int, ...]


class Field(NamedTuple):
    """A variable of a kernel, or one of its arrays."""

    name: str
    kind: str
    #: An array's shape without its first axis and its lanes; None for a variable.
    row_shape: tuple[int, ...] | None = None
    #: Whether the array has a last axis with one entry for each lane.
    lanes: bool = False


class Buffer:
    """An array in memory. Indices are not checked, so callers clamp them."""

    def __init__(self, field: Field, constant: bool = False) -> None:
        self._field, self._constant = field, constant
        self.shape = (None, *(field.row_shape or ()))
        self.ndim = len(self.shape)

    def _offsets(self, index: Index) -> tuple[list[Value], tuple[int, ...]]:
        start, *others = index if isinstance(index, tuple) else (index,)
        shape = self._field.row_shape or ()
        for position, length in zip(others, shape, strict=False):
            start = start * length + position
        rest = shape[len(others) :]
        size = math.prod(rest)
        return [lift(start * size + i if size > 1 else start, INTEGER) for i in range(size)], rest

    def __getitem__(self, index: Index) -> Array:
        offsets, shape = self._offsets(index)
        op, field = "take" if self._constant else "load", self._field
        items = [emit(op, field.kind, at, detail=field.name) for at in offsets]
        array = np.fromiter(items, object, len(items)).reshape(shape)
        return cast(Array, array.view(Array) if shape else array[()])

    def __setitem__(self, index: Index, items: object) -> None:
        offsets, shape = self._offsets(index)
        field = self._field
        for at, item in zip(offsets, np.broadcast_to(objects(items), shape).flat, strict=True):
            emit("store", VOID, at, lift(item, field.kind), detail=field.name)

    def locate(self, first: Real, last: Real, t: Real, hint: Real) -> Value:
        """As `ddesolve._base.ops.locate`."""
        first, last, hint = map(_index, (first, last, hint))
        op = "locate" if self._constant else "search"
        return emit(op, INTEGER, first, last, lift(t), hint, detail=self._field.name)


def _index(index: Real) -> Value:
    """The length of a table is data, like the table, so that it may change without compiling."""
    return lift(index if type(index) is Value or not index else lift(index), INTEGER)


class ComplexTable:
    """A constant array of complex numbers, kept as pairs of reals along a last axis."""

    def __init__(self, pairs: Buffer) -> None:
        self._pairs = pairs
        self.shape, self.ndim = pairs.shape[:-1], pairs.ndim - 1

    def __getitem__(self, index: Index) -> Array:
        pairs = self._pairs[index]
        return elementwise(Complex, pairs[..., 0], pairs[..., 1])
