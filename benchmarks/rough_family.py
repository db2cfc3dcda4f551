"""Random equations with pulse trains and singular weights, whose solutions are known.

Let k(t) >= 0 have mean 1 and a period that divides the delay. If X' = F(X, X(t - tau)) has a
constant history, then x' = k(t) F(x, x(t - tau)) has the solution X(K(t)), where K is the integral
of k. After whole periods K(t) = t. X is smooth, and comes from SciPy by the method of steps.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp

from ddesolve import DDE, SampledPath

SEGMENTS = 3
#: The smooth equations, with their histories.
MODELS = {
    "linear": (lambda x, z: -1.2 * z, 1.0),
    "logistic": (lambda x, z: 1.5 * x * (1 - z), 0.3),
    "Mackey-Glass": (lambda x, z: 2 * z / (1 + z**10) - x, 0.5),
    "from zero": (lambda x, z: 1 + np.sin(z) - 0.5 * x, 0.0),
}


def _branching(s, a, b):
    if s % 1 < a or s % 1 >= b:
        return 0.0
    return 1.0


def _held(a, b):
    path = SampledPath([0, a, b, 1], [0, 1, 0, 0], kind="previous")
    return lambda s: path(s % 1)


def _sampled_triangle(a, b):
    path = SampledPath([0, a, (a + b) / 2, b, 1], [0, 0, 2, 0, 0])
    return lambda s: path(s % 1)


def _offset(s, a, b):
    """The distance from the middle of the pulse, in half widths."""
    return (s % 1 - (a + b) / 2) / ((b - a) / 2)


def _wave(s, a, b):
    """Positive within the pulse."""
    return np.cos(2 * np.pi * (s - (a + b) / 2)) - np.cos(np.pi * (b - a))


def _by_angle(s, a, b):
    return 1.0 * (abs(np.angle(np.exp(2j * np.pi * (s - (a + b) / 2)))) < np.pi * (b - a))


def _smooth_box(s, a, b):
    return np.tanh(40 * _offset(s, a, b) + 20) - np.tanh(40 * _offset(s, a, b) - 20)


LEVELS = np.array([0.0, 1.0, 0.0])
#: Functions of the phase s, of period 1, that are zero but between a and b, and have area b - a.
PULSES = {
    "comparisons": lambda s, a, b: 1.0 * (a < s % 1 < b),
    "if": _branching,
    "product": lambda s, a, b: (s % 1 > a) * (s % 1 <= b),
    "where": lambda s, a, b: np.where((s - np.floor(s) >= a) & (s - np.floor(s) < b), 1.0, 0.0),
    "floor": lambda s, a, b: np.floor(s - a) - np.floor(s - b),
    "ceil": lambda s, a, b: math.ceil(s - a) - math.ceil(s - b),
    "int": lambda s, a, b: int(s - a + 1) - int(s - b + 1),
    "round": lambda s, a, b: round(s - a + 0.5) - np.rint(s - b + 0.5),
    "//": lambda s, a, b: (3 * (s - a)) // 3 - (0.1 * (s - b)) // 0.1,
    "fmod": lambda s, a, b: 1.0 * (math.fmod(7 * (s - a + 1), 7) < 7 * (b - a)),
    "sign": lambda s, a, b: (1 + np.sign(_wave(s, a, b))) / 2,
    "heaviside": lambda s, a, b: np.heaviside(s % 1 - a, 0.5) - np.heaviside(s % 1 - b, 0.5),
    "copysign": lambda s, a, b: 0.5 + math.copysign(0.5, 1 - _offset(s, a, b) ** 2),
    "abs": lambda s, a, b: 1.0 * (abs(_offset(s, a, b)) < 1),
    "polynomial": lambda s, a, b: 1.0 * ((s % 1) ** 2 - (a + b) * (s % 1) + a * b < 0),
    "max": lambda s, a, b: 2 * max(0, 1 - abs(_offset(s, a, b))),
    "min": lambda s, a, b: 1.5 * (1 - min(_offset(s, a, b) ** 2, 1)),
    "clip": lambda s, a, b: np.pi / 2 * np.cos(np.pi / 2 * np.clip(_offset(s, a, b), -1, 1)),
    "interp": lambda s, a, b: np.interp(s % 1, [a, (a + b) / 2, b], [0, 2, 0]),
    "searchsorted": lambda s, a, b: LEVELS[np.searchsorted([a, b], s % 1)],
    "arctan2": _by_angle,
    "Gaussian": lambda s, a, b: 16 / np.sqrt(np.pi) * np.exp(-((8 * _offset(s, a, b)) ** 2)),
    "sech": lambda s, a, b: 20 / np.cosh(20 * _offset(s, a, b)) ** 2,
    "tanh": _smooth_box,
}  # fmt: skip
TABLES = {"a held SampledPath": _held, "a linear SampledPath": _sampled_triangle}


def _peak(s, c, p):
    return (1 - p) / (c ** (1 - p) + (1 - c) ** (1 - p)) * abs(s % 1 - c) ** -p


def _sine(s, c, p):
    return np.pi / special.beta(0.5, (1 - p) / 2) * (np.sin(np.pi * (s - c)) ** 2) ** (-p / 2)


def _lorentzian(s, c, p):
    width = 10 ** (-8 * p)
    return width * np.hypot(1, width) / (width**2 + np.sin(np.pi * (s - c)) ** 2)


def _high_power(s, c, p):
    n = 10 ** (8 * p)
    return np.pi / special.beta(0.5, n + 0.5) * (np.cos(np.pi * (s - c)) ** 2) ** n


def _von_mises(s, c, p):
    k = 10 ** (8 * p)
    return np.exp(k * (np.cos(2 * np.pi * (s - c)) - 1)) / special.i0e(k)


#: Functions of the phase s, of period 1 and mean 1, with a singularity or a peak at c.
SINGULAR = {
    "power": _peak,
    "left of it": lambda s, c, p: (1 - p) * (1 - (s - c) % 1) ** -p,
    "right of it": lambda s, c, p: (1 - p) / ((s - c) % 1) ** p,
    "square root": lambda s, c, p: 0.5 / np.sqrt(s - c - np.floor(s - c)),
    "sine": _sine,
    "logarithm": lambda s, c, p: -np.log(abs(np.sin(np.pi * (s - c)))) / np.log(2),
    "Lorentzian": _lorentzian,
    "high power": _high_power,
    "von Mises": _von_mises,
}  # fmt: skip


class Case(NamedTuple):
    name: str
    weight: object
    model: object
    history: float
    tau: float
    exact: float

    @property
    def problem(self):
        weight, model, tau = self.weight, self.model, self.tau
        fun = lambda t, x, z: weight(t) * model(x, z) / tau
        return DDE(fun, self.history, tau, (0, SEGMENTS * tau))

    def is_right(self, value):
        return bool(abs(value - self.exact) <= 1e-5 * max(abs(self.exact), 1))


@functools.cache
def smooth_solution(name):
    """X at the end of the span, for a delay of 1."""
    model, value = MODELS[name]
    past = lambda t, constant=value: constant
    for start in range(SEGMENTS):
        segment = solve_ivp(
            lambda t, x, past=past: model(x, past(t - 1)), (start, start + 1), [value],
            "DOP853", rtol=1e-13, atol=1e-14, dense_output=True,
        )  # fmt: skip
        past, value = segment.sol, segment.y[0, -1]
    return value


def draw(seed):
    """Case number `seed`. Consecutive seeds take the spellings in turn."""
    rng, spellings = np.random.default_rng(seed), [*PULSES, *TABLES, *SINGULAR]
    spelling, name = spellings[seed % len(spellings)], str(rng.choice(list(MODELS)))
    tau = float(rng.choice([1, 0.1, 2.5, 24, 1e-3]))
    if spelling in SINGULAR:
        rate, c, p = int(rng.integers(1, 6)) / tau, rng.uniform(0.05, 0.95), rng.uniform(0.1, 0.7)
        shape, details = SINGULAR[spelling], f"strength {p:.2f}"
        weight = lambda t: shape(rate * t, c, p)
    else:
        rate, width = int(10 ** rng.uniform(0, 3)) / tau, 10 ** rng.uniform(-4, -0.3)
        a = rng.uniform(0.01, 0.99 - width)
        b, details = a + width, f"width {width:.1e}"
        if spelling in TABLES:
            shape = TABLES[spelling](a, b)
        else:
            shape = functools.partial(PULSES[spelling], a=a, b=b)
        weight = lambda t: shape(rate * t) / width
    label = f"{seed}: {spelling}, {details}, {rate * tau:.0f} in a delay of {tau:g}, {name}"
    return Case(label, weight, *MODELS[name], tau, smooth_solution(name))
