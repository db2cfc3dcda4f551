"""Equilibria, characteristic roots and Lyapunov exponents."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special, stats

from ddesolve import DDE, Delay, DelayedDerivative, DistributedDelay, Impulse, StochasticDDE
from ddesolve.analysis import characteristic_roots, equilibrium, lyapunov_exponents
from ddesolve.examples import mackey_glass


def problem(fun, tau=1, history=1, end=10, **options):
    return DDE(fun, history, tau, (0, end), **options)


def opaque(fun):
    """The same function, in a form that cannot be recorded."""
    return lambda t, x, z: fun(t, float(repr(float(x))), z)


def lambert(a, b, tau):
    return a + special.lambertw(b * tau * np.exp(-a * tau), np.arange(-60, 61), tol=1e-15) / tau


def assert_rightmost(found, all_roots, count=10, tolerance=1e-10):
    all_roots = np.ravel(all_roots)
    assert len(found) == count
    assert_allclose(found.real, -np.sort(-all_roots.real)[:count], atol=tolerance, rtol=tolerance)
    assert abs(found[:, None] - all_roots).min(axis=1).max() < tolerance * max(abs(found).max(), 1)


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [
        (0, -1, 1),
        (1, 0.5, 2),
        (-0.1, -0.4, 17),
        (-1, -1.5, 1000),
        (-1, 0.5, 1e-3),
        (-50, 1e-6, 1),
        (-3e5, -4e5, 1e-5),
        (0, -0.3, 1),
    ],
)
def test_the_roots_are_lamberts(a, b, tau):
    with np.errstate(all="ignore"):
        wanted = lambert(a, b, tau) if -a * tau < 700 else long_delay_roots(a, b, tau)
    assert_rightmost(characteristic_roots(problem(lambda t, x, z: a * x + b * z, tau), 0), wanted)


def long_delay_roots(a, b, tau):
    """Wright's omega function is Lambert's W of an exponential that would overflow."""
    return (
        a
        + special.wrightomega(np.log(b * tau + 0j) - a * tau + 2j * np.pi * np.arange(-60, 61))
        / tau
    )


def test_stability_is_lost_at_half_pi():
    rightmost = lambda a: characteristic_roots(problem(lambda t, x, z: -a * z), 0, 1)[0]
    assert optimize.brentq(lambda a: rightmost(a).real, 1, 2) == pytest.approx(np.pi / 2, abs=1e-10)
    assert rightmost(np.pi / 2) == pytest.approx(0.5j * np.pi, abs=1e-12)


def test_a_double_root():
    roots = characteristic_roots(problem(lambda t, x, z: -z / np.e), 0, 3)
    assert_allclose(roots, [-1, -1, -3.0888430156 + 7.4614892857j], atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda fun: fun, opaque])
def test_mackey_glass_is_linearized_at_its_equilibrium(wrap):
    model = problem(wrap(lambda t, x, z: 0.2 * z / (1 + z**10) - 0.1 * x), 17)
    assert equilibrium(model, 1.2) == pytest.approx([1], abs=1e-13)
    assert_rightmost(characteristic_roots(model, 1.00001), lambert(-0.1, -0.4, 17))


def test_a_delay_that_depends_on_the_state_is_frozen():
    model = problem(lambda t, x, z: 2 - z, lambda t, x: x**2 / 3)
    assert_rightmost(characteristic_roots(model, equilibrium(model, 1)), lambert(0, -1, 4 / 3))


def test_a_symmetric_network_has_multiple_roots():
    weights = 1 - np.eye(6)
    model = problem(
        lambda t, x, z: -x - np.tanh(0.5 * (weights * z).sum(axis=1)), 2 * weights, np.ones(6)
    )
    wanted = [lambert(-1, -0.5 * mode, 2) for mode in (5, -1, -1, -1, -1, -1)]
    assert_rightmost(characteristic_roots(model, equilibrium(model, 0.3), 20), wanted, 20)


def test_a_stiff_diffusion():
    n = 20
    laplacian = 0.1 * (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    model = problem(lambda t, x, z: laplacian @ x - 3 * z, 1, np.ones(n))
    wanted = [lambert(mode, -3, 1) for mode in np.linalg.eigvalsh(laplacian)[-12:]]
    assert_rightmost(characteristic_roots(model, 0), wanted)


def count_right_of(determinant, line, radius):
    """By the winding of the determinant along a fine, even contour."""
    corners = np.array(
        [line - 1j * radius, radius - 1j * radius, radius + 1j * radius, line + 1j * radius]
    )
    points = np.linspace(corners, np.roll(corners, -1), 20_000).T.ravel()
    angles = np.unwrap(np.angle(determinant(points)))
    return round((angles[-1] - angles[0]) / (2 * np.pi))


def assert_complete(roots, determinant, radius):
    gaps = -np.diff(roots.real)
    kept = len(gaps) // 2 + gaps[len(gaps) // 2 :].argmax() + 1
    assert count_right_of(determinant, roots[kept - 1 : kept + 1].real.mean(), radius) == kept
    assert abs(determinant(roots) / (determinant(roots + 1e-6) - determinant(roots))).max() < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_no_root_of_a_random_network_is_missed(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4))
    B = rng.normal(size=(4, 4))
    tau = rng.uniform(0, 3 + 10 * seed, (4, 4))
    roots = characteristic_roots(
        problem(lambda t, x, z: A @ x + (B * z).sum(axis=1), tau, np.ones(4)), 0, 14
    )

    def determinant(s):
        s = s[:, None, None]
        return np.linalg.det(s * np.eye(4) - A - B * np.exp(-s * tau))

    assert_complete(roots, determinant, 60)


@pytest.mark.parametrize(
    ("delay", "transform"),
    [
        (DistributedDelay(0.5, (1, 3)), lambda s: (np.exp(-s) - np.exp(-3 * s)) / (2 * s)),
        (
            DistributedDelay(lambda s: 0.5 / np.sqrt(s), (0, 1)),
            lambda s: np.sqrt(np.pi / s) * special.erf(np.sqrt(s)) / 2,
        ),
        (
            DistributedDelay(stats.rayleigh()),
            lambda s: 1 - s * np.sqrt(np.pi / 2) * special.erfcx(s / np.sqrt(2)),
        ),
    ],
)
def test_distributed_delays(delay, transform):
    model = problem(lambda t, x, z: 1.2 * x * (1 - z), delay)
    assert equilibrium(model, 0.8) == pytest.approx([1], abs=1e-10)
    assert_complete(characteristic_roots(model, 1, 4), lambda s: s + 1.2 * transform(s), 25)


def test_a_gamma_kernel_with_an_integrand_has_the_roots_of_its_chain():
    delay = DistributedDelay(stats.gamma(3, scale=0.5), integrand=lambda t, x: x**2)
    roots = characteristic_roots(problem(lambda t, x, z: 4 - z, delay), 2)
    assert_rightmost(roots, np.roots([1 / 8, 3 / 4, 3 / 2, 1, 4]), 4)


def test_a_heavy_tail_has_roots_only_on_the_right():
    def model(gain):
        return problem(lambda t, x, z: -gain * z, DistributedDelay(stats.lognorm(0.7)))

    with pytest.warns(RuntimeWarning, match="2 roots have .* decays too slowly"):
        root, _ = characteristic_roots(model(9), 0)
    transform = stats.lognorm(0.7).expect(lambda s: np.exp(-root * s), complex_func=True)
    assert root.real > 0 and root == pytest.approx(-9 * transform, abs=1e-7)


def test_mass_matrices_and_complex_states():
    model = problem(lambda t, x, z: [-x[1], x[1] - z[0]], 1, [1, 1], mass=[2, 0])
    assert_rightmost(characteristic_roots(model, 0), lambert(0, -0.5, 1))
    wanted = lambert(1j, -1, 1)
    roots = characteristic_roots(problem(lambda t, x, z: 1j * x - z, 1, 1j), 0)
    assert_rightmost(roots, [wanted, wanted.conjugate()])


def test_a_neutral_equation_gives_the_roots_beyond_its_crowd():
    model = problem(lambda t, x, z: x + z, DelayedDerivative(1))
    with pytest.warns(RuntimeWarning, match="neutral"):
        roots = characteristic_roots(model, 0)
    assert roots[0] == pytest.approx(
        optimize.brentq(lambda s: s - 1 - s * np.exp(-s), 1, 2), abs=1e-10
    )


def test_an_equation_with_few_roots_gives_them_all():
    one_way = problem(lambda t, x, z: [-x[0], z[0] - 20 * x[1]], 1, [1, 1])
    assert_allclose(characteristic_roots(one_way, 0), [-1, -20])
    assert_allclose(characteristic_roots(problem(lambda t, x, z: -x - z, 0), 0), [-2])


def test_equilibria_with_names_and_mixed_units():
    fun = lambda t, x, z: [x[0] * (1 - z[1] / 3e8), x[1] * (2e9 * z[0] - 1)]
    found = equilibrium(
        problem(fun, 1, {"prey": 1e-9, "hunter": 1e8}), {"hunter": 2e8, "prey": 6e-10}
    )
    assert_allclose(found, [5e-10, 3e8], rtol=1e-12)


def unrecordable(fun):
    return lambda t, x, z: (repr(x), fun(t, x, z))[1]


def converted(fun, units, offsets=0.0):
    """The same equation for ``offsets + units * x``."""
    return lambda t, x, z: units * np.array(fun(t, (x - offsets) / units, (z - offsets) / units))


@pytest.mark.parametrize("unit", [1, 1e7, 1e-20])
def test_units_do_not_change_the_roots_with_a_gamma_kernel(unit):
    loop = converted(lambda t, x, z: [-x[0] - 4 * z[1], z[0] - x[1]], np.array([1, unit]))
    roots = characteristic_roots(problem(loop, DistributedDelay(stats.gamma(2)), [1, 1]), 0)
    assert_rightmost(roots, np.roots([1, 0, 0, 0, 0, 0, 4]) - 1, 6)
    assert (roots[::2].imag > 0).all()


@pytest.mark.parametrize("delay", [0, 1])
def test_units_do_not_change_the_roots_with_a_mass_matrix(delay):
    mass, rates = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0]]), np.array([1, 1 / 3])
    rows, units = np.array([1e-15, 1, 1e9]), np.array([1e8, 1e-8, 1])
    fun = lambda t, x, z: rows * (x / units * [0, 0, 1] - z / units * [1, 1, 0])
    model = problem(fun, delay, [0, 0, 0], mass=rows[:, None] * mass / units)
    wanted = [lambert(0, -rate, 1) for rate in rates] if delay else -rates
    assert_rightmost(characteristic_roots(model, 0), wanted, 10 if delay else 2)


@pytest.mark.parametrize("wrap", [lambda fun: fun, unrecordable])
@pytest.mark.parametrize(
    ("units", "offsets"), [([1e-9, 1e9], [0, 0]), ([1, 1], [1e7, 0]), ([1, 1e-6], [-1e4, 1])]
)
def test_units_and_offsets_change_neither_equilibria_nor_roots(wrap, units, offsets):
    units, offsets = np.array(units), np.array(offsets)
    fun = lambda t, x, z: [-np.sin(z[0]), np.clip(x[0], -1, 2) + 2 - 2 * np.exp(x[1])]
    model = problem(wrap(converted(fun, units, offsets)), 1, [0, 0])
    found = equilibrium(model, offsets + 0.3 * units)
    assert_allclose((found - offsets) / units, 0, atol=1e-8)
    wanted = np.append(lambert(0, -1, 1), -2)
    assert_rightmost(characteristic_roots(model, offsets, 3), wanted, 3, 1e-8)


def test_the_slope_of_a_table_is_that_between_its_knots():
    knots = np.linspace(-3, 3, 601)
    table = interpolate.interp1d(knots, np.exp(knots))
    slope = (np.exp(0.01) - 1) / 0.01
    roots = characteristic_roots(problem(lambda t, x, z: table(0.003) - table(z)), 0.003, 2)
    assert_rightmost(roots, lambert(0, -slope, 1), 2)


@pytest.mark.parametrize(
    ("units", "offsets"), [([1, 1], [0, 0]), ([1e9, 1e-9], [0, 0]), ([1, 1], [1e8, 1e8])]
)
@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda t, x: abs(x) / 2, "kink"),
        (lambda t, x: -np.sign(x), "jump"),
        (lambda t, x: x * np.exp(-x * x) * np.sin(t), "depends on time"),
        (lambda t, x: 1 + x + x * x, "no equilibrium"),
    ],
)
def test_units_and_offsets_hide_no_reason_to_refuse(term, message, units, offsets):
    units, offsets = np.array(units), np.array(offsets)
    fun = converted(lambda t, x, z: [-z[0], x[0] - x[1] + term(t, x[1])], units, offsets)
    with pytest.raises(ValueError, match=message):
        characteristic_roots(problem(fun, 1, offsets + units), offsets)


def test_a_slope_that_is_small_beside_an_offset_is_not_zero():
    with pytest.raises(ValueError, match="no equilibrium was found"):
        equilibrium(problem(lambda t, x, z: 1 + (z - 1e10) ** 2), 1e10 + 3)


@pytest.mark.parametrize(
    ("fun", "guess", "wanted"),
    [
        (lambda t, x, z: -z * z, 0.3, 0),
        (lambda t, x, z: -((z - 2) ** 2), 2.3, 2),
        (lambda t, x, z: 1 + 1e-7 - np.exp(z), 1e-7, np.log1p(1e-7)),
    ],
)
def test_equilibria_that_rounding_blurs_are_found(fun, guess, wanted):
    assert equilibrium(problem(fun), guess) == pytest.approx([wanted], abs=1e-14)


def test_one_of_a_line_of_equilibria_is_found():
    epidemic = problem(lambda t, x, z: [z[1] - 2 * x[0] * x[1], 2 * x[0] * x[1] - z[1]], 1, [1, 1])
    assert equilibrium(epidemic, [0.52, 1])[0] == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: characteristic_roots(problem(lambda t, x, z: 1 - z), 0.99), "no equilibrium"),
        (lambda: equilibrium(problem(lambda t, x, z: 1 + z**2), 1), "no equilibrium was found"),
        (lambda: equilibrium(problem(lambda t, x, z: np.sin(t) - z), 0), "fun depends on time"),
        (lambda: characteristic_roots(problem(lambda t, x, z: (t > 7) * -z), 0), "time"),
        (
            lambda: characteristic_roots(problem(lambda t, x, z: -z, lambda t, x: 1 + t), 0),
            "a delay depends",
        ),
        (lambda: characteristic_roots(problem(lambda t, x, z: -abs(z)), 0), "kink"),
        (lambda: characteristic_roots(problem(lambda t, x, z: -z), [0, 0]), "2 components"),
        (lambda: equilibrium(problem(lambda t, x, z: -z, impulses=Impulse(1, 1)), 0), "impulses"),
        (
            lambda: lyapunov_exponents(StochasticDDE(*[lambda t, x, z: z] * 2, 1, 1, (0, 9))),
            "noise",
        ),
        (lambda: lyapunov_exponents(problem(lambda t, x, z: -z), transient=10), "transient"),
        (lambda: lyapunov_exponents(problem(lambda t, x, z: -z, end=2)), "too short"),
        (lambda: lyapunov_exponents(problem(lambda t, x, z: -z, 0), 2), "no delay"),
        (lambda: lyapunov_exponents(problem(lambda t, x, z: -x - np.sign(z), end=100)), "jump"),
    ],
)
def test_what_cannot_be_answered_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_mackey_glass_is_chaotic():
    result = lyapunov_exponents(mackey_glass(end=100_000), 2, rng=0)
    assert result.exponents[0] == pytest.approx(0.0052, rel=0.1)
    assert abs(result.exponents[1]) < 1e-4 and 1e-5 < result.stderr[0] < 3e-4
    assert_allclose(result.plot().lines[1].get_ydata()[-1], result.exponents[0])
    plt.close("all")


def lorenz(t, x, z):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def test_the_exponents_of_lorenzs_system_add_up_to_its_divergence():
    exponents = lyapunov_exponents(problem(lorenz, 0, [1, 1, 20], 60), 3, rng=0).exponents
    assert exponents.sum() == pytest.approx(-41 / 3, abs=1e-3) and exponents[0] > 0.5


#: Each settles at an equilibrium, whose leading roots are those of x' = -x(t - 1).
SETTLING = {
    "plain": problem(lambda t, x, z: 1 - z, end=100),
    "black box": problem(opaque(lambda t, x, z: 1 - z), end=40),
    "complex": problem(lambda t, x, z: 1j - z, 1, 1j, 100),
    "mass": problem(lambda t, x, z: [-x[1], x[1] - 2 * z[0]], 1, [1, 2], 100, mass=[2, 0]),
    "edges": problem(
        lambda t, x, z: -x * [0, 3] - z * [1, 0], Delay([1, 0.5], [0, 1]), [1, 1], 100
    ),
    "state delay": problem(lambda t, x, z: 1 - z, lambda t, x: 0.5 + x / 2, 1.3, 100),
    "doses": problem(lambda t, x, z: -z, end=100, impulses=Impulse(np.arange(1, 100, 7), 1)),
    "vectorized": problem(lambda t, x, z: -z[:, :], 1, [1], 100, vectorized=True),
}


@pytest.mark.parametrize("kind", SETTLING)
def test_at_an_equilibrium_the_exponents_are_the_real_parts_of_the_roots(kind):
    result = lyapunov_exponents(SETTLING[kind], 2, rng=0)
    assert_allclose(result.exponents, -0.3181315052, atol=0.03 if kind == "black box" else 0.01)


def test_many_exponents_and_a_distributed_delay():
    wanted = -np.sort(-lambert(0, -1, 1).real)[:6]
    assert_allclose(lyapunov_exponents(SETTLING["plain"], 6, rng=0).exponents, wanted, atol=0.02)
    delay = DistributedDelay(stats.gamma(3, scale=0.5), integrand=lambda t, x: np.sin(x))
    result = lyapunov_exponents(problem(lambda t, x, z: -z, delay, 0.1, 400), rng=0)
    assert result.exponents[0] == pytest.approx(
        np.roots([1 / 8, 3 / 4, 3 / 2, 1, 1]).real.max(), abs=0.005
    )


def test_a_cycle_with_a_moving_delay_has_the_exponent_zero():
    model = problem(lambda t, x, z: -2 * np.tanh(z), lambda t, x: 1 + 0.4 * np.tanh(x), 0.5, 300)
    assert abs(lyapunov_exponents(model, rng=0).exponents[0]) < 0.01


@pytest.mark.parametrize("w", [1.0, 3770.0, 1e6])
def test_a_velocity_of_zero_is_not_spoilt_by_rounding(w):
    for depth in np.linspace(0.01, 0.5, 12):

        def chatter(t, x, z, depth=depth):
            return [x[1], 3 - 0.04 * w * x[1] - w * w * (x[0] - depth * (z[0] - x[0]))]

        problem = DDE(chatter, [0, 0], 7.5 / w, (0, 1))
        found = equilibrium(problem, [0, 0])
        assert_allclose(found, [3 / w**2, 0], rtol=1e-12)
        s = characteristic_roots(problem, [found[0], 1e-20 / w], 1)[0] / w
        assert abs(s * s + 0.04 * s + 1 + depth * (1 - np.exp(-7.5 * s))) < 1e-9


def test_a_component_that_is_truly_tiny_is_no_rounding_noise():
    problem = DDE(
        lambda t, x, z: [1 - z[0] + x[1], x[1] * (1 - 1e30 * x[1])], [1, 1e-30], 1, (0, 1)
    )
    assert_allclose(equilibrium(problem, [1.1, 1.1e-30]), [1, 1e-30])
    with pytest.raises(ValueError, match="no equilibrium"):
        characteristic_roots(problem, [1, 5e-31])


def test_a_jump_that_a_cycle_meets_only_now_and_then_is_refused():
    def tcp(t, x, z):
        (window, queue, average), trip = x, 0.2 + x[1] / 3750
        excess, marking = 60 * window / trip - 3750, np.clip((z[2] - 150) / 500, 0, 1)
        backing_off = window * z[0] * marking / (0.4 + z[1] / 1875)
        filling = excess if queue > 0 else max(excess, 0)
        return [1 / trip - backing_off, filling, 0.4 * (queue - average)]

    cycle = DDE(tcp, [1, 0, 0], lambda t, x: 0.2 + x[1] / 3750, (0, 100))
    with pytest.raises(ValueError, match="seems to jump"):
        lyapunov_exponents(cycle, rng=0)


@pytest.mark.parametrize("atol", [1e-8, [1e-8, 1e-3], {"a": 1e-8, "b": 1e-3}])
def test_atol_is_not_for_the_disturbances(atol):
    model = problem(lambda t, x, z: 2 - x - z / 2, 1, {"a": 1, "b": 0}, 200)
    wanted = lambert(-1, -0.5, 1).real.max()
    assert lyapunov_exponents(model, rng=0, atol=atol).exponents == pytest.approx(wanted, abs=0.02)


def test_a_delay_moves_with_the_state_also_if_it_is_flat_at_the_start():
    delay = lambda t, x: 2 + 0.5 * np.clip(x, -0.3, 0.3)
    model = problem(lambda t, x, z: -x - 3 * np.tanh(z), delay, 5, 500)
    assert lyapunov_exponents(model, rng=0).exponents == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("options", [{}, {"method": "Heun", "N": 50}])
def test_a_jump_that_is_met_once_among_harmless_ones_is_refused(options):
    def fun(t, x, z):
        return -2 * np.tanh(z) + 0.1 * (t % 3 < 1) + 0.1 * (x > 0.7) * (40 < t < 45)

    with pytest.raises(ValueError, match=r"t = 4[0-4].*seems to jump"):
        lyapunov_exponents(problem(fun, 1, 0.5, 200), rng=0, **options)


@pytest.mark.parametrize(
    ("delay", "doses"),
    [(lambda t, x: 1 + 0.2 * (x > 0.2), []), (lambda t, x: 1 + 0.2 * np.tanh(x), [30])],
)
def test_a_jump_that_comes_through_a_moving_delay_is_refused(delay, doses):
    model = problem(lambda t, x, z: -2 * np.tanh(z), delay, 0.5, 60, impulses=Impulse(doses, 1))
    with pytest.raises(ValueError, match="seems to jump"):
        lyapunov_exponents(model, rng=0)


def test_units_and_offsets_do_not_change_the_exponents():
    units, offsets = np.array([1e-15, 1e9]), np.array([1e-11, 0])
    fun = converted(lambda t, x, z: -np.tanh([z[0], 2 * x[1] - x[0]]), units, offsets)
    result = lyapunov_exponents(problem(unrecordable(fun), 1, offsets + units, 40), rng=0)
    assert result.exponents == pytest.approx(-0.3181315052, abs=0.03)


def test_a_component_that_stays_real_in_a_complex_equation_is_pointed_out():
    def laser(t, x, z):
        field, carriers = x
        return [(1 + 2j) * carriers * field + 0.1 * z[0], -0.5 - carriers - abs(field) ** 2]

    model = problem(laser, 1, {"E": 0.1 + 0j, "N": 0}, 20)
    with pytest.warns(RuntimeWarning, match="N stays real.*false roots"):
        roots = characteristic_roots(model, [0, -0.5], 2)
    assert_allclose(roots.real, lambert(-0.5 - 1j, 0.1, 1).real.max())
    with pytest.warns(RuntimeWarning, match="N stays real.*false exponents"):
        lyapunov_exponents(model, rng=0)


@pytest.mark.parametrize("wrap", [lambda fun: fun, unrecordable])
def test_a_power_above_one_has_no_slope_at_zero(wrap):
    model = problem(wrap(lambda t, x, z: x * np.sqrt(abs(x)) - z))
    assert_rightmost(characteristic_roots(model, 0, 2), lambert(0, -1, 1), 2)


def test_the_exponent_of_a_complex_field_that_is_off():
    model = problem(lambda t, x, z: -x * abs(x) ** 2 - z, 1, 0j, 100)
    assert lyapunov_exponents(model, rng=0).exponents == pytest.approx(-0.3181315052, abs=0.01)


@pytest.mark.parametrize("shape", [0.7, 2.5])
def test_a_renewal_equation_has_the_root_of_euler_and_lotka(shape):
    kernel = DistributedDelay(stats.gamma(shape))
    problem = DDE(lambda t, x, z: 2 * z - x, 0.0, kernel, (0, 9), mass=[0])
    assert_allclose(characteristic_roots(problem, 0, count=1), 2 ** (1 / shape) - 1, rtol=1e-8)


def test_a_renewal_equation_with_a_window_has_many_roots():
    problem = DDE(lambda t, x, z: 0.5 * z - x, 0.0, DistributedDelay(1.0, (1, 2)), (0, 9), mass=[0])
    roots = characteristic_roots(problem, 0, count=3)
    assert len(roots) == 3 and roots[0].imag == 0
    assert_allclose(np.exp(-roots) - np.exp(-2 * roots), 2 * roots, rtol=1e-8)
