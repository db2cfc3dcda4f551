"""Three problems with delay 1, whose right-hand sides serve ddesolve, Numba and NumPy alike."""

import numpy as np

from ddesolve import DDE

GAMMA, ALPHA = 2.1, 0.5


def example_5_1(t, x, z, gamma=GAMMA, alpha=ALPHA):
    size = np.abs(z) ** alpha
    return (1 - t % 1) ** (-1 / gamma) * (x + 0.01 * size + np.sin(10 * x) * np.cos(100 * size))


def example_5_3(t, x, z):
    return 3 * z * np.sin(256 * t)


def system(t, x, z):
    return (
        -x[0] + z[1] * np.sin(256 * t),
        x[0] * z[2] - x[1] * np.exp(-z[0] * z[0]),
        np.cos(x[1]) - x[2] * z[0] * z[0],
    )


#: Right-hand side, history, and the number of segments.
PROBLEMS = {
    "Example 5.1": (example_5_1, 1.0, 6),
    "Example 5.3": (example_5_3, 1.0, 2),
    "three components": (system, (1.0, 0.5, 0.2), 4),
}


def as_problem(name):
    fun, history, segments = PROBLEMS[name]
    return DDE(fun, history, 1, (0, segments))
