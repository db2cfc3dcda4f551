"""Fixed steps on graded meshes, with several delays, and across jumps."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddesolve import DDE, GradedMesh, solve_dde, solve_ensemble
from ddesolve.examples import singular_linear


def linear_exact(t, weights, delays):
    """x' = sum of w x(t - tau), with history 1, by the Laplace transform."""
    total = 1.0
    for counts in itertools.product(*[range(int(t / tau) + 1) for tau in delays]):
        k, shift = sum(counts), np.dot(counts, delays)
        factor = math.prod(w**n / math.factorial(n) for w, n in zip(weights, counts, strict=True))
        total += sum(weights) * factor * max(t - shift, 0) ** (k + 1) / (k + 1)
    return total


def linear(weights, delays, end):
    return DDE(lambda t, x, z: np.dot(weights, z), 1, delays, (0, end))


@pytest.mark.parametrize(
    ("mesh", "fractions"),
    [
        (GradedMesh(2), [0, 7 / 16, 3 / 4, 15 / 16]),
        (GradedMesh(2, "start"), [0, 1 / 16, 1 / 4, 9 / 16]),
        (GradedMesh(2, toward="both"), [0, 1 / 8, 1 / 2, 7 / 8]),
        ([0, 0.1, 0.2, 0.9, 1], [0, 0.1, 0.2, 0.9]),
    ],
)
def test_a_mesh_repeats_in_every_delay(mesh, fractions):
    sol = solve_dde(DDE(lambda t, x, z: -z, 1, 2, (1, 5)), "RK4", 4, mesh=mesh)
    assert_allclose(sol.t, 1 + 2 * np.r_[fractions, np.add(fractions, 1), 2])
    assert sol.y[0, -1] == pytest.approx(-1)


@pytest.mark.parametrize("toward", ["end", "start", "both"])
def test_a_mesh_stays_valid_beyond_floating_point(toward):
    problem = singular_linear(2.1)
    sol = solve_dde(problem, "RandomizedRK2", 10**5, 0, mesh=GradedMesh(6, toward))
    assert len(sol.t) == 200_001 and (np.diff(sol.t) > 0).all()
    assert sol.y[0, -1] == pytest.approx(problem.exact(2), abs=0.2 if toward == "start" else 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": GradedMesh(2)}, "needs N"),
        ({"mesh": [0, 0.5, 0.9]}, "from 0 to 1"),
        ({"mesh": [0, 0.6, 0.5, 1]}, "must increase"),
        ({"mesh": [0, 0.5, 1], "N": 3}, "2 steps, but N is 3"),
        ({"mesh": [0, 1], "h": 0.1}, "cannot be combined"),
    ],
)
def test_a_bad_mesh_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve_dde(singular_linear(), "Euler", **options)


@pytest.mark.parametrize("delays", [(1, 2), (1, 1.5), (1, 2**0.5), (math.pi / 2, 1)])
@pytest.mark.parametrize("mesh", [None, GradedMesh(1.5)])
@pytest.mark.parametrize(("method", "order"), [("Euler", 1), ("Heun", 2), ("RK4", 4)])
def test_order_holds_with_several_delays(delays, mesh, method, order):
    weights, end = (-1.0, 0.6), 7.3
    times = np.linspace(4, end, 12)
    exact = [linear_exact(t, weights, delays) for t in times]
    errors = [
        abs(
            solve_dde(linear(weights, delays, end), method, N, mesh=mesh, engine="compiled")(times)
            - exact
        ).max()
        for N in (16, 64)
    ]
    assert math.log(errors[0] / errors[1], 4) > order - 0.25


@pytest.mark.parametrize("method", ["RandomizedEuler", "RandomizedRK2", "RandomizedImplicitEuler"])
def test_randomized_methods_take_incommensurate_delays(method):
    weights, delays = (-1.0, 0.6), (1, 2**0.5)
    ensemble = solve_ensemble(linear(weights, delays, 4), method, 2000, 0, paths=3)
    assert_allclose(ensemble.y[:, 0, -1], linear_exact(4, weights, delays), atol=1e-3)


def test_steps_land_on_the_kinks_of_incommensurate_delays():
    t = solve_dde(linear((-1, 0.5), (1, 2**0.5), 5), "RK4", 3).t
    for kink in (2**0.5, 1 + 2**0.5, 2 * 2**0.5, 2 + 2**0.5):
        assert abs(t - kink).min() < 1e-14


@pytest.mark.parametrize("N", [2, 40])
def test_steps_land_on_breakpoints_and_their_echoes(N, engine):
    # With N = 40 the breakpoint joins the pattern of nodes; with N = 2 it is tracked.
    start = 1 / math.pi
    problem = DDE(lambda t, x, z: (t > start) - z, 0, 1, (0, 3), breakpoints=[start, -7, 99])
    exact = (3 - start) - (2 - start) ** 2 / 2 + (1 - start) ** 3 / 6
    assert solve_dde(problem, "RK4", N, engine=engine).y[0, -1] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("options", [{"method": "RK4", "N": 2}, {"method": "RK4", "N": 41}, {}])
@pytest.mark.parametrize("side", [np.less, np.less_equal])
def test_a_jump_in_the_history_is_stepped_on(options, side, engine):
    problem = DDE(
        lambda t, x, z: z, lambda t: np.where(side(t, -0.3), 1, 0), 1, (0, 2), breakpoints=-0.3
    )
    exact = 0.7 + 0.7**2 / 2 + 0.3 * 0.7
    assert solve_dde(problem, engine=engine, **options).y[0, -1] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    ("method", "error"), [("RK4", 1e-6), ("RandomizedRK2", 3e-3), ("RandomizedEuler", 2e-2)]
)
def test_fixed_steps_may_be_longer_than_the_delay(method, error, engine):
    k = -1.0000010000015
    problem = DDE(lambda t, x, z: -z, lambda t: np.exp(k * t), 1e-6, (0, 2))
    sol = solve_dde(problem, method, h=0.05, rng=0, engine=engine)
    assert len(sol.t) < 50
    assert_allclose(sol.y[0], np.exp(k * sol.t), atol=error)


@pytest.mark.parametrize("method", ["Euler", "RandomizedEuler", "RK4"])
def test_a_delayed_time_may_slide_along_a_jump(method):
    # From t = 1 on, the delayed time t - x stays at the jump, so x = t.
    problem = DDE(lambda t, x, z: 3 * z, 0, lambda t, x: x, (0, 3), y0=1)
    assert solve_dde(problem, method, h=0.01, rng=0).y[0, -1] == pytest.approx(3, abs=0.03)


def test_a_step_that_cannot_agree_with_itself_is_reported():
    problem = DDE(lambda t, x, z: -100 * z, 1, 1e-6, (0, 2))
    with pytest.warns(RuntimeWarning, match="does not settle; take shorter steps"):
        assert not solve_dde(problem, "Heun", h=0.1).success


def test_a_step_length_that_divides_the_delay_is_the_same_as_N():
    problem = singular_linear(5)
    by_length, by_count = (
        solve_dde(problem, "RandomizedEuler", rng=0, **o) for o in ({"h": 0.1}, {"N": 10})
    )
    assert_allclose(by_length.y, by_count.y, rtol=0)
