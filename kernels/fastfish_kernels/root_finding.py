"""Newton's method in NumPy, for many small systems side by side. Small flows have it within the kernels too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array, Mask
from .dense import solve_each

# Where a residual is mere noise, a relative step below this is final.
_NOISY_STEP = 1e-4

# An iteration whose unknowns pass this has run away.
_RUNAWAY = 1e100


@dataclass
class Linearisation:
    """The equations of some systems near their present iterates. The last axis of each array is by system."""

    residual: Array  # by equation
    jacobian: Array  # by equation and unknown. Each unknown is measured in its size.
    sizes: Array  # by unknown
    is_fixed: Mask = False  # by unknown: it must not move, even by rounding
    is_noise: Mask = False  # the residual is as small as its own error allows

    def step(self) -> Array:
        """Returns Newton's step by unknown and system. It is NaN where the Jacobian is singular."""
        return np.where(self.is_fixed, 0.0, solve_each(self.jacobian, -self.residual[:, None])[:, 0] * self.sizes)


@dataclass
class SolvedStep:
    """Stands for a `Linearisation` that has been solved already."""

    move: Array
    sizes: Array
    is_noise: Mask = False

    def step(self) -> Array:
        return self.move


def newton(
    linearise: Callable[[Array, Array], Linearisation | SolvedStep],
    start: Array,
    tolerance: float,
    most_iterations: int,
    move: Callable[[Array, Array, Array], Array] | None = None,
    may_stop_on_bound: bool = False,
) -> tuple[Array, Mask]:
    """Returns the last iterates by unknown and system, and whether the relative step of each fell below the tolerance.

    `linearise` gets the unknowns of the systems that are still going, and the numbers of those. `move` gets the same
    and their steps, and returns the next unknowns, so that it can keep them within bounds. With `may_stop_on_bound`,
    only what it leaves of a step counts.
    """
    x = start.copy()
    has_converged = np.zeros(start.shape[1], bool)
    systems = np.arange(start.shape[1])
    for _ in range(most_iterations):
        if not len(systems):
            break
        old = x[:, systems]
        linear = linearise(old, systems)
        step = linear.step()
        x[:, systems] = new = move(old, systems, step) if move else old + step
        change = (np.abs(new - old if may_stop_on_bound else step) / linear.sizes).max(axis=0)
        has_converged[systems] = is_done = (change < tolerance) | (linear.is_noise & (change < _NOISY_STEP))
        systems = systems[~is_done & (np.abs(new) < _RUNAWAY).all(axis=0)]
    return x, has_converged
