"""The compiled engine gives what the Python engine gives, or steps aside."""

import cmath
import functools
import itertools
import math
import random
import time
import warnings
from math import exp, sin

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from ddesolve import DDE, Method, SampledPath, Sweep, solve_dde, solve_ensemble
from ddesolve._compiler import kernel, target
from ddesolve.examples import example_5_1

A = np.array([[-1.0, 0.5, 0.0], [0.2, -1.0, 0.3], [0.0, 0.1, -0.5]])
KNOTS, LEVELS = np.array([0.0, 0.4, 1.1, 1.5]), np.array([1.0, -2.0, 0.5, 3.0])
FORCING = SampledPath([0, 0.3, 2], [[0, 1, 0], [1, 2, 3]])


def hill(z, n=4):
    return z**n / (1 + z**n)


def branching(t, x, z):
    if t < 0.5 or x > 1.2:
        return -z
    return 1.0 if 0.7 < t <= 1.5 and not z < 0 else x - z


def filling(t, x, z):
    a, b, c = x
    out = np.zeros(3)
    out[0], out[1:] = b - a, [c * z[0], -b]
    out -= 0.1 * z
    return out


def masking(t, x, z):
    gaps = np.diff(z, append=z[0] + 1) - np.pad(x[:2], (1, 0))
    gaps[gaps < 0] = 0
    return gaps - x


def by_type(t, x, z):
    return -z if isinstance(x, float) and np.isscalar(t) and np.ndim(z) == 0 else z


SCALAR = [
    branching,
    by_type,
    lambda t, x, z: math.sin(t) - math.tanh(z) * math.sqrt(2 + math.cos(x)) + math.log(2 + t, 3),
    lambda t, x, z: sin(t) - exp(-z) + math.floor(3 * t) * math.erf(x),
    lambda t, x, z: min(x, z, 0.9) - max(abs(z), t) + max([t, 1]),
    lambda t, x, z: (t % 0.3) - (-x % -0.7) + t // 0.25 + (z - 3) % 1 + round(3 * t),
    lambda t, x, z: np.where(z > 0.9, -1, np.clip(x, -0.1, 0.5)) + np.heaviside(t - 1, 0.5),
    lambda t, x, z: np.interp(t, KNOTS, LEVELS) - np.interp(z, [0, 2], [1, 0], left=5),
    lambda t, x, z: hill(z) - x * (t > 1) + special.expit(x) + np.sinc(t),
    lambda t, x, z: np.select([t < 0.5, t < 1], [x, -z], 0.3) + np.polyval([1, 0, -1], z),
    lambda t, x, z: np.float64(2) * np.sign(np.sin(30 * t)) - np.logaddexp(x, z),
    lambda t, x, z: FORCING(t)[1] - FORCING([t, t / 2])[0, 1] * z,
    functools.partial(lambda t, x, z, rate: rate * z, rate=-2),
    lambda t, x, z: 1,
]
VECTOR = [
    filling,
    masking,
    lambda t, x, z: z.std() - x.mean() + np.var(z) * x.prod() - x.clip(0, 0.7) + z.min(),
    lambda t, x, z: A @ np.tanh(z) - x @ A + np.dot(A, x) - x.dot(z),
    lambda t, x, z: -x * z.sum() + sum(x) - np.mean(z) + x.max() - np.linalg.norm(z),
    lambda t, x, z: np.array([x[1], -np.sin(z[0]), t]) + np.roll(z, 1) - x[::-1],
    lambda t, x, z: np.sin(z[None, :] - x[:, None]).sum(axis=1) - np.maximum(x, 0.7),
    lambda t, x, z: np.concatenate([x[1:], [-z[0]]]) + np.linalg.solve(A + np.diag(x**2 + 3), z),
    lambda t, x, z: np.where(x > z, -x, np.zeros_like(x)) + np.cumsum(z) / len(z),
    lambda t, x, z: -z if np.any(x > 0.9) else np.asarray(z) * [1, 2, 3],
]
COMPLEX = [
    lambda t, x, z: (1j - abs(x) ** 2) * x + 0.3 * np.exp(-1j * t) * z.conjugate(),
    lambda t, x, z: cmath.exp(1j * z.real) / (2 + x**2) - np.sqrt(z) + np.angle(x),
    lambda t, x, z: np.tanh(z) - np.sin(x) * np.cosh(z / 3) + np.log(2 + z) - z**1.5,
]


def both(problem, method="RandomizedRK2", N=8, **options):
    return [
        solve_ensemble(problem, method, N, 0, paths=3, engine=engine, **options)
        for engine in ("compiled", "python")
    ]


@pytest.mark.parametrize(
    ("fun", "history"),
    [
        (f, h)
        for funs, h in [(SCALAR, 1.0), (VECTOR, [1, 0.5, -0.2]), (COMPLEX, 0.5 + 0.3j)]
        for f in funs
    ],
)
def test_what_people_write_compiles(fun, history):
    fast, slow = both(DDE(fun, history, 0.5, (0, 2)))
    assert_allclose(fast.y, slow.y, rtol=1e-11, atol=1e-13)


