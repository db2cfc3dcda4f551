"""The arguments of a recorded function that change from run to run, and stay fixed within one.

Numbers among them become inputs of the program, by position, so that no value needs new code. The
rest are pinned: the record holds for their present values only. So are numbers that the function
needs to know while it is recorded, such as the length of a loop.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .tape import REAL
from .trace.arrays import Array
from .trace.dispatch import as_python
from .trace.values import Complex, Value, recorder

_LONGEST_CONTAINER, _LARGEST_ARRAY = 256, 4096


class Form(NamedTuple):
    """What the program knows of an argument that is an input."""

    shape: tuple[int, ...] | None
    is_complex: bool


_REAL, _COMPLEX = Form(None, False), Form(None, True)
_FORMS = {float: _REAL, np.float64: _REAL, complex: _COMPLEX, np.complex128: _COMPLEX}


def form_of(leaf: Any) -> Form | None:
    """The form of an argument, or None if it cannot be an input."""
    if type(leaf) in (int, np.int64):
        return _REAL if abs(leaf) <= 2**53 else None
    if type(leaf) is np.ndarray and leaf.dtype in (float, complex):
        return Form(leaf.shape, leaf.dtype == complex) if leaf.size <= _LARGEST_ARRAY else None
    return _FORMS.get(type(leaf))


def _parts(item: Any) -> Any:
    is_container = type(item) in (tuple, list, dict) and len(item) <= _LONGEST_CONTAINER
    return (item.values() if type(item) is dict else item) if is_container else None


def flatten(item: Any, leaves: list[Any]) -> Hashable:
    """Append what lies in nested tuples, lists and dictionaries, and return how it is nested."""
    parts = _parts(item)
    if parts is None:
        leaves.append(item)
        return None
    nesting = tuple([flatten(part, leaves) for part in parts])
    return (tuple(item), nesting) if type(item) is dict else (None, nesting)


def with_leaves(item: Any, leaves: Iterator[Any]) -> Any:
    """`item`, with other leaves."""
    parts = _parts(item)
    if parts is None:
        return next(leaves)
    parts = [with_leaves(part, leaves) for part in parts]
    return dict(zip(item, parts, strict=True)) if type(item) is dict else type(item)(parts)


class Parameters(NamedTuple):
    """Arguments, as they were recorded. A leaf that is pinned has no form."""

    nesting: Hashable
    leaves: list[Any]
    forms: tuple[Form | None, ...]

    def stand_ins(self) -> Iterator[Any]:
        """The leaves, with recorded values in place of the inputs."""
        tape = recorder().tape
        reals = (Value(tape, tape.parameter(slot), REAL) for slot in range(2**62))
        for leaf, form in zip(self.leaves, self.forms, strict=True):
            if form is None:
                yield leaf
                continue
            items = [
                Complex(next(reals), next(reals)) if form.is_complex else next(reals)
                for _ in range(math.prod(form.shape or ()))
            ]
            if form.shape is None:
                yield as_python(items[0])
            else:
                array = np.fromiter(items, object).reshape(form.shape).view(Array)
                array.flags.writeable = False
                yield array

    def values(self, args: tuple) -> np.ndarray | None:
        """The inputs for these arguments, or None if the record does not hold for them."""
        leaves: list[Any] = []
        if flatten(args, leaves) != self.nesting:
            return None
        numbers: list[float] = []
        for new, old, form in zip(leaves, self.leaves, self.forms, strict=True):
            if not (_is_unchanged(new, old) if form is None else form_of(new) == form):
                return None
            if form == _REAL:
                numbers.append(new)
            elif form is not None:
                numbers += np.ravel(new).view(float).tolist()
        return np.array(numbers, dtype=float)


def _is_unchanged(new: Any, old: Any) -> bool:
    if isinstance(new, np.ndarray) and isinstance(old, np.ndarray):
        return new.dtype == old.dtype and np.array_equal(new, old)
    if type(new) is type(old) and isinstance(new, int | float | complex | str | np.generic):
        return bool(new == old)
    return new is old
