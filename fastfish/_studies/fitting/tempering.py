"""Sequential Monte Carlo with adaptive tempering (Del Moral, Doucet and Jasra, 2006, J. R. Stat. Soc. B 68)."""

import math
from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array

from .box_cox import BoxCox
from .metropolis import ChainStates, LogDensity, Proposal, cycle
from .mixture import log_sum

# The effective share of the particles that a stage must keep.
_KEPT = 0.3

_MOST_STAGES, _COMPONENTS = 60, 14


def _largest_rise(log_ratios: Array, most: float) -> float:
    """Returns the largest rise in inverse temperature that keeps enough of the particles effective."""

    def log_effective_size(rise: float) -> float:
        return float(2 * log_sum(rise * log_ratios) - log_sum(2 * rise * log_ratios))

    rise = most
    while not log_effective_size(rise) > math.log(_KEPT * len(log_ratios)) and rise > 1e-300:
        rise *= 0.7
    return rise


def _systematic_resample(log_weights: Array, count: int, random: np.random.Generator) -> Array:
    """Returns the numbers of `count` particles, each in proportion to its weight."""
    shares = np.exp(log_weights - log_sum(log_weights)).cumsum()
    return np.searchsorted(shares[:-1], (np.arange(count) + random.random()) / count)


def tempered(
    density: LogDensity,
    log_reference: Callable[[Array], Array],
    particles: ChainStates,
    count: int,
    transform: BoxCox,
    random: np.random.Generator,
) -> ChainStates:
    """Returns `count` draws from the density, given particles that were drawn from the reference."""
    inverse_temperature = 0.0
    for stage in range(_MOST_STAGES):
        log_ratios = particles.log_density - log_reference(particles.u)
        left = 1 - inverse_temperature
        rise = left if stage == _MOST_STAGES - 1 else _largest_rise(log_ratios, left)
        particles = particles[_systematic_resample(rise * log_ratios, count, random)]
        inverse_temperature = 1.0 if rise == left else inverse_temperature + rise
        proposal = Proposal.fitted(transform, particles.u, _COMPONENTS, random)
        for _move in range(2):
            particles, _ = cycle(density, particles, proposal, 1, random, inverse_temperature, log_reference)
        if inverse_temperature == 1:
            break
    return particles
