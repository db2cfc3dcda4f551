"""Stand-ins for NumPy's scalars and arrays, which write their arithmetic on a tape."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from ..._base.ops import Symbol, current
from .tape import BOOL, INTEGER, REAL, Tape, refusal

#: How each ufunc acts on real and on complex scalars, and how NumPy's other functions act.
#: `rules` and `functions` fill them.
REAL_RULES: dict[str, Callable[..., Any]] = {}
COMPLEX_RULES: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}

_LARGEST_FILLABLE = 4096


class _Dispatch:
    """Takes over NumPy's ufuncs and functions."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method != "at" and _are_constant(self, args, options):
            return _compute(getattr(ufunc, method), args, options)
        out = options.pop("out", None)
        if method == "__call__" and not options:
            result = apply(ufunc.__name__, *args)
        elif method == "reduce":
            result = _reduce(ufunc.__name__, *args, **options)
        elif method == "outer" and not options:
            left, right = map(objects, args)
            result = apply(ufunc.__name__, left.reshape(left.shape + (1,) * right.ndim), right)
        else:
            raise refusal(f"it calls numpy.{ufunc.__name__} in a way that is not supported")
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in FUNCTIONS and current.recorder is not None:
            return FUNCTIONS[function](*args, **options)
        if _are_constant(self, args, options):
            return _compute(function, args, options)
        raise refusal(f"it calls {function.__module__}.{function.__name__}")


def _are_constant(first: _Dispatch, args: tuple, options: dict[str, Any]) -> bool:
    return type(first) is Array and not holds_symbols([plain(args), *options.values()])


def _compute(function: Callable[..., Any], args: tuple, options: dict[str, Any]) -> Any:
    """Let NumPy work on copies of arrays that hold nothing recorded, such as a cached one."""
    result = function(*plain(args), **options)
    if (
        current.recorder is not None
        and isinstance(result, np.ndarray)
        and not result.flags.writeable
    ):
        raise refusal(f"it calls {function.__name__}")  # a view of a copy would not follow changes
    return fillable(result)


def _refuse(cause: str) -> Callable[..., NoReturn]:
    def method(*_: Any) -> NoReturn:
        raise refusal(cause)

    return method


class Scalar(_Dispatch, Symbol):
    """What real and complex stand-ins share."""

    __slots__ = ()
    shape, ndim, size = (), 0, 1

    __float__ = __complex__ = _refuse(
        "it needs a plain number: for float(), an array of floats, or a library written in C"
    )
    __int__ = __index__ = _refuse(
        "it turns a time or a state into an integer; math.floor and SampledPath would compile"
    )
    __str__ = __format__ = _refuse("it prints or formats a time or a state")
    __hash__ = _refuse("it uses a time or a state as a key")

    def __getattr__(self, name: str) -> Any:
        if name in REAL_RULES:  # NumPy's loops over plain object arrays call methods by name
            return lambda *others: apply(name, self, *others)
        if name == "dtype":
            return np.dtype(self.__class__)
        if not name.startswith("_") and hasattr(np.float64, name):
            raise refusal(f"it uses the attribute {name!r} of a number")
        raise AttributeError(name)

    def __bool__(self) -> bool:
        return current.recorder.decide(truth(self))

    def _itself(self) -> Any:
        return self

    item = copy = sum = max = min = __pos__ = _itself

    def conj(self) -> Any:
        return apply("conjugate", self)

    def astype(self, dtype: Any) -> Any:
        return cast(self, dtype)

    def __round__(self, digits: None = None) -> Any:
        if digits is not None:
            raise refusal("it rounds to a number of digits")
        return apply("rint", self)


class Value(Scalar):
    """A real number, an integer or a truth value: the result of one instruction."""

    __slots__ = ("kind", "position", "tape")

    def __init__(self, tape: Tape, position: int, kind: str) -> None:
        self.tape, self.position, self.kind = tape, position, kind

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        # isinstance() then sends the user's code down the branch that real numbers take.
        return np.bool_ if self.kind == BOOL else np.float64

    @property
    def real(self) -> "Value":
        return self

    @property
    def imag(self) -> float:
        return 0.0


