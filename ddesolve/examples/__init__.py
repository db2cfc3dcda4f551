"""Ready problems: the five of Difonzo, Przybyłowicz and Wu, and two more.

``python -m ddesolve.examples`` solves one of them and saves a figure.
"""

from ._problems import (
    ExactDDE,
    example_5_1,
    example_5_2,
    example_5_3,
    example_5_4,
    example_5_5,
    mackey_glass,
    singular_linear,
    singular_weight,
)

__all__ = [
    "ExactDDE",
    "example_5_1",
    "example_5_2",
    "example_5_3",
    "example_5_4",
    "example_5_5",
    "mackey_glass",
    "singular_linear",
    "singular_weight",
]
