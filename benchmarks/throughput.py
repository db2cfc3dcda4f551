"""Randomized Euler on one core, beside the same scheme written by hand. Needs gcc and glibc.

Every contestant returns the end states, and ddesolve's time is that of the whole call.
"""

import ctypes
import subprocess
import tempfile
from functools import partial

import numpy as np
from by_hand import numba_solver, numpy_solver
from problems import PROBLEMS, as_problem
from timing import HERE, best_times, machine, table

from ddesolve import solve_dde, solve_ensemble

PATHS, N, SINGLE_N = 1024, 4096, 2**18
C_NAMES = dict(zip(PROBLEMS, ["example_5_1", "example_5_3", "system_of_three"], strict=True))


def c_library():
    flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fPIC"
    with tempfile.TemporaryDirectory() as folder:
        # Linked without -ffast-math, which would make the whole process flush small numbers to 0.
        subprocess.run(["gcc", *flags.split(), "-c", HERE / "by_hand.c"], cwd=folder, check=True)
        link = "gcc -shared by_hand.o -o by_hand.so -lmvec -lm"
        subprocess.run(link.split(), cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/by_hand.so")


def contestants(name, library):
    problem, rng = as_problem(name), np.random.default_rng(0)
    numba, numpy = numba_solver(*PROBLEMS[name]), numpy_solver(*PROBLEMS[name])
    options = {"method": "RandomizedEuler", "rng": 0, "t_eval": [problem.t_span[1]]}

    def in_c():
        ends = np.empty((np.size(PROBLEMS[name][1]), PATHS))
        getattr(library, C_NAMES[name])(ctypes.c_long(N), ctypes.c_long(PATHS), ends.ctypes)
        return ends

    many = {
        "ddesolve": lambda: solve_ensemble(problem, N=N, paths=PATHS, **options).y[..., 0].T,
        "Numba": partial(numba, N, PATHS, rng),
        "NumPy": partial(numpy, N, PATHS, rng),
        "C": in_c,
    }
    one = {
        "ddesolve": lambda: solve_dde(problem, N=SINGLE_N, **options),
        "Numba": partial(numba, SINGLE_N, 1, rng),
    }
    return many, one


def check_agreement(many):
    """The draws differ, so the medians must agree within the paths' spread."""
    ours, *others = (solve() for solve in many.values())
    spread = np.subtract(*np.quantile(ours, [0.75, 0.25], axis=1))
    for ends in others:
        assert (abs(np.median(ends, axis=1) - np.median(ours, axis=1)) < spread / 2).all()


def main():
    library, rows = c_library(), []
    for name, (_, _, segments) in PROBLEMS.items():
        many, one = contestants(name, library)
        check_agreement(many)
        ns = {k: 1e9 * t / (N * segments * PATHS) for k, t in best_times(many, 9).items()}
        single = best_times(one, rounds=25)
        ours = ns["ddesolve"]
        ratios = [ns["Numba"] / ours, ns["NumPy"] / ours, ours / ns["C"]]
        ratios.append(single["ddesolve"] / single["Numba"])
        rows.append([name, f"{ours:.1f}", *[f"{ratio:.2f}×" for ratio in ratios]])
    print(machine())
    print(f"Nanoseconds for each step, {PATHS} paths, N = {N}; one path at N = {SINGLE_N}\n")
    against = ["faster than Numba", "faster than NumPy", "of C's time", "one path, of Numba's time"]
    print(table(["problem", "ddesolve", *against], rows))


if __name__ == "__main__":
    main()
