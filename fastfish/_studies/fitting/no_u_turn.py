"""Draws from a posterior of many parameters, with Mici's No-U-Turn sampler (Hoffman and Gelman, 2014, JMLR 15).

Mici takes one chain at a time. So each chain has a thread, and the gradients that they wait for are computed together.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array

from ..._errors import InputError
from .density import Density, Evaluated, covariance_of

# Takes positions by chain. Returns nll by chain, and its gradient.
Gradients = Callable[[Array], tuple[Array, Array]]

# The step is tuned in a stage of each of these lengths. The scales are learnt from the later half of each but the last.
_WARM_UPS = (60, 90, 50)
_ACCEPTANCE = 0.85
_MOST_DOUBLINGS = 8
# Correlations among k parameters count for half once they rest on this many times k draws.
_DRAWS_FOR_CORRELATIONS = 8


class _Stopped(Exception):
    """The thread that computes the gradients has given up."""


@dataclass(frozen=True)
class _Frame:
    """Positions have no bounds, and are scaled so that the posterior is nearly standard normal in them."""

    widths: Array
    centre: Array  # of the logits of the coordinates' shares of their widths
    root: Array  # of their covariance

    def shares(self, positions: Array) -> Array:
        return (1 + np.tanh((self.centre + positions @ self.root.T) / 2)) / 2

    def gradients(self, density: Density, positions: Array) -> tuple[Array, Array]:
        shares = self.shares(positions)
        nll, gradient = density.gradients(shares * self.widths)
        with np.errstate(all="ignore"):
            slopes = shares * (1 - shares)
            nll = nll - np.log(slopes).sum(axis=1)
        return np.nan_to_num(nll, nan=np.inf, posinf=np.inf), (
            gradient * slopes * self.widths + 2 * shares - 1
        ) @ self.root

    def learnt(self, draws: Array, positions: Array) -> tuple["_Frame", Array]:
        """Returns a frame that fits these draws, and the positions in it."""
        mean, covariance = draws.mean(axis=0), np.cov(draws.T)
        trust = len(draws) / (len(draws) + _DRAWS_FOR_CORRELATIONS * len(mean))
        root = np.linalg.cholesky(trust * covariance + np.diag((1 - trust) * np.diag(covariance) + 1e-8))
        frame = _Frame(self.widths, self.centre + self.root @ mean, self.root @ root)
        return frame, np.linalg.solve(root, (positions - mean).T).T


def _first_frame(mode: Evaluated, widths: Array) -> _Frame:
    covariance = covariance_of(mode.information[0])
    margin = np.sqrt(np.diag(covariance)) / 2
    shares = mode.u[0].clip(margin, widths - margin) / widths
    slopes = shares * (1 - shares) * widths
    return _Frame(widths, np.log(shares / (1 - shares)), np.linalg.cholesky(covariance) / slopes[:, None])


class _NutsChain:
    def __init__(self, random: np.random.Generator) -> None:
        import mici

        self.asked, self.answers = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        self.n_divergent, self.draws = 0, list[Array]()
        self._random = random
        system = mici.systems.EuclideanMetricSystem(lambda x: self._ask(x)[1], grad_neg_log_dens=self._ask)
        integrator = mici.integrators.LeapfrogIntegrator(system)
        self._refresh = mici.transitions.IndependentMomentumTransition(system)
        self._move = mici.transitions.MultinomialDynamicIntegrationTransition(
            system, integrator, max_tree_depth=_MOST_DOUBLINGS
        )

    def _ask(self, position: Array) -> tuple[Array, float]:
        self.asked.put(position)
        if (answer := self.answers.get()) is None:
            raise _Stopped
        return answer

    def _sample(self, position: Array, length: int, is_tuning: bool) -> None:
        import mici

        state = self._refresh.sample(mici.states.ChainState(pos=position, mom=None, dir=1), self._random)[0]
        adapter = mici.adapters.DualAveragingStepSizeAdapter(_ACCEPTANCE)
        tuning = adapter.initialize(state, self._move) if is_tuning else None
        for _ in range(length):
            state, figures = self._move.sample(self._refresh.sample(state, self._random)[0], self._random)
            self.draws.append(state.pos.copy())
            self.n_divergent += bool(figures["diverging"])
            if tuning:
                adapter.update(tuning, state, figures, self._move)
        if tuning:
            adapter.finalize(tuning, state, self._move, self._random)

    def run(self, position: Array, length: int, is_tuning: bool) -> None:
        """Its last request is None, or what has gone wrong."""
        try:
            with contextlib.suppress(_Stopped), np.errstate(all="ignore"):
                self._sample(position, length, is_tuning)
            self.asked.put(None)
        except Exception as error:
            self.asked.put(error)


def _side_by_side(
    chains: Sequence[_NutsChain],
    gradients: Gradients,
    starts: Array,
    length: int,
    is_tuning: bool,
    tell: Callable[[], None],
) -> Array:
    """Returns the positions by draw and chain."""
    for chain, start in zip(chains, starts):
        chain.n_divergent, chain.draws = 0, []
        threading.Thread(target=chain.run, args=(start, length, is_tuning), daemon=True).start()
    going = list(chains)
    try:
        while asked := {chain: request for chain in going if (request := chain.asked.get()) is not None}:
            for error in (request for request in asked.values() if isinstance(request, Exception)):
                raise InputError(f"the sampler of the posterior has failed: {error} Narrow the ranges, or add priors.")
            going = list(asked)
            for chain, nll, gradient in zip(going, *gradients(np.array(list(asked.values())))):
                chain.answers.put((gradient, nll))
            tell()
    except BaseException:
        for chain in going:
            chain.answers.put(None)
        raise
    return np.stack([chain.draws for chain in chains], axis=1)


def no_u_turn_draws(
    density: Density, mode: Evaluated, shape: tuple[int, int], random: np.random.Generator, tell: Callable[[int], None]
) -> tuple[Array, int]:
    """Returns coordinates by draw and chain, of this shape; and how many paths have diverged."""
    (length, n_chains), widths = shape, density.ranges.widths
    frame, chains = _first_frame(mode, widths), list(map(_NutsChain, random.spawn(n_chains)))
    positions = random.standard_normal((n_chains, len(widths)))
    for share in (0.3, 0.1, 0.0):
        positions[np.isinf(frame.gradients(density, positions)[0])] *= share

    def gradients(positions: Array) -> tuple[Array, Array]:
        return frame.gradients(density, positions)

    for stage, warm_up in enumerate(_WARM_UPS, 1):
        draws = _side_by_side(chains, gradients, positions, warm_up, True, lambda: tell(0))
        positions = draws[-1]
        if stage < len(_WARM_UPS):
            frame, positions = frame.learnt(np.concatenate(draws[warm_up // 2 :]), positions)
    draws = _side_by_side(chains, gradients, positions, length, False, lambda: tell(min(len(c.draws) for c in chains)))
    return frame.shares(draws) * widths, sum(chain.n_divergent for chain in chains)
