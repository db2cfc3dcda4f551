"""What a solution hands on to the solve that continues it."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddesolve import (
    DDE,
    FractionalBrownian,
    Impulse,
    RoughDDE,
    StochasticDDE,
    Sweep,
    Wiener,
    load,
    solve_dde,
    solve_ensemble,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


def still(t, x, z):
    return 0 * x


def part(impulses, span, history=1.0, **options):
    return solve_dde(DDE(still, history, 1, span, impulses=impulses), engine="python", **options)


def copies(result, folder):
    result.save(folder / "result.npz")
    return [result, load(folder / "result.npz"), pickle.loads(pickle.dumps(result))]


def times(factor):
    return lambda t, x, z: (factor - 1) * x


def share(t, x, z, of):
    return of * x


def test_a_dose_that_moves_an_algebraic_component_acts_once(tmp_path):
    fun, doses = lambda t, x, z: [-x[0], x[1] - 2 * x[0]], Impulse([1, 2], [1, 0])
    model = partial(DDE, fun, tau=1, mass=[1, 0], impulses=doses)
    for first in copies(solve_dde(model(history=[1, 2], t_span=(0, 2)), engine="python"), tmp_path):
        second = solve_dde(model(history=first, t_span=(2, 3)), engine="python")
        assert second(3)[0] == pytest.approx(np.exp([-1, -2, -3]).sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("earlier", "later", "wanted"),
    [
        ([1], [1, 5], 7),
        ([1, 5], [5], 7),
        ([1], [1, 1], 3),
        ([1, -1], [1], 1),
        ([1e12, 1], [1e12, 2], 1e12 + 4),
        ([1], [times(3)], 6),
        ([times(3)], [2], 5),
        ([times(3), 1], [times(3), 1], 4),
        ([times(3)], [times(5)], 15),
        ([times(3)], [lambda t, x, z: x * x], 12),
        ([partial(share, of=2)], [partial(share, of=2), partial(share, of=1)], 6),
    ],
)
def test_only_the_impulses_that_have_acted_are_left_out(earlier, later, wanted, tmp_path):
    for first in copies(part([Impulse(1, change) for change in earlier], (0, 1)), tmp_path):
        assert part([Impulse(1, change) for change in later], (1, 2), first)(2) == wanted


def test_a_jump_of_another_origin_does_not_stand_for_a_dose():
    first = part(Impulse(lambda t, x, z: t - 1, 1), (0, 2))
    assert part(Impulse(first.t[np.diff(first.t).argmin()], 1), (1, 2), first)(2) == 3


def test_a_dose_acts_once_wherever_the_span_is_cut():
    doses = Impulse([0, 0.1 * 3, 1], 1)
    for cut in (0, 0.3, 0.1 * 3, np.nextafter(0.1 * 3, 1), 1):
        second = part(doses, (cut, 2), part(doses, (0, 2)))
        assert second(2) == part(doses, (cut, 2), second)(2) == 4
    stop = lambda t, x, z: t - 1
    stop.terminal = True
    first = part(doses, (0, 2), events=stop)
    assert part(doses, (first.t[-1], 2), first)(2) == 4


def test_each_path_of_a_sweep_knows_its_own_doses(tmp_path):
    problem = DDE(still, 0.0, 1, (0, 1), impulses=Impulse(1, Sweep([1, 2, 3])))
    for ensemble in copies(solve_ensemble(problem), tmp_path):
        assert [part(Impulse(1, 2), (1, 2), path)(2) for path in ensemble] == [3, 2, 5]


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_dose_acts_once(version):
    first = load(FIXTURES / f"v{version}_solution.npz")  # it ends at 1, after a dose of 1
    assert part(Impulse(2, 1), (2, 3), first)(3) == pytest.approx(1)


@pytest.mark.parametrize(("change", "wanted"), [(5, 6), (times(3), 1)])
def test_an_older_file_leaves_other_impulses_in_doubt(change, wanted, tmp_path):
    for first in copies(load(FIXTURES / "v2_solution.npz"), tmp_path):
        with pytest.warns(RuntimeWarning, match="does not list"):
            assert part(Impulse(2, change), (2, 3), first)(3) == pytest.approx(wanted)


NOISES = {
    "driver": (partial(RoughDDE, still, Wiener()), "Euler"),
    "diffusion": (partial(StochasticDDE, still, lambda t, x, z: 1.0), "Euler"),
    "method": (partial(DDE, lambda t, x, z: np.sin(99 * t)), "RandomizedEuler"),
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_paths_of_an_ensemble_go_on_with_their_own_noise(noise, tmp_path):
    model, method = NOISES[noise]
    options = {"method": method, "N": 4, "rng": 0, "engine": "python"}
    later = lambda path: model(path, 1, (path.t[-1], path.t[-1] + 1))
    rises = lambda paths: [np.diff(solve_dde(later(p), **options).y[0])[0] for p in paths]
    ensemble = solve_ensemble(model(0.0, 1, (0, 1)), paths=3, **options)
    wanted = rises(ensemble)
    for copy in copies(ensemble, tmp_path):
        assert_array_equal(rises(copy), wanted)
    assert_array_equal(rises(copies(ensemble[2], tmp_path)), wanted[2])
    branches = [solve_ensemble(later(path), paths=3, **options) for path in ensemble]
    assert len(np.unique(np.round(wanted, 9))) == 3
    assert len(np.unique(np.round(rises(p for branch in branches for p in branch), 9))) == 9


def test_an_older_file_tells_the_paths_of_an_ensemble_but_not_of_a_solution():
    later = lambda path, rng: solve_dde(RoughDDE(still, Wiener(), path, 1, (2, 3)), N=4, rng=rng)
    first, second, _ = (np.diff(later(path, 0).y) for path in load(FIXTURES / "v1_ensemble.npz"))
    assert abs(first - second).min() > 1e-6
    with pytest.warns(RuntimeWarning, match="which path"):
        later(load(FIXTURES / "v2_solution.npz"), 0)
    later(load(FIXTURES / "v2_solution.npz"), np.random.default_rng(0))
    later(load(FIXTURES / "v3_solution.npz"), 0)


def test_a_stored_brownian_path_is_still_known_to_have_no_memory(tmp_path):
    ensemble = solve_ensemble(RoughDDE(still, Wiener(), 0, 1, (0, 1)), "Euler", 4, paths=2)
    for path in (copies(ensemble, tmp_path)[1][1], copies(ensemble[1], tmp_path)[1]):
        later = solve_dde(RoughDDE(still, FractionalBrownian(0.7), path, 1, (1, 2)), "Euler", 4)
        assert_allclose(later(1), ensemble[1](1))


@pytest.mark.parametrize(
    "root",
    [lambda t, x, z: np.sin(np.pi * x[1]), lambda t, x, z: (t % 2 > 1) - 0.5],
    ids=["of the state", "at a switch"],
)
def test_a_root_at_which_the_span_is_cut_counts_once(root):
    fun, sol = lambda t, x, z: [0, 1], [0, 0]
    for day in range(6):
        sol = solve_dde(DDE(fun, sol, 1, (day, day + 1), impulses=Impulse(root, [1, 0])))
    assert sol.y[0, -1] == 6


def above_two(t, x, z):
    return x - 2


def above_two_in_python(t, x, z):
    return float(str(x)) - 2


@pytest.mark.parametrize("options", [{}, {"engine": "python"}, {"method": "RK4", "N": 8}])
@pytest.mark.parametrize("event", [above_two, above_two_in_python])
def test_a_dose_at_the_start_of_a_continued_span_crosses_an_event(event, options):
    def decay(history, span):
        return DDE(lambda t, x, z: -x, history, 1, span, impulses=Impulse(span[0], 3))

    first = solve_dde(decay(0.0, (0, 1)), events=event, **options)
    second = solve_dde(decay(first, (1, 2)), events=event, **options)
    assert_allclose(first.t_events[0], [np.log(3 / 2)], rtol=1e-4)
    assert_allclose(second.t_events[0], [1, 1 + np.log((3 + 3 / np.e) / 2)], rtol=1e-4)


def test_a_dose_at_the_start_of_a_continued_span_sets_off_an_impulse():
    first = solve_dde(DDE(still, 1.0, 1, (0, 1)))
    impulses = [Impulse(1, 3), Impulse(above_two, 10)]
    assert solve_dde(DDE(still, first, 1, (1, 2), impulses=impulses)).y[0, -1] == 14


def test_a_reset_after_a_terminal_event_is_no_root():
    def full(t, x, z):
        return x - np.e

    full.terminal, sol, start = True, 1.0, 0.0
    for cycle in range(1, 6):
        reset = Impulse(start, lambda t, x, z: 1 - x)
        sol = solve_dde(DDE(lambda t, x, z: x, sol, 0.5, (start, 9), impulses=reset), events=full)
        start = sol.t[-1]
        assert start == pytest.approx(cycle)


@pytest.mark.parametrize("rate", [0.1, 1e-3, 1e-6])
def test_an_impulse_whose_event_falls_on_the_cuts_acts_each_time(rate):
    def low(t, x, z, rate):
        return x - (20 - 5 * rate)

    low.direction, sol, top_up = -1, 20.0, Impulse(low, 5 * rate)
    for day in range(22):
        span = (day, day + 1)
        sol = solve_dde(DDE(lambda t, x, z, k: -k, sol, 1, span, args=(rate,), impulses=top_up))
    assert (20 - sol.y[0, -1]) / rate == pytest.approx(2)


@pytest.mark.parametrize("options", [{}, {"method": "RK4", "N": 10}])
@pytest.mark.parametrize("late", [-1e-14, 0, 1e-14, 3e-11, 7e-11, 2e-10, 1e-8])
def test_a_root_near_the_cut_counts_once(late, options):
    def root(t, x, z, late):
        return x - (1 + late)

    sol, found = 0.0, []
    for span in [(0, 1), (1, 2)]:
        problem = DDE(lambda t, x, z, _: 1, sol, 1, span, args=(late,))
        found += [*(sol := solve_dde(problem, events=root, **options)).t_events[0]]
    assert_allclose(found, [1 + late], rtol=1e-9)


def test_an_algebraic_component_may_jump_across_an_event_at_the_cut():
    impulses = [Impulse(2, [1, 0, 0]), Impulse(lambda t, x, z: x[1] - 0.5, [0, 0, 1])]
    fun, sol = lambda t, x, z: [0, z[0] - x[1], 0], [0, 0, 0]
    for span in [(0, 3), (3, 5)]:
        sol = solve_dde(DDE(fun, sol, 1, span, mass=[1, 0, 1], impulses=impulses))
    assert_allclose(sol.y[:, -1], 1)


@pytest.mark.parametrize("options", [{}, {"method": "RK4", "N": 100}])
@pytest.mark.parametrize("rate", [0.2, 0.5, 2])
def test_two_terminal_events_may_share_a_root(rate, options):
    events = [lambda t, x, z, _: x[0] - 1, lambda t, x, z, _: x[1] - 3]
    events[0].terminal = events[1].terminal = True
    problem = DDE(lambda t, x, z, k: k * ([2, 6] - x), [0, 0], 1, (0, 9), args=(rate,))
    found = solve_dde(problem, events=events, **options).t_events
    assert_allclose(np.array(found), np.full((2, 1), np.log(2) / rate), rtol=1e-7)
