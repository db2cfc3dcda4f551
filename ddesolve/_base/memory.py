"""Refuses work that cannot fit in memory, before the system has to."""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

_ALWAYS_FITS, _CACHE_LINE = 2**26, 64
# A container's limit and its statistics, under the two versions of Linux's control groups.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)


def check(size: int, what: str, fix: str) -> None:
    """Raise `MemoryError` unless `size` more bytes are available."""
    if size > _ALWAYS_FITS and size > (free := available()):
        raise MemoryError(f"{what} needs {_text(size)}, but {_text(free)} are available; {fix}")


def aligned_empty(size: int) -> np.ndarray:
    """An array of floats that starts a cache line, so that no vector of it straddles two."""
    spacious = np.empty(size + _CACHE_LINE // 8)
    start = -spacious.ctypes.data % _CACHE_LINE // 8
    return spacious[start : start + size]


def resized(array: np.ndarray, length: int) -> np.ndarray:
    """A new array of this length, which starts with the rows of `array`."""
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result


def available() -> int:
    """The least of the free memory, the container's room, and the room in the address space."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for folder, limit, used in _CGROUPS:
        with suppress(OSError, ValueError, KeyError):
            statistics = dict(map(str.split, Path(folder, "memory.stat").read_text().splitlines()))
            limits.append(int(Path(folder, limit).read_text()) - int(statistics[used]))
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap - psutil.Process().memory_info().vms)
    return max(min(limits), 0)


def _text(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
