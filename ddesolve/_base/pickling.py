"""Pickles the user's functions for another process. Import it late, since it loads cloudpickle."""

import io
import pkgutil
import sys

import cloudpickle
import numpy as np

from .introspection import origin


def dumps(item: object) -> bytes:
    """Unlike `pickle.dumps`, it can store lambdas. `pickle.loads` reads the result."""
    file = io.BytesIO()
    _Pickler(file).dump(item)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: object) -> object:
        if isinstance(item, np.ufunc) and (module := _library_of(item)):
            return pkgutil.resolve_name, (f"{module}:{item.__name__}",)
        return super().reducer_override(item)


def _library_of(ufunc: np.ufunc) -> str | None:
    """The library's module with the shortest name that holds the ufunc, which is the public one.

    A ufunc need not know its module. Pickle then names the first one that holds it, which may be
    the user's script, and another process cannot import that.
    """
    holders = [
        name
        for name, module in sys.modules.copy().items()
        if any(origin(name)[1:]) and getattr(module, "__dict__", {}).get(ufunc.__name__) is ufunc
    ]
    return min((name for name in holders if not name.startswith("__")), key=len, default=None)
