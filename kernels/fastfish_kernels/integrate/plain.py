"""Equations from a Python function, for those who use the kernels without a model file."""

from collections.abc import Callable, Sequence

from ..compiler.formulas import Formulas
from ..compiler.trace import Value
from .equations import LAYER, Coordinate, Flow
from .layout import Layout
from .schedule import Schedule

# The relative step of a central difference, which balances truncation against rounding.
_STEP = 6e-6


class PlainEquations:
    """Equations from a function `rates(t, y, p)`. States may take any sign, and are integrated as they are."""

    layer = LAYER

    def __init__(
        self, rates: Callable[[Value, list[Value], list[Value]], Sequence[Value]], n_states: int, n_parameters: int
    ) -> None:
        def slopes(t: Value, y: list[Value], p: list[Value]) -> dict[tuple[int, int], Value]:
            found = {}
            for j, x in enumerate([*y, t]):
                step = (abs(x) + _STEP) * _STEP
                sides = ([other + shift if other is x else other for other in (*y, t)] for shift in (step, -step))
                above, below = (rates(moved[-1], moved[:-1], p) for moved in sides)
                found.update({(i, j): (a - b) / (step * 2.0) for i, (a, b) in enumerate(zip(above, below))})
            return found

        self.n_parameters = n_parameters
        sizes = (n_states, n_parameters)
        traced = Formulas.traced(*sizes, lambda t, y, p: dict(enumerate(rates(t, y, p))))
        same = Formulas.traced(*sizes, lambda t, y, p: dict(enumerate(y)))
        none = same.only([])
        schedule = Schedule(Formulas.traced(0, n_parameters, lambda t, y, p: {0: 0.0}), none, none, none)
        self._flow = Flow(
            layout=Layout(n_states),
            kinds=(Coordinate.SIGNED,) * n_states,
            smooth=True,
            rates=traced,
            values=same,
            coordinates=same,
            schedule=schedule,
            crossings=none,
            sides=none,
            jumps=none,
            time_sides=none,
            time_jumps=none,
        )
        self._jacobian = Formulas.traced(*sizes, slopes)

    def __repr__(self) -> str:
        return repr((self._flow, self._jacobian))

    def with_layer(self, layer: float) -> "PlainEquations":
        return self

    def flow(self, in_logs: bool = False, stiff: bool = False) -> Flow:
        return self._flow

    def flow_without_logarithms(self) -> Flow:
        return self._flow

    def flow_jacobian(self, in_logs: bool = False, stiff: bool = False) -> Formulas:
        return self._jacobian
