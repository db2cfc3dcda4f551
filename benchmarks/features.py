"""The cost of aligned delays and of sweeps, and how soon Ctrl-C is answered."""

import os
import signal
import threading
import time

import numpy as np
from timing import best_times, machine, table

from ddesolve import DDE, Interrupted, Sweep, solve_ensemble

PATHS = 1024


def fun(t, x, z, a):
    return a * z * np.sin(16 * t)


def two_delays(t, x, z, a):
    return fun(t, x, z[0] + z[1], a / 2)


def costs(**options):
    swept = {"history": Sweep(np.linspace(1, 2, PATHS)), "args": (Sweep(np.linspace(2, 3, PATHS)),)}
    problems = {
        "plain": DDE(fun, 1, 1, (0, 4), args=(3,)),
        "two delays": DDE(two_delays, 1, [1, 1.5], (0, 4), args=(3,)),
        "sweep": DDE(fun, tau=1, t_span=(0, 4), **swept),
    }
    options |= {"rng": 0, "paths": PATHS, "t_eval": [4]}
    calls = {name: lambda p=p: solve_ensemble(p, **options) for name, p in problems.items()}
    times = best_times(calls)
    return [f"{times[name] / times['plain']:.2f}×" for name in ("two delays", "sweep")]


def seconds_to_stop(**options):
    problem, wait = DDE(fun, 1, 1, (0, 4), args=(3,)), 3.0
    start = time.perf_counter()
    threading.Timer(wait, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        solve_ensemble(problem, "RandomizedEuler", 10**5, paths=10**6, t_eval=[4], **options)
    except Interrupted:
        return time.perf_counter() - start - wait
    raise RuntimeError("the run ended before the signal")


def main():
    rows = [
        ["RandomizedEuler", *costs(method="RandomizedEuler", N=4096)],
        ["RK45", *costs(rtol=1e-8)],
    ]
    print(machine())
    print(
        table(["time beside a plain ensemble", "delays 1 and 1.5", "args and history swept"], rows)
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    cases = [{"engine": e, "workers": w} for e in ("compiled", "python") for w in (1, 2)]
    print(f"Ctrl-C is answered within {max(seconds_to_stop(**case) for case in cases):.2f} s")


if __name__ == "__main__":
    main()
