"""All equilibria at some points of a span, from which branches are followed."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.longrun import Totals

from .._engine.batches import find_roots
from .._errors import warn
from .balance import Balance, Span
from .continuation import Branch
from .family import Family

# The effort of the search along a line. In a plane each point has more neighbours that find what it misses.
_EFFORT_ON_A_LINE = 3


def seed_values(low: float, high: float, count: int) -> Array:
    # The odd offset keeps seeds off round numbers, where bifurcations tend to lie.
    shares = (np.arange(count) + 0.381966) / count
    near_zero = [sign * np.geomspace(1e-5, 1e-2, count * 3 // 20) * (high - low) * 1.0137 for sign in (1, -1)]
    values = np.concatenate([low + shares * (high - low), *near_zero])
    return values[(values > low) & (values < high)]


class Seeds:
    """`p` has the free parameters by point. `usable` lists the roots that can be followed."""

    def __init__(self, span: Span, p: Array) -> None:
        self.p = p
        roots, batch = find_roots(span.spec, span.given(p), p.shape[1], _EFFORT_ON_A_LINE if len(p) == 1 else 1)
        self.roots = roots
        typical = np.array([np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in roots.x])
        self.span = span = replace(span, typical=typical)
        totals = Totals.none(len(roots.x), p.shape[1])
        for points, dynamics, _ in batch.long_runs():
            totals.put(points, dynamics.totals)
        weights = totals.weights[..., 0] if np.allclose(totals.weights, totals.weights[..., :1], 1e-12, 0) else None
        self._kinds = np.vstack([totals.number[roots.owner], np.isfinite(roots.shares)]).T.tolist()
        self._balance = functools.cache(
            lambda n_totals, *on: Balance(span, batch, np.array(on, bool), n_totals, weights)
        )
        if roots.spectrum.singular.sum() > p.shape[1] / 2:
            warn("some equilibria are not isolated, but form a line or a band. Those were not followed.")
        self.usable = np.flatnonzero(~roots.spectrum.singular & (np.abs(roots.x) < 1e6 * typical[:, None]).all(axis=0))

    def balance(self, root: int) -> Balance:
        return self._balance(*self._kinds[root])

    def place(self, root: int) -> Array:
        shares = np.nan_to_num(self.roots.shares[: len(self.balance(root).modes), root])
        return np.concatenate([self.roots.x[:, root], shares, self.p[:, self.roots.owner[root]]])

    def branches(
        self, roots: Iterable[int], parameter: int = 0, ends: tuple[float, float] | None = None
    ) -> list[Branch]:
        """Returns the branches through these roots, along one parameter."""
        branches = list[Branch]()
        for root in roots:
            balance, seed = self.balance(root), self.place(root)
            is_known = any(branch.family.balance is balance and branch.passes(seed) for branch in branches)
            if not is_known and (branch := Branch.through(Family(balance, parameter, ends), seed)):
                branches.append(branch)
        return branches