class Complex(Scalar):
    """A complex number, as two real values."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = lift(real), lift(imag)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return np.complex128


def _as_method(function: Callable[..., Any]) -> Any:
    return lambda *args, **options: FUNCTIONS[function](*args, **options)


class Array(_Dispatch, np.ndarray):  # type: ignore[misc]
    """An array of stand-ins and plain numbers."""

    @property  # type: ignore[misc]
    def real(self) -> Any:  # type: ignore[override]
        return elementwise(lambda item: item.real, self)

    @property  # type: ignore[misc]
    def imag(self) -> Any:  # type: ignore[override]
        return elementwise(lambda item: item.imag, self)

    @property  # type: ignore[misc]
    def dtype(self) -> Any:  # type: ignore[override]
        """What the user's code would see without the recording."""
        items = list(self.flat)
        if items and all(kind_of(item) == BOOL for item in items):
            return np.dtype(bool)
        return np.dtype(complex if any(map(is_complex, items)) else float)

    def __setitem__(self, index: Any, items: Any) -> None:
        if isinstance(index, np.ndarray) and holds_symbols(index):  # a recorded mask
            if np.ndim(items) or index.shape != self.shape:
                raise refusal("it assigns an array through a mask; numpy.where would compile")
            index, items = ..., np.where(wrap(index), items, self)
        super().__setitem__(index, items)

    # NumPy's own methods of these names insist on plain numbers.
    mean, var, std, any, all = (_as_method(f) for f in (np.mean, np.var, np.std, np.any, np.all))

    def astype(self, dtype: Any, **_: Any) -> Any:  # type: ignore[override]
        return cast(self, dtype)


def emit(op: str, kind: str, *operands: Value, detail: Any = None) -> Value:
    """Write one instruction on the tape that is being recorded."""
    tape = current.recorder.tape
    for operand in operands:
        if operand.tape is not tape:
            raise refusal("it keeps values from one call to the next")
    return Value(tape, tape.add(op, kind, tuple([v.position for v in operands]), detail), kind)


def lift(item: Any, kind: str = REAL) -> Value:
    """A real number or a value, as a value of the given kind."""
    if type(item) is Value:
        return item if item.kind == kind else emit("convert", kind, item)
    if isinstance(item, np.ndarray) and not item.ndim:
        return lift(item[()], kind)
    if kind != REAL:
        return emit("literal", kind, detail=int(item))
    if not isinstance(item, float | int | np.floating | np.integer | np.bool_):
        raise refusal(f"it computes with a {type(item).__name__} where a real number is needed")
    tape = current.recorder.tape
    return Value(tape, tape.constant(float(item)), REAL)


def kind_of(item: Any) -> str:
    """The kind of a value or of a plain number."""
    if type(item) is Value:
        return item.kind
    if isinstance(item, bool | np.bool_):
        return BOOL
    return INTEGER if isinstance(item, int | np.integer) else REAL


def truth(item: Any) -> Value:
    """``bool(item)``, as a value."""
    return lift(item if kind_of(item) == BOOL else item != 0, BOOL)


def is_complex(item: Any) -> bool:
    """Whether a scalar, recorded or plain, is complex."""
    return type(item) is not Value and isinstance(item, complex | np.complexfloating)


def objects(item: Any) -> np.ndarray:
    """`item` as a plain array of objects, which NumPy handles without asking us."""
    return np.asarray(item, dtype=object)


def wrap(item: Any) -> Any:
    """Make the arrays of objects in a result take part in the recording."""
    if isinstance(item, np.ndarray) and holds_symbols(item):
        return item.view(Array) if item.ndim else item[()]
    return type(item)(map(wrap, item)) if type(item) in (list, tuple) else item


