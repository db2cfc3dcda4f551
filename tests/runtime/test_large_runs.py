"""Workers, sweeps, summaries, progress, Ctrl-C and memory."""

import io
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import tracemalloc
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddesolve import (
    DDE,
    RoughDDE,
    SampledPath,
    Sweep,
    Wiener,
    map_ensemble,
    solve_dde,
    solve_ensemble,
    summarize_ensemble,
)
from ddesolve._runtime import progress
from ddesolve.examples import example_5_1, example_5_3

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")
NOISY = RoughDDE(lambda t, u, z: np.sin(z) - u, Wiener(), lambda t: np.cos(t), 1, (0, 2))
RUNS = {
    "lanes": (NOISY, {"method": "RandomizedRK2", "N": 4096, "paths": 700}),
    "adaptive": (
        DDE(lambda t, x, z, a: -a * z, 1, 1, (0, 9), args=(Sweep(np.linspace(0, 1, 40)),)),
        {},
    ),
    "python": (
        DDE(lambda t, x, z: {0: 1, 1: -1}[int(9 * t) % 2] * z, 1, 1, (0, 2)),
        {"method": "RandomizedEuler", "N": 20, "paths": 40},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_results_are_the_same_for_any_workers(name):
    problem, options = RUNS[name]
    alone = solve_ensemble(problem, rng=0, **options)
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, spawn) as processes:
        for workers in (2, -1, threads, processes):
            spread = solve_ensemble(problem, rng=0, workers=workers, **options)
            assert_array_equal(spread.y, alone.y)
            assert_array_equal(spread[-1]([-0.5, 1.234]), alone[-1]([-0.5, 1.234]))
    one, two = (summarize_ensemble(problem, rng=0, workers=w, **options) for w in (1, 2))
    assert_array_equal(one.var(), two.var())


def test_work_that_is_not_compiled_goes_to_other_processes():
    problem, options = RUNS["python"]
    assert os.getpid() not in set(
        map_ensemble(lambda _: os.getpid(), problem, workers=2, **options)
    )


def test_an_exception_comes_back_from_a_worker():
    with pytest.raises(IndexError):
        solve_ensemble(
            DDE(lambda t, x, z: (1,)[int(t)], 1, 1, (0, 2)), "Euler", 5, paths=40, workers=2
        )


def test_workers_do_not_share_a_generator_in_fun():
    rng = np.random.default_rng(0)
    problem = DDE(lambda t, x, z: rng.normal() - z, 1, 1, (0, 2))
    with pytest.raises(ValueError, match="draws its own random numbers"):
        solve_ensemble(problem, "Euler", 10, paths=64, workers=2)
    assert len(set(solve_ensemble(problem, "Euler", 10, paths=64).y[:, 0, -1])) == 64


@pytest.mark.parametrize("workers", [0, -2, 1.5, "all"])
def test_bad_workers_are_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers must be"):
        solve_ensemble(NOISY, paths=2, workers=workers)


def test_a_cluster_that_loses_a_worker_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"method": "RandomizedEuler", "N": 20_000, "rng": 0, "paths": 1536, "t_eval": [6]}
    where = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        distributed.Client(cluster) as client,
    ):
        blocks = map_ensemble(
            lambda b: (os.getpid(), b.y), example_5_1(), workers=client.get_executor(), **options
        )
        victim, first = next(blocks)
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        rest = [y for _, y in blocks]
        whole = solve_ensemble(example_5_1(), workers=client.get_executor(), **options)
    assert len(rest) > 10
    assert_array_equal(np.concatenate([first, *rest]), solve_ensemble(example_5_1(), **options).y)
    assert_array_equal(whole.y, np.concatenate([first, *rest]))


class Tally(Executor):
    """Runs tasks at once, and notes their sizes."""

    def __init__(self):
        self.sizes = []

    def submit(self, function, *args):
        self.sizes.append(len(args[0]))
        future = Future()
        future.set_result(function(*args))
        return future


def test_tables_travel_once_for_each_chunk_and_few_chunks_are_in_flight():
    data = SampledPath(np.linspace(0, 2, 50_000), np.arange(50_000.0))
    executor = Tally()
    problem = DDE(lambda t, x, z: data(t) - data(t / 2) * z, 1, 1, (0, 2))
    blocks = map_ensemble(len, problem, "Euler", 8, paths=10**7, t_eval=[2], workers=executor)
    next(blocks)
    assert len(executor.sizes) <= 64
    assert max(executor.sizes) < 1.1 * (data.t.nbytes + data.values.nbytes)


@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"method": "RK4", "N": 16}])
def test_args_history_and_y0_sweep_together(options, engine):
    a, history, y0 = np.random.default_rng(0).uniform(-1, 1, (3, 11, 2))
    fun = lambda t, x, z, fixed, a: fixed * a * z
    problem = DDE(fun, Sweep(history), 1, (0, 2), args=(-1, Sweep(a)), y0=Sweep(y0))
    ensemble = solve_ensemble(problem, engine=engine, **options)
    assert_allclose(ensemble.y[..., -1], y0 - a * (history + y0) + a**2 * history / 2, atol=1e-12)
    assert_array_equal(ensemble[7](-0.5), history[7])


