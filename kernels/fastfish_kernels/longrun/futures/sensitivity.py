"""How equilibria move with parameters, by the implicit function theorem."""

import functools
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, take
from ...compiler.formulas import Formulas
from ...compiler.linear import factorize
from ...compiler.program import Map
from ...compiler.trace import Inputs, all_of, equal, where
from ...dense import solve_each
from ...integrate.equations import Equations
from ..equilibria.equations import SteadyEquations
from ..equilibria.found import Equilibria
from ..equilibria.stability import dense_jacobian
from ..equilibria.totals import Samples, Totals, constrained, dependencies
from .seasons import Seasons
from .steady import SteadyProposer


@functools.lru_cache(maxsize=64)
def _program(steady: SteadyEquations, parameter_slopes: Formulas) -> Map:
    n, inputs = len(steady.signed), Inputs()
    x, p = inputs.rows("x", n), inputs.rows("p", steady.n_parameters)
    jacobian = {key[1:]: value for key, value in steady.terms.keyed(0.0, x, p).items() if key[0] == "slope"}
    solve = factorize(n, jacobian)
    forces = parameter_slopes(0.0, x, p)
    derivatives = []
    for first in range(0, len(forces), n):
        force = forces[first : first + n]
        for i, derivative in enumerate(solve([-push for push in force])):
            # Pivoting would leave rounding noise where an absent state stays absent.
            causes = [force[i], *(slope for (row, j), slope in jacobian.items() if row == i and j != i)]
            derivatives.append(where(all_of(equal(value, 0.0) for value in causes), 0.0, derivative))
    return Map("derivatives of an equilibrium", inputs, {"derivatives": derivatives})


def _excess_derivatives(
    proposer: SteadyProposer,
    points: Array,
    x: Array,
    parameter_slopes: Formulas,
    seeds: Array,
    times: tuple[Column, Column],
) -> Array:
    """Returns, by total, parameter and point, how a total at x moves away from the one at the start.

    Its weights may move with the parameter. NaN if the total would no longer be conserved.
    """
    totals = proposer.totals.take(points)
    start = proposer.initial[:, points]
    n = len(x)
    excess = np.zeros((len(totals.values), *seeds.shape[::2]))
    if len(at := np.flatnonzero(totals.number)):
        scale = np.maximum(np.abs(x), np.abs(start))[:, at]
        begin, length = take(times, at)
        samples = Samples(
            proposer.steady, np.where(scale > 0, scale, 1.0), take(proposer.p, points[at]), (begin, length)
        )
        rates, terms = samples.rates()
        forces = np.split(samples.evaluate(parameter_slopes), len(seeds))
        for c, weights in enumerate(totals.weights[..., at]):
            for k, force in enumerate(forces):
                parts = weights[:, None] * force[:n]
                rows = np.vstack([rates, [sum(parts)]]), np.vstack([terms, [sum(np.abs(parts))]])
                changes, conserved = (result[n] for result in dependencies(*rows))
                derivative = sum(changes[:n] * (x - start)[:, at]) - sum(weights * seeds[k][:, at])
                excess[c, k, at] = np.where(conserved, derivative, np.nan)
    return excess


def _held_derivatives(
    steady: SteadyEquations, parameter_slopes: Formulas, root: Array, p: Sequence[Column], totals: Totals, excess: Array
) -> Array:
    """Returns the derivatives by state, parameter and point, for roots that totals or thresholds hold."""
    size, count = root.shape
    jacobian, gross = dense_jacobian(steady, root, p)
    forces = parameter_slopes.evaluate(0.0, root, p[: steady.n_parameters]).reshape(-1, size, count).swapaxes(0, 1)
    absent = (forces == 0) & (np.where(np.eye(size)[..., None], 0.0, jacobian) == 0).all(axis=1, keepdims=True)
    for weights, excess_of_total in zip(np.pad(totals.weights, [(0, 0), (0, steady.n_shares), (0, 0)]), excess):
        spread = weights * (np.abs(root) + 1e-3 * np.abs(root).max(axis=0) + 1e-150)
        pull = spread * (gross.max(axis=0) + 1e-50) / (sum(spread * weights) + 1e-300)
        jacobian = jacobian - pull[:, None] * weights
        forces = forces - pull[:, None] * excess_of_total
        absent &= (weights == 0)[:, None]
    return np.where(absent, 0.0, solve_each(jacobian, -forces))


