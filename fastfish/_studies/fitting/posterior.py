"""Draws from the posterior, with many chains side by side.

Tempering brings a population of particles from the priors and the modes to the posterior. A mixture that is fitted to
it then proposes the moves of Metropolis-Hastings chains, whose draws are the result. Many parameters take a sampler
that follows the gradient instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array

from ..._errors import InputError
from .box_cox import BoxCox
from .density import Evaluated, covariance_of
from .metropolis import ChainStates, LogDensity, Proposal, cycle, steps
from .mixture import Mixture
from .no_u_turn import no_u_turn_draws
from .posterior_density import PosteriorDensity
from .tempering import tempered

# The usual marks of chains that can be trusted (Vehtari and others, 2021).
GOOD_RHAT, GOOD_ESS = 1.01, 400

_AIMED_RHAT = 1.007

# With more parameters than this, no mixture is near enough to the posterior. Each set then has so many chains.
MOST_FOR_MIXTURES = 20
_CHAINS_WITH_GRADIENTS = 4
# In shorter chains than this, the R-hat of one among many parameters would be high by chance.
_LENGTH_WITH_GRADIENTS = 600

# R-hat needs at least this many draws in each chain.
_LENGTH = 80
_MOST_CHAINS = 256

# A cycle has enough independent steps that only this share of the chains stays put.
_UNMOVED = 0.03
_MOST_INDEPENDENT_STEPS = 9

# Cycles for each draw. The next is tried while the chains are poor.
_THINNINGS = 1, 3, 10, 40

# At the first try, one step of the random walk serves this many draws, whose other steps can then share a batch.
_AT_ONCE = 8
# The share of the first population that comes from the priors. The rest lies around the modes.
_FROM_PRIORS = 0.25

# A chain sticks in any tail that the proposal lacks. So a second population samples a flattened posterior.
_TAIL_INVERSE_TEMPERATURE = 0.5
_TAIL_ROUNDS = 4

# The mixture that fits that population gets this share of the proposal.
_TAIL_SHARE = 0.4

# The mixtures have this many t distributions.
_TAIL_COMPONENTS = 14
_BULK_COMPONENTS = 7


@dataclass
class Posterior:
    """Draws and diagnostics of the estimated parameters, and then of the derived quantities."""

    draws: Array  # by quantity, set and draw. The first set is the result; each joins its chains end to end.
    rhat: Array  # by quantity, as are the effective sample sizes
    ess: Array
    ess_tail: Array
    last: Array  # the first set's states, outputs and `last_definitions` at the end, by element and draw
    divergent_share: float = 0.0  # of the paths of the sampler that follows the gradient


def _population(density: PosteriorDensity, modes: Evaluated, count: int, random: np.random.Generator) -> ChainStates:
    """Returns particles that follow the posterior."""
    around_modes = Mixture(np.ones(len(modes)), modes.u, 1.5 * np.array(list(map(covariance_of, modes.information))))

    def log_reference(u: Array) -> Array:
        of_priors = density.log_prior(u, with_derived=False) + math.log(_FROM_PRIORS)
        return np.logaddexp(of_priors, around_modes.log_density(u) + math.log(1 - _FROM_PRIORS))

    few = int(_FROM_PRIORS * count)
    u = np.concatenate([density.sample_prior(random, few), around_modes.sample(random, count - few)])
    first = ChainStates.at(density.log_density, u)
    if not len(first := first[np.isfinite(first.log_density)]):
        raise InputError("the priors allow no run that could have given the observations")
    return tempered(density.log_density, log_reference, first, count, BoxCox.identity(modes.u), random)


class _WarmUp:
    """Learns a proposal from two populations: one of the posterior itself, and a flatter one for its tails."""

    def __init__(self, density: LogDensity, population: ChainStates, random: np.random.Generator) -> None:
        self._density, self._random = density, random
        self.bulk = self.tails = population

    def improved_proposal(self) -> tuple[Proposal, int]:
        """Returns a proposal, and the number of independent steps that a cycle needs with it."""
        density, random = self._density, self._random
        for _round in range(_TAIL_ROUNDS):
            transform = BoxCox.fitted(self.tails.u)
            for_tails = Proposal.fitted(transform, self.tails.u, _TAIL_COMPONENTS, random)
            self.tails, _ = cycle(density, self.tails, for_tails, 3, random, _TAIL_INVERSE_TEMPERATURE)
        for_tails = Proposal.fitted(transform, self.tails.u, _TAIL_COMPONENTS, random)
        for_bulk = Proposal.fitted(transform, self.bulk.u, _BULK_COMPONENTS, random)
        self.bulk, acceptance = cycle(density, self.bulk, for_bulk.beside(for_tails, _TAIL_SHARE), 3, random)
        for_bulk = Proposal.fitted(transform, self.bulk.u, _BULK_COMPONENTS, random, rounds=12)
        needed = math.ceil(math.log(_UNMOVED) / math.log(1 - min(max(acceptance, 0.01), 0.9)))
        return for_bulk.beside(for_tails, _TAIL_SHARE), min(needed, _MOST_INDEPENDENT_STEPS)


def _with_diagnostics(density: PosteriorDensity, draws: Sequence[ChainStates], count: int) -> Posterior:
    """Returns two sets of `count` draws. R-hat is of all the chains, and the effective sizes are of the first set."""
    from arviz_stats.base import array_stats

    u = np.stack([draw.u for draw in draws], axis=1)
    derived = np.stack([draw.derived for draw in draws], axis=1)
    # By quantity, chain and draw.
    values = np.moveaxis(np.concatenate([density.ranges.values(u), derived], axis=2), 2, 0)
    chains_in_a_set = len(u) // 2
    sets = values[..., : math.ceil(count / chains_in_a_set)].reshape(len(values), 2, chains_in_a_set, -1)
    n = len(density.ranges) + density.n_derived
    joined = sets.reshape(len(values), 2, -1)[..., :count]
    with np.errstate(all="ignore"):
        of_tails = array_stats.ess(sets[:n, 0], method="tail", prob=(0.05, 0.95))
        ess = (array_stats.ess(sets[:n, 0], method="bulk"), of_tails)
        return Posterior(joined[:n], array_stats.rhat(values[:n], method="rank"), *ess, last=joined[n:, 0])


def _along_gradients(
    density: PosteriorDensity,
    mode: Evaluated,
    count: int,
    random: np.random.Generator,
    tell: Callable[[int, int], None],
) -> Posterior:
    length, n_chains = (
        max(math.ceil(count / _CHAINS_WITH_GRADIENTS), _LENGTH_WITH_GRADIENTS),
        2 * _CHAINS_WITH_GRADIENTS,
    )
    shape = length, n_chains
    u, n_divergent = no_u_turn_draws(density, mode, shape, random, lambda done: tell(count * done // length, count))
    states = ChainStates.at(density.log_density, np.concatenate(u))
    draws = [states[rows] for rows in np.arange(len(states)).reshape(shape)]
    return replace(_with_diagnostics(density, draws, count), divergent_share=n_divergent / (length * n_chains))


def sample_posterior(
    density: PosteriorDensity,
    modes: Evaluated,
    count: int,
    random: np.random.Generator,
    tell: Callable[[int, int], None],
) -> Posterior:
    """Returns `count` draws, and as many again from other chains. It calls `tell` with the draws so far and in all."""
    if len(density.ranges) > MOST_FOR_MIXTURES and density.is_smooth:
        return _along_gradients(density, modes[:1], count, random, tell)
    n_chains = min(max(count // _LENGTH, 4), _MOST_CHAINS)
    length = max(math.ceil(count / n_chains), _LENGTH)
    tell(0, count)
    population = _population(density, modes, max(2048, 256 * len(density.ranges)), random)
    warm_up = _WarmUp(density.log_density, population, random)
    for thinning in _THINNINGS:
        proposal, independent_steps = warm_up.improved_proposal()
        chains = warm_up.bulk[random.permutation(len(warm_up.bulk))[: 2 * n_chains]]
        draws = list[ChainStates]()
        while len(draws) < length:
            if thinning == 1 and independent_steps:
                candidates, rows = steps(density.log_density, chains, proposal, _AT_ONCE * independent_steps, random)
                draws += [candidates[some] for some in rows[1 + independent_steps :: independent_steps]]
            else:
                for _cycle in range(thinning):
                    chains, _ = cycle(density.log_density, chains, proposal, independent_steps, random)
                draws.append(chains)
            del draws[length:]
            chains = draws[-1]
            tell(count * len(draws) // length, count)
        posterior = _with_diagnostics(density, draws, count)
        if not (posterior.rhat > _AIMED_RHAT).any() and not (posterior.ess < 0.6 * count).any():
            break
        # Chains that stick are in tails that the warm-up has missed.
        warm_up.tails = ChainStates.joined([warm_up.tails, *draws[::10]])
    return posterior
