"""The paper's scheme, its draws, and the nodes of fixed steps."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ddesolve import DDE, Method, RandomizedEuler, solve_dde, solve_ensemble
from ddesolve._base import random
from ddesolve.analysis import measure_error
from ddesolve.examples import example_5_3, singular_weight

MASK = 2**64 - 1


def splitmix(state):
    """The published generator, one output after another."""
    while True:
        state = (state + 0x9E3779B97F4A7C15) & MASK
        z = ((state ^ (state >> 30)) * 0xBF58476D1CE4E5B9) & MASK
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
        yield z ^ (z >> 31)


def draws_of_first_path(seed):
    key = int(np.random.default_rng(seed).integers(2**64, dtype=np.uint64))
    return (((z >> 12) + 0.5) / 2**52 for z in splitmix(next(splitmix(key))))


def transcription(f, x0, tau, n, N, gamma):
    """Section 2 of the paper, line by line."""
    h = tau / N
    y = {-1: [x0] * (N + 1)}
    for j in range(n + 1):
        y[j] = [y[j - 1][N]]
        for k in range(N):
            theta = j * tau + k * h + h * next(gamma)
            y[j].append(y[j][k] + h * f(theta, y[j][k], y[j - 1][k]))
    return np.array([x0] + [value for j in range(n + 1) for value in y[j][1:]])


def scalar(t, x, z):
    return np.sin(40 * t) * x - np.cos(z) * abs(z) ** 0.5


def vector(t, x, z):
    return np.array([z[1] * np.sign(np.sin(9 * t)), -x[0] * z[0]])


def spiral(t, x, z):
    return 1j * x - z * abs(x) * np.exp(7j * t)


@pytest.mark.parametrize(("f", "x0"), [(scalar, 1.5), (vector, np.array([1, -0.5])), (spiral, 1j)])
@pytest.mark.parametrize("N", [1, 37])
def test_scheme_is_the_papers_recurrence(f, x0, N, engine):
    sol = solve_dde(DDE(f, x0, 0.7, (0, 2.8)), RandomizedEuler(), N, 5, engine=engine)
    wanted = transcription(f, x0, 0.7, 3, N, draws_of_first_path(5))
    assert_allclose(sol.y, np.atleast_2d(wanted.T), rtol=1e-11, atol=1e-13)
    assert sol.nfev == 4 * N and sol.engine == engine


def test_generator_gives_its_published_answers():
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert random.splitmix(np.uint64(1234567), np.arange(3, dtype=np.uint64)).tolist() == known


class Draws(Method):
    draws = 2

    def advance(self, step):
        return step.u + 0 * step.y


def test_draws_are_uniform_and_uncorrelated():
    problem = DDE(lambda t, x, z: x, [0, 0], 1, (0, 1))
    u = solve_ensemble(problem, Draws(), 200, 0, paths=200).y[..., 1:]
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.01
    for a, b in [(u[1:], u[:-1]), (u[:, 0], u[:, 1]), (u[..., 1:], u[..., :-1])]:
        assert abs(stats.pearsonr(a.ravel(), b.ravel()).statistic) < 0.015


def test_one_seed_gives_one_result():
    problem = DDE(scalar, 1.5, 1, (0, 3))
    many = solve_ensemble(problem, "RandomizedEuler", 300, 7, paths=21)
    assert_array_equal(solve_dde(problem, "RandomizedEuler", 300, 7).y, many.y[0])
    assert_array_equal(solve_ensemble(problem, "RandomizedEuler", 300, 7, paths=3).y, many.y[:3])
    some = solve_ensemble(
        problem, "RandomizedEuler", 300, 7, paths=range(9, 20), t_eval=many.t[::7]
    )
    assert_array_equal(some.y, many.y[9:20, :, ::7])
    slow = solve_ensemble(problem, "RandomizedEuler", 300, 7, paths=2, engine="python")
    assert_allclose(slow.y, many.y[:2], atol=1e-12)
    assert not np.array_equal(many.y[0], many.y[1])


def test_a_key_repeats_an_unseeded_solve():
    first = solve_dde(example_5_3(), "RandomizedEuler", 10)
    assert_array_equal(solve_dde(example_5_3(), "RandomizedEuler", 10, first.key).y, first.y)
    assert not np.array_equal(solve_dde(example_5_3(), "RandomizedEuler", 10).y, first.y)


def test_a_generator_moves_on_between_solves():
    rng = np.random.default_rng(3)
    first, second = (solve_dde(example_5_3(), "RandomizedEuler", 10, rng).y for _ in range(2))
    assert_array_equal(first, solve_dde(example_5_3(), "RandomizedEuler", 10, 3).y)
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("method", "N", "published"),
    [
        ("RandomizedEuler", 32, [0.472, 0.681]),
        ("RandomizedEuler", 1024, [0.0063, 0.0088]),
        ("Euler", 32, [0.0836, 0.1272]),
        ("Euler", 256, [0.0069, 0.0081]),
    ],
)
def test_errors_on_example_5_3_match_an_independent_implementation(method, N, published):
    problem = example_5_3()
    ensemble = solve_ensemble(problem, method, N, 0, paths=4000)
    assert_allclose(measure_error(ensemble, problem.exact).by_segment, published, rtol=0.03)


def test_rounding_in_the_span_adds_no_sliver():
    sol = solve_dde(DDE(scalar, 1, 0.1, (0, 0.1 + 0.2)), "Euler", 4)
    assert len(sol.t) == 13 and len(sol.segments) == 3 and sol.t[-1] == 0.1 + 0.2


def test_nodes_are_computed_not_accumulated():
    sol = solve_dde(DDE(lambda t, x, z: -z, 1, 0.1, (-3, 997)), "Euler", 7)
    assert_array_equal(sol.t[:-1:7], -3 + np.arange(10_000) * 0.1)


@pytest.mark.parametrize("end", [0.03, 1.0, 1.57, 2.999])
def test_a_span_may_end_within_a_step(end, engine):
    sol = solve_dde(DDE(lambda t, x, z: -z, 1, 1, (0, end)), "RK4", 4, engine=engine)
    exact = sum((-1) ** k * max(end - k + 1, 0) ** k / math.factorial(k) for k in range(5))
    assert sol.t[-1] == end and sol.y[0, -1] == pytest.approx(exact, abs=1e-13)


def test_output_times_between_nodes_survive_the_ring(engine):
    problem, t = DDE(scalar, 1.5, 1, (0, 60.3)), np.linspace(0, 60.3, 999)
    options = {"N": 5 if engine == "python" else 2000, "rng": 1, "engine": engine}
    whole = solve_dde(problem, "RandomizedRK2", **options)
    assert_array_equal(solve_dde(problem, "RandomizedRK2", t_eval=t, **options).y, whole(t))


@pytest.mark.parametrize("method", ["RandomizedEuler", "RandomizedRK2"])
@pytest.mark.parametrize("weight", ["remainder", "floor"])
def test_a_singularity_is_never_hit_for_an_awkward_delay(method, weight):
    k = {
        "remainder": lambda t: singular_weight(t, 5, 0.1),
        "floor": lambda t: ((np.floor(t / 0.1) + 1) * 0.1 - t) ** -0.2,
    }[weight]
    problem = DDE(lambda t, x, z: k(t), 0, 0.1, (0, 10))
    ensemble = solve_ensemble(problem, method, 50, 0, paths=200, t_eval=[10])
    assert ensemble.mean()[0, 0] == pytest.approx(100 * 0.1**0.8 / 0.8, rel=1e-3)


@pytest.mark.parametrize("method", ["Euler", "Heun", "RK4"])
def test_stages_at_the_ends_take_one_sided_values(method, engine):
    problem = DDE(lambda t, x, z: np.floor(t / 0.1), 0, 0.1, (0, 3))
    sol = solve_dde(problem, method, 3, engine=engine)
    assert sol.y[0, -1] == pytest.approx(0.1 * sum(range(30)), abs=1e-11)
