import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ddesolve
from ddesolve import DDE, RoughDDE, SampledPath, Sweep, Wiener, load, solve_dde, solve_ensemble
from ddesolve.analysis import convergence_study
from ddesolve.examples import example_5_3

FIXTURES = Path(__file__).parents[1] / "fixtures"
T = np.linspace(-1, 2, 101)


def lag(t, x, z):
    return -z


def round_trip(item, tmp_path):
    item.save(tmp_path / "result.npz")
    return load(tmp_path / "result.npz")


def continued():
    first = solve_dde(DDE(lag, np.cos, 1, (0, 0.5)))
    return DDE(lag, first, 1, (0.5, 2), y0=3)


PROBLEMS = {
    "constant": lambda: DDE(lag, 1, 1, (0, 2)),
    "function": lambda: DDE(lag, lambda t: [np.exp(9j * t), 1e-9 * abs(t + 0.3)], 1, (0, 2)),
    "jump": lambda: DDE(lag, lambda t: 1.0 * (t > -1 / 3), 1, (0, 2), breakpoints=[-1 / 3]),
    "data": lambda: DDE(lag, SampledPath([-1, -0.4, 0], [1, 2, 0], "previous"), 1, (0, 2)),
    "continued": continued,
    "noise": lambda: RoughDDE(lag, Wiener(dt=0.05), [1, 2], 1, (0, 2)),
    "driver": lambda: RoughDDE(lag, lambda t: np.sin(5 * t) + 2, 1, 1, (0, 2)),
}


@pytest.mark.parametrize("options", [{}, {"method": "RandomizedEuler", "N": 8}])
@pytest.mark.parametrize("name", PROBLEMS)
def test_results_survive_whole(name, options, tmp_path):
    problem = PROBLEMS[name]()
    ensemble = solve_ensemble(problem, rng=2**70, paths=3, **options)
    sol = solve_dde(problem, rng=0, events=[lambda t, x, z: t - 1.2, lambda t, x, z: 1], **options)
    stored = round_trip(ensemble, tmp_path)
    assert_array_equal(stored.y, ensemble.y)
    twice = round_trip(round_trip(sol, tmp_path), tmp_path)
    for old, new in [
        (sol, twice),
        (ensemble[2], stored[2]),
        (ensemble[1], round_trip(stored[1], tmp_path)),
    ]:
        for field in "t y status message nfev tau engine method key t_events".split():
            np.testing.assert_equal(getattr(new, field), getattr(old, field))
        size = abs(old(T)).max(axis=1, keepdims=True)
        assert_allclose(new(T) / size, old(T) / size, rtol=0, atol=1e-10)
        assert_allclose(new.segment(-1).y, old.segment(-1).y, atol=1e-9)
        assert_allclose(new.segments[1](0.3), old.segments[1](0.3), atol=1e-9)


def test_a_loaded_solution_is_continued_with_its_jumps(tmp_path):
    first = solve_dde(DDE(lag, 1, 1, (0, 0.5)))
    second = round_trip(solve_dde(DDE(lag, first, 1, (0.5, 0.7), y0=1.5)), tmp_path)
    sol = solve_dde(DDE(lag, second, 1, (0.7, 2)), engine="compiled")
    assert sol.y[0, -1] == pytest.approx(0, abs=1e-13) and 1.5 in sol.t


def test_hundreds_of_noisy_continuations_can_be_saved(tmp_path):
    sol, values = 1.0, []
    for start in np.arange(400) / 4:
        sol = solve_dde(RoughDDE(lag, Wiener(), sol, 1, (start, start + 0.25)), "RK4", 8, 0)
        values.append(sol(start + 0.1)[0])
    assert_allclose(round_trip(sol, tmp_path)(np.arange(400) / 4 + 0.1)[0], values, atol=1e-11)


def test_a_loaded_history_reaches_as_far_as_the_delay_did(tmp_path):
    sol = round_trip(solve_dde(DDE(lag, np.cos, lambda t, x: 2 + t / 2, (0, 1))), tmp_path)
    assert sol(-2) == pytest.approx(np.cos(2))
    with pytest.raises(ValueError, match="stored history covers t = -2 to 0"):
        sol(-2.1)


