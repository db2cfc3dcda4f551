"""Networks and large systems, against JiTCDDE, a Numba loop and our own Python engine.

Name the parts to run, of kuramoto, brain, ring and growth. The default is all.
"""

import sys
import tracemalloc

import numba
import numpy as np
import symengine
from jitcdde import jitcdde, t, y
from peer_problems import compile_jitcdde
from timing import best_times, in_new_process, machine, seconds, table

from ddesolve import DDE, Delay, RoughDDE, Solver, Wiener, solve_dde


def oscillators(nodes, chance, end):
    """A Kuramoto network, and its parts."""
    rng = np.random.default_rng(0)
    targets, sources = np.nonzero(rng.random((nodes, nodes)) < chance)
    delays, rates = rng.uniform(0.5, 3, len(sources)), rng.normal(1, 0.1, nodes)
    phases, strength = rng.uniform(0, 2 * np.pi, nodes), 0.4 / (nodes * chance)

    def fun(t, x, z):
        return rates + strength * np.bincount(targets, np.sin(z - x[targets]), nodes)

    problem = DDE(fun, phases, Delay(delays, sources), (0, end))
    return problem, (targets, sources, delays, rates, phases, strength)


def jitcdde_solver(parts, end):
    targets, sources, delays, rates, phases, strength = parts

    def slopes():
        for i, rate in enumerate(rates):
            edges = np.flatnonzero(targets == i)
            pulls = [symengine.sin(y(int(sources[e]), t - delays[e]) - y(i)) for e in edges]
            yield rate + strength * sum(pulls)

    dde = jitcdde(slopes, n=len(rates), max_delay=3, verbose=False)
    build = seconds(lambda: compile_jitcdde(dde, simplify=False, do_cse=False, verbose=False))

    def solve(tolerance):
        dde.purge_past()
        dde.constant_past(phases)
        dde.set_integration_parameters(rtol=0, atol=tolerance, first_step=0.01)
        dde.adjust_diff()
        return dde.integrate(end)

    return build, solve


def kuramoto():
    """The least time of each solver for an error, over tolerances that differ by factors of 1.8."""
    (problem, parts), tolerances = oscillators(100, 0.2, 20), 10.0 ** -np.arange(4, 9.1, 0.25)
    exact = solve_dde(problem, "RK4", h=5e-4, t_eval=[20])
    (build, theirs) = jitcdde_solver(parts, 20)
    solvers = {
        "ddesolve": lambda rtol: solve_dde(problem, rtol=rtol, t_eval=[20]).y[:, 0],
        "JiTCDDE": theirs,
    }
    errors = {
        n: np.array([abs(f(tol) - exact.y[:, 0]).max() for tol in tolerances])
        for n, f in solvers.items()
    }
    rows = []
    for wanted in (1e-3, 1e-4, 1e-5):
        chosen = {name: tolerances[np.flatnonzero(e <= wanted)[0]] for name, e in errors.items()}
        best = best_times({n: lambda n=n, c=chosen: solvers[n](c[n]) for n in solvers})
        ours, other = best.values()
        rows.append(
            [wanted, f"{1e3 * ours:.0f} ms", f"{1e3 * other:.0f} ms", f"{other / ours:.1f}×"]
        )
    print(table(["error", "ddesolve", "JiTCDDE", "ratio"], rows))
    code = "from network import *; p, _ = oscillators(100, 0.2, 20); "
    code += "print(seconds(lambda: solve_dde(p)))"
    first = min(in_new_process(code)[0][0] for _ in range(3))
    print(f"The first call takes {first:.2f} s, and JiTCDDE's build {build:.1f} s.\n")


