"""The invariant faces of written-out rates, and the states in which each is nonlinear.

Those are found by evaluating the formulas at scattered states and parameters, so no plain factor is needed.
"""

import functools

import numpy as np

from ...arrays import Array, Mask
from ...compiler.linear import matching, triangular_blocks
from ..equilibria.search import Face, invariant_sets
from .equations import SteadyEquations

_TRIALS = 24


class _Probe:
    def __init__(self, steady: SteadyEquations, special: tuple[float | None, ...]) -> None:
        self.steady, self.n = steady, len(steady.signed)
        random = np.random.default_rng(0)
        spread = np.geomspace(0.2, 9, _TRIALS)
        self.x = 10 ** (spread * random.uniform(-1, 1, (self.n, _TRIALS)))
        drawn = 10 ** (np.minimum(spread / 3, 1) * random.uniform(-1, 1, (len(special), _TRIALS)))
        self.p = [row if value is None else value for row, value in zip(drawn, special)]

    def terms(self, x: Array) -> dict[tuple[object, ...], Array]:
        return dict(zip(self.steady.terms.keys, self.steady.terms.evaluate(0.0, x, self.p)))

    def moving(self, present: Mask) -> Mask:
        terms = self.terms(self.x * present[:, None])
        return np.array([(np.abs(terms["rate", i]) > 1e-14 * terms["gross", i]).any() for i in range(self.n)])

    def equations(self, x: Array, states: Array) -> tuple[Array, Array]:
        """Returns the equations, per head where they can be; and their slopes, with NaN for mere rounding."""
        terms = self.terms(x)
        factored = self.steady.factored
        heads = np.array([x[i] if factored[i] else np.ones(_TRIALS) for i in states])
        g = np.array([terms["rate", i] for i in states]) / heads
        slopes = np.array([[terms.get(("slope", i, j), np.zeros(_TRIALS)) for j in states] for i in states])
        for k, i in enumerate(states):
            diagonal = slopes[k, k] - g[k] * factored[i]
            slopes[k, k] = np.where(np.abs(diagonal) > 1e-10 * terms["gross slope", i], diagonal, np.nan)
        return g, slopes / heads[:, None]

    def describe(self, present: tuple[bool, ...]) -> Face | None:
        """Returns the face, or None if a state on it can only grow or only shrink."""
        states = np.flatnonzero(present)
        x = self.x * np.array(present)[:, None]
        if not self.steady.rational or not len(states):
            return Face(present, tuple(states.tolist()), tame=False)
        g, slopes = self.equations(x, states)
        if (~(np.abs(slopes) > 0).any(axis=(1, 2)) & (g != 0).all(axis=1)).any():
            return None

        def differ(others: Array) -> Array:
            return np.abs(others - slopes) > 1e-4 * np.abs(slopes)

        def moved(chosen: Array, factor: float) -> Array:
            return self.equations(x * np.where(np.isin(np.arange(self.n), chosen), factor, 1)[:, None], states)[1]

        def bends(rows: list[int], columns: list[int]) -> Array:
            """Returns which slopes within a block change with each of its unknowns, by unknown, row and column."""
            changed = [differ(moved(states[[k]], 2)).any(axis=2) for k in columns]
            return np.array(changed)[:, rows][:, :, columns]

        if not differ(self.equations(np.roll(x, 1, axis=1), states)[1]).any():
            return Face(present)
        anchors = []
        quadratic = []
        tame = True
        closed = True
        places = [(i, j) for i, j in np.argwhere((np.abs(slopes) > 0).any(axis=2)).tolist()]
        blocks = triangular_blocks(len(states), places)
        crossed = False
        # A fleet's equation fixes its stock, whose equation then gives the fleet. Such pairs need no anchor.
        if partner := matching(len(states), places):
            finer = triangular_blocks(len(states), [(i, partner.index(j)) for i, j in places])
            borrowed = [(rows, [partner[i] for i in rows]) for rows in finer if {partner[i] for i in rows} != set(rows)]
            if crossed := bool(borrowed) and not any(bends(*block).any() for block in borrowed):
                blocks = [rows for rows in finer if {partner[i] for i in rows} == set(rows)]
        for block in blocks:
            bent, members = bends(block, block), states[block]
            if not bent.any():
                continue
            others = [np.delete(np.arange(len(block)), k) for k in range(len(block))]
            sufficient = [state for state, rest in zip(members, others) if not bent[np.ix_(rest, rest, rest)].any()]
            anchors += sufficient[:1] or list(members[bent.any(axis=(1, 2))])
            tame &= bool(sufficient)
            closed &= set(members) <= set(anchors)
            if len(block) == 1:
                a, b, c = (moved(members, factor)[block[0], block[0]] for factor in (1, 2, 3))
                is_bent = np.abs(a - 2 * b + c) > 1e-4 * (np.abs(a) + np.abs(c))
                if not is_bent.any():
                    quadratic.append(members[0])
        tame &= all(self.steady.factored[i] or i in quadratic for i in anchors)
        # From far away, a start could be given up while the fleets that follow from it are still negative.
        return Face(present, tuple(map(int, anchors)), () if crossed else tuple(map(int, quadratic)), tame, closed)


@functools.lru_cache(maxsize=256)
def faces(steady: SteadyEquations, special: tuple[float | None, ...]) -> list[Face]:
    """Returns the faces, the smallest first. `special` has the parameters that are 0 or 1, and so can end a term."""
    probe = _Probe(steady, special)
    with np.errstate(all="ignore"):
        found = invariant_sets(np.array(steady.signed), np.arange(len(steady.signed)), probe.moving)
        return [face for present in found if (face := probe.describe(present))]
