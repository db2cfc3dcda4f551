"""Runs stay right beside other runs, other threads, and forks."""

import os
import subprocess
import sys
import textwrap

import pytest
from scipy import special

from ddesolve import DDE, map_ensemble

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="uses fork")


def run_script(script, folder=None):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        capture_output=True, text=True, timeout=100, cwd=folder,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_closing_one_generator_leaves_another_running():
    problem = DDE(lambda t, x, z: -special.j0(z), 1, 1, (0, 2))
    first, second = (map_ensemble(len, problem, "Euler", 5, paths=320, workers=2) for _ in range(2))
    next(first)
    solved = next(second)
    first.close()
    assert solved + sum(second) == 320


@needs_fork
def test_a_forked_child_can_use_workers_after_its_parent_did():
    script = """
        import multiprocessing, os, signal, sys
        from ddesolve import DDE, solve_ensemble
        def run(_=None):
            problem = DDE(lambda t, x, z: -z, 1, 1, (0, 2))
            paths = solve_ensemble(problem, "Heun", 4, paths=32, workers=2, engine="python")
            return paths.y[9, 0, -1]
        print(run(), flush=True)
        if not os.fork():
            signal.alarm(40)
            print(run())
            sys.exit()
        assert os.wait()[1] == 0
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(*pool.map(run, [0]), run())
    """
    assert run_script(script) == ["-0.5"] * 4
