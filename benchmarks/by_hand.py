"""Randomized Euler with delay 1, written by hand in Numba and in NumPy."""

import numba
import numpy as np


def numba_solver(fun, history, segments):
    """A function of (N, paths, rng) for the end states. It keeps one delay's past, path by path."""
    f = numba.njit(fun, inline="always")
    size = np.size(history)

    @numba.njit
    def scalar(N, paths, rng):
        h, ends, past = 1 / N, np.empty((1, paths)), np.empty(N)
        for path in range(paths):
            past[:], y = history, history
            for j in range(segments):
                for k in range(N):
                    y, past[k] = y + h * f(j + (k + rng.random()) * h, y, past[k]), y
            ends[0, path] = y
        return ends

    @numba.njit
    def triple(N, paths, rng):
        h, ends, past = 1 / N, np.empty((3, paths)), np.empty((N, 3))
        for path in range(paths):
            past[:, 0], past[:, 1], past[:, 2] = y = history
            for j in range(segments):
                for k in range(N):
                    slope = f(j + (k + rng.random()) * h, y, (past[k, 0], past[k, 1], past[k, 2]))
                    past[k, 0], past[k, 1], past[k, 2] = y
                    y = (y[0] + h * slope[0], y[1] + h * slope[1], y[2] + h * slope[2])
            ends[0, path], ends[1, path], ends[2, path] = y
        return ends

    return scalar if size == 1 else triple


def numpy_solver(fun, history, segments):
    """As `numba_solver`, with NumPy across the paths."""

    def solve(N, paths, rng):
        h, y = 1 / N, np.multiply.outer(history, np.ones(paths))
        past = [y] * N
        for j in range(segments):
            for k in range(N):
                slope = fun(j + (k + rng.random(paths)) * h, y, past[k])
                y, past[k] = y + h * np.asarray(slope), y
        return np.atleast_2d(y)

    return solve
