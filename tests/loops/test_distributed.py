"""Distributed delays."""

import math
import time
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ddesolve
from ddesolve import (
    DDE,
    DelayedDerivative,
    DistributedDelay,
    Impulse,
    RoughDDE,
    Solver,
    StochasticDDE,
    Sweep,
    Wiener,
    solve_dde,
    solve_ensemble,
)
from ddesolve.analysis import lyapunov_exponents, sensitivity

GAMMA, hill = stats.gamma(3, scale=0.5), lambda t, y: 2 * y / (1 + y**10)
#: Each has a kernel with a short cut, and the same as a function, which takes the quadrature.
REFERENCE = {
    "window": (lambda t, x, z: -z, 1, (1.0, lambda s: 1.0), (0, 1), None, 1, 1 - math.sin(1)),
    "gamma": (
        lambda t, x, z: 1.2 * x * (1 - z),
        0.2,
        (GAMMA, GAMMA.pdf),
        None,
        None,
        30,
        1.006576279176,
    ),
    "integrand": (
        lambda t, x, z: z - x,
        0.5,
        (stats.uniform(1, 2), lambda s: 0.5),
        (1, 3),
        hill,
        20,
        1.21966514769,
    ),
}


def reference(name, is_general):
    fun, history, kernels, between, integrand, end, exact = REFERENCE[name]
    return DDE(
        fun, history, DistributedDelay(kernels[is_general], between, integrand), (0, end)
    ), exact


@pytest.mark.parametrize("is_general", [False, True])
@pytest.mark.parametrize("name", REFERENCE)
def test_the_error_falls_with_the_tolerance(name, is_general):
    problem, exact = reference(name, is_general)
    sols = [solve_dde(problem, rtol=rtol, engine="compiled") for rtol in (1e-4, 1e-10)]
    loose, tight = (abs(sol.y[:, -1] / exact - 1) for sol in sols)
    assert tight.shape == (1,) and tight < 1e-8 and tight < loose / 10
    assert solve_dde(problem, rtol=1e-7, engine="python")(problem.t_span[1]) == pytest.approx(
        exact, 1e-5
    )


KERNELS = {
    "gamma, singular": (stats.gamma(0.4), None),
    "gamma, shifted": (stats.gamma(2, loc=0.5), None),
    "lognormal": (stats.lognorm(1), None),
    "Weibull": (stats.weibull_min(0.7), None),
    "narrow": (stats.lognorm(0.01, scale=2), None),
    "power": (lambda s: s**-0.5, (0, 1)),
    "singular at both ends": (lambda s: ((s - 1) * (2 - s)) ** -0.3, (1, 2)),
    "singular inside": (lambda s: abs(s - 0.3) ** -0.4, (0, 1)),
    "heavy tail": (lambda s: (1 + s) ** -2.5, None),
    "jump": (lambda s: 1.0 if s < 0.7 else math.exp(-s), (0, 3)),
}


def exponential(kernel, between, rate, end):
    """A problem whose solution and history are exp(rate * t)."""
    item, density = DistributedDelay(kernel, between), getattr(kernel, "pdf", kernel)
    cuts = np.unique(np.clip([0, 0.3, 0.7, 1, 1.8, 2.2, 50, math.inf], *item.between))
    weighted = lambda s: density(s) * math.exp(-rate * s)
    total = sum(integrate.quad(weighted, a, b, epsabs=1e-11)[0] for a, b in pairwise(cuts))
    return DDE(lambda t, x, z: rate / total * z, lambda t: np.exp(rate * t), item, (0, end))


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_gives_the_exponential_solution(name):
    sol = solve_dde(exponential(*KERNELS[name], 0.3, 6), rtol=1e-10, engine="compiled")
    assert sol.y[0, -1] == pytest.approx(math.exp(1.8), rel=1e-7)


@pytest.mark.parametrize("name", ["lognormal", "heavy tail"])
def test_a_long_tail_is_not_integrated_step_by_step(name):
    solver = Solver(exponential(*KERNELS[name], 0.002, 1000), t_eval=[1000], max_step=1)
    assert solver.solve().y[0, 0] == pytest.approx(math.exp(2), rel=1e-6)

    def time_of_a_step(steps):
        solver = Solver(exponential(*KERNELS[name], 0.002, 100), "Euler", h=100 / steps)
        start = time.process_time()
        solver.solve()
        return (time.process_time() - start) / steps

    assert time_of_a_step(20_000) < 5 * time_of_a_step(1000)


