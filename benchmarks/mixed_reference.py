"""The answers for mixed.py: the method of steps for one scalar equation, without ddesolve.

The input of each equation is a known function, and all its corners and transients are known too.
So Gauss collocation on panels between them is right to about ten digits, stiff or not.
"""

import heapq

import numpy as np
from numpy.polynomial import legendre

POINTS, WEIGHTS = legendre.leggauss(16)
TO_SERIES = np.linalg.inv(legendre.legvander(POINTS, 15))
#: From the slopes at the points of a panel of length 1 to the changes since its start.
INTEGRATION = legendre.legvander(POINTS, 16) @ legendre.legint(TO_SERIES, lbnd=-1) / 2
FRACTIONS = (POINTS + 1) / 2
ACCURACY, SHORTEST, MOST_PANELS = 1e-10, 1e-10, 20_000


class Unresolved(Exception):
    """The panels are following the rounding errors of their input, so there is no answer."""


class Signal:
    """A Legendre series on each panel between the `edges`, and zero before them."""

    def __init__(self, start):
        self.edges, self.series = np.array([start], float), np.zeros((1, 16))

    def __call__(self, t):
        t = np.asarray(t, float)
        if len(self.edges) == 1:
            return 0 * t
        panel = self.edges.searchsorted(t, "right").clip(0, len(self.edges) - 1)
        low, high = self.edges[panel - 1], self.edges[panel]
        place = (2 * (t - low) / (high - low) - 1).clip(-1, 1)
        return (legendre.legvander(place, 15) * self.series[panel]).sum(-1).reshape(t.shape)

    def append(self, end, values):
        self.edges = np.append(self.edges, end)
        self.series = np.vstack([self.series, TO_SERIES @ values])

    @property
    def times(self):
        """Enough of them to show all that the signal does."""
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * FRACTIONS).ravel()

    @property
    def peak(self):
        return abs(self(self.times)).max()


def march(signal, end, corners, values_on, echo=None):
    """Extend `signal` to `end`, by panels that are halved until they resolve it.

    ``values_on(start, times)`` gives the values at a panel's points. Each edge comes back as a
    corner after the delay `echo`. This yields the times and the values of each new panel.
    """
    start = signal.edges[-1]
    stops = sorted({*corners, *np.arange(start, end), end, start + (echo or 0)})
    while start < end - SHORTEST:
        goal, size = min(heapq.heappop(stops), end), 0.0
        ends = [goal] if goal > start + SHORTEST else []
        while ends:
            times = start + (ends[-1] - start) * FRACTIONS
            values = values_on(start, times)
            size = size or abs(values).max()
            allowed = ACCURACY * max(abs(values).max(), 1e-3 * size, 1e-25)
            if abs(TO_SERIES[-2:] @ values).max() > allowed and ends[-1] - start > 100 * SHORTEST:
                ends.append((start + ends[-1]) / 2)
                continue
            signal.append(start := ends.pop(), values)
            if len(signal.edges) > MOST_PANELS:
                raise Unresolved
            if echo:
                heapq.heappush(stops, start + echo)
            yield times, values


def fitted(function, start, end, corners):
    signal = Signal(start)
    list(march(signal, end, corners, lambda _, times: function(times)))
    return signal


def relaxed(u, corners, end, rate, *, past=None, doses=(), echo=None, by_state=0, by_slope=0):
    """Solve y' = u - rate y + by_state y(t - echo) + by_slope y'(t - echo) from t = 0.

    `past` is a signal up to 0, which gets extended. `doses` are pairs of a time and an amount.
    """
    y, slope, inputs = past or Signal(0), Signal(0), []

    def values_on(start, times):
        h = (times[-1] - start) / FRACTIONS[-1]
        first = y.series[-1].sum() + sum(a for t, a in doses if abs(t - start) <= SHORTEST)
        inputs[:] = u(times) + (
            by_state * y(times - echo) + by_slope * slope(times - echo) if echo else 0
        )
        return np.linalg.solve(
            np.eye(16) + rate * h * INTEGRATION, first + h * INTEGRATION @ inputs
        )

    for _, values in march(y, end, [*corners, *[t for t, _ in doses]], values_on, echo):
        if by_slope:
            slope.append(y.edges[-1], inputs - rate * values)
    return y


def balanced(u, corners, end, inverse, echo=None, by_state=0):
    """Solve y = inverse(u + by_state y(t - echo)) from t = 0."""
    y = Signal(0)
    values_on = lambda _, times: inverse(u(times) + (by_state * y(times - echo) if echo else 0))
    list(march(y, end, corners, values_on, echo))
    return y


def convolved(signal, density, low, high):
    """The integral of ``density(s) * signal(t - s)`` from `low` to `high`, as a function."""

    def one(t):
        lags = t - signal.edges[::-1]
        lags = np.r_[low, lags[(lags > low) & (lags < high)], high]
        return lags[:-1, None] + np.diff(lags)[:, None] * FRACTIONS, np.diff(lags)[:, None] / 2

    def integral(times):
        lags, halves = zip(*map(one, times), strict=True)
        owners, s = np.repeat(np.arange(len(times)), [*map(len, lags)]), np.vstack(lags)
        terms = (np.vstack(halves) * density(s) * signal(times[owners, None] - s)) @ WEIGHTS
        return np.add.reduceat(terms, owners.searchsorted(np.arange(len(times))))

    return integral


def crossings(function, grid, levels):
    """The times at which `function` passes any of the sorted `levels`, as far as `grid` shows."""
    ranks = np.searchsorted(levels, function(grid))
    passed = [
        (grid[i], grid[i + 1], level)
        for i in np.diff(ranks).nonzero()[0]
        for level in levels[min(ranks[i : i + 2]) : max(ranks[i : i + 2])]
    ]
    low, high, level = np.reshape(passed, (-1, 3)).T
    starts_above = function(low) > level
    for _ in range(50):
        middle = (low + high) / 2
        is_before = (function(middle) > level) == starts_above
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return high
