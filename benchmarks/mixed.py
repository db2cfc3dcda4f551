"""How often the default call is right on ordinary models that combine three or more features.

    python benchmarks/mixed.py COUNT [FIRST]    solves the models with COUNT seeds from FIRST on
    python benchmarks/mixed.py --show SEED      prints one model, and each component's error

A model is a chain from mixed_chain.py, written in one of many ways that must not change its answer.
Each has a jump, a fast transient or a long decay. Right means that each component is within 1e-5 of
its own recent size, at 60 times. No model may be refused.
"""

import argparse
import collections
import signal
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import mixed_reference as reference
import numpy as np
from mixed_chain import END, Chain, draw_chain

import ddesolve
from ddesolve import DDE, Delay, DelayedDerivative, DistributedDelay, Impulse, SampledPath

ACCURACY = 1e-5
#: Seconds of processor time, with compilation, after which a model is slow, and is given up.
SLOW, HOPELESS = 10, 90
VERDICTS = "right", "refused", "slow", "wrong"
#: The ways to write or to solve a model, and how often each is drawn.
WAYS = {
    "unit of time": 0.3, "later start": 0.25, "units": 0.4, "offsets": 0.2, "order": 0.5,
    "padding": 0.12, "mass matrix": 0.15, "split span": 0.3, "save and load": 0.12,
    "used solver": 0.15,
}  # fmt: skip
HARDSHIPS = {"jump", "fast transient", "long decay"}
#: A size is remembered at least as long as a decay at this rate takes.
FASTEST_DECAY = 2.0


class Model(NamedTuple):
    """The chain's component k is ``(x[places[k]] - offsets[k]) / units[k]``.

    Its time is ``(t - start) / tick``. Padding adds followers of the last stage, before the season.
    """

    chain: Chain
    ways: frozenset
    start: float
    tick: float
    units: np.ndarray
    offsets: np.ndarray
    places: np.ndarray
    #: The weights of the followers.
    followers: np.ndarray
    #: It combines the equations, and so becomes the mass matrix. None leaves them as they are.
    mixing: np.ndarray | None
    split: float
    times: np.ndarray

    @property
    def features(self):
        return (self.chain.features | self.ways) - HARDSHIPS

    def __str__(self):
        numbers = {name: getattr(self, name) for name in self._fields[2:-1]}
        lines = [f"{name} = {np.asarray(value).tolist()}" for name, value in numbers.items()]
        rows = [row.text for row in self.chain.rows]
        return "\n".join([", ".join(sorted(self.features)), *rows, *lines])

    def natural(self, t, x):
        return (t - self.start) / self.tick, (x[self.places] - self.offsets) / self.units

    def written(self, y):
        """The state for the chain's components `y`, which may have further axes in front."""
        return (y * self.units + self.offsets)[..., self.places.argsort()]

    def of_source(self, value):
        """The chain's components, if all but the source are zero."""
        return np.eye(len(self.units), dtype=complex if self.chain.is_complex else float)[0] * value

    def item(self, read):
        """An item of `tau`."""
        kind, component, delay = read
        if kind == "moving":
            return lambda t, x: self.tick * delay(*self.natural(t, x))
        if kind == "kernel":
            family, shapes, low, scale = delay
            return DistributedDelay(family(*shapes, loc=self.tick * low, scale=self.tick * scale))
        if kind == "edges":
            return Delay(self.tick * delay, self.places[component])
        return DelayedDerivative(self.tick * delay) if kind == "slope" else self.tick * delay

    def answers(self, z):
        """What the chain's reads get."""
        for (kind, k, _), item in zip(self.chain.reads, z, strict=True):
            item = item if kind == "edges" else item[self.places[k]]
            yield (item * self.tick if kind == "slope" else item - self.offsets[k]) / self.units[k]

    def history(self):
        past = self.chain.history
        if callable(past):
            return lambda t: self.written(self.of_source(past((t - self.start) / self.tick)))
        if past is None:
            return self.written(self.of_source(0.0))
        values = self.written(self.of_source(past[1][:, None]))
        return SampledPath(self.start + self.tick * past[0], values.T)

    def impulses(self):
        change = lambda amount: (self.of_source(amount) * self.units)[self.places.argsort()]
        found = [Impulse(self.start + self.tick * t, change(a)) for t, a in self.chain.doses]
        if (trigger := self.chain.trigger) is None:
            return found

        def event(t, x, z, _):
            return trigger(self.natural(t, x)[1], [*self.answers(z)])

        event.direction = -1
        return [*found, Impulse(event, change(1.0))]

    def problem(self, history, span, speed=1.0):
        rows, order, last = self.chain.rows, self.places.argsort(), len(self.chain.rows) - 2
        mass = np.ones(len(order))
        mass[: last + 1] = [not row.is_algebraic for row in rows[:-1]]

        def fun(t, x, z, speed):
            (s, y), z = self.natural(t, x), [*self.answers(z)]
            *stages, season = (row.slope(s, y, z) for row in rows)
            followers = [self.followers * y[last] - y[last + 1 : -1]] * bool(len(self.followers))
            slopes = speed * np.concatenate([np.array(stages), *followers, np.array([season])])
            if self.mixing is not None:
                return self.mixing @ slopes
            return (slopes * self.units / self.tick)[order]

        if self.mixing is None:
            matrix = None if mass.all() else mass[order]
        else:
            matrix = (self.mixing * mass * self.tick / self.units)[:, order]
        return DDE(
            fun, history, [*map(self.item, self.chain.reads)],
            self.start + self.tick * np.array(span), args=(speed,), mass=matrix,
            impulses=self.impulses(),
        )  # fmt: skip