@pytest.mark.parametrize(
    ("method", "order"), [("Euler", 1), ("RandomizedRK2", 1.5), ("RK4", 4), ("Radau", 4)]
)
@pytest.mark.parametrize("is_general", [False, True])
def test_fixed_steps_keep_their_order(method, order, is_general):
    problem, exact = reference("window", is_general)

    def error(N):
        y = solve_ensemble(problem, method, N, 0, paths=8, t_eval=[1], engine="python").y
        return np.sqrt(np.mean((y - exact) ** 2))

    assert math.log(error(3) / error(12), 4) > order - 0.4


@pytest.mark.parametrize("kernel", [1.0, lambda s: 1.0])
def test_it_combines_with_other_delays_in_a_complex_system(kernel, engine):
    exact = lambda t: np.array([1, 2]) * np.exp(1j * t)

    def fun(t, x, z):
        lagged, slope, mean = z
        return (
            1j * x
            + (lagged - exact(t - 1 - 0 * t) + slope - 1j * exact(t - 2)) / 9
            + mean
            - 3j * np.exp(1j * t) * (np.exp(-1j) - 1)
        )

    tau = [
        lambda t, x: 1 + 0 * abs(x[1]),
        DelayedDerivative(2),
        DistributedDelay(kernel, (0, 1), lambda t, x: x.sum()),
    ]
    sol = solve_dde(DDE(fun, exact, tau, (0, 3)), engine=engine, atol=[1e-9, 1e-9], t_eval=[3])
    assert_allclose(sol.y[:, 0], exact(3), rtol=1e-6)


@pytest.mark.parametrize("is_general", [False, True])
def test_it_is_saved_and_continued_and_events_see_it(is_general, tmp_path):
    problem, exact = reference("integrand", is_general)
    first = solve_dde(
        DDE(problem.fun, 0.5, problem.tau, (0, 7)), events=lambda t, x, z: z - x, rtol=1e-10
    )
    peak = first.t_events[0][0]
    assert first(peak + 1e-4) == pytest.approx(first(peak - 1e-4), abs=1e-9)
    first.save(tmp_path / "first.npz")
    second = solve_dde(
        DDE(problem.fun, ddesolve.load(tmp_path / "first.npz"), problem.tau, (7, 20))
    )
    assert_allclose(second([-1, 20]), [[0.5, exact]], rtol=1e-5)


@pytest.mark.parametrize("kernel", [1.0, lambda s: 1.0])
def test_sweeps_and_solvers_reach_the_integrand(kernel):
    rates, tau = np.array([0.5, 1, 2]), DistributedDelay(kernel, (0, 1), lambda t, x, a: a * a * x)
    problem = lambda a, history: DDE(lambda t, x, z, a: -z, history, tau, (0, 1), args=(a,))
    paths = solve_ensemble(problem(Sweep(rates), Sweep(rates)), t_eval=[1])
    assert_allclose(paths.y.ravel(), rates * (1 - rates * np.sin(rates)), rtol=1e-6)
    sol = Solver(problem(1.0, 1.0)).solve(args=(2.0,), history=3.0)
    assert sol.y[0, -1] == pytest.approx(3 - 6 * math.sin(2), rel=1e-6)


def test_it_combines_with_an_algebraic_equation():
    tau = DistributedDelay(1.0, (0, 1), lambda t, x: x[0])
    sol = solve_dde(DDE(lambda t, x, z: [x[1], x[1] + z], [1, 0], tau, (0, 1), mass=[1, 0]))
    assert_allclose(sol.y[:, -1], [1 - math.sin(1), -math.cos(1)], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda s: 1 / s, (0, 1)), "not integrable at s = 0"),
        ((lambda s: abs(s - 0.3) ** -1.2, (0, 1)), "not integrable at s = 0.3"),
        ((lambda s: 1 / (1 + s),), "not integrable up to infinity"),
        ((lambda s: np.sqrt(0.5 - s), (0, 1)), "not finite"),
        ((1.0,), "constant kernel is not integrable"),
        ((stats.norm(),), "0 <= a < b"),
        ((stats.gamma,), "give its parameters"),
        ((stats.uniform(), (2, 3)), "kernel is zero"),
    ],
)
def test_a_bad_kernel_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_dde(DDE(lambda t, x, z: -z, 1, DistributedDelay(*arguments), (0, 1)))