@numba.njit(fastmath=True)
def ring_buffer_loop(weights, lags, start, h, sigma, steps, every, rng):
    """The past is kept twice in a row, so that no index has to wrap around."""
    nodes, length = len(start), lags.max() + 1
    ring, x, output = np.empty(2 * length * nodes), start.copy(), np.empty((steps // every, nodes))
    offsets = ((length - lags) * nodes + np.arange(nodes)).astype(np.uint32)
    for row in range(2 * length):
        ring[row * nodes : (row + 1) * nodes] = start
    for step in range(steps):
        now = step % length * nodes
        past = ring[now:]
        for i in range(nodes):
            ring[now + i] = ring[now + length * nodes + i] = x[i]
        for i in range(nodes):
            total = 0.0
            for j in range(nodes):
                total += weights[i, j] * past[offsets[i, j]]
            x[i] += h * (np.tanh(total) - x[i]) + sigma * np.sqrt(h) * rng.standard_normal()
        if (step + 1) % every == 0:
            output[step // every] = x
    return output


def brain():
    """Delays of up to 200 steps, which are rounded to whole steps as simulators of brains do."""
    rng, nodes, h, steps = np.random.default_rng(0), 80, 0.1, 50_000
    weights, lags = rng.normal(size=(nodes, nodes)) / 6, rng.integers(1, 201, (nodes, nodes))
    np.fill_diagonal(lags, 0)
    start, times = rng.normal(size=nodes), h * np.arange(100, steps + 1, 100)
    drift = lambda t, x, z: np.tanh((weights * z).sum(axis=1)) - x

    def ours(sigma=0.1, tau=h * lags):
        problem = RoughDDE(drift, Wiener(sigma), start, tau, (0, h * steps))
        return solve_dde(problem, "Euler", h=h, rng=0, t_eval=times)

    def by_hand(sigma=0.1):
        return ring_buffer_loop(weights, lags, start, h, sigma, steps, 100, rng)

    np.testing.assert_allclose(ours(0.0).y[:, 2], by_hand(0.0)[2], atol=1e-9)
    best = best_times(
        {
            "Numba": by_hand,
            "ddesolve": ours,
            "ddesolve, delays not rounded": lambda: ours(tau=0.999 * h * lags + h * (lags > 0)),
        },
        rounds=3,
    )
    rows = [[n, f"{1e6 * s / steps:.1f}", f"{s / best['Numba']:.2f}×"] for n, s in best.items()]
    print(table(["solver", "µs a step", "of Numba's time"], rows))


def ring():
    """The Python engine also audits an adaptive solve, so fixed steps are compared too."""
    fun = lambda t, x, z: np.tanh(2 * np.roll(z, 1) - np.roll(z, -1)) - x
    problem, rows = DDE(fun, np.random.default_rng(0).normal(size=10_000), 1, (0, 20)), []
    for name, options in [
        ("RK45, adaptive", {}),
        ("RK45, N = 20", {"N": 20}),
        ("Euler, N = 100", {"method": "Euler", "N": 100}),
    ]:
        call = lambda engine, options=options: solve_dde(
            problem, engine=engine, t_eval=[20], **options
        )
        ours, python = best_times(
            {e: lambda e=e, call=call: call(e) for e in ("compiled", "python")}, 3
        ).values()
        rows.append([name, f"{ours:.3f} s", f"{python:.3f} s", f"{python / ours:.1f}×"])
    print(table(["method", "compiled", "Python", "ratio"], rows))


def growth():
    rows = []
    for nodes, chance, end in [(100, 0.2, 20), (1000, 0.02, 20), (1000, 0.2, 20), (1000, 0.2, 200)]:
        problem, parts = oscillators(nodes, chance, end)
        solvers = []
        build = seconds(
            lambda p=problem, s=solvers, e=end: s.append(Solver(p, rtol=1e-7, t_eval=[e]))
        )
        tracemalloc.start()
        nfev = solvers[0].solve().nfev
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        time, edges = best_times({"": solvers[0].solve}, 2)[""], len(parts[0])
        cost = 1e9 * time / nfev / edges
        rows.append(
            [
                nodes,
                f"{edges:,}",
                end,
                f"{build:.2f} s",
                f"{time:.2f} s",
                f"{cost:.1f}",
                f"{peak:.1f} MiB",
            ]
        )
    print(table(["nodes", "edges", "span", "compiling", "solving", "ns an edge", "memory"], rows))


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ["kuramoto", "brain", "ring", "growth"]:
        globals()[part]()
