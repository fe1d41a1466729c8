"""The eigenvalues of the equilibria of written-out rates. The plain ones are found and judged in lanes."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array, Column, stack, take
from ...compiler.program import Map, traced_once
from ...compiler.trace import Inputs, Value, flag, greater, largest, lesser, lift, where
from ...dense import free_eigenvalues, restricted
from ...eigenvalues import Places, blocks, eigenvalues
from ..equilibria.found import Spectrum, Stability
from ..equilibria.stability import judged
from ..equilibria.totals import Totals
from .equations import HELD, SteadyEquations
from .newton import NEUTRAL
from .sliding import along_thresholds

# Rounding can split a repeated zero into eigenvalues of this share of the Jacobian's terms.
_NEAR_ZERO = 1e-6

# An error in the root can move an eigenvalue by several times as much.
_ERROR_MARGIN = 10.0


@functools.lru_cache(maxsize=256)
def _with_totals(steady: SteadyEquations, number: int) -> SteadyEquations:
    return dataclasses.replace(steady, n_totals=number) if number else steady


def constrained(
    steady: SteadyEquations, p: Sequence[Column], totals: Totals, modes: Array
) -> Iterator[tuple[Array, SteadyEquations, list[Column]]]:
    """Yields groups of points, each with the equations and the inputs that hold it to its totals and thresholds."""
    codes = 2 * totals.number + modes.any(axis=0)
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        points = np.flatnonzero(codes == code)
        number, slides = divmod(code, 2)
        equations, inputs = steady, list(p) if len(points) == len(codes) else take(p, points)
        if slides:
            assert steady.sliding
            equations, inputs = steady.sliding, [*inputs, *modes[:, points].astype(float)]
        for weights, value in zip(totals.weights[:number], totals.values):
            inputs += [*weights[:, points], *[0.0] * equations.n_shares, value[points]]
        yield points, _with_totals(equations, number), inputs


def jacobian_in_lanes(
    steady: SteadyEquations, x: list[Value], p: list[Value]
) -> tuple[dict[tuple[int, int], Value], list[Value]]:
    """Returns the Jacobian's entries by place, and the gross values of its diagonal."""
    n = len(steady.signed)
    terms = steady.terms.keyed(0.0, x, p)
    slopes = {(i, i): terms.get(("slope", i, i), lift(0.0)) for i in range(n)}
    slopes.update({key[1:]: value for key, value in terms.items() if key[0] == "slope"})
    return slopes, [lesser(terms["gross slope", i], 1e300) for i in range(n)]


@functools.lru_cache(maxsize=128)
def _linearisation(steady: SteadyEquations) -> tuple[Places, Map]:
    """Returns the places of the Jacobian's entries, and a program for those and for the gross values of its diagonal.

    States that are not `counted` get a strongly stable row.
    """
    n = len(steady.signed)
    inputs = Inputs()
    x = inputs.rows("x", n)
    counted = inputs.rows("counted", n)
    slopes, gross = jacobian_in_lanes(steady, x, inputs.rows("p", steady.n_parameters))
    entries = [where(counted[i] > 0.0, value, -1e300 if i == j else 0.0) for (i, j), value in slopes.items()]
    return tuple(slopes), Map("Jacobian", inputs, {"entries": entries, "gross": gross})


def judged_in_lanes(
    places: Places, real: list[Value], imag: list[Value], gross: list[Value], root_error: Value
) -> dict[str, Value]:
    """Returns the last five fields of a `Spectrum`, by name. Its truths are 1 or 0."""
    n = len(real)
    error = {}
    for block in blocks(n, places):
        size = largest([*(gross[i] for i in block), *(abs(imag[i]) for i in block)])
        error.update(dict.fromkeys(block, size * (root_error * _ERROR_MARGIN + NEUTRAL)))
    leading, frequency = real[0], abs(imag[0])
    for a, b in zip(real[1:], imag[1:]):
        # NaN wins, so that an eigenvalue that does not exist cannot be overlooked.
        wins = ~(a <= leading) & (leading <= leading)
        leading, frequency = where(wins, a, leading), where(wins, abs(b), frequency)
    unstable = largest(real[i] - error[i] for i in range(n)) > 0.0
    stable = largest(real[i] + error[i] for i in range(n)) < 0.0
    verdict = where(unstable, Stability.UNSTABLE, where(stable, Stability.STABLE, Stability.MARGINAL))
    singular = largest(error[i] - greater(abs(real[i]), abs(imag[i])) for i in range(n)) >= 0.0
    slowest = -largest(-greater(abs(a), abs(b)) for a, b in zip(real, imag))
    return {
        "leading": leading,
        "frequency": frequency,
        "stability": where(leading <= leading, verdict, Stability.NONE),
        "singular": flag(singular),
        "degenerate": flag(singular | (slowest < largest(gross) * _NEAR_ZERO)),
    }


