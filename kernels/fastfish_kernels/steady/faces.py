"""Invariant faces: the sets of states that can be zero together and stay so.

They are found by evaluating the formulas at scattered states and parameters, so no plain factor is needed.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..equations import Balance
from ..errors import InputError

MOST_FACES = 4096
_TRIALS = 24


@dataclass(frozen=True)
class Face:
    present: tuple[bool, ...]
    curved: tuple[bool, ...]  # the states in which the equations per head are not linear


class _Probe:
    def __init__(self, balance: Balance, special: tuple[float | None, ...]) -> None:
        self.balance, self.n = balance, len(balance.signed)
        random = np.random.default_rng(0)
        spread = np.linspace(0.2, 3, _TRIALS)
        self.x = 10 ** (spread * random.uniform(-1, 1, (self.n, _TRIALS)))
        drawn = 10 ** (spread / 3 * random.uniform(-1, 1, (len(special), _TRIALS)))
        self.p = [row if value is None else value for row, value in zip(drawn, special)]

    def terms(self, x: Array) -> dict[tuple[object, ...], Array]:
        return dict(zip(self.balance.terms.keys, self.balance.terms.evaluate(0.0, x, self.p)))

    def closure(self, present: Array) -> tuple[bool, ...]:
        """Adds the states that those present give rise to."""
        while True:
            terms = self.terms(self.x * present[:, None])
            moving = [(np.abs(terms["rate", i]) > 1e-14 * terms["gross", i]).any() for i in range(self.n)]
            if not (moving & ~present).any():
                return tuple(present.tolist())
            present = present | moving

    def per_head(self, x: Array, states: Array) -> tuple[Array, Array]:
        """The equations of a face, and their slopes, with those that are only rounding set to zero."""
        terms = self.terms(x)
        heads = np.array([np.ones(_TRIALS) if self.balance.signed[i] else x[i] for i in states])
        g = np.array([terms["rate", i] for i in states]) / heads
        slopes = np.array([[terms.get(("slope", i, j), np.zeros(_TRIALS)) for j in states] for i in states])
        for k, i in enumerate(states):
            if not self.balance.signed[i]:
                own = slopes[k, k] - g[k]
                slopes[k, k] = np.where(np.abs(own) > 1e-13 * terms["gross slope", i], own, 0.0)
        return g, slopes / heads[:, None]

    def describe(self, present: tuple[bool, ...]) -> Face | None:
        """None if a state on the face can only grow or only shrink."""
        states, curved = np.flatnonzero(present), np.zeros(self.n, bool)
        if len(states):
            x = self.x * np.array(present)[:, None]
            g, slopes = self.per_head(x, states)
            constant = (slopes == 0).all(axis=(1, 2)) & (g != 0).all(axis=1)
            other_g, other_slopes = self.per_head(np.roll(x, 1, axis=1), states)
            if (constant & np.isclose(g, other_g, rtol=1e-9, atol=0).all(axis=1)).any() and self.balance.rational:
                return None
            bent = ~np.isclose(slopes, other_slopes, rtol=1e-5, atol=0)
            curved[states] = bent.any(axis=(0, 2)) | (not self.balance.rational)
        return Face(present, tuple(curved.tolist()))


@functools.lru_cache(maxsize=256)
def faces(balance: Balance, special: tuple[float | None, ...]) -> list[Face]:
    """Smallest first. `special` gives the parameters that are 0 or 1, which can switch a term off."""
    probe = _Probe(balance, special)
    with np.errstate(all="ignore"):
        found = [probe.closure(np.array(balance.signed))]
        tried = set(found)
        for present in found:
            for i in np.flatnonzero(np.logical_not(present)):
                larger = (*present[:i], True, *present[i + 1 :])
                if larger not in tried:
                    closed = probe.closure(np.array(larger))
                    if closed not in tried:
                        found.append(closed)
                    tried.update([larger, closed])
            if len(found) > MOST_FACES:
                raise InputError(f"the model has over {MOST_FACES} sets of states that can die out, too many to search")
        return [face for present in sorted(found, key=sum) if (face := probe.describe(present))]