UNARY = (
    "-{}", "abs({})", "np.sign({})", "np.floor({})", "np.ceil({})", "np.rint({})", "np.trunc({})",
    "np.sqrt({})", "np.square({})", "({}) % 1", "({}) % 0.3",
    "1.0 * np.isnan({})", "1.0 * np.isinf({})",
)  # fmt: skip
BINARY = (
    "{} + {}", "{} - {}", "{} * {}", "{} / {}", "{} % {}", "{} // {}", "min({}, {})", "max({}, {})",
    "np.minimum({}, {})", "np.maximum({}, {})", "np.fmin({}, {})", "np.fmod({}, {})",
    "np.heaviside({}, {})", "1.0 * ({} <= {})", "1.0 * ({} != {})", "{} or {}",
)  # fmt: skip
TERNARY = ("{} if {} > 0 else {}", "np.where({} < 1, {}, {}) * 1.0", "np.clip({}, {}, {})")
# These round differently in each library, so one comes last, where nothing amplifies that.
ROUNDED = (
    *[f"np.{name}({{}})" for name in "sin cos tan exp expm1 log log1p log10 tanh".split()],
    "np.arctan({})", "np.arcsin({})", "np.cbrt({})",
    *[f"({{}}) ** {power}" for power in (2, 3, -1, -2, 0, 0.5, 1.5, -0.3, "y")],
    "np.hypot({}, y)", "{}",
)  # fmt: skip
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e-300, -1e300, math.inf, -math.inf, math.nan]


def combine(templates, *parts):
    return st.builds(lambda t, *p: f"({t.format(*p)})", st.sampled_from(templates), *parts)


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "x", "y", "np.float64(2.0)", "np.float64(-0.7)"]),
    lambda e: combine(UNARY, e) | combine(BINARY, e, e) | combine(TERNARY, e, e, e),
    max_leaves=6,
)


class Evaluate(Method):
    def advance(self, step):
        return step.f(0, step.y)


def evaluated(expression, engine):
    """The expression on all pairs of special values, as its class and its finite value."""
    source = f"""
def special(k):
    return np.select([k == i for i in range(len(SPECIAL))], SPECIAL) * 1.0
def fun(t, state, z):
    x, y = special(state[0]), special(state[1])
    v = {expression}
    return [np.isnan(v) * 3.0 + (v == np.inf) - (v == -np.inf), np.where(np.isfinite(v), v, 0.0)]
"""
    names = {"np": np, "SPECIAL": SPECIAL, "__name__": "generated"}
    exec(source, names)
    pairs = Sweep(list(itertools.product(range(len(SPECIAL)), repeat=2)))
    return solve_ensemble(DDE(names["fun"], pairs, 1, (0, 1)), Evaluate, 1, engine=engine).y[..., 1]


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(combine(ROUNDED, EXPRESSIONS))
def test_engines_agree_on_generated_expressions(expression):
    assert_allclose(evaluated(expression, "compiled"), evaluated(expression, "python"), rtol=1e-13)


@pytest.mark.parametrize("template", [*UNARY, *BINARY, *ROUNDED])
def test_engines_agree_on_special_values(template):
    expression = template.format("x", "y")
    assert_allclose(evaluated(expression, "compiled"), evaluated(expression, "python"), rtol=1e-13)


def processors():
    host = target.host()
    yield "no vector library", host._replace(vector_functions=frozenset())
    yield (
        "an older vector library",
        host._replace(vector_functions=host.vector_functions & {"sin", "exp"}),
    )
    yield "one lane", host._replace(width=1, vector_functions=frozenset())
    yield "a generic processor", target.Target("", "", 2, target.vector_functions(2))
    if "+avx2" in host.features:
        yield "AVX2", target.Target("haswell", "", 4, target.vector_functions(4))


@pytest.mark.parametrize("processor", [pytest.param(p, id=name) for name, p in processors()])
def test_it_is_right_on_any_processor(processor, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: processor)
    compiled = kernel._compile.cache_info().misses
    for fun, method in [
        (SCALAR[2], "RandomizedImplicitEuler"),
        (SCALAR[5], "RandomizedEuler"),
        (SCALAR[7], "RK4"),
        (SCALAR[11], "RandomizedRK2"),
    ]:
        fast, slow = both(DDE(fun, 1.0, 0.5, (0, 2)), method)
        assert_allclose(fast.y, slow.y, rtol=1e-10, atol=1e-13)
    fast, slow = both(example_5_1(5, 0.3, M=1, P=1, segments=2))
    assert_allclose(fast.y, slow.y, rtol=1e-11)
    assert processor == target.host() and kernel._compile.cache_info().misses >= compiled


RATE, RATES = 1.0, np.array([1.0])


def test_changed_variables_are_seen_without_compiling_again():
    global RATE
    factor = 1.0
    problem = DDE(lambda t, x, z: -RATE * factor * RATES[0] * z, 1, 1, (0, 2))
    misses = []
    for RATE, factor, RATES[0] in [(1.5, 1.1, 0.9), (0.5, 2.0, 3.0), (0.7, 0.2, 1.3)]:
        a = RATE * factor * RATES[0]
        assert solve_dde(problem, engine="compiled").y[0, -1] == pytest.approx(1 - 2 * a + a**2 / 2)
        misses.append(kernel._compile.cache_info().misses)
    assert len(set(misses)) == 1