def test_a_history_that_is_too_rough_to_fit_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(ddesolve._dense.fitting, "_MOST_PIECES", 100)
    sol = solve_dde(DDE(lag, lambda t: np.sin(1e6 * t), 1, (0, 1)), "Euler", 4)
    with pytest.warns(RuntimeWarning, match="too rough to store"):
        sol.save(tmp_path / "rough.npz")


def test_failures_and_sweeps_survive(tmp_path):
    problem = DDE(lambda t, x, z: x * x, Sweep([0.1, 1, -1]), 1, (0, 2))
    with pytest.warns(RuntimeWarning):
        ensemble = solve_ensemble(problem, "RK4", 20)
    stored = round_trip(ensemble, tmp_path)
    assert stored.failed.tolist() == [False, True, False] and stored.message == ensemble.message
    assert stored[2](-1) == -1 and round_trip(stored[1], tmp_path).status == -1


def test_a_loaded_ensemble_can_be_extended(tmp_path):
    call = {"problem": example_5_3(), "method": "RandomizedEuler", "N": 8}
    for options in ({}, {"t_eval": [1, 2]}):
        stored = round_trip(solve_ensemble(**call, rng=5, paths=3, **options), tmp_path)
        extended = solve_ensemble(**call, paths=7, extend=stored, **options)
        assert_array_equal(extended.y, solve_ensemble(**call, rng=5, paths=7, **options).y)


def test_a_study_survives(tmp_path):
    with pytest.warns(RuntimeWarning):
        study = convergence_study(
            example_5_3(), "RandomizedEuler", [8, 16, 32], reference=64, paths=50
        )
    stored = round_trip(study, tmp_path)
    assert str(stored) == str(study) and stored.caveats == study.caveats and stored.key == study.key
    assert_array_equal(stored.path_errors, study.path_errors)


def test_plain_numpy_opens_a_file(tmp_path):
    sol = solve_dde(example_5_3(), "RandomizedEuler", 8, 0)
    sol.save(tmp_path / "no suffix")
    with np.load(tmp_path / "no suffix", allow_pickle=False) as file:
        arrays = dict(file)
    assert_array_equal(arrays["y"], sol.y)
    assert (arrays["format_version"], arrays["method"], arrays["key"]) == (
        3,
        "RandomizedEuler()",
        sol.key.value,
    )


