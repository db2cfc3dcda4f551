"""NumPy's functions that are not ufuncs, on recorded values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import ops
from .rules import select
from .tape import refusal
from .values import (
    FUNCTIONS,
    apply,
    cast,
    elementwise,
    holds_symbols,
    is_complex,
    objects,
    plain,
    wrap,
)

# These only move items, or add and multiply them, which NumPy does for any object.
_STRUCTURAL = (
    "append delete insert pad "
    "atleast_1d atleast_2d broadcast_to column_stack concatenate copy cross cumprod "
    "cumsum diag diff dot expand_dims flip hstack inner kron moveaxis ndim outer polyval ravel "
    "repeat reshape roll shape size split squeeze stack swapaxes take tensordot tile trace "
    "transpose vstack"
).split()
_REDUCTIONS: dict[Any, np.ufunc] = {
    np.sum: np.add, np.prod: np.multiply, np.max: np.maximum, np.amax: np.maximum,
    np.min: np.minimum, np.amin: np.minimum, np.any: np.logical_or, np.all: np.logical_and,
}  # fmt: skip


def _unwrap(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_unwrap, item))
    return objects(item) if holds_symbols(item) else item


def _structural(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply_to_objects(*args: Any, **options: Any) -> Any:
        return wrap(function(*_unwrap(args), **{k: _unwrap(v) for k, v in options.items()}))

    return apply_to_objects


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    def reduce(array: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        array = objects(array)
        return ufunc.reduce(
            wrap(array if array.ndim else array[None]), axis=axis, keepdims=keepdims
        )

    return reduce


def _filled(shape: Any, fill: Any, dtype: Any = None) -> Any:
    """`numpy.full`, with room for recorded values."""
    result = np.empty(shape, dtype=object)
    result[...] = objects(fill)
    return wrap(result) if dtype is None else cast(result, dtype)


def _like(fill: float) -> Callable[..., Any]:
    return lambda array, dtype=None: _filled(np.shape(array), fill, dtype)


def _mean(array: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(array, axis, keepdims=keepdims)
    return total / (np.size(array) // np.size(total))


def _variance(array: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    total = np.sum(abs(array - _mean(array, axis, keepdims=True)) ** 2, axis)
    return total / (np.size(array) // np.size(total) - ddof)


def _norm(array: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and axis is None and np.ndim(array) != 1:
        raise refusal("it takes the norm of a matrix")
    size = abs(array)
    if ord == np.inf:
        return np.max(size, axis, keepdims=keepdims)
    ord = 2 if ord is None else ord
    return np.sum(size**ord, axis, keepdims=keepdims) ** (1 / ord)


def _clip(array: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if any(value is not None for value in bounds.values()):
        raise refusal("it calls numpy.clip with options")
    array = array if low is None else apply("maximum", array, low)
    return array if high is None else apply("minimum", array, high)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = elementwise(select, condition, choice, default)
    return default


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = plain([xp, fp])
    if holds_symbols([xp, fp]) or period is not None:
        raise refusal("it calls numpy.interp with a period, or with a table that varies")
    xp, fp = np.asarray(xp, dtype=float), np.asarray(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or len(xp) < 2 or not np.all(xp[1:] >= xp[:-1]):
        raise refusal("it calls numpy.interp without a sorted table of two or more points")
    knots, values = ops.table(xp), ops.table(fp)

    def interpolate(at: Any) -> Any:
        i = knots.locate(len(xp) - 1, at)
        slope = (values[i + 1] - values[i]) / (knots[i + 1] - knots[i])
        inside = select(at == knots[i], values[i], slope * (at - knots[i]) + values[i])
        inside = select(at == xp[-1], fp[-1], inside)
        inside = select(at < xp[0], fp[0] if left is None else left, inside)
        return select(at > xp[-1], fp[-1] if right is None else right, inside)

    return elementwise(interpolate, x)


def _solve(matrix: Any, vector: Any) -> Any:
    """Gaussian elimination with partial pivoting, in which each lane picks its own pivots."""
    n = len(matrix)
    rows = list(wrap(np.column_stack([objects(matrix), objects(vector)])))
    for k in range(n):
        for i in range(k + 1, n):
            swap = abs(rows[i][0]) > abs(rows[k][0])
            rows[k], rows[i] = (
                elementwise(select, swap, rows[a], rows[b]) for a, b in ((i, k), (k, i))
            )
        rows[k] = rows[k][1:] / rows[k][0]
        rows = [r if i == k else r[1:] - r[0] * rows[k] for i, r in enumerate(rows)]
    return wrap(objects(rows).reshape(np.shape(vector)))


def _sinc(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


def _any_complex(array: Any) -> bool:
    return any(map(is_complex, objects(array).flat))


FUNCTIONS.update({getattr(np, name): _structural(getattr(np, name)) for name in _STRUCTURAL})
FUNCTIONS.update({function: _reduction(ufunc) for function, ufunc in _REDUCTIONS.items()})
FUNCTIONS.update(
    {
        np.where: lambda condition, yes, no: elementwise(select, condition, yes, no),
        np.select: _select,
        np.clip: _clip,
        np.interp: _interp,
        np.mean: _mean,
        np.var: _variance,
        np.std: lambda *args, **options: np.sqrt(_variance(*args, **options)),
        np.sinc: _sinc,
        np.round: lambda array: apply("rint", array),
        np.vdot: lambda a, b: np.sum(apply("conjugate", a) * b),
        np.linalg.norm: _norm,
        np.linalg.solve: _solve,
        np.real: lambda array: array.real,
        np.imag: lambda array: array.imag,
        np.angle: lambda array: np.arctan2(array.imag, array.real),
        np.iscomplexobj: _any_complex,
        np.isrealobj: lambda array: not _any_complex(array),
        np.zeros_like: _like(0.0),
        np.empty_like: _like(0.0),
        np.ones_like: _like(1.0),
        np.full_like: lambda array, fill, dtype=None: _filled(np.shape(array), fill, dtype),
    }
)
