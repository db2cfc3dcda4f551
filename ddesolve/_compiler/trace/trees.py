"""Nested tuples and arrays as flat lists of scalars, and back."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from .values import objects, wrap

#: None for None, "scalar", ("array", shape), or ("tuple", structures).
Structure: TypeAlias = Any


def flatten(tree: Any) -> tuple[list[Any], Structure]:
    """The scalars in `tree`, and its structure."""
    if tree is None:
        return [], None
    if type(tree) is tuple:
        parts = [flatten(item) for item in tree]
        return [leaf for part in parts for leaf in part[0]], ("tuple", tuple(p[1] for p in parts))
    if isinstance(tree, np.ndarray):
        return list(objects(tree).flat), ("array", tree.shape) if tree.ndim else "scalar"
    return [tree], "scalar"


def unflatten(leaves: Iterable[Any], structure: Structure) -> Any:
    """The inverse of `flatten`."""
    return _build(iter(leaves), structure)


def _build(leaves: Iterator[Any], structure: Structure) -> Any:
    if structure is None:
        return None
    if structure == "scalar":
        return next(leaves)
    form, parts = structure
    if form == "tuple":
        return tuple(_build(leaves, part) for part in parts)
    return wrap(np.fromiter(leaves, object, math.prod(parts)).reshape(parts))


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """`tree`, with `function` applied to each scalar."""
    leaves, structure = flatten(tree)
    return unflatten([function(leaf) for leaf in leaves], structure)