@traced_once
def _judge(n: int, places: Places) -> Map:
    inputs = Inputs()
    real, imag, gross = (inputs.rows(name, n) for name in ("real", "imag", "gross"))
    return Map("stability", inputs, judged_in_lanes(places, real, imag, gross, inputs.one("root_error")))


def dense_jacobian(steady: SteadyEquations, x: Array, p: Sequence[Column]) -> tuple[Array, Array]:
    """Returns the Jacobian by row, column and point; and the gross values of its diagonal."""
    n, count = x.shape
    places, program = _linearisation(steady)
    rows = program({"x": x, "counted": [1.0] * n, "p": p[: steady.n_parameters]}, count)
    jacobian = np.zeros((n, n, count))
    jacobian[tuple(np.transpose(places))] = rows["entries"]
    return jacobian, rows["gross"]


def _constrained_spectrum(
    steady: SteadyEquations, x: Array, p: Sequence[Column], root_error: Column, counted: Array
) -> Spectrum:
    """Returns the spectrum of the disturbances that keep the totals, and that keep the run on its thresholds."""
    n, count = counted.shape
    jacobian, gross = dense_jacobian(steady, x, p)
    constraints = [stack(weights[:n], count) for weights, _ in steady.totals_in(p)]
    modes = stack(p[steady.n_parameters - steady.n_shares : steady.n_parameters], count) > 0
    normals, repels, undefined = along_thresholds(jacobian, modes)
    constraints += normals
    if not counted.all():
        constraints += list(np.where(counted, 0.0, np.eye(n)[:, :, None]))
    sizes = np.abs(x[:n]) + 1e-3 * np.abs(x[:n]).max(axis=0) + 1e-150
    matrix, free = restricted(jacobian[:n, :n], np.array(constraints), sizes)
    real, imag = free_eigenvalues(matrix, free)
    terms = np.where(counted, np.fmax(gross[:n], np.abs(imag)), 0.0).max(axis=0)
    eigen = judged(real, imag, free, terms * (root_error * _ERROR_MARGIN + NEUTRAL))
    # Towards a threshold, or away from it, a run moves at a finite speed: faster than any exponential.
    for chosen, leading, verdict in (
        (modes.any(axis=0) & ~free.any(axis=0), -np.inf, Stability.STABLE),
        (repels, np.inf, Stability.UNSTABLE),
        (undefined, np.nan, Stability.NONE),
    ):
        eigen.leading[chosen], eigen.frequency[chosen], eigen.stability[chosen] = leading, 0.0, verdict
    return eigen


def spectrum(
    steady: SteadyEquations, x: Array, p: Sequence[Column], root_error: Column = 0.0, counted: Array | None = None
) -> Spectrum:
    """Returns the eigenvalues at x, and their verdict.

    `root_error` is the relative error of x. States that are not `counted` cannot make a point unstable.
    """
    n, count = x.shape
    if steady.n_totals or steady.n_shares:
        with np.errstate(all="ignore"):
            everything = np.ones((n - steady.n_shares, count), bool)
            return _constrained_spectrum(steady, x, p, root_error, everything if counted is None else counted)
    places, program = _linearisation(steady)
    rows = program({"x": x, "counted": [1.0] * n if counted is None else counted, "p": p}, count)
    real, imag = eigenvalues(n, places, rows["entries"])
    found = _judge(n, places)({"real": real, "imag": imag, "gross": rows["gross"], "root_error": root_error}, count)
    stability, singular, degenerate = found["stability"].astype(np.int8), found["singular"] > 0, found["degenerate"] > 0
    real[real < -HELD / 10], found["leading"][found["leading"] < -HELD / 10] = np.nan, -np.inf
    return Spectrum(real, imag, found["leading"], found["frequency"], stability, singular, degenerate)