def equilibrium_derivatives(
    proposer: SteadyProposer,
    found: Equilibria,
    parameter_slopes: Formulas,
    sliding_slopes: Formulas | None,
    seeds: Array,
) -> Array:
    """Returns the derivatives of the states and then the shares, by parameter, row and point; NaN at a singular
    Jacobian.

    The slopes are the derivatives of the rates, and the `seeds` those of the starts, parameter by parameter.
    """
    steady, (n, count) = proposer.steady, found.x.shape
    derivatives = np.zeros((len(seeds), sum(steady.shape), count))
    with np.errstate(all="ignore"):
        for at, restricted_equations, p in constrained(steady, proposer.p, proposer.totals, np.isfinite(found.shares)):
            root = np.vstack([found.x[:, at], np.nan_to_num(found.shares[: restricted_equations.n_shares, at])])
            if restricted_equations is steady:
                found_here = _program(steady, parameter_slopes)({"x": root, "p": p}, len(at))["derivatives"]
                derivatives[:, :n, at] = found_here.reshape(len(seeds), n, -1)
                continue
            excess = _excess_derivatives(
                proposer, at, root[:n], sliding_slopes or parameter_slopes, seeds[..., at], (0.0, 0.0)
            )
            forces = sliding_slopes if sliding_slopes and restricted_equations.n_shares else parameter_slopes
            derivatives[:, : len(root), at] = _held_derivatives(
                restricted_equations, forces, root, p, proposer.totals.take(at), excess
            ).swapaxes(0, 1)
    derivatives[..., found.singular] = np.nan
    return derivatives


def seasonal_derivatives(
    seasons: Seasons,
    found: Equilibria,
    equations: Equations,
    parameter_slopes: Formulas,
    seeds: Array,
    stretching: Array,
) -> Array:
    """Returns the same for a state that repeats, without the shares. `equations` carry a tangent for each parameter.

    `stretching` is the relative change of the period, by parameter and point. Both ends of a period move with it.
    """
    derivatives = np.full(seeds.shape, np.nan)
    if len(at := np.flatnonzero(~found.singular & np.isfinite(found.x).all(axis=0))):
        x, seeds = found.x[:, at], seeds[..., at]
        scale = np.maximum(np.abs(x), np.abs(seasons.initial[:, at]))
        scale[scale == 0] = 1.0
        with np.errstate(all="ignore"):
            sizes = seasons.sizes(x, scale)
            slopes = seasons.step(at, x, scale)[1]
            stretch = np.nan_to_num(stretching[:, None, at])
            origin = seasons.origin[at]
            # The repeating state has the same rates at both ends.
            speed = np.where(stretch != 0, stretch * seasons.rates(at, x), 0.0)
            end = seasons.run(equations, at, np.vstack([x, *(-origin * speed)]), sizes, resolved=False)
            drift = (equations.flow().layout.in_blocks(end)[1:] + (origin + seasons.period[at]) * speed).swapaxes(0, 1)
            excess = _excess_derivatives(
                seasons, at, x, parameter_slopes, seeds, (seasons.origin[at], seasons.period[at])
            )
            totals = seasons.totals.take(at)
            matrix, rhs, stays_absent = seasons.linear_system(totals, x, sizes, slopes, drift, excess, damping=0.0)
            by_state = np.where(stays_absent[:, None], 0.0, solve_each(matrix, rhs)) * sizes[:, None]
            derivatives[..., at] = by_state.swapaxes(0, 1)
    return np.where(np.isnan(stretching)[:, None], np.nan, derivatives)
