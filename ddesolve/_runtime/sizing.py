"""How many paths are solved at a time, and whether a job fits in memory."""

import math

from .._base import memory
from .._loops.aligned import rows_needed
from .job import LANES, Job

_STEPS_IN_A_BLOCK = {"compiled": 2**21, "python": 2**12}
_BYTES_IN_A_BLOCK = 2**25


def block_size(job: Job, paths: int) -> int:
    """It must not depend on the workers."""
    engine, steps = job.setup.engine.name, job.plan.grid.steps if job.plan.grid else 1024
    by_memory = _BYTES_IN_A_BLOCK // max(_bytes_in_use(job), _bytes_kept(job))
    if not job.in_lanes:
        by_work = _STEPS_IN_A_BLOCK[engine] // (8 * steps)
        return max(min(by_work, by_memory, paths // 16, 32), 1)
    by_work = max(_STEPS_IN_A_BLOCK["compiled"] // steps, 64 if engine == "compiled" else 1024)
    return max(min(by_work, by_memory, 8192) // LANES, 1) * LANES


def check_memory(job: Job, paths_kept: int, lanes_in_use: int) -> None:
    nodes = 8 * job.plan.grid.steps if job.plan.grid and job.dense else 0
    memory.check(
        paths_kept * _bytes_kept(job) + lanes_in_use * _bytes_in_use(job) + nodes,
        "this solve" if job.alone else "this ensemble",
        "ask for fewer times with t_eval, keep only statistics with summarize_ensemble, or "
        "take longer steps, which h allows even if a delay is tiny",
    )


def _bytes_kept(job: Job) -> int:
    """One path's output. Adaptive steps are guessed to be as many as the output times."""
    times, degree = 0 if job.times is None else len(job.times), job.setup.engine.degree
    nodes = job.plan.grid.steps + 1 if job.plan.grid else times
    is_view = degree == 1 and job.setup.equation.driver is None
    output = nodes if job.times is None and not is_view else times
    return _state_bytes(job) * (output + job.dense * (nodes * degree + _noise_rows(job))) + 24


def _bytes_in_use(job: Job) -> int:
    """The working memory of one lane."""
    rows = rows_needed(job.plan, job.dense) if job.plan.lags else 0
    return _state_bytes(job) * (rows * job.setup.engine.degree + 4 * _noise_rows(job))


def _state_bytes(job: Job) -> int:
    return 8 * math.prod(job.setup.equation.layout.packed_shape)


def _noise_rows(job: Job) -> int:
    return 0 if job.plan.noise_knots is None else len(job.plan.noise_knots)