def test_a_driver_is_refused():
    with pytest.raises(ValueError, match="a driver"):
        solve_dde(RoughDDE(lambda t, x, z: -z, Wiener(), 1, DistributedDelay(GAMMA), (0, 1)))


def test_a_saved_solution_keeps_the_history_that_the_kernel_reaches(tmp_path):
    problem = exponential(lambda s: np.exp(-s), None, 0.3, 4)
    solve_dde(problem).save(tmp_path / "first.npz")
    second = solve_dde(DDE(problem.fun, ddesolve.load(tmp_path / "first.npz"), problem.tau, (4, 7)))
    assert second.y[0, -1] == pytest.approx(math.exp(2.1), rel=1e-6)


def add(t, x, z):
    """The second component adds up what the delay gives of the first."""
    return [0, z[0]]


@pytest.mark.parametrize("kernel", [stats.uniform(0, 3), lambda s: 1 / 3])
def test_a_continued_solution_reads_the_jump_at_its_start(kernel):
    tau = DistributedDelay(kernel, (0, 3))
    first = solve_dde(DDE(add, [0, 0], tau, (0, 1), y0=[1, 0]))
    assert solve_dde(DDE(add, first, tau, (1, 6)))(6)[1] == pytest.approx(4.5, rel=1e-7)


def test_a_solver_takes_a_kernel_of_another_kind():
    def model(shape):
        return DDE(lambda t, x, z: -z, [1, 1], DistributedDelay(stats.gamma(shape)), (0, 2))

    found = sensitivity(model, {"shape": 2.0}, [2], atol=[1e-12, 1e-12])
    assert_allclose(found["shape"], -0.312684, rtol=1e-5)

    def noisy(tau):
        return StochasticDDE(lambda t, x, z: -z, lambda t, x, z: x / 9, [1, 2], tau, (0, 1))

    long, short = (DistributedDelay(stats.gamma(shape)) for shape in (3, 1))
    changed = Solver(noisy(long), "Euler", h=0.1, engine="python").solve(tau=short, rng=1)
    assert_allclose(changed.y, solve_dde(noisy(short), "Euler", h=0.1, rng=1).y)


def epidemic(t, x, z):
    """Renewal of infections, with a lockdown that all but ends them."""
    return [-x[1], np.where((t > 20) & (t < 140), 0.3, 2) * x[0] * z[1] - x[1]]


def test_a_window_keeps_no_error_that_would_seed_a_second_wave():
    problem = DDE(epidemic, [1, 1e-4], DistributedDelay(stats.uniform(2, 6)), (0, 400), mass=[1, 0])
    sol = solve_dde(problem, events=lambda t, x, z: x[0] - 0.5)
    assert sol.t_events[0] == pytest.approx([363.363], abs=1e-3)


@pytest.mark.parametrize("h", [0.07, 0.0625])
def test_a_window_does_not_drift_with_fixed_steps(h):
    tau = DistributedDelay(1.0, (0, 1), lambda t, x: x[0] ** 2)
    problem = DDE(lambda t, x, z: [np.cos(t), z - x[1]], lambda t: [np.sin(t), 0.5], tau, (0, 2000))
    last = solve_dde(problem, "Heun", h=h)(np.linspace(2000 - 10 * np.pi, 2000, 1000))
    assert last[1].mean() == pytest.approx(0.5, abs=2e-3)


def decay(t, x, z, gain):
    return gain * z - x


WEIBULL = stats.weibull_min(2.83, scale=5.67)


@pytest.mark.parametrize(
    ("kernel", "rate", "transform"),
    [
        (WEIBULL, 0.3, WEIBULL.expect(lambda s: math.exp(0.3 * s), ub=60, epsabs=1e-12)),
        (stats.uniform(1, 3), 0.3, (math.exp(1.2) - math.exp(0.3)) / 0.9),
        (stats.gamma(2.5), 0.8, 0.2**-2.5),  # most of this integral lies far out in the tail
        (stats.gamma(2), 0.8, 0.2**-2),
    ],
)
def test_a_long_decay_keeps_its_relative_accuracy(kernel, rate, transform):
    tau, gain = DistributedDelay(kernel), (1 - rate) / transform
    sol = solve_dde(DDE(decay, lambda t: np.exp(-rate * t), tau, (0, 200), args=(gain,)))
    assert sol.y[0, -1] / math.exp(-200 * rate) == pytest.approx(1, rel=1e-5)


