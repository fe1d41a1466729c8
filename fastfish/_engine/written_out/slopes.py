"""How the equations of a written-out model change with some of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.compiler import Formulas
from fastfish_kernels.integrate import Equations

from ..._model.spec import Spec
from ..._symbolic.system import system_of


@dataclass
class WrittenOutSlopes:
    """The `ParameterSlopes` of a batch. It does not refer to that, so that a finished batch is freed at once."""

    model: Spec
    wrt: tuple[str, ...]
    dependents: tuple[str, ...]
    p: Sequence[Column]
    count: int

    def of_rates(self, slides: bool) -> Formulas:
        system = system_of(self.model)
        return (system.sliding() if slides else system).parameter_slopes(self.wrt, self.dependents)

    def equations(self) -> Equations:
        return system_of(self.model).equations(self.model.dynamic, self.wrt, self.dependents)

    def stretching(self) -> Array:
        """It is NaN where a parameter changes some periods and not the others, after which nothing would repeat."""
        if self.model.autonomous or not (formulas := system_of(self.model).stretching(self.wrt, self.dependents)).keys:
            return np.zeros((len(self.wrt), self.count))
        by_period = formulas.evaluate(0.0, np.empty((0, self.count)), self.p).reshape(len(self.wrt), -1, self.count)
        is_shared = np.isclose(by_period, by_period[:, :1], rtol=1e-9, atol=0).all(axis=1)
        return np.where(is_shared, by_period[:, 0], np.nan)