def test_a_changed_table_is_seen():
    levels = np.zeros(20_000)
    problem = DDE(lambda t, x, z: np.interp(t, np.arange(20_000.0), levels), 0, 1, (0, 2))
    for level in (1, 2):
        levels[:] = level
        assert solve_dde(problem, engine="compiled").y[0, -1] == pytest.approx(2 * level)


def test_recording_leaves_the_users_variables_alone():
    solve_dde(DDE(SCALAR[4], 1, 1, (0, 1)), engine="compiled")
    solve_dde(DDE(SCALAR[3], 1, 1, (0, 1)), engine="compiled")
    assert "min" not in globals() and sin is __import__("math").sin and np is __import__("numpy")


def counting():
    calls = 0

    def fun(t, x, z):
        nonlocal calls
        calls += 1
        return -z * (calls < 50)

    return fun


def remembering():
    seen = []
    return lambda t, x, z: seen.append(t) or -z * (len(seen) < 50)


def drawing():
    rng = np.random.default_rng(0)
    return lambda t, x, z: -z * (rng.random() < 0.99)


def drawing_from_a_module():
    random.seed(1)
    return lambda t, x, z: -z * (random.random() < 0.99)


def iterating():
    ticks = itertools.count()
    return lambda t, x, z: -z * (next(ticks) < 50)


def latching():
    class Relay:
        on = False

        def __call__(self, t, x, z):
            if 1.11 < t < 1.13:
                self.on = True
            return -z * self.on

    return Relay()


def latching_at_once():
    on = False

    def fun(t, x, z):
        nonlocal on
        if t > 0.01:
            on = True
        return -z * on

    return fun


def switching():
    state = {"on": False}

    def fun(t, x, z):
        if 0.7 < x < 0.71:
            state["on"] = True
        elif not 0.2 < x < 0.8:
            state["on"] = False
        return -z * (1 + state["on"])

    return fun


def catching():
    def fun(t, x, z):
        try:
            return -float(z)
        except Exception:
            return 0.0

    return fun


def guarding():
    def fun(t, x, z):
        try:
            return -math.sqrt(z - 0.2) - 1
        except ValueError:
            return 0.0

    return fun


def looping():
    def fun(t, x, z):
        while t > 0.3:
            t -= 0.3
        return t - z

    return fun


UNCOMPILABLE = [
    counting, remembering, drawing, drawing_from_a_module, iterating, latching, latching_at_once,
    switching, catching, guarding, looping,
    lambda: lambda t, x, z: -z if type(z) is np.float64 else z,
    lambda: lambda t, x, z: (1, -1, 0)[int(t)] * z,
    lambda: lambda t, x, z: -special.j0(z),
]  # fmt: skip


@pytest.mark.parametrize("make", UNCOMPILABLE)
def test_what_cannot_be_frozen_falls_back_undisturbed(make):
    auto, python = (
        solve_dde(DDE(make(), 1, 1, (0, 2)), "Euler", 300, engine=e) for e in ("auto", "python")
    )
    assert auto.engine == "python"
    assert_array_equal(auto.y, python.y)
    with pytest.raises(ValueError, match="not possible, because fun cannot be compiled: it"):
        solve_dde(DDE(make(), 1, 1, (0, 2)), "Euler", 300, engine="compiled")


def test_a_function_that_reads_the_clock_falls_back():
    problem = DDE(
        lambda t, x, z: time.perf_counter() * 0 + time.perf_counter() * z * 1e-12, 1, 1, (0, 1)
    )
    assert solve_dde(problem).engine == "python"


def test_a_domain_error_of_math_is_raised_by_both_engines(engine):
    with pytest.raises(ValueError, match=r"math domain error|expected a nonnegative"):
        solve_dde(DDE(lambda t, x, z: -1 - math.sqrt(x), 1, 1, (0, 2)), "Euler", 50, engine=engine)


def test_a_large_system_is_left_to_numpy():
    rates = np.linspace(0, 2, 1000)
    sol = solve_dde(DDE(lambda t, x, z: -rates * z, np.ones(1000), 1, (0, 2)))
    assert sol.engine == "python"
    assert_allclose(sol.y[:, -1], 1 - 2 * rates + rates**2 / 2, atol=1e-12)


def test_short_work_is_not_compiled():
    problem = DDE(lambda t, x, z: -z, 1, 1, (0, 2))
    assert [solve_dde(problem, "Euler", N).engine for N in (10, 10_000)] == ["python", "compiled"]


def test_probing_a_function_outside_its_domain_is_silent():
    with warnings.catch_warnings(action="error"):
        sol = solve_dde(
            DDE(lambda t, x, z: -x * np.log(z), 0.5, 1, (0, 1)), rtol=1e-9, engine="compiled"
        )
    assert sol.y[0, -1] == pytest.approx(1)
