"""Finds by how much to move a parameter for a difference, whatever its units."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.blame import ModelFailed

#: From the parameters to values of shape (k, n), where each row has its own units.
Function: TypeAlias = Callable[[np.ndarray], np.ndarray]
#: A good step changes the values by this share, or by up to `_LEEWAY` times more or less.
SHARE, _LEEWAY = 1e-4, 10.0
_MOST_GROWTH, _MOST_TRIES = 1e4, 20
#: The first step from zero that a model may be expected to take.
_LEAST_FROM_ZERO = 1e-8
_OUT_OF_BOUNDS = "They are out of bounds."


class Pair(NamedTuple):
    """The changes of the values for a step up and a step down. They are NaN where one failed."""

    step: float
    up: np.ndarray
    down: np.ndarray
    #: Why the model fails on both sides, if that leaves the derivative unknown.
    obstacle: str = ""

    @property
    def is_central(self) -> np.ndarray:
        """False where one side has failed, or has crossed a jump."""
        up, down = abs(self.up), abs(self.down)
        size = np.nan_to_num(np.fmin(up, down)).max(axis=1, keepdims=True)
        return np.maximum(up, down) <= 100 * size

    @property
    def one_sided(self) -> np.ndarray:
        """The slope on the quieter side."""
        is_up = np.isnan(self.down) | (abs(self.up) < abs(self.down))
        return np.where(is_up, self.up, -self.down) / self.step

    @property
    def slope(self) -> np.ndarray:
        return np.where(self.is_central, (self.up - self.down) / (2 * self.step), self.one_sided)


class Stepper(NamedTuple):
    """Moves one parameter at a time away from `point`, where the function has `values`."""

    function: Function
    point: np.ndarray
    values: np.ndarray
    #: Of shape (2, parameters).
    bounds: np.ndarray

    def pair(self, i: int, step: float) -> Pair:
        step = (self.point[i] + step) - self.point[i]
        (up, why_not_up), (down, why_not_down) = self._change(i, step), self._change(i, -step)
        why = why_not_down if why_not_up == _OUT_OF_BOUNDS else why_not_up
        return Pair(step, up, down, why_not_up and why_not_down and why)

    def _change(self, i: int, step: float) -> tuple[np.ndarray, str]:
        """The change of the values, or else NaN and the cause."""
        point, unknown = self.point.copy(), np.full_like(self.values, np.nan)
        point[i] += step
        if not self.bounds[0, i] <= point[i] <= self.bounds[1, i]:
            return unknown, _OUT_OF_BOUNDS
        try:
            return self.function(point) - self.values, ""
        except ModelFailed as failure:
            return unknown, str(failure) or repr(failure.__cause__)

    def quick_pair(self, i: int, step: float | None) -> Pair:
        """As `good_pair`, but only with the step up if that is still a good one."""
        if step is not None:
            step = (self.point[i] + step) - self.point[i]
            pair = Pair(step, self._change(i, step)[0], np.full_like(self.values, np.nan))
            if _is_good(self._share(pair)):
                return pair
        return self.good_pair(i, step)

    def good_pair(self, i: int, guess: float | None = None) -> Pair:
        """A parameter that is zero starts from a tiny step, since a huge one may take long."""
        size = abs(self.point[i])
        least, most = (1e-13 * size, 1e20 * size) if size else (1e-60, 1e30)
        pair, best = self.pair(i, max(guess or SHARE * size or 1e-24, least)), None
        obstacle = ""
        for _ in range(_MOST_TRIES):
            share, obstacle = self._share(pair), pair.obstacle or obstacle
            best = pair if best is None or share < np.inf else best
            if _is_good(share):
                break
            most = max(min(most, pair.step / 2), least) if share > SHARE else most
            factor = np.clip(SHARE / max(share, 1e-300), 1 / _MOST_GROWTH, _MOST_GROWTH)
            step = float(np.clip(pair.step * factor, least, most))
            if 0.6 < step / pair.step < 1.6:
                break
            pair = self.pair(i, step)
        best = best or pair
        # If the model allows only tiny steps, the lack of an effect shows nothing.
        is_blind = _LEEWAY * best.step < (SHARE * size or _LEAST_FROM_ZERO)
        is_blind &= self._share(best) < SHARE**2 and obstacle != _OUT_OF_BOUNDS
        return best._replace(obstacle=obstacle) if is_blind else best

    @np.errstate(all="ignore")
    def _share(self, pair: Pair) -> float:
        """The largest change, as a share of its row's size; infinite if both sides failed."""
        changes = np.fmin(abs(pair.up), abs(pair.down)).max(axis=1)
        sizes = abs(self.values).max(axis=1)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        return float(np.nan_to_num((changes / sizes).max(), nan=np.inf, posinf=np.inf))


def _is_good(share: float) -> bool:
    return SHARE / _LEEWAY < share < SHARE * _LEEWAY
