"""Every feasible equilibrium at one point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.longrun import Dynamics, Stability, multipliers, roots_right_of

from .._engine.analyses.all_equilibria import require_autonomous
from .._engine.batches import check_span, find_roots
from .._errors import warn
from .._model.maps import as_yearly
from .._model.model import ModelLike, spec_of
from .values import by_declaration, fixed_values, plain

# One point can afford this many times the scattered starts that a point of a sweep gets.
_EFFORT = 32

# With delays, so many roots are listed besides one for each state. They lie up to the first of the next numbers left of
# the leading one, over the longest delay; or up to a later one, where that would be too many to find.
_MOST_FURTHER_ROOTS = 100
_DEPTHS = (2.0, 0.2, 0.01)


def _hurwitz_determinants(coefficients: Array) -> list[float]:
    n = len(coefficients) - 1
    place = 2 * np.arange(n) - np.arange(n)[:, None] + 1
    matrix = np.where((place >= 0) & (place <= n), coefficients[place.clip(0, n)], 0.0)
    return [np.linalg.det(matrix[:k, :k]) for k in range(1, n + 1)]


def _pairs(values: Array) -> list[list[float | None]]:
    return [[plain(value.real), plain(value.imag)] for value in values]


def _delayed_roots(dynamics: Dynamics, x: Array, leading: float) -> Array:
    """Returns the multipliers that are not zero; or the roots that grow, and those that are nearly the rightmost."""
    x, point = x[:, None], np.zeros(1, int)
    units = dynamics.units(np.fmax(np.abs(x), np.abs(dynamics.initial)))
    slopes = dynamics.delayed_jacobians(point, x, units).scaled(dynamics.sizes(x, units))
    given = slopes, np.ones(x.shape, bool), dynamics.totals.number, len(x) + _MOST_FURTHER_ROOTS
    with np.errstate(all="ignore"):
        if dynamics.is_periodic:
            values = multipliers(*given)[:, 0]
            return values[np.abs(values) > 0]
        for depth in _DEPTHS:
            left = min(leading, 0.0) - np.minimum(depth / slopes.delays.max(axis=0), 1e100)
            if not np.isnan(values := roots_right_of(*given, left, np.array([leading]))[:, 0])[0]:
                break
    return values[np.isfinite(values)]


def _of_spectrum(values: Array, time_step: float | None, has_polynomial: bool) -> dict[str, Any]:
    """Returns the entries that follow from the Jacobian's eigenvalues, which in a yearly model are its multipliers."""
    values = np.sort_complex(values)[::-1]
    with np.errstate(all="ignore"):
        coefficients = np.atleast_1d(np.poly(values)).real if has_polynomial else np.empty(0)
        found = {
            "eigenvalues": _pairs(values),
            "characteristic_polynomial": list(map(plain, coefficients)),
            "routh_hurwitz": [] if time_step else list(map(plain, _hurwitz_determinants(coefficients))),
        }
        if not time_step:
            return found
        values = values[np.argsort(-np.abs(values), kind="stable")]
        exponents = zip(np.log(np.abs(values)) / time_step, np.angle(values) / time_step)
        return {**found, "eigenvalues": [list(map(plain, pair)) for pair in exponents], "multipliers": _pairs(values)}


def equilibria(model: ModelLike, values: Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
    """All feasible equilibria at one point, the stable ones first.

    Parameters
    ----------
    model : str, path or Model
        A built-in name, a model file or a `Model`.
    values : mapping, optional
        One number for each parameter that is set.

    Returns
    -------
    list of dict
        Each has `state`, `outputs`, `stability`, `eigenvalues` (pairs of real and imaginary parts, rightmost first),
        `characteristic_polynomial` (highest power first) and the `routh_hurwitz` determinants. These leave out the
        directions that would change one of the conserved `totals`, or leave the threshold if it is `on_threshold`.
        A value with indices is a list, nested by index. A yearly model, like a map of events, has `multipliers`,
        largest first, which are the roots of its polynomial; its `eigenvalues` are their logarithms per unit of
        time. A flow with delays has endlessly many roots and no polynomial, so `eigenvalues` are the rightmost.

    Examples
    --------
    >>> found = ff.equilibria("prawn", {"E": 2})
    >>> len(found), found[0]["stability"], round(found[0]["state"]["x1"], 2)
    (7, 'stable', 22.37)
    """
    spec = spec_of(model)
    require_autonomous(spec)
    fixed = fixed_values(spec, values, "For a range, use sweep --all-equilibria.")
    spec = as_yearly(spec, fixed)
    check_span(spec, fixed, {})
    roots, batch = find_roots(spec, fixed, 1, _EFFORT)
    outputs = batch.values_at(spec.steady_outputs, spec.dynamic, 0.0, roots.x[None], roots.owner, roots.shares[None])[0]
    totals = (dynamics := batch.long_runs()[0].dynamics).totals
    elements = spec.names.all_elements(spec.dynamic)
    conserved = [
        {"weights": {name: plain(w) for name, w in zip(elements, weights) if w}, "value": plain(value)}
        for weights, value in zip(totals.weights[..., 0], totals.values[:, 0])
    ]
    eigen = roots.spectrum
    if eigen.singular.any():
        warn(
            "an equilibrium has a zero eigenvalue. It lies at a bifurcation, or stands for a whole line of equilibria."
        )
    listed = []
    for k in np.lexsort([*-roots.x[::-1], -(roots.x != 0).sum(axis=0), eigen.stability != Stability.STABLE]):
        free = ~np.isnan(eigen.real[:, k]) | (eigen.stability[k] == Stability.NONE)
        spectrum = np.array(list(map(complex, eigen.real[free, k], eigen.imag[free, k])), complex)
        if spec.has_delays:
            spectrum = _delayed_roots(dynamics, roots.x[:, k], eigen.leading[k])
        listed.append(
            {
                "state": by_declaration(spec, spec.dynamic, roots.x[:, k]),
                "outputs": by_declaration(spec, spec.steady_outputs, outputs[:, k]),
                "stability": Stability(eigen.stability[k]).name.lower(),
                **_of_spectrum(spectrum, spec.time_step, bool(spec.time_step) or not spec.has_delays),
                "on_threshold": bool(np.isfinite(roots.shares[:, k]).any()),
                "totals": conserved,
            }
        )
    return listed
