"""A Mackey–Glass sweep over 2,000 exponents, beside a loop over JiTCDDE with control parameters.

Chaos amplifies any difference, so accuracy is the median over the values of the largest error.
"""

import warnings

import numpy as np
import symengine
from jitcdde import jitcdde, t, y
from peer_problems import compile_jitcdde
from timing import best_times, machine, table

from ddesolve import Sweep, solve_ensemble
from ddesolve.examples import mackey_glass

EXPONENTS = np.linspace(4, 12, 2000)
TIMES = np.arange(500.0, 1001.0)


def ours(exponents, **options):
    problem = mackey_glass(n=Sweep(exponents), end=TIMES[-1])
    return solve_ensemble(problem, t_eval=TIMES, **options).y[:, 0]


def jitcdde_loop():
    n, z = symengine.Symbol("n"), y(0, t - 17)
    dde = jitcdde(
        [0.2 * z / (1 + z**n) - 0.1 * y(0)], control_pars=[n], max_delay=17, verbose=False
    )
    compile_jitcdde(dde)

    def solve(exponent, tol):
        dde.purge_past()
        dde.constant_past([1.2])
        dde.set_parameters(exponent)
        dde.set_integration_parameters(rtol=tol, atol=tol, first_step=1e-3)
        dde.adjust_diff(1e-10)
        return [dde.integrate(time)[0] for time in TIMES]

    return lambda exponents, tol: np.array([solve(exponent, tol) for exponent in exponents])


def main():
    warnings.filterwarnings("ignore", "The target time is smaller")  # than its step; harmless
    theirs, exact = jitcdde_loop(), ours(EXPONENTS, rtol=1e-12, atol=1e-12)
    contestants = {
        "JiTCDDE, tolerance 1e-7": lambda: theirs(EXPONENTS, 1e-7),
        "RK45, tolerance 3e-7": lambda: ours(EXPONENTS, rtol=3e-7, atol=3e-7),
        "RK4, N = 32": lambda: ours(EXPONENTS, method="RK4", N=32),
    }
    times = best_times(contestants, rounds=2)
    slowest, rows = times["JiTCDDE, tolerance 1e-7"], []
    for name, solve in contestants.items():
        error = np.median(abs(solve() - exact).max(axis=1))
        rows.append([name, f"{error:.1e}", f"{times[name]:.2f} s", f"{slowest / times[name]:.1f}×"])
    print(machine())
    print(table(["solver", "median error", "time", "speed"], rows))


if __name__ == "__main__":
    main()
