"""What the benchmarks share: side-by-side timing, fresh processes, and tables."""

import platform
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
RESULTS = HERE.parent / "results"


def best_times(contestants, rounds=5, streak=1):
    """Each function's least time in seconds. They take turns, so that drift hits all alike.

    A `streak` of calls in each turn lets short functions run with warm caches.
    """
    best = dict.fromkeys(contestants, float("inf"))
    for function in contestants.values():
        function()  # warm up
    for _ in range(rounds):
        for name, function in contestants.items():
            best[name] = min(best[name], *[seconds(function) for _ in range(streak)])
    return best


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_new_process(code):
    """The numbers that `code` prints last, and the wall time of the whole process."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], cwd=HERE, capture_output=True, text=True)
    elapsed = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.splitlines()[-1].split()], elapsed


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def machine():
    import llvmlite.binding as llvm

    return f"{llvm.get_host_cpu_name()}, {platform.system()}, Python {platform.python_version()}\n"


def save_figure(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / name, dpi=110)
    print(f"Saved {RESULTS / name}")
