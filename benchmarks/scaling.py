"""Time and peak memory at a usual size and at ten times it, each in a process of its own."""

from timing import in_new_process, machine, table

MEASURE = """
import resource, time, warnings, numpy as np
from ddesolve import *
from ddesolve.analysis import convergence_study
from ddesolve.examples import example_5_1
def run(N=1000, paths=2000, span=10, d=2, solver=solve_ensemble):
    problem = DDE(lambda t, x, z: np.sin(256 * t) * np.roll(z, 1) - x, np.ones(d), 1, (0, span))
    solver(problem, "RandomizedEuler", N, 0, paths=paths, t_eval=[span])
def study():
    warnings.simplefilter("ignore")
    convergence_study(example_5_1(5), "RandomizedEuler", [1e4, 1e5], reference=1e7, rng=0)
def timed():
    start = time.perf_counter()
    {call}
    return time.perf_counter() - start
seconds = min(timed() for _ in range({rounds}))
print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
CASES = {
    "N = 1,000; 2,000 paths; 10 delays; d = 2": "run()",
    "ten times N": "run(N=10_000)",
    "ten times the paths": "run(paths=20_000)",
    "ten times the span": "run(span=100)",
    "ten times the dimension": "run(d=20)",
    "a summary of 100,000 paths, N = 20": "run(N=20, paths=10**5, solver=summarize_ensemble)",
    "a summary of 1,000,000 paths, N = 20": "run(N=20, paths=10**6, solver=summarize_ensemble)",
    "a study of 1,000 paths, N = 1e5, reference 1e7": "study()",
}


def main():
    rows = []
    for name, call in CASES.items():
        code = MEASURE.format(call=call, rounds=1 if call == "study()" else 3)
        (seconds, peak), _ = in_new_process(code)
        rows.append([name, f"{seconds:.2f} s", f"{peak:.0f} MiB"])
    print(machine())
    print(table(["run", "time", "peak memory of the process"], rows))


if __name__ == "__main__":
    main()