def draw(seed, without=()):
    """The model with this seed. Ways that are named in `without` are left out, to find a cause."""
    rng = np.random.default_rng(seed)
    chain, ways = draw_chain(rng), set()
    while len((chain.features | ways) - HARDSHIPS) < 3 or not ways:
        ways = {way for way, share in WAYS.items() if rng.random() < share}
    ways |= {"split span"} if "save and load" in ways else set()
    followers = rng.uniform(0.5, 2, 40 * ("padding" in ways)).round(2)
    n, ways = len(chain.rows) + len(followers), ways - set(without)
    followers = followers if "padding" in ways else followers[:0]
    size = len(chain.rows) + len(followers)
    either = lambda way, value, plain: value if way in ways else plain
    tick = either("unit of time", chain.number(1e-6, 1e6), 1.0)
    units = either("units", 10.0 ** rng.integers(-12, 13, n), np.ones(n))[:size]
    offsets = either("offsets", rng.choice([0, 300, -1e3, 1e5], n), np.zeros(n))[:size] * units
    places = either("order", rng.random(n)[:size].argsort(), np.arange(size))
    mixing = np.eye(n) + np.diag(rng.uniform(-0.8, 0.8, n - 1).round(1), chain.pick(-1, 1))
    mixing = 10.0 ** rng.integers(-9, 4, (n, 1)) * mixing
    return Model(
        chain, frozenset(ways), either("later start", chain.number(10, 1e4), 0.0) * tick, tick,
        units, offsets, places, followers, either("mass matrix", mixing[:size, :size], None),
        either("split span", chain.pick(chain.number(1, 15), float(rng.integers(1, 12))), END),
        np.append(np.sort(rng.uniform(0, END, 59)), END - 1e-3),
    )  # fmt: skip


def solve(model):
    """The chain's components at the model's times. A refusal raises."""
    history, found = model.history(), []
    for span in [(0, model.split), (model.split, END)][: 1 + (model.split < END)]:
        if "used solver" in model.ways:
            solver = ddesolve.Solver(model.problem(history, span, speed=0.5))
            solver.solve()
            sol = solver.solve(args=(1.0,))
        else:
            sol = ddesolve.solve_dde(model.problem(history, span))
        if not sol.success:
            raise RuntimeError(sol.message)
        if "save and load" in model.ways:
            with tempfile.TemporaryDirectory() as folder:
                sol.save(Path(folder, "part.npz"))
                sol = ddesolve.load(Path(folder, "part.npz"))
        times = model.times[(model.times >= span[0]) & (model.times < span[1])]
        found += [model.natural(0, sol(model.start + model.tick * t))[1] for t in times]
        history = sol
    return np.transpose(found)


def errors(model, found):
    """For each component and time, the error as a share of the component's recent size."""
    *rows, season = model.chain.rows
    answers = [(row.answer, row.decay, 1.0) for row in rows]
    if len(model.followers):
        follower = reference.relaxed(rows[-1].answer, rows[-1].answer.edges, END, 1.0)
        answers += [(follower, min(rows[-1].decay, 1.0), weight) for weight in model.followers]
    # Beside an offset, or in a sum with other equations, rounding hides what has decayed.
    fastest = 0.0 if model.ways & {"offsets", "mass matrix"} else FASTEST_DECAY
    shares = []
    for values, (answer, decay, weight) in zip(
        found, [*answers, (season.answer, 0, 1)], strict=True
    ):
        times = answer.times[answer.times > 0]
        ages = model.times[:, None] - times
        fading = np.exp(-min(decay, fastest) * np.where(ages > 0, ages, 0.0))
        sizes = (abs(answer(times)) * fading).max(axis=1)
        shares.append(abs(values / weight - answer(model.times)) / sizes)
    return np.array(shares)


def judge(model):
    """One of the `VERDICTS`, and a remark."""
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = solve(model)
    except TimeoutError:
        return "slow", f"given up after {HOPELESS} s"
    except Exception as error:
        return "refused", f"{type(error).__name__}: {error}"
    seconds, worst = time.process_time() - start, errors(model, found).max()
    verdict = "wrong" if not worst <= ACCURACY else "slow" if seconds > SLOW else "right"
    return verdict, f"error {worst:.1e} in {seconds:.1f} s"


def out_of_time(*_):
    raise TimeoutError


def count(seeds):
    signal.signal(signal.SIGVTALRM, out_of_time)
    verdicts = collections.defaultdict(list)
    for seed in seeds:
        model = draw(seed)
        signal.setitimer(signal.ITIMER_VIRTUAL, HOPELESS)
        verdict, remark = judge(model)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        verdicts[verdict].append(seed)
        if verdict != "right":
            print(f"{seed} {verdict} ({', '.join(sorted(model.features))}): {remark}", flush=True)
    for verdict in VERDICTS:
        print(verdict, len(verdicts[verdict]), *[verdicts[verdict]] * (verdict != "right"))


def show(seed, without):
    print(model := draw(seed, without))
    for k, shares in enumerate(errors(model, solve(model))):
        print(f"component {k}: error {shares.max():.1e} at {model.times[shares.argmax()]:.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--show", type=int, metavar="SEED")
    parser.add_argument("--without", nargs="+", default=(), choices=WAYS, metavar="WAY")
    options = parser.parse_args()
    if options.show is None:
        count(range(options.first, options.first + options.count))
    else:
        show(options.show, options.without)


if __name__ == "__main__":
    main()
