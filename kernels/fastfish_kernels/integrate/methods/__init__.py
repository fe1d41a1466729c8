"""The methods that take one step, by the names that users give."""

from . import tableaus
from .base import Method
from .rosenbrock import Rosenbrock
from .runge_kutta import RungeKutta
from .taylor import Taylor

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        RungeKutta("rk4", tableaus.RK4, stiffness_threshold=0.4),
        RungeKutta("dop853", tableaus.DOP853, stiffness_threshold=2.0),
        Rosenbrock(),
        Taylor(),
    )
}

# Those that the engine turns to by itself.
RK4, DOP853, ROSENBROCK, TAYLOR = (METHODS[name] for name in ("rk4", "dop853", "rosenbrock", "taylor"))
