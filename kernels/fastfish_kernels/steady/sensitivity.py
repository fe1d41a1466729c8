"""How equilibria move with parameters, by the implicit function theorem."""

import functools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Column, take
from ..equations import Balance, Equations
from ..lanes.formulas import Formulas
from ..lanes.linear import factorize
from ..lanes.program import Map
from ..lanes.value import all_of, equal, unknowns, where
from .dense import solve_each
from .proposals import Equilibria, Proposer
from .seasons import Seasons
from .stability import dense_jacobian
from .totals import Samples, Totals, constrained, dependencies


@functools.lru_cache(maxsize=64)
def _program(balance: Balance, pushes: Formulas) -> Map:
    n = len(balance.signed)
    x, p = unknowns(n), unknowns(balance.n_parameters)
    jacobian = {key[1:]: value for key, value in balance.terms.keyed(0.0, x, p).items() if key[0] == "slope"}
    solve, forces, moves = factorize(n, jacobian), pushes(0.0, x, p), []
    for first in range(0, len(forces), n):
        force = forces[first : first + n]
        for i, move in enumerate(solve([-push for push in force])):
            # Pivoting would leave rounding noise where an absent state stays absent.
            inputs = [force[i], *(slope for (row, j), slope in jacobian.items() if row == i and j != i)]
            moves.append(where(all_of(equal(value, 0.0) for value in inputs), 0.0, move))
    return Map([*x, *p], moves)


def _excess_moves(
    proposer: Proposer, points: Array, x: Array, pushes: Formulas, seeds: Array, times: tuple[Column, Column]
) -> Array:
    """By total, parameter and point: how a total at x pulls away from the one at the start.

    Its weights may move with the parameter. NaN if the total would no longer be conserved.
    """
    totals, start, n = proposer.totals.take(points), proposer.initial[:, points], len(x)
    excess = np.zeros((len(totals.values), *seeds.shape[::2]))
    if len(at := np.flatnonzero(totals.number)):
        scale = np.maximum(np.abs(x), np.abs(start))[:, at]
        begin, length = take(times, at)
        samples = Samples(
            proposer.balance, np.where(scale > 0, scale, 1.0), take(proposer.p, points[at]), (begin, length)
        )
        (rates, terms), forces = samples.rates(), np.split(samples.evaluate(pushes), len(seeds))
        for c, weights in enumerate(totals.weights[..., at]):
            for k, force in enumerate(forces):
                parts = weights[:, None] * force[:n]
                rows = np.vstack([rates, [sum(parts)]]), np.vstack([terms, [sum(np.abs(parts))]])
                changes, conserved = (result[n] for result in dependencies(*rows))
                move = sum(changes[:n] * (x - start)[:, at]) - sum(weights * seeds[k][:, at])
                excess[c, k, at] = np.where(conserved, move, np.nan)
    return excess


def _held_moves(
    balance: Balance, pushes: Formulas, root: Array, p: Sequence[Column], totals: Totals, excess: Array
) -> Array:
    """By state, parameter and point, where totals or thresholds hold the root."""
    (size, count), (jacobian, gross) = root.shape, dense_jacobian(balance, root, p)
    forces = pushes.evaluate(0.0, root, p[: balance.n_parameters]).reshape(-1, size, count).swapaxes(0, 1)
    absent = (forces == 0) & (np.where(np.eye(size)[..., None], 0.0, jacobian) == 0).all(axis=1, keepdims=True)
    for weights, own_excess in zip(np.pad(totals.weights, [(0, 0), (0, balance.n_shares), (0, 0)]), excess):
        spread = weights * (np.abs(root) + 1e-3 * np.abs(root).max(axis=0) + 1e-150)
        pull = spread * (gross.max(axis=0) + 1e-50) / (sum(spread * weights) + 1e-300)
        jacobian, forces = jacobian - pull[:, None] * weights, forces - pull[:, None] * own_excess
        absent &= (weights == 0)[:, None]
    return np.where(absent, 0.0, solve_each(jacobian, -forces))


def equilibrium_moves(
    proposer: Proposer, found: Equilibria, pushes: Formulas, sliding_pushes: Formulas | None, seeds: Array
) -> Array:
    """Of the states and then the shares, by parameter. NaN where the Jacobian is singular.

    The pushes are the derivatives of the rates, and the `seeds` those of the starts, parameter by parameter.
    """
    balance, (n, count) = proposer.balance, found.x.shape
    moves = np.zeros((len(seeds), sum(balance.shape), count))
    with np.errstate(all="ignore"):
        for at, own, p in constrained(balance, proposer.p, proposer.totals, np.isfinite(found.shares)):
            root = np.vstack([found.x[:, at], np.nan_to_num(found.shares[: own.n_shares, at])])
            if own is balance:
                moves[:, :n, at] = _program(balance, pushes)([*root, *p], len(at)).reshape(len(seeds), n, -1)
                continue
            excess = _excess_moves(proposer, at, root[:n], sliding_pushes or pushes, seeds[..., at], (0.0, 0.0))
            forces = sliding_pushes if sliding_pushes and own.n_shares else pushes
            moves[:, : len(root), at] = _held_moves(own, forces, root, p, proposer.totals.take(at), excess).swapaxes(
                0, 1
            )
    moves[..., found.singular] = np.nan
    return moves


def seasonal_moves(seasons: Seasons, found: Equilibria, equations: Equations, pushes: Formulas, seeds: Array) -> Array:
    """The same for a state that repeats. `equations` carry a tangent for each parameter; the shares are left out."""
    moves = np.full(seeds.shape, np.nan)
    if len(at := np.flatnonzero(~found.singular & np.isfinite(found.x).all(axis=0))):
        x, seeds = found.x[:, at], seeds[..., at]
        scale = np.maximum(np.abs(x), np.abs(seasons.initial[:, at]))
        scale[scale == 0] = 1.0
        with np.errstate(all="ignore"):
            sizes, slopes = seasons.sizes(x, scale), seasons.step(at, x, scale)[1]
            end = seasons.run(equations, at, np.vstack([x, *np.zeros(seeds.shape)]), sizes, resolved=False)
            drift = end[len(x) :].reshape(seeds.shape).swapaxes(0, 1)
            excess = _excess_moves(seasons, at, x, pushes, seeds, (seasons.origin[at], seasons.period[at]))
            moves[..., at] = seasons.correction(seasons.totals.take(at), x, sizes, slopes, drift, excess, 0.0).swapaxes(
                0, 1
            )
    return moves
