"""Lays out how fine the pieces of a history are, for the steps that read them."""

import math
from functools import cache

import numpy as np

from .._dense.pieces import pieces_of
from .._dense.trajectory import Trajectory
from .._loops.resolution import Resolution, roughness_weights, sharp_width
from .._loops.trial import Trial
from .._prepare.job import Job
from ..methods import ExplicitRungeKutta, Method, Radau

_weights = cache(roughness_weights)


def make_resolution(job: Job, trial: Trial, reach: float, steps: int) -> Resolution:
    """It has room for so many `steps`. `reach` is the longest constant delay of all paths."""
    equation, weights = job.equation, stage_weights(job.method)
    earliest = -math.inf if any(equation.is_variable) else equation.t0 - reach
    pasts = [past.knots[0] for past in equation.parts.pasts]
    starts, widths = _of_history(job, min([earliest, *pasts]))
    spare = np.full(steps, math.inf)
    return Resolution(
        trial=trial,
        knots=np.concatenate([[-math.inf], starts, [equation.t0], spare]),
        widths=np.concatenate([[math.inf], widths, [math.inf], spare]),
        given=len(starts) + 1,
        cursors=np.zeros(len(equation.delays), int),
        weights=weights,
        groups=len(weights),
        scales=np.empty((2, math.prod(equation.layout.packed_shape))),
        has_constant_delays=equation.edges is not None or not all(equation.is_variable),
        finest_given=min(widths.tolist(), default=math.inf),
    )


def stage_weights(method: Method) -> np.ndarray:
    """Of a method that is not ours and has no tableau, we know of no stage at either end."""
    if isinstance(method, ExplicitRungeKutta):
        return _weights(True, bool(method._tableau.c.max() == 1))
    return _weights(False, type(method) is Radau)


def _of_history(job: Job, earliest: float) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the widths of the history's pieces, from the time `earliest` on."""
    t0, history = job.equation.t0, job.equation.given_history
    parts, sharp = list[np.ndarray](), list[np.ndarray]()
    while isinstance(history, Trajectory):
        parts.append(history.pieces.knots)
        sharp.append(history.jumps[history.jumps[:, 1] <= 1, 0])
        history = history.history
    if (table := pieces_of(history)) is not None:
        parts.append(table.knots)
        sharp += [table.knots] * (table.degree == 1)
    if (edges := job.equation.edges) is not None and edges.tables.history is not None:
        parts.append(edges.tables.history.knots)
    parts += [np.unique(past.knots) for past in job.equation.parts.pasts if past.degree > 1]
    if not parts:
        return np.empty(0), np.empty(0)
    sharp += [knots[1:][np.diff(knots) == 0] for knots in parts]
    knots = np.unique(np.concatenate([*parts, [t0]]))
    knots = knots[max(knots.searchsorted(earliest) - 1, 0) : knots.searchsorted(t0) + 1]
    is_sharp = np.isin(knots, np.concatenate(sharp))
    factors = np.where(is_sharp[:-1] | is_sharp[1:], sharp_width(1), sharp_width(2))
    return knots[:-1], factors * np.diff(knots)
