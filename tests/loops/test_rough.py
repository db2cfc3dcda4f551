"""Sampled data and rough drivers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddesolve import (
    DDE,
    FractionalBrownian,
    GradedMesh,
    RoughDDE,
    SampledPath,
    Wiener,
    solve_dde,
    solve_ensemble,
    summarize_ensemble,
)

METHODS = ("Euler RandomizedEuler RandomizedImplicitEuler RandomizedRK2 Heun RK23 RK4 RK45").split()


def drift(t, u, z):
    return np.sin(z) - u


def still(t, u, z):
    return 0 * u


@pytest.mark.parametrize("method", METHODS)
def test_a_smooth_driver_is_a_forcing(method):
    exact = solve_dde(
        DDE(lambda t, u, z: drift(t, u, z) + 3 * np.cos(3 * t), 1, 1, (1, 4)), rtol=1e-10
    )
    sol = solve_dde(RoughDDE(drift, lambda t: 7 + np.sin(3 * t), 1, 1, (1, 4)), method, 2000, 0)
    assert sol.engine == "compiled"
    assert_allclose(sol.y, exact(sol.t), atol=2e-3)
    assert_allclose(sol([0.5, 2.2221]), exact([0.5, 2.2221]), atol=2e-3)


@pytest.mark.parametrize("tau", [[1, 2**0.5], [lambda t, u: 1 + 0.2 * u, 0]])
def test_a_driver_works_with_any_delays(tau, engine):
    fun = lambda t, u, z: np.sin(z[0]) - z[1]
    exact = solve_dde(DDE(lambda t, u, z: fun(t, u, z) + np.cos(t), 1, tau, (0, 4)), rtol=1e-10)
    sol = solve_dde(RoughDDE(fun, np.sin, 1, tau, (0, 4)), rtol=1e-9, engine=engine)
    assert sol.y[0, -1] == pytest.approx(exact.y[0, -1], abs=1e-7)


def test_a_driver_that_jumps_gives_impulses(engine):
    driver = SampledPath([0, 0.5, 2], [3, 4, 4], kind="previous")
    sol = solve_dde(RoughDDE(lambda t, u, z: -z, driver, 1, 1, (0, 2)), engine=engine)
    assert_allclose(sol([0.25, 0.5, 2]), [[0.75, 1.5, 0]], atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "RandomizedEuler", "N": 200},
        {"method": "RandomizedRK2", "N": 50, "mesh": GradedMesh(2)},
    ],
)
def test_noise_has_its_closed_mean_and_variance(options):
    problem = RoughDDE(lambda t, u, z: -z, Wiener(0.5), 1, 1, (0, 2))
    summary = summarize_ensemble(problem, rng=0, paths=20_000, t_eval=[2], **options)
    assert summary.mean()[0, 0] == pytest.approx(-0.5, abs=0.015)
    assert summary.var()[0, 0] == pytest.approx(4 * 0.25 / 3, rel=0.03)


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.85])
def test_fractional_motion_has_its_covariance(hurst):
    problem = RoughDDE(still, FractionalBrownian(hurst, sigma=[1, 2]), [0, 0], 1, (1, 3))
    y = solve_ensemble(problem, "Euler", 4, 0, paths=40_000).y
    s, t = np.meshgrid(*[np.linspace(0, 2, 9)] * 2)
    covariance = (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2
    assert_allclose(np.cov(y[:, 0].T), covariance, atol=0.03 * covariance.max())
    assert_allclose(np.cov(y[:, 1].T), 4 * covariance, atol=0.12 * covariance.max())
    assert abs(np.corrcoef(y[:, 0, -1], y[:, 1, -1])[0, 1]) < 0.02


@pytest.mark.parametrize("process", [Wiener(2, dt=1 / 64), FractionalBrownian(0.3, dt=1 / 64)])
def test_with_dt_one_seed_gives_one_driver(process, engine):
    fixed = process.sample((0, 2), 128, rng=4)
    for options in ({"method": "Euler", "N": 3}, {"method": "RandomizedRK2", "h": 0.3}, {}):
        sol = solve_dde(RoughDDE(still, process, 0, 1, (0, 2)), rng=4, engine=engine, **options)
        assert_allclose(sol(fixed.t)[0], fixed.values, atol=1e-13)


def test_engines_agree_on_noise_in_a_complex_system():
    problem = RoughDDE(lambda t, u, z: 1j * z[::-1] - u, Wiener(), [1j, 1], 1, (0, 2.5))
    fast, slow = (
        solve_ensemble(problem, "RandomizedRK2", 7, 0, paths=9, engine=e)
        for e in ("compiled", "python")
    )
    assert_allclose(fast.y, slow.y, atol=1e-12)
    assert_allclose(fast[8](fast.t), fast.y[8], atol=1e-12)


def test_a_sampled_driver_is_the_same_for_every_path():
    ensemble = solve_ensemble(
        RoughDDE(drift, Wiener().sample((0, 2), 99, 0), 1, 1, (0, 2)), "Heun", 9, paths=2
    )
    assert_array_equal(ensemble.y[0], ensemble.y[1])


def test_a_continuation_with_the_same_seed_draws_afresh():
    first = solve_dde(RoughDDE(still, Wiener(), 0, 1, (0, 1)), "Heun", 400, 0)
    second = solve_dde(RoughDDE(still, Wiener(), first, 1, (1, 2)), "Heun", 400, 0)
    assert abs(np.corrcoef(np.diff(first.y), np.diff(second.y))[0, 1]) < 0.15


def test_fractional_motion_refuses_to_forget_its_past():
    part = lambda driver, history, start: solve_dde(
        RoughDDE(still, driver, history, 1, (start, start + 1)), "Euler", 8, 0
    )
    with pytest.raises(ValueError, match=r"ignore the earlier ones.*sample method"):
        part(FractionalBrownian(0.9), part(FractionalBrownian(0.9), 0, 0), 1)
    whole = FractionalBrownian(0.9).sample((0, 2), 16, rng=0)
    assert_allclose(part(whole, part(whole, 0, 0), 1)(whole.t)[0], whole.values, atol=1e-14)
    for earlier, later in [(Wiener(), 0.9), (np.sin, 0.9), (FractionalBrownian(0.5), 0.5)]:
        assert part(FractionalBrownian(later), part(earlier, 0, 0), 1).success


def test_a_complex_sigma_gives_independent_parts():
    problem = RoughDDE(lambda t, u, z: -z, Wiener(1 + 2j), 1 + 0j, 1, (0, 2))
    end = solve_ensemble(problem, "Heun", 20, 0, paths=20_000).y[:, 0, -1]
    assert_allclose(np.cov(end.real, end.imag), np.diag([4 / 3, 16 / 3]), rtol=0.03, atol=0.06)


def test_a_rough_solution_can_be_continued():
    driver = Wiener().sample((0, 3), 300, rng=0)
    whole, first = (
        solve_dde(RoughDDE(drift, driver, 1, 1, (0, end)), rtol=1e-9) for end in (3, 1.4)
    )
    rest = solve_dde(RoughDDE(drift, driver, first, 1, (1.4, 3)), rtol=1e-9)
    assert_allclose(rest([0.7, 2, 3]), whole([0.7, 2, 3]), atol=1e-7)


@pytest.mark.parametrize("t", [np.linspace(-1, 1, 21), np.linspace(-1, 1, 21) ** 3])
def test_a_sampled_path_interpolates_like_numpy(t):
    values, at = np.cos(5 * t), np.linspace(-1, 1, 77)
    path = SampledPath(pd.Series(t), pd.DataFrame({"a": values, "b": -values}))
    assert_allclose(path(at), [np.interp(at, t, values), -np.interp(at, t, values)], atol=1e-14)
    assert_allclose([path(s)[0] for s in at], np.interp(at, t, values), atol=1e-14)


def test_a_sampled_history_is_integrated_exactly(engine):
    t = np.linspace(-1, 0, 12) ** 3
    problem = DDE(lambda t, x, z: z, SampledPath(t, np.cos(9 * t)), 1, (0, 1))
    assert solve_dde(problem, engine=engine).y[0, -1] == pytest.approx(
        1 + np.trapezoid(np.cos(9 * t), t)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [0, 0, 0]), "2.0 at index 1 is followed by 1.0; sort it"),
        (([0, 1, 1], [0, 0, 0]), "remove repeated times"),
        (([0, np.nan], [0, 0]), "t must be finite"),
        (([0, 1], [0, np.nan]), r"values must be finite, got nan at index \[1\]"),
        (([0, 1], [0, 1, 2]), r"values must have shape \(2,\)"),
        (([0], [0]), "at least two"),
        (([0, 1], [0, 1], "cubic"), "kind must be one of"),
    ],
)
def test_bad_data_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        SampledPath(*arguments)


SHORT = SampledPath([-0.5, 1.5], [0, 1])


@pytest.mark.parametrize("options", [{}, {"method": "RandomizedEuler", "N": 20}])
@pytest.mark.parametrize(
    "problem",
    [
        RoughDDE(drift, SHORT, 1, 1, (0, 2)),
        DDE(lambda t, x, z: 1.0 if z > 0 else 0.0, SHORT, 1, (0, 1)),
        DDE(lambda t, x, z: 1.0 if SHORT(t) > 0 else 0.0, 1, 1, (0, 2)),
    ],
)
def test_data_that_do_not_cover_the_span_are_refused(problem, options, engine):
    with pytest.raises(ValueError, match=r"covers t = -0\.5 to 1\.5, but is needed at"):
        solve_dde(problem, engine=engine, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Wiener(-1), "sigma"),
        (lambda: Wiener(dt=0), "dt"),
        (lambda: FractionalBrownian(1), "hurst"),
        (lambda: solve_dde(RoughDDE(drift, Wiener([1, 2]), 1, 1, (0, 1))), "sigma has 2 entries"),
        (lambda: solve_dde(RoughDDE(drift, np.sin, [1, 2], 1, (0, 1))), "driver gave shape"),
    ],
)
def test_a_bad_driver_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
