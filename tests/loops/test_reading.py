"""A step resolves the past that it reads, whatever kind of look-up reads it."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import erf, expit, i0e

from ddesolve import DDE, Delay, DelayedDerivative, Impulse, SampledPath, load, solve_dde


def pills(rate, lag):
    fun = lambda t, x, z: [-rate * x[0], rate * z[0] - 0.1 * x[1]]
    return DDE(fun, [0, 0], lag, (0, 120), impulses=Impulse(np.arange(0, 97, 24), [1, 0]))


def blood_level(rate, lag):
    ages = 120 - lag - np.arange(0, 97, 24)
    return rate / (rate - 0.1) * (np.exp(-0.1 * ages) - np.exp(-rate * ages)).sum()


@pytest.mark.parametrize("method", [None, "Radau", "RK45"])
@pytest.mark.parametrize(("rate", "lag"), [(1000, 5), (300, 2.7), (4000, 11)])
def test_a_pill_that_dissolves_quickly_reaches_the_blood_later(rate, lag, method):
    sol = solve_dde(pills(rate, lag), method)
    assert sol.y[1, -1] == pytest.approx(blood_level(rate, lag), rel=1e-6)


@pytest.mark.parametrize("count", [16, 17, 200])
def test_every_follower_in_a_network_gains_the_area_of_a_pulse(count):
    def fun(t, x, z):
        leader = 1.0 * (1 < t < 1.1) - 1.0 * (1.1 < t < 1.2)
        return np.concatenate([[leader], 100 * z])

    edges = Delay(np.random.default_rng(0).uniform(5, 20, count), 0)
    sol = solve_dde(DDE(fun, [0] + count * [1], edges, (0, 40)))
    assert_allclose(sol.y[1:, -1], 2, rtol=1e-5)


def test_a_steep_function_of_a_delayed_spike():
    def fun(t, x, z):
        spiking = 1000 * (x[0] - x[0] ** 3 / 3 - x[1])
        return [spiking, x[0] + 0.9, 1000 * math.exp(-40 * z[0] ** 2)]

    sol = solve_dde(DDE(fun, [-2, -0.6, 0], 1.3, (0, 40)))
    assert sol.y[2, -1] == pytest.approx(13.075069, rel=1e-5)


def test_a_delayed_time_that_passes_a_jump_and_turns_back():
    tau = lambda t, x: 2.92 + 0.3 * np.sin(2 * np.pi * t)
    sol = solve_dde(DDE(lambda t, x, z: [0, z[0]], [0, 0], tau, (0, 6), y0=[1, 1]))
    assert sol.y[1, -1] == pytest.approx(4.2329133543, rel=1e-7)


def test_a_longer_delay_reads_a_pulse_of_an_earlier_part():
    fun, pulse = lambda t, x, z: [0, 10 * z[0]], [Impulse(1, [1, 0]), Impulse(1.1, [-1, 0])]
    sol = solve_dde(DDE(fun, [0, 1], 0.5, (0, 3), impulses=pulse))
    sol = solve_dde(DDE(fun, sol, 0.5, (3, 5)))
    last = DDE(fun, sol, 8, (5, 20))
    assert solve_dde(last).y[1, -1] == pytest.approx(3, rel=1e-12)
    assert solve_dde(last, "RK4", h=0.7).y[1, -1] == pytest.approx(3, rel=1e-12)


PULSES = {
    "box": lambda t: 1e4 * (-3.3217 < t < -3.3216),
    "bell": lambda t: 1e4 * np.exp(-np.pi * ((t + 3.3217) / 1e-4) ** 2),
    "bump": lambda t: 1e4 * 15 / 16 * max(1 - ((t + 3.3217) / 1e-4) ** 2, 0) ** 2,
}


@pytest.mark.parametrize(("shape", "count"), [("box", 20), ("bell", 20), ("bump", 20), ("box", 40)])
def test_edges_read_a_narrow_pulse_in_a_history_that_is_a_function(shape, count):
    history = lambda t: np.concatenate([[PULSES[shape](t)], np.ones(count)])
    edges = Delay(np.linspace(5, 10, count), 0)
    sol = solve_dde(DDE(lambda t, x, z: np.concatenate([[0], z]), history, edges, (0, 8)))
    assert_allclose(sol.y[1:, -1], 2, rtol=1e-5)


@pytest.mark.parametrize("shape", PULSES)
def test_a_file_keeps_a_narrow_pulse_in_the_history(shape, tmp_path):
    solve_dde(DDE(lambda t, x, z: 0, PULSES[shape], 10, (0, 1)), "Euler", 4).save(tmp_path / "a")
    assert load(tmp_path / "a")(-3.32165) == pytest.approx(PULSES[shape](-3.32165), rel=1e-6)


def test_the_table_of_a_history_is_no_finer_for_a_late_start():
    def solve(t0):
        calls = []
        history = lambda t: calls.append(t) or np.sin(2 * np.pi * t + np.arange(6))
        tau = np.random.default_rng(0).uniform(0.5, 2, (6, 6))
        fun = lambda t, x, z: 0.1 * z.sum(axis=1) - x
        sol = solve_dde(DDE(fun, history, tau, (t0, t0 + 0.5)), "RK4", h=0.05)
        return sol.y[:, -1], len(calls)

    (early, few), (late, calls) = solve(0), solve(2020)
    assert_allclose(late, early, atol=1e-9)
    assert calls < 2 * few


#: Each has the area 1 over the range of u that is passed.
BELLS = {
    "gauss": lambda u, w: np.exp(-np.pi * (u / w) ** 2) / w,
    "lorentz": lambda u, w: 2 / (np.pi * w) / (1 + (u / w) ** 2) ** 2,
    "sech": lambda u, w: (1 - np.tanh(u / w) ** 2) / (2 * w),
    "ten": lambda u, w: 10.0 ** (-np.pi / np.log(10) * (u / w) ** 2) / w,
    "hypot": lambda u, w: (w / np.hypot(u, w)) ** 8 * 16 / (5 * np.pi * w),
    "box": lambda u, w: expit(u / w) * expit(9 - u / w) * -np.expm1(-9) / (9 * w),
    "power": lambda u, w: np.cos(u / 40) ** (2 * np.pi * round(40 / w) ** 2 // 2 * 2) / w,
}


@pytest.mark.parametrize("method", [None, "Radau"])
@pytest.mark.parametrize("shape", BELLS)
def test_a_narrow_smooth_pulse_in_the_state_or_the_delayed_state(shape, method):
    bell = BELLS[shape]
    fun = lambda t, x, z, c: [1, 0.1 + bell(x[0] - c, 0.002), 0.1 + bell(z[0] - c, 0.002)]
    for centre in np.random.default_rng(0).uniform(1, 30, 8):
        sol = solve_dde(DDE(fun, [0, 1, 1], 7, (0, 40), args=(centre,)), method)
        assert_allclose(sol.y[1:, -1], 6, rtol=1e-6)


def test_each_node_of_a_large_system_passes_its_own_narrow_pulse():
    centres = np.random.default_rng(0).uniform(1, 30, 50)
    fun = lambda t, x, z: np.concatenate([[1], 0.1 + BELLS["gauss"](z[0] - centres, 0.002)])
    assert_allclose(solve_dde(DDE(fun, [0] + 50 * [1], 7, (0, 40))).y[1:, -1], 6, rtol=1e-6)


def test_a_delay_with_a_narrow_pulse_in_the_state():
    tau = lambda t, x: 1 + BELLS["gauss"](x[0] - 13.7, 0.002)
    sol = solve_dde(DDE(lambda t, x, z: [1, x[0] - z[0]], lambda t: [t, 0], tau, (0, 40)))
    assert sol.y[1, -1] == pytest.approx(41, rel=1e-6)


@pytest.mark.parametrize("rtol", [1e-5, None])
def test_a_ring_whose_delays_follow_a_daily_table(rtol):
    days = np.arange(101.0)
    temperatures = 22 + 2 * np.random.default_rng(0).standard_normal(101)
    T = lambda t: np.interp(t, days, temperatures)
    delays = [lambda t, x, k=k: (30 + k) * np.exp(-0.08 * T(t)) for k in range(6)]
    fun = lambda t, x, z: [T(t) * (z[k, k - 1] - x[k]) / 100 for k in range(6)]
    sol = solve_dde(DDE(fun, np.zeros(6), delays, (0, 100), y0=np.arange(1, 7)), rtol=rtol)
    assert sol.success and sol.nfev < 300_000
    assert_allclose(sol.y[:, -1], ring_by_quadrature(T), rtol=1e-5 if rtol is None else 1e-3)


def ring_by_quadrature(T, h=1e-3):
    """The trapezoidal rule with an integrating factor, one day at a time."""
    t = h * np.arange(round(100 / h) + 1)
    growth = np.exp(cumulative_trapezoid(T(t) / 100, t, initial=0))
    x, day = np.zeros((6, len(t))), round(1 / h)
    x[:, 0] = np.arange(1, 7)
    for first in range(0, len(t) - 1, day):
        now = slice(first, first + day + 1)
        for k in range(6):
            s = t[now] - (30 + k) * np.exp(-0.08 * T(t[now]))
            inflow = growth[now] * T(t[now]) / 100 * np.interp(s, t, x[k - 1])
            begun = np.diff(np.maximum(s, 0)) / np.diff(s)  # the share of a cell with s > 0
            gain = np.cumsum(h * begun * (inflow[1:] + inflow[:-1]) / 2)
            x[k, now][1:] = (growth[first] * x[k, first] + gain) / growth[now][1:]
    return x[:, -1]


def test_thousands_of_pulses_in_one_delay_each_come_back():
    def fun(t, x, z):
        phase = 1500 * t % 1
        return [(t < 1) * (1.0 * (phase < 0.3) - 1.0 * (0.3 <= phase < 0.6)), 1500 * z[0] / 0.09]

    for fun_of_one, tau in ((fun, 1.5), (lambda t, x, z: fun(t, x, z[0]), [1.5, 2.3])):
        sol = solve_dde(DDE(fun_of_one, [0, 0], tau, (0, 3)))
        assert sol.y[1, -1] == pytest.approx(1, rel=1e-6)


def test_a_phase_oscillator_passes_its_pulse_in_each_turn():
    fun = lambda t, x, z, rate, k: [rate, np.exp(k * (np.cos(x[0]) - 1))]
    for rate, power in np.random.default_rng(0).uniform([1, 2], [7, 5], (20, 2)):
        span, k = 40 * np.pi / rate, 10**power
        sol = solve_dde(DDE(fun, [np.pi, 1], 50, (0, span), args=(rate, k)))
        assert sol.y[1, -1] - 1 == pytest.approx(span * i0e(k), rel=1e-5)


@pytest.mark.parametrize(
    ("fun", "start", "end"),
    [
        (lambda t, x, z: 0.1 - x / (3e-7 + x), 8.24, [3e-7 / 9]),
        (lambda t, x, z: 0.1 - 1 / (1 + (0.01 / x) ** 4), 5, [0.01 / math.sqrt(3)]),
        (lambda t, x, z: [x[1], -600 * (0.02 / (4.56 - x[0])) ** 13], [0, 1], [-1]),
    ],
)
def test_a_state_that_moves_evenly_does_not_pass_a_pole(fun, start, end):
    assert_allclose(solve_dde(DDE(fun, start, 50, (0, 40))).y[-1:, -1], end, rtol=1e-5)


def bell(t, centre, width):
    return BELLS["gauss"](t - centre, width)


@pytest.mark.parametrize("width", [0.2, 0.05, 0.01])
def test_a_smooth_pulse_returns_through_neutral_and_algebraic_terms(width):
    neutral = lambda t, x, z, w: bell(t, 2, w) + 0.5 * z
    sol = solve_dde(DDE(neutral, 1, DelayedDerivative(7), (0, 62), args=(width,)))
    assert sol.y[0, -1] == pytest.approx(3 - 0.5**8, rel=1e-6)
    algebraic = lambda t, x, z, w: [bell(t, 2, w) + 0.5 * z[0] - x[0], x[0]]
    sol = solve_dde(DDE(algebraic, [0, 1], 7, (0, 62), args=(width,), mass=[0, 1]))
    assert sol.y[1, -1] == pytest.approx(3 - 0.5**8, rel=1e-6)


def test_a_fast_filter_hands_on_a_smooth_pulse():
    fun = lambda t, x, z, k, w: [k * (bell(t, 2, w) - x[0]), z[0]]
    for k, w, tau in np.random.default_rng(0).uniform([300, 0.002, 3], [3000, 0.05, 9], (12, 3)):
        sol = solve_dde(DDE(fun, [0, 1], tau, (0, 60), args=(k, w)))
        assert sol.y[1, -1] == pytest.approx(2, rel=1e-6)


def test_a_delayed_derivative_reads_a_smooth_pulse_in_the_history():
    history = lambda t: [0.05 * bell(t, -3.3, 0.05), 1]
    sol = solve_dde(DDE(lambda t, x, z: [0, z[0]], history, DelayedDerivative(10), (0, 30)))
    assert sol(6.7)[1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "gain"),
    [(np.square, 400 / 3), (abs, 2), (lambda slope: 1.0 * (slope > 1), 0.02 * np.arccosh(10))],
)
def test_a_nonlinear_term_reads_the_slope_of_a_steep_step_in_the_history(term, gain):
    history = lambda t: 1 + np.tanh((t + 7.7) / 0.01)
    sol = solve_dde(DDE(lambda t, x, z: term(z), history, DelayedDerivative(20), (0, 14)))
    assert sol.y[0, -1] - 2 == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize("tau", [10, lambda t, x: 10 + 0.1 * x])
def test_only_an_event_reads_a_pulse_in_the_history(tau):
    problem = DDE(lambda t, x, z: 0, lambda t: 1e-3 * bell(t, -3.3, 1e-3), tau, (0, 100))
    half = 1e-3 * math.sqrt(math.log(2) / math.pi)
    sol = solve_dde(problem, events=lambda t, x, z: z - 0.5)
    assert_allclose(sol.t_events[0], [6.7 - half, 6.7 + half], rtol=1e-9)


@pytest.mark.parametrize("source", ["impulses", "function", "table"])
def test_many_edges_add_up_one_box(source):
    fun = lambda t, x, z: [0, z.sum()]
    for seed in range(12):
        edges, w = Delay(np.random.default_rng(seed).uniform(1, 5, 20), 0), 0.1 ** (1 + seed % 3)
        history, impulses = [0, 0], Impulse([1, 1 + w], [[1 / w, 0], [-1 / w, 0]])
        if source == "function":
            history, impulses = lambda t, w=w: [(-0.5 < t < w - 0.5) / w, 0], ()
        if source == "table":
            values = np.outer([0, 1 / w, 0, 0], [1, 0]).T
            history, impulses = SampledPath([-5, -0.5, w - 0.5, 0], values, kind="previous"), ()
        sol = solve_dde(DDE(fun, history, edges, (0, 20), impulses=impulses))
        assert sol.y[1, -1] == pytest.approx(20, rel=1e-7)


def test_a_delayed_time_that_turns_back_reads_a_smooth_pulse():
    fun = lambda t, x, z: [bell(t, 6, 0.02) - bell(t, 6.05, 0.02), 20 * z[0]]
    sol = solve_dde(DDE(fun, [0, 1], lambda t, x: 5 + 3 * np.sin(t), (0, 30)))
    t = np.linspace(0, 30, 300_001)
    s = np.sqrt(np.pi) / 0.02 * (t - 5 - 3 * np.sin(t) - np.array([[6], [6.05]]))
    assert sol.y[1, -1] == pytest.approx(1 + 10 * trapezoid(erf(s[0]) - erf(s[1]), t), rel=1e-6)


def test_a_solve_does_not_give_up_while_it_reads_a_fine_past():
    def swinging(t, x):
        return 3.68 + 1.25 * np.sin(6.5 * t)

    fun = lambda t, x, z: [0, z[0], 4500 * (z[0] - x[2])]
    sol = solve_dde(DDE(fun, [0, 0, 0], swinging, (0, 30), impulses=Impulse(4.74, [1, 0, 0])))
    assert sol.y[2, -1] == pytest.approx(1)
