"""Follows each delayed time through the list of jumps, within the free loop.

For delay i, ``m.pointers[i]`` is the last jump that its delayed time has passed. The list starts
at minus infinity and ends at infinity.
"""

import math
from collections.abc import Callable
from typing import Any

from .._base import ops
from .._base.ops import Data

#: The order of no jump at all.
SMOOTH = 99.0
_BISECTIONS = 50


class Tracker:
    def __init__(self, m: Any, variable: tuple[bool, ...]) -> None:
        self._m, self._variable = m, variable
        self._follow = ops.subroutine(self._follow_one)

    def next_stop(self, slack: Data) -> Data:
        """The next breakpoint, end of the span, or jump that a constant delay brings."""
        m = self._m
        carried = math.inf
        for i, variable in enumerate(self._variable):
            if not variable:
                time = m.jump_times[m.pointers[i] + 1] + m.delays[i]
                carried = ops.where((m.delays[i] > 0) & (time < carried), time, carried)
        known = m.stop_times[m.stop]
        return ops.where(carried < known - slack, carried, known)

    def one_sided(self, i: int, s: Data, clear: Data) -> Data:
        """The delayed time `s`, kept on this step's side of jumps in the state itself."""
        m, p = self._m, self._m.pointers[i]
        s = ops.where(m.jump_orders[p] == 0, ops.larger(s, m.jump_times[p] + clear), s)
        return ops.where(m.jump_orders[p + 1] == 0, ops.smaller(s, m.jump_times[p + 1] - clear), s)

    def has_crossed(self, t: Data, delays: tuple) -> Data:
        """Whether a variable delay has passed a jump, or has just turned negative."""
        m, crossed = self._m, False
        for i, delay in enumerate(delays):
            if self._variable[i]:
                p = m.pointers[i]
                left = (m.jump_times[p + 1] + delay <= t) | (m.jump_times[p] + delay > t)
                crossed = left | ((delay < 0) & (m.negative_since == math.inf)) | crossed
        return crossed

    def arrive(self, t: Data, slack: Data, ahead: Data, delays: tuple) -> Data:
        """Note the jump at the end `t` of an accepted step, and return its order.

        `delays` are those at the time `ahead`, just after `t`.
        """
        m = self._m
        m.order = SMOOTH

        def pass_stop() -> None:
            m.order = ops.smaller(m.order, m.stop_orders[m.stop])
            m.stop = m.stop + 1

        def append() -> None:
            m.jump_times[m.jumps], m.jump_orders[m.jumps] = t, m.order
            m.jumps = m.jumps + 1

        ops.repeat(lambda: m.stop_times[m.stop] <= t + slack, pass_stop)
        for i, delay in enumerate(delays):
            self._follow(i, ahead if self._variable[i] else t + slack, delay)
        ops.when(m.order < m.highest_order, append)
        return m.order

    def _follow_one(self, i: Data, t: Data, delay: Data) -> None:
        m = self._m

        def move(jump: Data, pointer: Data) -> None:
            carried = ops.where(delay != 0, m.jump_orders[jump] + 1.0, SMOOTH)
            m.order, m.pointers[i] = ops.smaller(m.order, carried), pointer

        ops.repeat(
            lambda: m.jump_times[m.pointers[i] + 1] + delay <= t,
            lambda: move(m.pointers[i] + 1, m.pointers[i] + 1),
        )
        ops.repeat(
            lambda: m.jump_times[m.pointers[i]] + delay > t,
            lambda: move(m.pointers[i], m.pointers[i] - 1),
        )


def first_time(holds: Callable[[Data], Data], start: Data, end: Data) -> Data:
    """Bisect for where `holds` becomes true, given that it is at `end`."""

    def halve(low: Data, high: Data, count: Data) -> tuple:
        middle = 0.5 * (low + high)
        found = holds(middle)
        return ops.where(found, low, middle), ops.where(found, middle, high), count + 1.0

    return ops.iterate(lambda *state: state[2] < _BISECTIONS, halve, (start, end, 0.0))[1]
