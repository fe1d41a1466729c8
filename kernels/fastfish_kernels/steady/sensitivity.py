"""How equilibria move with parameters, by the implicit function theorem."""

import functools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Column
from ..equations import Balance
from ..lanes.formulas import Formulas
from ..lanes.linear import factorize
from ..lanes.program import Map
from ..lanes.value import all_of, equal, unknowns, where
from .settle import Equilibria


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


def equilibrium_moves(balance: Balance, pushes: Formulas, found: Equilibria, p: Sequence[Column]) -> Array:
    """`pushes` gives the derivatives of the rates, parameter by parameter. NaN where the Jacobian is singular."""
    moves = _program(balance, pushes)([*found.x, *p], found.x.shape[1])
    moves[:, found.singular] = np.nan
    return moves
