"""Error against time for every method on the paper's examples, and the gain from a graded mesh."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from timing import best_times, machine, save_figure, table

import ddesolve
from ddesolve import GradedMesh, examples, solve_dde, solve_ensemble
from ddesolve.analysis import convergence_study

METHODS = ("Euler Heun RK23 RK4 RK45 RandomizedEuler RandomizedImplicitEuler RandomizedRK2").split()
CONTESTANTS = {name: (name, None) for name in METHODS} | {
    "RandomizedRK2, graded": ("RandomizedRK2", GradedMesh(3))
}
LADDER, PATHS = 3 ** np.arange(2, 11), 200


def reference(problem, N=2**20, mesh=None):
    return solve_dde(problem, "RandomizedRK2", N, rng=1, mesh=mesh)


def problems():
    """Each example with its reference, and the values of N."""
    first, second = examples.example_5_1(5, 0.5), examples.example_5_2(5, 0.5, segments=1)
    third, fourth = examples.example_5_3(), examples.example_5_4(absolute=True)
    fifth, graded = examples.example_5_5(), GradedMesh(3)
    return {
        "5.1, γ = 5, α = 0.5": (first, reference(first, mesh=graded), LADDER),
        "5.2, γ = 5, one segment": (second, reference(second, mesh=graded), LADDER),
        "5.3, ν = 8": (third, third.exact, LADDER),
        "5.4, with |sin|": (fourth, reference(fourth, 2**22), 4 ** np.arange(1, 9)),
        "5.5": (fifth, solve_dde(fifth, "RK4", 2**17), 4 ** np.arange(1, 8)),
    }


def curve(problem, exact, ladder, method, mesh):
    """Seconds for each path of an ensemble, and errors relative to the solution's largest value."""
    study = convergence_study(
        problem, method, ladder, reference=exact, paths=PATHS, rng=0, mesh=mesh
    )
    errors = np.where(np.isnan(study.path_errors).any(axis=(1, 2)), np.nan, study.overall_errors)
    options = {"rng": 0, "paths": 1024, "mesh": mesh, "t_eval": problem.t_span[1:]}
    N = 1024
    per_step = (
        best_times({0: lambda: solve_ensemble(problem, method, N, **options)}, 3)[0] / N / 1024
    )
    return per_step * ladder, errors / abs(exact(np.linspace(*problem.t_span))).max()


def error_within(budget, times, errors):
    if not times[0] <= budget <= times[-1]:
        return "-"
    return f"{np.exp(np.interp(np.log(budget), np.log(times), np.log(errors))):.0e}"


def gains():
    """RandomizedRK2 against the paper's scheme, for the same number of evaluations."""
    singular, graded, rows = examples.singular_linear(), GradedMesh(3), []
    cases = {"singular_linear, graded": (singular, singular.exact, graded)}
    for gamma in (2.1, 5):
        problem = examples.example_5_1(gamma, 0.5)
        cases[f"5.1, γ = {gamma}, α = 0.5, graded"] = (
            problem,
            reference(problem, 2**22, graded),
            graded,
        )
    rough = examples.example_5_5()
    cases["5.5"] = (rough, solve_dde(rough, "RK4", 2**17), None)
    for name, (problem, exact, mesh) in cases.items():
        N = np.array([512, 8192])
        euler = convergence_study(problem, "RandomizedEuler", 2 * N, reference=exact, rng=0)
        better = convergence_study(problem, "RandomizedRK2", N, reference=exact, rng=0, mesh=mesh)
        rows.append(
            [name, *[f"{gain:,.1f}×" for gain in euler.overall_errors / better.overall_errors]]
        )
    return table(["less error at", "1,024 evaluations a delay", "16,384"], rows)


def main():
    warnings.simplefilter("ignore", RuntimeWarning)
    figure = Figure(figsize=(8.4, 9.6), layout="constrained")
    *axes, spare = figure.subplots(3, 2).flat
    columns = {}
    for ax, (title, (problem, exact, ladder)) in zip(axes, problems().items(), strict=True):
        for name, (method, mesh) in CONTESTANTS.items():
            times, errors = curve(problem, exact, ladder, method, mesh)
            style = "o-" if getattr(ddesolve, method).draws else "s--"
            ax.loglog(times, errors, style, ms=3, lw=1, label=name)
            columns.setdefault(name, []).append(error_within(5e-5, times, errors))
        ax.set(title=f"Example {title}", xlabel="seconds for each path", ylabel="relative error")
        ax.set_ylim(top=min(ax.get_ylim()[1], 10))
    spare.axis("off")
    spare.legend(*axes[0].get_legend_handles_labels(), loc="center")
    print(machine())
    header = ["relative error in 50 µs a path", "5.1", "5.2", "5.3", "5.4", "5.5"]
    print(table(header, [[name, *cells] for name, cells in columns.items()]))
    print(gains())
    save_figure(figure, "methods.png")


if __name__ == "__main__":
    main()
