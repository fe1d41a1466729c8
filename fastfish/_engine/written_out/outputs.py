"""A model's outputs and their derivatives, with Filippov's values where a run slides along a threshold."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array, Column, take
from fastfish_kernels.compiler import Formulas
from fastfish_kernels.integrate import Settings
from fastfish_kernels.longrun import share_derivatives, sliding_shares

from ..._model.spec import Spec
from ..._symbolic.system import system_of


class WrittenOutputs:
    """Computes outputs and their derivatives, from the `states` and a block of theirs for each of `wrt`."""

    def __init__(
        self,
        spec: Spec,
        names: tuple[str, ...],
        states: tuple[str, ...],
        wrt: tuple[str, ...] = (),
        dependents: tuple[str, ...] = (),
    ) -> None:
        self.system = system_of(spec)
        self.names = names
        self.states = states
        self.options = (wrt, dependents)
        self.dynamic = [states.index(name) for name in spec.dynamic]

    @property
    def formulas(self) -> Formulas:
        return self.system.outputs(self.names, self.states, *self.options)

    def along_runs(self, t: Column, y: Array, p: Sequence[Column], settings: Settings) -> Array:
        thresholds = self.system.thresholds()
        none = np.empty((0, y.shape[1]))
        shares = sliding_shares(thresholds, t, y[self.dynamic], p, settings) if thresholds else none
        return self.at(t, y, p, shares)

    def at(self, t: Column, y: Array, p: Sequence[Column], shares: Array, of_shares: Array | None = None) -> Array:
        """Returns the outputs, by row and point.

        `shares` are Filippov's weights at each threshold, NaN where a run does not slide along it. `of_shares` are
        their derivatives, if those are known already.
        """
        values = self.formulas.evaluate(t, y, p)
        if not len(at := np.flatnonzero(np.isfinite(shares).any(axis=0))):
            return values
        t, *p = take([t, *p], at)
        shares = shares[:, at]
        thresholds = self.system.thresholds()
        assert thresholds
        blocks = y[:, at].reshape(-1, len(self.states), len(at))
        blocks = np.concatenate([blocks, np.zeros((len(blocks), *shares.shape))], axis=1)
        share_rows = blocks[:, len(self.states) :]
        share_rows[0] = np.nan_to_num(shares)

        def evaluate(names: tuple[str, ...]) -> Array:
            states = (*self.states, *(f"share {k}" for k in range(len(shares))))
            formulas = self.system.sliding().outputs(names, states, *self.options)
            return formulas.evaluate(t, np.concatenate(blocks), [*p, *np.isfinite(shares).astype(float)])

        if of_shares is not None:
            share_rows[1:] = of_shares[..., at]
        elif len(blocks) > 1:
            speed_slopes = evaluate(tuple(f"speed {k}" for k in range(len(shares)))).reshape(share_rows.shape)[1:]
            share_rows[1:] = share_derivatives(thresholds, t, blocks[0, self.dynamic], shares, p, speed_slopes)
        values[:, at] = evaluate(self.names)
        return values
