"""The derivative of each function. SymPy, the graphs and the fits all read this table.

Each entry takes a namespace `f` of functions, the function's own value, and its arguments. It gives one slope for each
argument. `f.one_power_less(y, a, b)` is a^(b - 1), where y is a^b.
"""

from collections.abc import Callable
from typing import Any

from .ops import Op

SLOPES: dict[Op, Callable[..., list[Any]]] = {
    Op.EXP: lambda f, y, x: [y],
    Op.LOG: lambda f, y, x: [1 / x],
    Op.SQRT: lambda f, y, x: [0.5 / y],
    Op.SIN: lambda f, y, x: [f.cos(x)],
    Op.COS: lambda f, y, x: [-f.sin(x)],
    Op.TANH: lambda f, y, x: [1 - y * y],
    Op.ABS: lambda f, y, x: [f.if_less(x, 0, -1, 1)],
    Op.FLOOR: lambda f, y, x: [0],
    Op.RINT: lambda f, y, x: [0],
    Op.MIN: lambda f, y, a, b: [f.if_less(a, b, 1, 0), f.if_less(a, b, 0, 1)],
    Op.MAX: lambda f, y, a, b: [f.if_less(b, a, 1, 0), f.if_less(b, a, 0, 1)],
    Op.MOD: lambda f, y, a, b: [1, -f.floor(a / b)],
    Op.POW: lambda f, y, a, b: [f.if_equal(b, 0, 0, b * f.one_power_less(y, a, b)), f.if_equal(a, 0, 0, y * f.log(a))],
}
SLOPES[Op.LESSER], SLOPES[Op.GREATER] = SLOPES[Op.MIN], SLOPES[Op.MAX]