def test_a_history_that_outgrows_the_kernel_is_refused():
    with pytest.raises(ValueError, match="does not converge"):
        solve_dde(
            DDE(decay, lambda t: np.exp(-t), DistributedDelay(stats.expon()), (0, 1), args=(1,))
        )


def test_a_window_adds_no_lyapunov_exponent():
    problem = DDE(lambda t, x, z: -z, 1, DistributedDelay(1.0, (0, 1)), (0, 2000))
    assert lyapunov_exponents(problem, rng=0).exponents[0] == pytest.approx(-1.25598, abs=1e-3)


@pytest.mark.parametrize("width", [0.05, 1e-5])
def test_the_switches_of_an_integrand_are_found_in_its_past(width):
    tau = DistributedDelay(1.0, (0, 7), lambda t, x, w: x[0] * (0.3 < t % 1 < 0.3 + w))

    def solve(history, *span):
        return solve_dde(DDE(lambda t, x, z, w: [0, z], history, tau, span, args=(width,)))

    for sol in (solve([1, 0], 0, 5), solve(solve([1, 0], 0, 2), 2, 5)):
        assert sol.y[1, -1] == pytest.approx(35 * width, rel=1e-6)


def test_a_saved_solution_keeps_the_history_that_a_chain_reaches(tmp_path):
    fun, tau = REFERENCE["gamma"][0], DistributedDelay(GAMMA)
    solve_dde(DDE(fun, lambda t: 0.2 + 0 * t, tau, (0, 5))).save(tmp_path / "first.npz")
    second = solve_dde(DDE(fun, ddesolve.load(tmp_path / "first.npz"), tau, (5, 10)))
    assert second.y[0, -1] == pytest.approx(1.2964912, rel=1e-6)


def test_a_kernel_is_accurate_where_it_leaves_zero():
    def model(shape):
        tau = DistributedDelay(stats.gamma(shape, scale=4 / shape))
        return DDE(lambda t, x, z: [-x[0], z[0] - x[1] / 2], [0, 0], tau, (0, 5), y0=[1, 0])

    found = sensitivity(model, {"shape": 3.6}, [5])["shape"]
    assert found[1, 0] == pytest.approx(0.01318377, rel=1e-5)


def test_paths_side_by_side_correct_their_own_windows():
    histories, tau = np.linspace(1, 2, 20), DistributedDelay(1.0, (0, 1))
    problem = DDE(lambda t, x, z: -z, Sweep(histories), tau, (0, 60))
    y = solve_ensemble(problem, "RK4", h=1 / 64, t_eval=[1, 60]).y[:, 0] / histories[:, None]
    assert_allclose(y[:, 0], 1 - math.sin(1), rtol=1e-7)
    assert_allclose(y[:, 1], y[0, 1], rtol=1e-6)
    assert abs(y[0, 1]) < 10 * math.exp(-1.25598 * 60)


@pytest.mark.parametrize("kernel", [stats.uniform(8, 0.01), stats.lognorm(0.001, scale=8)])
def test_a_pulse_is_not_stepped_over_in_a_narrow_kernel(kernel):
    def pulse(t, x):
        return np.exp(-(((t + 2.37) / 1e-3) ** 2)) + 1.0 * (11 < t < 11.001)

    sol = solve_dde(DDE(lambda t, x, z: z, 0, DistributedDelay(kernel, None, pulse), (0, 40)))
    assert sol.y[0, -1] == pytest.approx(1e-3 * (math.sqrt(math.pi) + 1), rel=1e-6)


def test_the_audit_finds_a_pulse_of_an_integrand():
    tau = DistributedDelay(0.5, (1, 3), lambda t, x: float(11 < t < 11.5))
    sol = solve_dde(DDE(lambda t, x, z: z, 0, tau, (0, 40)), engine="python")
    assert sol.y[0, -1] == pytest.approx(0.5, rel=1e-5)


def one(t, x):
    return 1.0


