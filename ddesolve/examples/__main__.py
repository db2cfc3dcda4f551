"""Solves an equation that is singular at every multiple of the delay, and saves a figure."""

import argparse

import numpy as np
from matplotlib.figure import Figure

from .. import RandomizedEuler, solve_ensemble
from ..analysis import convergence_study
from . import singular_linear


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ddesolve.examples", description=__doc__)
    parser.add_argument(
        "figure", nargs="?", default="caratheodory.png", help="default: %(default)s"
    )
    path = parser.parse_args().figure

    problem, method = singular_linear(gamma=5), RandomizedEuler()
    ensemble = solve_ensemble(problem, method, N=1024, rng=0, paths=1000)
    print("x'(t) = k(t) x(t - 1), where k(t) = (1 - t % 1)**(-1/5) is unbounded")
    print(ensemble)
    print(f"x(2) = {ensemble.mean()[0, -1]:.4f}, with a spread of {ensemble.std()[0, -1]:.4f}")
    print(f"exact: {problem.exact(2):.4f}\n")
    study = convergence_study(problem, method, 4 ** np.arange(2, 7), reference=problem.exact, rng=0)
    print(study)

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    t = np.linspace(*problem.t_span, 401)
    left.plot(t, problem.exact(t), "k--", label="exact")
    solve_ensemble(problem, method, N=4, rng=0, paths=1000).plot(left).set_title("N = 4")
    study.plot(right)
    figure.savefig(path, dpi=120)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