@pytest.mark.parametrize("t_eval", [None, [0.5, 60]])
def test_each_path_of_an_adaptive_sweep_is_its_own_solve(t_eval):
    # The paths share one memory, and the third fails in the middle of it.
    a, taus = np.tile([0.5, 1.5, -9, 1.2], 40), np.linspace(0.4, 1, 160)
    problem = lambda a, tau: DDE(
        lambda t, x, z, a: -a * z * (1 + x * x), 0.3, tau, (0, 60), args=(a,)
    )
    with pytest.warns(RuntimeWarning, match="40 of 160 paths failed"):
        ensemble = solve_ensemble(problem(Sweep(a), Sweep(taus)), rtol=1e-10, t_eval=t_eval)
    for k in (0, 1, 3, 77, 159):
        alone = solve_dde(problem(a[k], taus[k]), rtol=1e-10)
        assert_array_equal(ensemble.y[k], alone(ensemble.t))
        assert ensemble[k].nfev == alone.nfev
        if t_eval is None:
            assert_array_equal(ensemble[k](alone.t), alone.y)


def test_a_sweep_works_across_paths_in_numpy():
    a = np.linspace(0, 1, 5) * 1j
    problem = DDE(lambda t, x, z, a: -a * z, 1 + 0j, 1, (0, 2), args=(Sweep(a),), vectorized=True)
    assert_allclose(
        solve_ensemble(problem, "Heun", 4, engine="python").y[:, 0, -1], 1 - 2 * a + a**2 / 2
    )


@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"method": "RK4", "N": 32}])
def test_a_delay_can_be_swept_beside_a_fixed_one(options):
    taus = np.array([0.5, 0.8, 1.0, 3.0])
    problem = DDE(lambda t, x, z: -z[0] + 0 * z[1], 1, [Sweep(taus), 1], (0, 2))
    ensemble = solve_ensemble(problem, **options)
    exact = [
        sum((-1) ** k * max(2 - (k - 1) * tau, 0) ** k / math.factorial(k) for k in range(6))
        for tau in taus
    ]
    assert_allclose(ensemble.y[:, 0, -1], exact, atol=1e-8)
    assert [path.tau for path in ensemble] == [0.5, 0.8, 1, 1]


def test_a_function_among_swept_args_compiles():
    args = (math.tanh, Sweep([1, 2]))
    problem = DDE(lambda t, x, z, g, a: -a * g(z), 1, 1, (0, 1), args=args)
    y = solve_ensemble(problem, engine="compiled").y[:, 0, -1]
    assert_allclose(y, 1 - np.array([1, 2]) * math.tanh(1))


def test_sweeps_are_checked():
    problem = DDE(lambda t, x, z: -z, Sweep([1, 2]), 1, (0, 1))
    with pytest.raises(ValueError, match="pass it to solve_ensemble"):
        solve_dde(problem)
    with pytest.raises(ValueError, match="Sweep has 2 values"):
        solve_ensemble(problem, paths=3)
    with pytest.raises(ValueError, match=r"lengths are \[2, 3\]"):
        solve_ensemble(DDE(lambda t, x, z: -z, Sweep([1, 2]), Sweep([1, 2, 3]), (0, 1)))
    with pytest.raises(TypeError, match="paths is missing"):
        solve_ensemble(NOISY)


def test_a_summary_has_the_ensembles_moments_despite_a_large_mean():
    problem = RoughDDE(lambda t, u, z: 0 * u, Wiener(), [1e8, 1j], 1, (0, 1))
    options = {"method": "Euler", "N": 4, "rng": 0, "paths": 30_000}
    summary, y = summarize_ensemble(problem, **options), solve_ensemble(problem, **options).y
    assert_allclose(summary.mean(), y.mean(axis=0), rtol=1e-12)
    assert_allclose(summary.var(), y.var(axis=0), rtol=1e-7)
    for result in (summary, solve_ensemble(problem, **options)):
        assert_allclose(result.sem(), y.std(axis=0, ddof=1) / 30_000**0.5, rtol=1e-7)
        assert_allclose(result.var(1), y.var(axis=0, ddof=1), rtol=1e-7)


def test_a_summarys_memory_does_not_grow_with_the_paths():
    def peak(paths):
        tracemalloc.start()
        summarize_ensemble(example_5_3(), "RandomizedEuler", 8, 0, paths=paths)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(10**5) * 1.2 > peak(10**6)


@pytest.mark.parametrize("name", RUNS)
def test_an_extended_ensemble_is_one_larger_run(name):
    problem, options = RUNS[name]
    first = solve_ensemble(problem, **options | {"paths": 13})
    extended = solve_ensemble(problem, extend=first, **options)
    whole = solve_ensemble(problem, rng=first.key, **options)
    assert_array_equal(extended.y, whole.y)
    for k in (3, 13, -1):
        assert_array_equal(extended[k](1.234), whole[k](1.234))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rng": 1}, "another rng"),
        ({"method": "RandomizedRK2"}, "another method"),
        ({"N": 9}, "another problem or steps"),
        ({"problem": example_5_3(7)}, "another problem or steps"),
        ({"t_eval": [1]}, "other output times"),
        ({"paths": 2}, "paths is the total"),
    ],
)
def test_only_the_same_call_extends_an_ensemble(change, message):
    call = {
        "problem": example_5_3(),
        "method": "RandomizedEuler",
        "N": 8,
        "rng": 0,
        "t_eval": [2],
        "paths": 5,
    }
    with pytest.raises(ValueError, match=message):
        solve_ensemble(**call | {"paths": 9} | change, extend=solve_ensemble(**call))


