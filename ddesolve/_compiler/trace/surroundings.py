"""Finds the variables that a function can reach, to see whether calling it changes them."""

import copy
import dis
import functools
import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "pandas", "matplotlib", "numba", _PACKAGE}
_ATOMS = (int, float, complex, str, bytes, np.generic, np.ufunc, type(None))
_MAX_OBJECTS = 2000
_MAX_ITEMS = 100  # of one container
_MAX_WATCHED_SIZE = 10_000  # larger arrays are tables, and copying them would be slow
_MISSING = object()


class Variable:
    """An entry of a dictionary, such as a global, or a variable of a closure."""

    def __init__(self, owner: dict[str, Any] | CellType, name: str) -> None:
        self.owner, self.name = owner, name

    @property
    def is_set(self) -> bool:
        return self.get() is not _MISSING

    def get(self) -> Any:
        if isinstance(self.owner, dict):
            return self.owner.get(self.name, _MISSING)
        try:
            return self.owner.cell_contents
        except ValueError:
            return _MISSING

    def set(self, value: Any) -> None:
        if not isinstance(self.owner, dict):
            self.owner.cell_contents = value
        elif value is _MISSING:
            self.owner.pop(self.name, None)
        else:
            self.owner[self.name] = value


class Surroundings:
    """The user's functions, variables and mutable objects that can be reached from `roots`."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self.codes: list[CodeType] = []
        self.variables: list[Variable] = []
        self._has_iterator = self._has_generator = False
        #: For each piece of state: how to read it, to write it, and to compare two readings.
        self._state: list[tuple[Callable[[], Any], Callable[[Any], Any], Callable[..., Any]]] = []
        self._names = {"__call__", "__getitem__"}
        self._seen: dict[int, Any] = {}
        self._holders: list[tuple[Any, set[str]]] = []
        self._walk(deque(roots))

    @property
    def draws(self) -> bool:
        """Whether random numbers may be drawn. Trial calls could miss a rare draw."""
        return self._has_generator or not self._names.isdisjoint(("random", "rvs", "default_rng"))

    @property
    def catches(self) -> bool:
        """Whether any of the code has a ``try`` or a ``with``."""
        return any(dis.opmap["PUSH_EXC_INFO"] in code.co_code[::2] for code in self.codes)

    @property
    def objection(self) -> str | None:
        """What rules out a recording, as far as the code shows it."""
        if self.draws:
            return "it is not pure: it draws random numbers"
        if self._has_iterator:
            return "it is not pure: it uses an iterator"
        if "FloatingPointError" in self._names:
            return "it catches NumPy's floating-point errors"
        return "it inspects types" if any(map(_calls_type, self.codes)) else None

    def snapshot(self) -> list[Any]:
        """The present state."""
        return [read() for read, _, _ in self._state]

    def changed_since(self, snapshot: list[Any]) -> bool:
        pairs = zip(self._state, snapshot, strict=True)
        return not all(equal(read(), old) for (read, _, equal), old in pairs)

    def restore(self, snapshot: list[Any]) -> None:
        """Undo what trial calls changed."""
        for (read, write, equal), old in zip(self._state, snapshot, strict=True):
            if not equal(read(), old):
                write(old)

    def _walk(self, queue: deque[Any]) -> None:
        while queue and len(self._seen) < _MAX_OBJECTS:
            item = queue.popleft()
            if not isinstance(item, _ATOMS) and id(item) not in self._seen:
                self._seen[id(item)] = item
                queue.extend(self._visit(item))
            if not queue:  # code that was met later may name more attributes
                queue.extend(self._named_attributes())

    def _visit(self, item: Any) -> Iterable[Any]:
        if isinstance(item, FunctionType):
            return () if _is_library(item.__module__) else list(self._visit_function(item))
        if isinstance(item, MethodType | BuiltinFunctionType):
            self._names.add(item.__name__)
            return [item.__self__, getattr(item, "__func__", None)]
        if isinstance(item, functools.partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, property | staticmethod | classmethod):
            return [getattr(item, "fget", None), getattr(item, "__func__", None)]
        if isinstance(item, np.random.Generator | np.random.RandomState | random.Random):
            self._has_generator = True
        elif isinstance(item, np.ndarray):
            if item.size <= _MAX_WATCHED_SIZE and item.flags.writeable:
                self._state.append((item.copy, functools.partial(np.copyto, item), _same_bytes))
        elif isinstance(item, tuple | list | dict | set | deque):
            return self._visit_container(item)
        elif isinstance(item, Iterator):
            self._has_iterator = True
        else:
            return self._visit_object(item)
        return ()

    def _visit_function(self, function: FunctionType) -> Iterator[Any]:
        codes = list(_nested_codes(function.__code__))
        self.codes += codes
        names = {name for code in codes for name in code.co_names}
        self._names |= names
        yield from (self._watch(Variable(function.__globals__, name)) for name in names)
        yield from (self._watch(Variable(cell, "")) for cell in function.__closure__ or ())
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))

    def _visit_container(self, container: Any) -> Iterable[Any]:
        if not isinstance(container, tuple):

            def refill(old: Any) -> None:
                container.clear()
                (getattr(container, "update", None) or container.extend)(old)

            self._state.append((lambda: copy.copy(container), refill, _same_items))
        return [item for item, _ in zip(_items(container), range(_MAX_ITEMS), strict=False)]

    def _visit_object(self, item: Any) -> Iterable[Any]:
        if isinstance(item, ModuleType | type):
            if not _is_library(item.__name__ if isinstance(item, ModuleType) else item.__module__):
                self._hold(item)
            return item.__mro__ if isinstance(item, type) else ()
        if type(item).__module__.partition(".")[0] == _PACKAGE:  # ours may wrap the user's
            names = getattr(item, "__dict__", None) or getattr(item, "__slots__", ())
            return [getattr(item, name, None) for name in names]
        self._hold(item)
        return [type(item)]

    def _hold(self, holder: Any) -> None:
        """Watch the attributes that the code names, and whether any of them comes into being."""

        def present() -> set[str]:
            return self._names.intersection(getattr(holder, "__dict__", ()))

        def remove_new(old: set[str]) -> None:
            for name in present() - old:
                delattr(holder, name)

        self._holders.append((holder, set()))
        self._state.append((present, remove_new, operator.eq))

    def _named_attributes(self) -> Iterator[Any]:
        for holder, done in self._holders:
            attributes = getattr(holder, "__dict__", {})
            for name in self._names - done:
                if isinstance(attributes, dict) and name in attributes:
                    yield self._watch(Variable(attributes, name))
                elif name in attributes or name in getattr(type(holder), "__slots__", ()):
                    yield self._watch_attribute(holder, name)
            done |= self._names

    def _watch(self, variable: Variable) -> Any:
        self.variables.append(variable)
        self._state.append((variable.get, variable.set, operator.is_))
        return variable.get() if variable.is_set else None

    def _watch_attribute(self, holder: Any, name: str) -> Any:
        def read() -> Any:
            return vars(holder)[name] if isinstance(holder, type) else getattr(holder, name, None)

        self._state.append((read, functools.partial(setattr, holder, name), operator.is_))
        return read()


def _calls_type(code: CodeType) -> bool:
    instructions = dis.get_instructions(code) if "type" in code.co_names else ()
    return any(i.opname == "LOAD_GLOBAL" and i.argval == "type" for i in instructions)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_codes(constant)


def _items(container: Any) -> Iterable[Any]:
    return container.values() if isinstance(container, dict) else container


def _same_items(a: Any, b: Any) -> bool:
    return len(a) == len(b) and (isinstance(a, set) or all(map(operator.is_, _items(a), _items(b))))


def _same_bytes(a: np.ndarray, b: np.ndarray) -> bool:
    return a.tobytes() == b.tobytes()
