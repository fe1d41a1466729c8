"""The step of every flow with noise. The drift is Heun's, and the noise acts half way.

That has weak order 2 for constant or proportional noise, and else 1. Executors keep their states in their own ways.
"""

from collections.abc import Callable
from typing import TypeVar

from ...compiler.trace import Value

States = TypeVar("States")


def heun_step(
    y: States,
    rates: Callable[[States, bool], States],
    half_step: Callable[[States, States], States],
    with_noise: Callable[[States], States],
) -> tuple[States, States]:
    """Returns the states at the end of the step, and the rates that led there.

    `rates` is given states and whether they are at the end. `half_step` moves states along rates.
    """
    first = rates(y, False)
    centre = with_noise(half_step(y, first))
    last = rates(half_step(centre, first), True)
    return half_step(centre, last), last


def log_growth(kick: Value, variance: Value, half: Value) -> Value:
    """Returns the change of a state's logarithm by noise per head, with Itô's correction.

    `kick` is the noise of the step, `variance` that of a unit of time, and `half` is half of the step's length.
    """
    return kick - variance * half


def growth(kick: Value, variance: Value, half: Value) -> Value:
    """Returns the exponential of `log_growth` as Milstein's method has it, which is quicker."""
    return kick * (kick * 0.5 + 1.0) + (1.0 - variance * half)
