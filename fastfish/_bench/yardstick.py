"""The yardstick: RK4 in a Numba loop as an expert would write it, with a block of points innermost.

The loop is written out from a Python function of the rates, so that each constant has the loop's precision, and what
depends on the parameters alone is computed once. Its exponential is a polynomial, since that of libm stops LLVM from
vectorising.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from fastfish_kernels import Array

# Takes the time, the states, the parameters and a function for exp. Returns the rates.
Rates = Callable[[Any, Sequence[Any], Sequence[Any], Callable[[Any], Any]], Sequence[Any]]
BLOCK = 64
_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}
# How often a value changes, which tells in which loop it is computed.
_FOR_EACH_POINT = 1
_WITH_TIME = 2
_WITH_STATES = 4


def victoria(t: Any, s: Any, p: Any, exp: Any) -> Any:
    """Returns the rates of the built-in model, per head for the fleets. `p` is migration, effort and tax."""
    x, y, x_reserve, y_reserve = s[0], s[1], s[2], s[3]
    e1 = p[1] * 8e4 + s[4]
    e2 = p[1] * (0.65 / 2.4e-5) + s[5]
    eaten = x * y / (x + 6e4)
    return (
        x * (0.4 - x * (0.8 / 6e5) - 5e-6 * e1) - 5e-6 * eaten + p[0] * x_reserve,
        y * (0.25 - y * (0.65 / 5e5) - 1.2e-5 * e2) + 3e-6 * eaten + p[0] * y_reserve,
        x_reserve * (0.8 - p[0] - x_reserve * (0.9 / 6e5)),
        y_reserve * (0.8 - p[0] - y_reserve * (0.9 / 5e5)),
        (1 - p[2]) * 3.75e-4 * x - 50,
        (1 - p[2]) * 1.008e-3 * y - 60,
        exp(-0.05 * t) * ((3.75e-3 * x - 500) * e1 + (8.4e-3 * y - 500) * e2),
    )


@intrinsic
def _power_of_two(context: Any, whole: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bias, shift = (127, 23) if whole.bitwidth == 32 else (1023, 52)
        integer = ir.IntType(whole.bitwidth)
        exponent = builder.fptosi(arguments[0], ir.IntType(32))
        exponent = builder.sext(exponent, integer) if whole.bitwidth == 64 else exponent
        bits = builder.shl(builder.add(exponent, integer(bias)), integer(shift))
        return builder.bitcast(bits, arguments[0].type)

    return whole(whole), generate


class _SourceWriter:
    """Collects lines of code. Values that each point keeps have a row of the array `w`."""

    def __init__(self, n_rows: int, block: int, real: Any) -> None:
        self.real = real
        self.block = block
        self.n_rows = n_rows
        self.for_each_point: list[str] = []
        self.lines: list[str] = []
        self._kept: dict[str, str] = {}
        self._count = 0

    def row(self, number: int) -> str:
        return f"w[{number * self.block} + j]"

    def new_row(self) -> str:
        self.n_rows += 1
        return self.row(self.n_rows - 1)

    def term(self, code: str, changes: int) -> "_Expression":
        if changes == _FOR_EACH_POINT:
            if code not in self._kept:
                self._kept[code] = self.new_row()
                self.for_each_point.append(f"{self._kept[code]} = {code}")
            return _Expression(self, self._kept[code], changes)
        self._count += 1
        self.lines.append(f"v{self._count} = {code}")
        return _Expression(self, f"v{self._count}", changes)

    def exp(self, x: "_Expression") -> "_Expression":
        if x.changes == _WITH_TIME:  # LLVM lifts this out of the loop over the points
            return self.term(f"real(math.exp({x.code}))", x.changes)
        reach, degree = (126, 5) if self.real is np.float32 else (1022, 9)
        z = self.term(f"min(max({(x * (1 / math.log(2))).code}, real({-reach})), real({reach}))", x.changes)
        whole = self.term(f"np.rint({z.code})", x.changes)
        rest = z - whole
        series = np.polynomial.Chebyshev.interpolate(np.exp2, degree, [-0.5, 0.5]).convert(
            kind=np.polynomial.Polynomial
        )
        result = series.coef[-1]
        for coefficient in series.coef[-2::-1]:
            result = rest * result + coefficient
        return result * self.term(f"power_of_two({whole.code})", x.changes)


def _operator(symbol: str, is_reflected: bool = False) -> Callable[["_Expression", Any], "_Expression"]:
    def apply(term: "_Expression", other: Any) -> "_Expression":
        other = other if isinstance(other, _Expression) else _Expression(term.writer, f"real({float(other)!r})", 0)
        a, b = (other, term) if is_reflected else (term, other)
        return term.writer.term(f"{a.code} {symbol} {b.code}", a.changes | b.changes)

    return apply


class _Expression:
    def __init__(self, writer: _SourceWriter, code: str, changes: int) -> None:
        self.writer = writer
        self.code = code
        self.changes = changes

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__ = _operator("-")
    __rsub__ = _operator("-", is_reflected=True)
    __truediv__ = _operator("/")
    __rtruediv__ = _operator("/", is_reflected=True)


def _step_loops(writer: _SourceWriter, rates: Rates, n: int, n_parameters: int, in_stages: bool) -> list[list[str]]:
    """Returns the lines of each loop over the points: one for the whole step, or one for each stage."""
    p = [_Expression(writer, writer.row(n + k), _FOR_EACH_POINT) for k in range(n_parameters)]
    h, t = (_Expression(writer, name, _WITH_TIME) for name in "ht")
    start = [_Expression(writer, writer.row(i), _WITH_STATES) for i in range(n)]
    spare = [_Expression(writer, writer.new_row(), _WITH_STATES) for _ in range(2 * n if in_stages else 0)]
    loops = []
    y: list[Any] = start
    sums: list[Any] = start
    for now, weight, ahead in ((0, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1), (1, 1 / 6, 0)):
        k = rates(t + h * now, y, p, writer.exp)
        sums = [total + h * weight * rate for total, rate in zip(sums, k)]
        y = [value + h * ahead * rate for value, rate in zip(start, k)] if ahead else []
        if in_stages and ahead:
            writer.lines += [f"{row.code} = {value.code}" for row, value in zip(spare, [*y, *sums])]
            loops.append(writer.lines)
            writer.lines = []
            y = spare[:n]
            sums = spare[n:]
    return [*loops, [*writer.lines, *(f"{row.code} = {total.code}" for row, total in zip(start, sums))]]


def numba_rk4(
    rates: Rates, n: int, n_parameters: int, real: Any = np.float64, in_stages: bool = False, block: int = BLOCK
) -> Any:
    """Returns a compiled function of the start, the parameters by row and point, a step and a number of steps.

    It gives the ends by state and point. The points must fill whole blocks. Blocks of 1 make it a plain loop, which
    steps one point at a time and cannot be vectorised.
    """
    writer = _SourceWriter(n + n_parameters, block, real)
    loops = _step_loops(writer, rates, n, n_parameters, in_stages)

    def over_points(lines: list[str], indent: str) -> list[str]:
        return [f"{indent}for j in range({block}):", *(f"{indent}    {line}" for line in lines)]

    loads = [f"{writer.row(i)} = start[{i}]" for i in range(n)]
    loads += [f"{writer.row(n + k)} = points[{k}, first + j]" for k in range(n_parameters)]
    source = [
        "def run(start, points, step, steps):",
        f"    ends = np.empty(({n}, points.shape[1]))",
        f"    w = np.empty({writer.n_rows * block}, real)",
        "    h = real(step)",
        f"    for first in range(0, points.shape[1], {block}):",
        *over_points([*loads, *writer.for_each_point], " " * 8),
        "        for taken in range(steps):",
        "            t = real(taken * step)",
        *(line for lines in loops for line in over_points(lines, " " * 12)),
        *over_points([f"ends[{i}, first + j] = {writer.row(i)}" for i in range(n)], " " * 8),
        "    return ends",
    ]
    names = {"np": np, "math": math, "real": real, "power_of_two": _power_of_two}
    exec("\n".join(source), names)
    run = numba.njit(nogil=True, **_OPTIONS)(names["run"])
    run(np.ones(n), np.ones((n_parameters, block)), 0.0, 0)
    return run


def vector_share(compiled: Any) -> float:
    """Returns the share of a Numba function's multiplications that its assembly does on whole vectors."""
    assembly = compiled.inspect_asm(compiled.signatures[0])
    on_x86 = re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)([ps])[sd]\b", assembly)
    on_arm = re.findall(r"\bf(?:mul|ml[as]|n?madd|n?msub)(?:\.\w+)?\s+([vsd])", assembly)
    kinds = on_x86 or on_arm
    return sum(kind in "pv" for kind in kinds) / len(kinds)


def victoria_in_logarithms(t: Any, s: Any, p: Any, exp: Any) -> Any:
    return victoria(t, [*s[:4], exp(s[4]), exp(s[5])], p, exp)


def victoria_start() -> Array:
    return np.array([4e4, 4e4, 4e4, 4e4, math.log(1.2), math.log(1.5), 0.0])
