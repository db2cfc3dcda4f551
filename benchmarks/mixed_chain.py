"""The models of mixed.py, in their natural units: a source, and a chain of stages behind it.

Each stage reads the one before it through some kind of delay, perhaps passes that through a switch,
and responds to it as a differential, neutral or algebraic equation. A last component, the season
sin 2t, drives the delays and the switches that depend on the state. So each equation has a known
input, and no solution slides or ceases to exist.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import mixed_reference as reference
import numpy as np
from scipy import stats

END = 20.0
#: No delay with a finite range reaches further back.
REACH = 5.0
#: The index of the season.
SEASON = -1


class Read(NamedTuple):
    """What an equation asks of the past of one component.

    The `delay` is a number for the kinds "state" and "slope", a function of the time and the state
    for "moving", an array for "edges", and a family, its shapes, a start and a scale for "kernel".
    """

    kind: str
    component: int
    delay: object


class Row(NamedTuple):
    """The equation of one component, as ``slope(t, y, z)`` with an item of `z` for each read."""

    text: str
    slope: Callable
    answer: reference.Signal
    #: Errors die out no faster than at this rate.
    decay: float
    is_algebraic: bool = False


@dataclass
class Chain:
    rng: np.random.Generator
    is_complex: bool = False
    features: set = field(default_factory=set)
    rows: list = field(default_factory=list)
    reads: list = field(default_factory=list)
    #: The source's history: None for zero, a function, or a table of times and values.
    history: object = None
    #: The source gets these doses, and another 1 whenever ``trigger(y, z)`` falls through zero.
    doses: list = field(default_factory=list)
    trigger: Callable | None = None

    def number(self, low, high):
        """Even on a logarithmic scale, and short enough to print."""
        return float(f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.3g}")

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def ask(self, kind, component, delay):
        """The position of the answer in `z`."""
        self.reads.append(Read(kind, component, delay))
        return len(self.reads) - 1


class Input(NamedTuple):
    """A term of an equation: as the model computes it, and as a known function with its corners."""

    text: str
    value: Callable
    known: Callable
    corners: np.ndarray
    decay: float = np.inf


# ----- Sources


def doses(chain):
    rate = chain.number(0.5, 2000)
    times = np.sort(chain.rng.uniform(0, 0.6 * END, chain.pick(1, 2, 4)).round(chain.pick(0, 2)))
    chain.doses = [(time, chain.number(0.3, 1)) for time in np.unique(times).tolist()]
    chain.features |= {"timed impulses", "jump"}
    answer = reference.relaxed(np.zeros_like, [], END, rate, doses=chain.doses)
    return Row(f"y0' = -{rate} y0, doses {chain.doses}", lambda t, y, z: -rate * y[0], answer, rate)


def doses_on_demand(chain):
    rate, level, lag = chain.number(0.3, 1), chain.number(0.02, 0.3), chain.pick(0, 0.7)
    i = chain.ask("state", 0, lag) if lag else None
    chain.doses, chain.trigger = [(0.0, 1.0)], lambda y, z: (z[i] if lag else y[0]).real - level
    chain.features |= {"event impulses", "jump"}
    period = np.log(1 / level + np.exp(-rate * lag)) / rate + lag
    times = [0, *np.arange(np.log(1 / level) / rate + lag, END, period)]
    answer = reference.relaxed(np.zeros_like, [], END, rate, doses=[(t, 1) for t in times])
    text = f"y0' = -{rate} y0, plus 1 at 0 and whenever y0[t-{lag}] falls to {level}"
    return Row(text, lambda t, y, z: -rate * y[0], answer, rate)


def infusion(chain):
    period, width, rate = chain.number(3, 9), chain.number(0.01, 1), chain.number(1, 1000)
    is_on = lambda t: (t % period > 1) * (t % period < 1 + width)
    corners = np.add.outer(np.arange(1, END, period), [0, width]).ravel()
    gain = max(rate, round(1 / width))
    chain.features |= {"switches", "jump"}
    return Row(
        f"y0' = {gain} (1 < t % {period} < 1 + {width}) - {rate} y0",
        lambda t, y, z: gain * is_on(t) - rate * y[0],
        reference.relaxed(lambda t: gain * is_on(t), corners, END, rate),
        rate,
    )


def measured_past(chain):
    rate, at, width = chain.number(0.5, 100), -chain.number(0.1, 0.25), chain.number(0.003, 0.09)
    times = np.r_[-REACH, -3, -1, at - width, at, at + width, 0]
    values = np.r_[chain.rng.uniform(0, 0.1, 4), 1, chain.rng.uniform(0, 0.1, 2)].round(3)
    chain.history = times, values
    chain.features |= {"tabulated history", "fast transient"}
    past = reference.fitted(lambda t: np.interp(t, times, values), -REACH, 0, times)
    answer = reference.relaxed(np.zeros_like, [], END, rate, past=past)
    text = f"y0' = -{rate} y0, history {values.tolist()} at {times.round(5).tolist()}"
    return Row(text, lambda t, y, z: -rate * y[0], answer, rate)


def fading_loop(chain):
    """Positive feedback, with the gain that makes exp(-decay t) the slowest solution."""
    decay, is_algebraic = chain.number(0.5, 1.5), chain.pick(False, False, True)
    rate = chain.number(2, 5000)
    chain.history = lambda t: np.exp(-decay * t)
    answer = reference.fitted(chain.history, -REACH, END, [])
    back = chain.pick(constant_delay, edges, window)(chain, 0, answer)
    gain = (rate - decay * (not is_algebraic)) / back.known(np.zeros(1))[0]
    chain.features |= {"long decay", "algebraic" if is_algebraic else _stiffness(rate)}
    left = "0" if is_algebraic else "y0'"
    text = f"{left} = {gain} {back.text} - {rate} y0"
    slope = lambda t, y, z: gain * back.value(t, y, z) - rate * y[0]
    return Row(f"{text}, history exp(-{decay} t)", slope, answer, decay, is_algebraic)


# ----- Delays, by which a stage reads the component `j`


def constant_delay(chain, j, signal):
    tau = chain.pick(chain.number(0.3, 4), chain.number(0.3, 4), 1.0, 2.0)
    i = chain.ask("state", j, tau)
    known = lambda t: signal(t - tau)
    return Input(f"y{j}[t-{tau}]", lambda t, y, z: z[i], known, signal.edges + tau)


def moving_delay(chain, j, signal):
    """The delayed time may turn back."""
    mean, share, by_state = chain.number(0.5, 2.5), chain.number(0.1, 0.8), chain.pick(False, True)
    tau = lambda t, y: mean * (1 + share * (y[SEASON].real if by_state else np.sin(2 * t)))
    i = chain.ask("moving", j, tau)
    chain.features.add("state-dependent delay" if by_state else "variable delay")
    then = lambda t: t - tau(t, [np.sin(2 * t)])
    corners = reference.crossings(then, np.linspace(0, END, 20_000), signal.edges)
    text = f"y{j}[t - {mean} (1 + {share} {'season' if by_state else 'sin 2t'})]"
    return Input(text, lambda t, y, z: z[i], lambda t: signal(then(t)), corners)


def edges(chain, j, signal):
    """Many edges may share a few delays."""
    taus = np.array([chain.number(0.3, 4) for _ in range(chain.pick(2, 3))])
    copies = chain.pick(1, 1, 8)
    i = chain.ask("edges", j, np.tile(taus, copies))
    chain.features.add("edges")
    return Input(
        f"mean(y{j}[t - {copies} * {taus.tolist()}])",
        lambda t, y, z: z[i].sum() / (copies * len(taus)),
        lambda t: signal(t[:, None] - taus).mean(1),
        np.add.outer(signal.edges, taus).ravel(),
    )


def window(chain, j, signal):
    low, width = chain.pick(0.0, chain.number(0.2, 2)), chain.number(0.3, 2.5)
    family, shapes, density = chain.pick(
        (stats.uniform, (), np.ones_like), (stats.beta, (2, 3), lambda s: 12 * s * (1 - s) ** 2)
    )
    i = chain.ask("kernel", j, (family, shapes, low, width))
    chain.features.add("distributed delay")
    return Input(
        f"({family.name}{shapes} from {low} over {width} of y{j})",
        lambda t, y, z: z[i],
        reference.convolved(signal, lambda s: density((s - low) / width) / width, low, low + width),
        np.add.outer(signal.edges, [low, low + width]).ravel(),
    )


def gamma_kernel(chain, j, signal):
    """It equals a linear chain, if the past is at rest."""
    if chain.history is not None:
        return window(chain, j, signal)
    shape, scale = chain.pick(1, 2, 3), chain.number(0.1, 1)
    i = chain.ask("kernel", j, (stats.gamma, (shape,), 0.0, scale))
    chain.features.add("distributed delay")
    for _ in range(shape):
        signal = reference.relaxed(lambda t, u=signal: u(t) / scale, signal.edges, END, 1 / scale)
    text = f"(gamma({shape}, scale={scale}) of y{j})"
    return Input(text, lambda t, y, z: z[i], signal, signal.edges, 1 / scale)


# ----- Switches, through which a stage passes what it reads


def no_switch(chain, u):
    return u


def seasonal_switch(chain, u):
    level, by_state = round(chain.rng.uniform(-0.8, 0.8), 2), chain.pick(False, True)
    factor = lambda t, y: 0.2 + ((y[SEASON].real if by_state else np.sin(2 * t)) > level)
    turns = np.add.outer(np.arange(0, 2 * END + 7, 2 * np.pi), [0, np.pi])
    chain.features |= {"switches", "jump"}
    return u._replace(
        text=f"(0.2 + ({'season' if by_state else 'sin 2t'} > {level})) {u.text}",
        value=lambda t, y, z: factor(t, y) * u.value(t, y, z),
        known=lambda t: factor(t, [np.sin(2 * t)]) * u.known(t),
        corners=np.append(u.corners, (turns + np.arcsin(level) * np.array([1, -1])) / 2),
    )


def threshold(chain, u):
    signal = reference.fitted(lambda t: u.known(t).real, 0, END, u.corners)
    level = float(f"{chain.number(0.1, 0.7) * signal.peak:.3g}")
    grid = np.sort(np.r_[signal.times, signal.edges, signal.edges[1:] - reference.SHORTEST])
    chain.features |= {"switches", "jump"}
    return Input(
        f"({u.text} > {level})",
        lambda t, y, z: 1.0 * (u.value(t, y, z).real > level),
        lambda t: 1.0 * (signal(t) > level),
        reference.crossings(signal, grid, np.array([level])),
    )


# ----- Responses of the component `j` to its input. Their gains make its peak about 1.


def relaxation(chain, j, u):
    rate = chain.pick(0.0, chain.number(0.3, 3), chain.number(0.3, 3), chain.number(30, 1e5))
    chain.features.add(_stiffness(rate))
    if chain.is_complex:
        rate = complex(rate, chain.number(0.5, 3))
    answer = reference.relaxed(u.known, u.corners, END, rate)
    gain = _normalize(answer)
    slope = lambda t, y, z: gain * u.value(t, y, z) - rate * y[j]
    return Row(f"y{j}' = {gain} {u.text} - {rate} y{j}", slope, answer, rate.real)


def echoing(chain, j, u):
    rate, tau, is_neutral = chain.number(1, 10), chain.number(2, 4), chain.pick(False, True)
    share = chain.pick(-1, 1) * chain.number(0.2, 0.7) * (1 if is_neutral else round(rate))
    i = chain.ask("slope" if is_neutral else "state", j, tau)
    chain.features.add("neutral" if is_neutral else "feedback")
    echo = {"echo": tau, "by_slope" if is_neutral else "by_state": share}
    answer = reference.relaxed(u.known, u.corners, END, rate, **echo)
    gain, prime = _normalize(answer), "'" * is_neutral
    slope = lambda t, y, z: gain * u.value(t, y, z) - rate * y[j] + share * z[i]
    text = f"y{j}' = {gain} {u.text} - {rate} y{j} + {share} y{j}{prime}[t-{tau}]"
    return Row(text, slope, answer, 0.0)


def balance(chain, j, u):
    name, law, inverse = "", lambda w: w, lambda v: v
    if not chain.is_complex and chain.pick(False, True):
        name, law, inverse = "sinh 3", lambda w: np.sinh(3 * w), lambda v: np.arcsinh(v) / 3
    tau, share = chain.number(2, 4), chain.pick(0, 0, 0.5, -0.5)
    i = chain.ask("state", j, tau) if share else None
    chain.features.add("algebraic")
    gain = (10 if name else 1) * _normalize(reference.fitted(u.known, 0, END, u.corners))
    known = lambda t: gain * u.known(t)
    answer = reference.balanced(known, u.corners, END, inverse, tau if share else None, share)
    slope = lambda t, y, z: gain * u.value(t, y, z) - law(y[j]) + (share * z[i] if share else 0)
    text = f"0 = {gain} {u.text} - {name}y{j}" + f" + {share} y{j}[t-{tau}]" * bool(share)
    return Row(text, slope, answer, 0.0 if share else np.inf, True)


def _stiffness(rate):
    return "stiff" if rate > 300 else "constant delay"


def _normalize(signal):
    gain = float(f"{1 / max(signal.peak, 1e-9):.2g}")
    signal.series = gain * signal.series
    return gain


def draw_chain(rng):
    try:
        return _chain(rng)
    except reference.Unresolved:
        return draw_chain(rng)


def _chain(rng):
    chain = Chain(rng, is_complex=rng.random() < 0.12)
    chain.features |= {"complex"} if chain.is_complex else set()
    sources = doses, doses, doses_on_demand, infusion, measured_past, fading_loop
    chain.rows.append(chain.pick(*sources)(chain))
    for j in range(1, chain.pick(2, 3, 3, 4)):
        before = chain.rows[-1]
        delays = [constant_delay] * 2 + [moving_delay] * 3 + [edges] * 2 + [window, gamma_kernel]
        u = chain.pick(*delays)(chain, j - 1, before.answer)
        decay = min(before.decay, u.decay)
        u = chain.pick(no_switch, no_switch, no_switch, seasonal_switch, threshold)(chain, u)
        row = chain.pick(relaxation, relaxation, echoing, balance)(chain, j, u)
        if row.answer.peak < 0.01:  # nothing arrives within the span
            return draw_chain(rng)
        chain.rows.append(row._replace(decay=min(decay, row.decay)))
        if len(row.answer.edges) > 400:  # a further stage's answer would take long
            break
    season = reference.fitted(lambda t: np.sin(2 * t), 0, END, [])
    chain.rows.append(Row("season' = 2 cos 2t", lambda t, y, z: 2 * np.cos(2 * t), season, 0.0))
    chain.features.discard("constant delay")
    return chain