def test_a_file_that_windows_holds_open_is_to_be_closed(tmp_path, monkeypatch):
    def refuse(draft, target):
        raise PermissionError(13, "Access is denied", str(draft))

    path, sol = tmp_path / "held.npz", solve_dde(example_5_3(), "Euler", 4)
    path.write_bytes(b"old")
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match=r"held\.npz.*close it") as caught:
        sol.save(path)
    assert ".part" not in str(caught.value)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def partly(file, **arrays):
        file.write(b"PK")
        raise KeyboardInterrupt

    old = round_trip(solve_dde(PROBLEMS["constant"]()), tmp_path)
    monkeypatch.setattr(np, "savez", partly)
    with pytest.raises(KeyboardInterrupt):
        solve_dde(example_5_3()).save(tmp_path / "result.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["result.npz"]
    assert_array_equal(load(tmp_path / "result.npz").y, old.y)


def rewritten(path, **changes):
    with np.load(FIXTURES / "v1_solution.npz") as file:
        arrays = {
            name: value for name, value in (dict(file) | changes).items() if value is not None
        }
    np.savez(path, **arrays)


def flipped(path):
    data = bytearray((FIXTURES / "v1_solution.npz").read_bytes())
    with zipfile.ZipFile(FIXTURES / "v1_solution.npz") as archive:
        data[archive.getinfo("y.npy").header_offset + 200] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (
            lambda path: path.write_bytes((FIXTURES / "v1_solution.npz").read_bytes()[:-99]),
            "truncated",
        ),
        (flipped, "damaged"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("t,y"), "not an .npz"),
        (lambda path: np.savez(path, t=[1]), "not written by ddesolve"),
        (lambda path: rewritten(path, format_version=4), "version 4 is newer"),
        (lambda path: rewritten(path, y=None), "incomplete"),
        (lambda path: rewritten(path, y=np.array([{}])), "damaged"),
        (lambda path: rewritten(path, **{"dense/pieces/rows": np.zeros((1, 4))}), "damaged"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(write, cause, tmp_path):
    write(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=f"cannot load .*bad.npz: .*{cause}"):
        load(tmp_path / "bad.npz")


def test_no_flipped_bit_gives_other_numbers_or_another_error(tmp_path):
    sol = solve_dde(example_5_3(), "Euler", 400, t_eval=np.linspace(0, 2, 900))
    sol.save(tmp_path / "good.npz")
    good, refused = (tmp_path / "good.npz").read_bytes(), 0
    with zipfile.ZipFile(tmp_path / "good.npz") as archive:
        header, directory = archive.getinfo("y.npy").header_offset, archive.start_dir
    for place in [*range(header, header + 200), *range(directory, directory + 250)]:
        data = bytearray(good)
        data[place] ^= 1 << place % 8
        (tmp_path / "bad.npz").write_bytes(data)
        try:
            assert_array_equal(load(tmp_path / "bad.npz").y, sol.y)
        except ValueError as error:
            assert "cannot load" in str(error)
            refused += 1
    assert refused > 200


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(mode, tmp_path):
    sol, path = solve_dde(PROBLEMS["constant"]()), tmp_path / "result.npz"
    path.touch()
    path.chmod(mode)
    sol.save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_a_solution_of_format_1_opens():
    # x' = -x(t - 1) with history 1, and 1 added at t = 1/2, with the event x = 1.25.
    sol = load(FIXTURES / "v1_solution.npz")
    assert_allclose(sol([-1, 0.25, 0.5, 2]), [[1, 0.75, 1.5, 0]], atol=1e-12)
    assert_allclose(sol.t_events, [[0.75]])
    assert sol.method == "RK45()" and len(sol.segments) == 2
    assert solve_dde(DDE(lag, sol, 1, (2, 2.5))).y[0, -1] == pytest.approx(-19 / 48)


def test_an_ensemble_of_format_1_opens():
    # dU = dW in three paths of seed 0, with history exp(it).
    ensemble = load(FIXTURES / "v1_ensemble.npz")
    assert_allclose(ensemble[0](ensemble.t)[0], 1 + Wiener().sample((0, 2), 8, rng=0).values)
    assert ensemble[2](-0.7) == pytest.approx(np.exp(-0.7j)) and ensemble.y.shape == (3, 1, 9)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_study_of_each_format_opens(version):
    # Euler's method on x' = x over one delay.
    study = load(FIXTURES / f"v{version}_convergence_study.npz")
    assert_allclose(study.errors[:, 0], np.e - (1 + 1 / study.N) ** study.N)
    assert study.N.tolist() == [10, 20, 40] and study.orders[0] == pytest.approx(1, abs=0.06)


def test_a_summary_of_format_1_opens(tmp_path):
    # x' = x**2 from 0.1, 1 and -1 over two time units, in which the second path blows up.
    summary = round_trip(load(FIXTURES / "v1_summary.npz"), tmp_path)
    assert (summary.paths, summary.survivors) == (range(3), 2) and "path 1" in summary.message
    assert summary.mean()[0, 0] == pytest.approx((1 / 8 - 1 / 3) / 2)
    assert summary.std()[0, 0] == pytest.approx((1 / 8 + 1 / 3) / 2)


@pytest.mark.parametrize("version", [2, 3])
def test_a_solution_of_a_later_format_opens(version):
    # A' = -A(t - 1) with history 1, and 1 added at t = 1/2 and at t = 2.
    sol = load(FIXTURES / f"v{version}_solution.npz")
    assert_allclose(sol([-1, 0.25, 0.5, 2]), [[1, 0.75, 1.5, 1]], atol=1e-12)
    assert_allclose(sol["A"][-2:], [0, 1], atol=1e-12)


@pytest.mark.parametrize("version", [2, 3])
def test_an_ensemble_and_a_summary_of_a_later_format_open(version):
    # Levels that rise at the rates 0.25, 0.8 and 2 until they reach 1, with doses at 1/4 and 2.
    ensemble, summary = (
        load(FIXTURES / f"v{version}_{kind}.npz") for kind in ("ensemble", "summary")
    )
    assert_allclose(ensemble["doses"], [[0, 1, 2], [0, 1, np.nan], [0, np.nan, np.nan]])
    assert_allclose(ensemble.t_events[1:], [[[1.25]], [[0.5]]])
    assert_allclose(ensemble[1](1.125), [0.9, 1])
    assert_allclose(summary.to_pandas()["level", "mean"], [0, 0.525, 0.5])
    assert summary.counts.tolist() == [3, 2, 1]