def mass_of(kernel, between=None):
    problem = DDE(lambda t, x, z: z, 0, DistributedDelay(kernel, between, one), (0, 1))
    return solve_dde(problem, "Heun", h=0.5).y[0, -1]


@pytest.mark.parametrize(
    ("kernel", "between", "mass"),
    [
        (lambda s: np.exp(-s) + 1e6 * (3 < s < 3 + 1e-6), None, 2),
        (lambda s: np.exp(-s) + np.exp(-((s - 700) ** 2)), None, 1 + math.sqrt(math.pi)),
        (lambda s: stats.expon.pdf(s) + stats.norm.pdf(s, 5.3, 1e-3), None, 2),
        (lambda s: 1e5 * np.exp(-(((s - 8.123) * 1e5) ** 2)), None, math.sqrt(math.pi)),
        (lambda s: 1.0 * (abs(s - 0.777) > 1e-4), (0, 1), 1 - 2e-4),
        (lambda s: 1 - GAMMA.cdf(s), None, 1.5),  # its tail is rounding noise
    ],
)
def test_the_spikes_of_a_kernel_are_found(kernel, between, mass):
    assert mass_of(kernel, between) == pytest.approx(mass, rel=1e-7)


def test_a_distribution_whose_mass_is_not_found_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="miss a spike"):
        mass_of(stats.rv_histogram(([1, 1, 1], [0, 2, 2 + 1e-7, 5]), density=False)())


@pytest.mark.parametrize("kernel", [stats.uniform(1, 1), stats.gamma(4, scale=1 / 3)])
def test_atol_is_not_applied_in_the_units_of_an_integrand(kernel):
    tau = DistributedDelay(kernel, None, lambda t, x, unit: unit * np.sin(3 * x))
    problem = DDE(lambda t, x, z, unit: 1 - z / unit - x, 0, tau, (0, 15), args=(1.0,))
    solver = Solver(problem, atol=1e-9)
    plain, tiny = (solver.solve(args=(unit,)) for unit in (1.0, 1e-15))
    assert tiny.y[0, -1] == pytest.approx(plain.y[0, -1], rel=1e-7)


def test_steps_outgrow_a_short_window_in_an_algebraic_equation():
    mean, tau = math.expm1(5e-4) / 5e-4, DistributedDelay(1e3, (0, 1e-3))
    history = lambda t: np.exp(-t / 2) * np.array([mean, 1])
    fun = lambda t, x, z: [z[1] - x[0], -x[1] / 2]
    sol = solve_dde(DDE(fun, history, tau, (0, 100), mass=[0, 1]))
    assert_allclose(sol.y[:, -1], history(100), rtol=1e-6)
    assert len(sol.t) < 10_000


@pytest.mark.parametrize("kernel", [stats.weibull_min(4, scale=5), stats.beta(6, 6, 1, 8)])
def test_a_flat_start_of_a_kernel_is_followed_only_to_its_rounding(kernel):
    add = lambda t, x, z: [0 * x[0], z[0]]
    sol = solve_dde(DDE(add, [0, 0], DistributedDelay(kernel), (0, 30), y0=[1, 0]))
    assert sol.y[1, -1] == pytest.approx(30 - kernel.mean(), rel=1e-7)


@pytest.mark.parametrize("kernel", [stats.uniform(0, 1), stats.gamma(3)])
def test_a_brief_pulse_on_an_offset_keeps_its_area(kernel):
    fun = lambda t, x, z: [-500 * (x[0] - 310), z[0] - 310]
    problem = DDE(fun, [310, 0], DistributedDelay(kernel), (0, 30), impulses=Impulse(5, [5, 0]))
    assert solve_dde(problem).y[1, -1] == pytest.approx(0.01, rel=3e-6)


@pytest.mark.parametrize("kernel", [stats.gamma(3), stats.lognorm(0.5, scale=3)])
def test_a_response_to_an_excess_does_not_depend_on_the_baseline(kernel):
    def meal(t, x, z, base):
        return [-0.3 * (x[0] - base) - 0.1 * x[1] + (10 < t < 11), max(z[0] - base, 0) - x[1]]

    plain, raised = (
        solve_dde(DDE(meal, [base, 0], DistributedDelay(kernel), (0, 20), args=(base,))).y[:, -1]
        for base in (0.0, 5.0)
    )
    assert_allclose(raised - [5, 0], plain, rtol=1e-6)
