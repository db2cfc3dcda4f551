"""Reruns the five experiments of Difonzo, Przybyłowicz and Wu, with our orders beside theirs."""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from timing import RESULTS, table
from tqdm import tqdm

from ddesolve import examples, solve_dde
from ddesolve.analysis import convergence_study, theoretical_order

#: The four orders that the paper prints for each (gamma, alpha), in Examples 5.1 and 5.2.
PAPER = {
    (2.1, 0.1): ("0.46 0.40 0.41 0.37", "0.79 0.77 0.77 0.78"),
    (2.1, 0.5): ("0.44 0.44 0.39 0.33", "0.79 0.78 0.77 0.76"),
    (2.1, 1.0): ("0.43 0.39 0.40 0.37", "0.80 0.79 0.78 0.77"),
    (5.0, 0.1): ("0.78 0.75 0.71 0.69", "0.80 0.78 0.77 0.76"),
    (5.0, 0.5): ("0.78 0.74 0.71 0.69", "0.79 0.79 0.78 0.77"),
    (5.0, 1.0): ("0.78 0.75 0.73 0.72", "0.80 0.80 0.79 0.78"),
}
BOTH = ("RandomizedEuler", "Euler")


class Case(NamedTuple):
    example: str
    title: str
    paper: str
    problem: object
    method: str
    N: np.ndarray
    reference: object
    alpha: float = 1.0


def cases(quick):
    for (gamma, alpha), (first, _) in PAPER.items():
        N = 10 ** np.arange(1, 4 if quick else 6)
        problem, title = examples.example_5_1(gamma, alpha), f"γ = {gamma:g}, α = {alpha:g}"
        yield Case("5.1", title, first, problem, BOTH[0], N, 100 * N[-1], alpha)
    for (gamma, alpha), (_, second) in PAPER.items():
        N = 2 ** np.arange(3, 9)
        problem, title = examples.example_5_2(gamma, alpha), f"γ = {gamma:g}, α = {alpha:g}"
        yield Case(
            "5.2", title, second, problem, BOTH[0], N, (64 if quick else 1000) * N[-1], alpha
        )
    problem = examples.example_5_3()
    for method, paper in zip(BOTH, ["above 1 at first", "above 1, then slower"], strict=True):
        yield Case("5.3", method, paper, problem, method, 2 ** np.arange(5, 11), problem.exact)
    for wave in ("sin", "abs(sin)"):
        problem = examples.example_5_4(absolute=wave != "sin")
        fine = solve_dde(problem, BOTH[0], 2**16, rng=1)
        for method, paper in zip(BOTH, ["falls with j", "stalls to N = 512"], strict=True):
            yield Case(
                "5.4", f"{method}, {wave}", paper, problem, method, 2 ** np.arange(2, 11), fine, 0.2
            )
    problem = examples.example_5_5()
    fine = solve_dde(problem, "Euler", 2**17)  # steps of 2**-16
    for method, paper in zip(BOTH, ["above 1/2", "above 1/2, worse at the end"], strict=True):
        yield Case("5.5", method, paper, problem, method, 2 ** np.arange(3, 10), fine)


def run(case, paths, workers):
    segments = round(case.problem.t_span[1] / case.problem.tau)
    theory = theoretical_order(case.alpha, segments) if case.method == BOTH[0] else None
    with warnings.catch_warnings(action="ignore"):  # the caveats go into the table
        return convergence_study(
            case.problem, case.method, case.N, reference=case.reference, paths=paths, rng=0,
            theory=theory, workers=workers,
        )  # fmt: skip


def row(case, study):
    words = {
        "dominate": "few paths",
        "power": "no power law",
        "level off": "level off",
        "too coarse:": "reference",
        "round-off": "round-off",
        "failed": "failures",
    }
    caveats = [short for word, short in words.items() if any(word in c for c in study.caveats)]
    margin = np.nanmax(np.diff(study.order_intervals) / 2)
    orders = " ".join(f"{order:.2f}" for order in study.orders)
    return [case.example, case.title, orders, f"{margin:.2f}", case.paper, ", ".join(caveats)]


def draw(results, example, folder):
    chosen = [(case, study) for case, study in results if case.example == example]
    columns = 3 if len(chosen) == 6 else 2
    rows = len(chosen) // columns
    figure = Figure(figsize=(4.2 * columns, 4 * rows), layout="constrained")
    for ax, (case, study) in zip(figure.subplots(rows, columns).flat, chosen, strict=True):
        study.plot(ax).set_title(case.title)
    figure.savefig(folder / f"example_{example.replace('.', '_')}.png", dpi=90)


def numba_seconds():
    """A hand-written Numba loop's time for all steps of Example 5.1, scaled up from a hundredth."""
    import numba
    import problems
    from by_hand import numba_solver
    from timing import best_times

    f1, total = numba.njit(problems.example_5_1, inline="always"), 0.0
    for gamma, alpha in PAPER:
        solve = numba_solver(_with_parameters(f1, gamma, alpha), 1.0, 6)
        rng = np.random.default_rng(0)
        sample = best_times({0: lambda solve=solve, rng=rng: solve(100_000, 19, rng)}, 1)[0]
        total += sample * (1000 * 111_110 + 8 * 10**7) / (19 * 100_000)
    return total


def _with_parameters(f1, gamma, alpha):
    return lambda t, x, z: f1(t, x, z, gamma, alpha)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 paths, and N up to 1,024")
    parser.add_argument("--numba", action="store_true", help="time Example 5.1 against Numba")
    parser.add_argument("--workers", type=int, default=1, help="cores to use; -1 for all")
    parser.add_argument("--output", type=Path, default=RESULTS, help="default: results/")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    results, spent = [], {}
    for case in tqdm(list(cases(options.quick)), desc="studies", disable=None):
        start = time.perf_counter()
        results.append((case, run(case, 100 if options.quick else 1000, options.workers)))
        spent[case.example] = spent.get(case.example, 0) + time.perf_counter() - start
    for example in spent:
        draw(results, example, options.output)
    header = ["example", "case", "our orders, by segment", "widest ±", "the paper", "caveats"]
    orders = table(header, [row(*result) for result in results])
    (options.output / "orders.md").write_text(orders, encoding="utf-8")
    print(orders)
    print(
        f"Example 5.1 took {spent['5.1']:.0f} s. The figures and the table are in {options.output}"
    )
    if options.numba and not options.quick:
        print(f"That is {spent['5.1'] / numba_seconds():.2f} of the time that Numba needs.")


if __name__ == "__main__":
    main()
