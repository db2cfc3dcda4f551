"""Stand-ins for the arrays and the variables that a kernel reads and writes."""

import math
from typing import Any, NamedTuple

import numpy as np

from .tape import BOOL, INTEGER, REAL, VOID
from .values import Complex, Value, elementwise, emit, kind_of, lift, objects, wrap


class Field(NamedTuple):
    """A variable of a kernel, or one of its arrays."""

    name: str
    kind: str
    #: An array's shape without its first axis and its lanes; None for a variable.
    row_shape: tuple[int, ...] | None = None
    #: Whether the array has a last axis with one entry for each lane.
    lanes: bool = False


_KINDS = {float: REAL, int: INTEGER, bool: BOOL}


def describe(name: str, item: Any, lanes: bool = False) -> tuple:
    """The field that holds `item`, as a plain tuple, which is quick to make at every solve."""
    if type(item) is not np.ndarray:
        return name, _KINDS.get(type(item)) or kind_of(item)
    return (
        name,
        REAL if item.dtype.kind == "f" else INTEGER,
        item.shape[1 : item.ndim - lanes],
        lanes,
    )


class Buffer:
    """An array in memory. Indices are not checked, so callers clamp them."""

    def __init__(self, field: Field, constant: bool = False) -> None:
        self._field = field
        self._load = "take" if constant else "load"
        self.shape = (None, *(field.row_shape or ()))

    def _offsets(self, index: Any) -> tuple[list[Value], tuple[int, ...]]:
        index = index if type(index) is tuple else (index,)
        shape = self._field.row_shape or ()
        start = index[0]
        for position, length in zip(index[1:], shape, strict=False):
            start = start * length + position
        rest = shape[len(index) - 1 :]
        size = math.prod(rest)
        return [lift(start * size + i if size > 1 else start, INTEGER) for i in range(size)], rest

    def __getitem__(self, index: Any) -> Any:
        offsets, shape = self._offsets(index)
        field = self._field
        items = [emit(self._load, field.kind, at, detail=field.name) for at in offsets]
        return wrap(objects(items).reshape(shape))

    def __setitem__(self, index: Any, items: Any) -> None:
        offsets, shape = self._offsets(index)
        field = self._field
        for at, item in zip(offsets, np.broadcast_to(objects(items), shape).flat, strict=True):
            emit("store", VOID, at, lift(item, field.kind), detail=field.name)

    def locate(self, count: Any, t: Any) -> Value:
        """As `ddesolve._ops.locate`."""
        count = lift(count if type(count) is Value else lift(count), INTEGER)
        return emit("locate", INTEGER, count, lift(t), detail=self._field.name)


class ComplexTable:
    """A constant array of complex numbers, kept as pairs of reals along a last axis."""

    def __init__(self, pairs: Buffer) -> None:
        self._pairs = pairs
        self.shape = pairs.shape[:-1]

    def __getitem__(self, index: Any) -> Any:
        pairs = self._pairs[index]
        return elementwise(Complex, pairs[..., 0], pairs[..., 1])


class Memory:
    """A namespace whose attributes are a kernel's fields."""

    _fields: dict[str, Field]

    def __init__(self, fields: tuple[Field, ...]) -> None:
        vars(self)["_fields"] = {field.name: field for field in fields}

    def __getattr__(self, name: str) -> Any:
        field = self._fields[name]
        return emit("get", field.kind, detail=name) if field.row_shape is None else Buffer(field)

    def __setattr__(self, name: str, item: Any) -> None:
        emit("set", VOID, lift(item, self._fields[name].kind), detail=name)
