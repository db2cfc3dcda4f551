"""Each component is judged by itself, whatever its units, its offset and its neighbours."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddesolve import DDE, solve_dde


def test_a_component_that_dies_out_does_not_get_the_rounding_of_another():
    fun = lambda t, x, z: [-1e4 * x[0], 1 - z[1] + 1e6 * x[0]]
    sol = solve_dde(DDE(fun, [0.01, 0.5], 1, (0, 20)))
    assert sol.y[1, -1] == pytest.approx(1.0022332105, rel=1e-6) and sol.nfev < 200_000


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-20, 1, 1e20), (1e20, 1e-20, 1)])
def test_a_chain_of_fast_decays_is_followed_in_any_units(units):
    a, b, c = units
    fun = lambda t, x, z: [-1e4 * x[0], 1e6 * x[0] * b / a - 5e3 * x[1], 50 * x[1] * c / b - x[2]]
    sol = solve_dde(DDE(fun, [a, 0, 0], 1, (0, 5)), "Radau")
    assert sol.y[2, -1] / c == pytest.approx(5e7 / 9999 / 4999 * math.exp(-5), rel=1e-6)


def test_robertsons_reactions_with_their_conservation_law():
    def fun(t, x, z):
        first, second = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-first, first - second, np.sum(x) - 1]

    sol = solve_dde(DDE(fun, [1, 0, 0], 0, (0, 0.1), mass=[1, 1, 0]))
    assert_allclose(sol.y[:, -1], [0.996077747, 3.58043724e-5, 3.88644819e-3], rtol=1e-6)


def test_a_control_loop_settles_although_its_error_becomes_rounding_noise(engine):
    fun = lambda t, x, z: [z[1], 1 - x[0] - x[1]]
    sol = solve_dde(DDE(fun, [0, 0], 1, (0, 60), mass=[1, 0]), engine=engine)
    assert sol.y[0, -1] == pytest.approx(1.0000000056618, abs=1e-12)


def test_a_stiff_control_loop_takes_few_steps_once_it_has_settled():
    sol = solve_dde(DDE(lambda t, x, z: [z[1], 1e6 * (1 - x[0] - x[1])], [0, 0], 1, (0, 200)))
    assert sol.y[0, -1] == pytest.approx(1, abs=1e-12) and len(sol.t) < 3000


@pytest.mark.parametrize("options", [{}, {"N": 4}])
def test_values_may_cancel_to_zero_on_a_transmission_line(options, engine):
    def line(t, x, z):
        v1, i1, v2, i2, s, r = x
        ends = [1 - 10 * i1 - v1, v1 - s - 50 * i1, v2 + 200 * i2, v2 - r - 50 * i2]
        return [*ends, 2 * z[2] - z[5] - s, 2 * z[0] - z[4] - r]

    sol = solve_dde(DDE(line, [0] * 6, 1, (0, 20), mass=[0] * 6), engine=engine, **options)
    assert sol.y[2, -1] == pytest.approx(200 / 210 * (1 - 0.4**10), rel=1e-9)