def test_a_refined_sweep_does_not_extend_a_coarse_one():
    coarse, fine = (DDE(lambda t, x, z: -z, Sweep(np.linspace(0, 1, n)), 1, (0, 2)) for n in (3, 5))
    with pytest.raises(ValueError, match="other swept values"):
        solve_ensemble(fine, extend=solve_ensemble(coarse))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience", "wanted", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 60, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 60, True, True),
    ],
)
def test_only_long_watched_work_shows_a_bar(stream, patience, wanted, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    solve_ensemble(example_5_3(), "Euler", 4096, paths=600, t_eval=[2], progress=wanted)
    assert ("100%" in sys.stderr.getvalue()) if shown else not sys.stderr.getvalue()


@posix_only
@pytest.mark.parametrize(
    ("workers", "engine", "N"), [(1, "compiled", 10**4), (2, "compiled", 10**4), (2, "python", 100)]
)
def test_ctrl_c_stops_the_workers_and_leaves_the_finished_paths(workers, engine, N, tmp_path):
    # The signal is sent shortly after the first block is done.
    script = f"""
        import os, signal, threading, time, numpy as np, psutil
        from ddesolve import Interrupted, solve_ensemble
        from ddesolve.ensemble import Joiner
        from ddesolve.examples import example_5_1
        add = Joiner.add
        def add_then_interrupt(self, block):
            add(self, block)
            if len(self._paths) == 10**6 and block.paths.start == 0:
                threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        Joiner.add = add_then_interrupt
        signal.signal(signal.SIGINT, signal.default_int_handler)
        options = dict(method="RandomizedEuler", N={N}, rng=0, t_eval=[6], engine="{engine}")
        try:
            solve_ensemble(example_5_1(), paths=10**6, workers={workers}, **options)
        except Interrupted as stop:
            done = stop.partial
        time.sleep(1)
        busy = [p for p in psutil.Process().children() if p.status() == "running"]
        assert not busy and 0 < len(done) < 10**5
        assert np.array_equal(done.y, solve_ensemble(example_5_1(), paths=len(done), **options).y)
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs 16,0\d\d\.\d GB.*t_eval.*summarize_ensemble"):
        solve_ensemble(example_5_3(), "Euler", 10**6, paths=10**6)
    with pytest.raises(MemoryError, match="t_eval"):
        solve_dde(DDE(lambda t, x, z: -z, 1, 1, (0, 1e9)), "Euler", 1000)


@posix_only
def test_a_memory_cap_is_respected():
    script = """
        import resource, psutil
        from ddesolve import solve_ensemble
        from ddesolve.examples import example_5_3
        options = dict(method="RandomizedEuler", N=10**5, rng=0)
        solve_ensemble(example_5_3(), paths=1, **options)
        cap = psutil.Process().memory_info().vms + 400 * 10**6
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        try:
            solve_ensemble(example_5_3(), paths=500, **options)
        except MemoryError as error:
            print(error)
        print(solve_ensemble(example_5_3(), paths=500, t_eval=[2], **options).y.shape)
        print(solve_ensemble(example_5_3(), paths=150, **options).y.shape)
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True
    )
    refusal, *shapes = done.stdout.splitlines()
    assert refusal.startswith("this ensemble needs 8") and "MB are available" in refusal
    assert shapes == ["(500, 1, 1)", "(150, 1, 200001)"], done.stderr


@pytest.mark.parametrize("group", ["", "slurm/job:7/", "slurm/job:7/step/"])
@pytest.mark.parametrize(
    ("entry", "root", "limit", "no_limit", "used"),
    [
        ("0:", "sys/fs/cgroup", "memory.max", "max", "anon"),
        ("4:cpu,memory", "sys/fs/cgroup/memory", "memory.limit_in_bytes", 2**63, "total_rss"),
    ],
)
def test_a_limit_on_any_enclosing_control_group_is_seen(
    entry, root, limit, no_limit, used, group, monkeypatch
):
    files = {
        "/proc/self/cgroup": f"5:pids:/elsewhere\n{entry}:/slurm/job:7/step\n",
        f"/{root}/slurm/{limit}": f"{no_limit}\n",
        f"/{root}/{group}{limit}": "50000000\n",
        f"/{root}/{group}memory.stat": f"file 7\n{used} 20000000\n",
    }

    def read_text(path, *_, **__):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return files[path.as_posix()]

    monkeypatch.setattr(Path, "read_text", read_text)
    with pytest.raises(MemoryError, match="30 MB are available"):
        solve_ensemble(example_5_3(), "RandomizedEuler", 10_000, paths=1000)