def holds_symbols(item: Any) -> bool:
    """Whether `item` is, or may contain, something recorded."""
    if isinstance(item, np.ndarray):
        return type(item) is Array or item.dtype == object
    if isinstance(item, list | tuple):
        return any(map(holds_symbols, item))
    return isinstance(item, Symbol)


def plain(item: Any) -> Any:
    """`item`, with ordinary arrays in place of those that hold nothing recorded."""
    if type(item) in (list, tuple):
        return type(item)(map(plain, item))
    if type(item) is Array and not any(isinstance(entry, Symbol) for entry in item.flat):
        item = np.array(item.tolist())
        item.flags.writeable = False  # a change to this copy would be lost
    return item


def fillable(item: Any) -> Any:
    """While recording, a small new array of floats gets room for recorded values."""
    is_small = type(item) is np.ndarray and item.ndim and item.size <= _LARGEST_FILLABLE
    if is_small and current.recorder is not None and item.dtype in (float, complex):
        return item.astype(object).view(Array)
    return item


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    """Apply a function of scalars, with broadcasting."""
    return wrap(np.frompyfunc(function, len(args), 1)(*map(objects, args)))


def cast(item: Any, dtype: Any) -> Any:
    """``item.astype(dtype)``, for the types that lose nothing."""
    dtype = np.dtype(dtype)
    if dtype == np.float64:
        return elementwise(lift, item)
    if dtype == np.complex128:
        return elementwise(lambda number: Complex(number.real, number.imag), item)
    if dtype.kind in "bi" and all(kind_of(entry) == BOOL for entry in objects(item).flat):
        return elementwise(truth if dtype.kind == "b" else lift, item)
    if dtype.kind == "O":
        return wrap(objects(item).copy())
    raise refusal(f"it converts a time or a state to {dtype}")


def apply(name: str, *args: Any) -> Any:
    """Record the ufunc called `name`, on scalars or arrays."""
    rules = REAL_RULES
    for arg in args:
        if type(arg) is Value or type(arg) is float:
            continue
        if name == "matmul":
            return wrap(np.matmul(*map(objects, args)))
        if isinstance(arg, np.ndarray | list | tuple):
            return elementwise(lambda *items: apply(name, *items), *args)
        if is_complex(arg):
            rules = COMPLEX_RULES
    if name not in rules:
        raise refusal(f"it calls {name}" + " on a complex number" * (rules is COMPLEX_RULES))
    return rules[name](*args)


def _reduce(name: str, array: Any, axis: Any = 0, keepdims: bool = False, **options: Any) -> Any:
    if options.get("where", True) is not True or "initial" in options:
        raise refusal(f"it reduces by {name} with `where` or `initial`")
    array = objects(array)
    if name in ("add", "multiply"):  # sums count truth values, where + would "or" them
        array = objects(elementwise(lambda item: item if is_complex(item) else lift(item), array))
    if name.startswith("logical"):
        array = objects(elementwise(truth, array))
    if axis is None and not keepdims:
        return reduce(lambda a, b: apply(name, a, b), array.flat)
    pairwise = np.frompyfunc(lambda a, b: apply(name, a, b), 2, 1)
    return wrap(pairwise.reduce(array, axis=axis, keepdims=keepdims))


def _define_operators() -> None:
    def forward(name: str) -> Callable[..., Any]:
        return lambda *args: apply(name, *args)

    def reflected(name: str) -> Callable[..., Any]:
        return lambda self, other: apply(name, other, self)

    binary = {
        "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power",
        "mod": "remainder", "floordiv": "floor_divide", "divmod": "divmod", "and": "bitwise_and",
        "or": "bitwise_or", "xor": "bitwise_xor", "rshift": "right_shift",
    }  # fmt: skip
    others = {
        "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
        "ne": "not_equal", "neg": "negative", "abs": "absolute", "invert": "invert",
    }  # fmt: skip
    for method, name in (binary | others).items():
        setattr(Scalar, f"__{method}__", forward(name))
    for method, name in binary.items():
        setattr(Scalar, f"__r{method}__", reflected(name))


_define_operators()
