"""Metropolis-Hastings moves for many chains side by side, over any log density.

Most proposals come from a mixture and do not depend on where a chain is (Tierney, 1994, Ann. Stat. 22). So those of
many steps can be evaluated in one batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fastfish_kernels import Array

from .box_cox import BoxCox
from .mixture import Mixture

# Takes coordinates by point. Returns the log density by point, and any derived quantities by point and quantity.
LogDensity = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class ChainStates:
    """The present states of some chains. The first axis of each array is by chain."""

    u: Array  # the coordinates
    log_density: Array
    derived: Array  # the derived quantities there

    @classmethod
    def at(cls, density: LogDensity, u: Array) -> Self:
        return cls(u, *density(u))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.u[rows], self.log_density[rows], self.derived[rows])


@dataclass(frozen=True)
class Proposal:
    """A mixture over transformed coordinates."""

    transform: BoxCox
    mixture: Mixture

    @classmethod
    def fitted(cls, transform: BoxCox, u: Array, components: int, random: np.random.Generator, rounds: int = 6) -> Self:
        return cls(transform, Mixture.fitted(transform(u), components, random, rounds))

    def beside(self, other: Self, share: float) -> Self:
        """Returns a proposal that draws this share from the other, which must have the same transform."""
        return type(self)(self.transform, self.mixture.beside(other.mixture, share))


def cycle(
    density: LogDensity,
    particles: ChainStates,
    proposal: Proposal,
    independent_steps: int,
    random: np.random.Generator,
    inverse_temperature: float = 1.0,
    log_reference: Callable[[Array], Array] | None = None,
) -> tuple[ChainStates, float]:
    """Returns the chains after the last of their `steps`, and that step's acceptance rate."""
    candidates, rows = steps(
        density, particles, proposal, independent_steps, random, inverse_temperature, log_reference
    )
    return candidates[rows[-1]], float((rows[-1] != rows[-2]).mean())


def steps(
    density: LogDensity,
    particles: ChainStates,
    proposal: Proposal,
    independent_steps: int,
    random: np.random.Generator,
    inverse_temperature: float = 1.0,
    log_reference: Callable[[Array], Array] | None = None,
) -> tuple[ChainStates, list[Array]]:
    """Takes a step of a random walk, and some independent steps. Returns all candidates, and the chains' rows among
    those at first and after each step.

    Their target is density**inverse_temperature, times reference**(1 - inverse_temperature) if there is one.
    """
    count = len(particles)
    transform = proposal.transform
    mixture = proposal.mixture
    present = transform(particles.u)
    walked = present + mixture.offsets(random, count)[1] * 10 ** random.uniform(-0.8, 0.3, (count, 1))
    transformed = np.concatenate([present, walked, mixture.sample(random, independent_steps * count)])
    # What no coordinate could give is put outside the ranges, which begin at 0.
    proposed = np.nan_to_num(transform.inverse(transformed[count:]), nan=-1.0, posinf=-1.0, neginf=-1.0)
    candidates = ChainStates.joined([particles, ChainStates.at(density, proposed)])
    log_target = inverse_temperature * candidates.log_density - transform.log_jacobian(candidates.u)
    if log_reference and inverse_temperature < 1:
        log_target += (1 - inverse_temperature) * log_reference(candidates.u)
    log_weight = log_target - mixture.log_density(transformed)
    rows = np.arange(count)
    visited = [rows]
    for step, minus_log_uniform in enumerate(random.exponential(size=(1 + independent_steps, count)), 1):
        # The random walk is symmetric, so its proposal's density cancels.
        compared = log_target if step == 1 else log_weight
        offered = step * count + np.arange(count)
        rows = np.where(compared[offered] + minus_log_uniform > compared[rows], offered, rows)
        visited.append(rows)
    return candidates, visited
