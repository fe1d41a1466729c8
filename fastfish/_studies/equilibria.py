"""Every feasible equilibrium at one point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, take
from fastfish_kernels.longrun import Roots, Stability, Totals

from .._engine.analyses.all_equilibria import require_autonomous
from .._engine.batch import Batch
from .._engine.outputs import Outputs
from .._engine.request import Request
from .._errors import warn
from .._model.model import ModelLike, spec_of
from .._model.spec import Spec
from .._options.table import Options
from .values import fixed_values, plain

# One point can afford this many times the scattered starts that a point of a sweep gets.
_EFFORT = 32

# A run that needs more steps is of no help in finding an equilibrium.
_MOST_STEPS = 200_000
_SCOUTING_RTOL = 1e-5


def scouting(spec: Spec) -> Request:
    """Returns a request for runs that serve only to find an equilibrium."""
    return Request.of(spec, Options(rtol=_SCOUTING_RTOL, max_steps=_MOST_STEPS))


def find_roots(spec: Spec, given: Mapping[str, Column], count: int, effort: int) -> tuple[Roots, Totals, Batch]:
    """Returns all equilibria of `count` points, their conserved totals, and the runs that helped to find them."""
    batch = Batch(spec, scouting(spec), given, count)
    roots, cut_short, totals = batch.long_run().search(np.flatnonzero(batch.valid), effort)
    if cut_short.any():
        warn("the search for equilibria used up its budget, so there may be more than were found")
    return roots, totals, batch


def _hurwitz_determinants(coefficients: Array) -> list[float]:
    n = len(coefficients) - 1
    place = 2 * np.arange(n) - np.arange(n)[:, None] + 1
    matrix = np.where((place >= 0) & (place <= n), coefficients[place.clip(0, n)], 0.0)
    return [np.linalg.det(matrix[:k, :k]) for k in range(1, n + 1)]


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

    Examples
    --------
    >>> found = ff.equilibria("prawn", {"E": 2})
    >>> len(found), found[0]["stability"], round(found[0]["state"]["x1"], 2)
    (7, 'stable', 22.37)
    """
    spec = spec_of(model)
    require_autonomous(spec)
    roots, totals, batch = find_roots(
        spec, fixed_values(spec, values, "For a range, use sweep --all-equilibria."), 1, _EFFORT
    )
    eigen = roots.spectrum
    outputs = Outputs(spec, spec.steady_outputs, spec.dynamic).at(
        0.0, roots.x, take(batch.p, roots.owner), roots.shares
    )
    if eigen.singular.any():
        warn(
            "an equilibrium has a zero eigenvalue. It lies at a bifurcation, or stands for a whole line of equilibria."
        )
    conserved = [
        {"weights": {name: plain(w) for name, w in zip(spec.dynamic, weights) if w}, "value": plain(value)}
        for weights, value in zip(totals.weights[..., 0], totals.values[:, 0])
    ]
    listed = []
    for k in np.lexsort([*-roots.x[::-1], -(roots.x != 0).sum(axis=0), eigen.stability != Stability.STABLE]):
        free = ~np.isnan(eigen.real[:, k]) | (eigen.stability[k] == Stability.NONE)
        eigenvalues = np.sort_complex(list(map(complex, eigen.real[free, k], eigen.imag[free, k])))[::-1]
        with np.errstate(all="ignore"):
            coefficients = np.atleast_1d(np.poly(eigenvalues)).real
            determinants = _hurwitz_determinants(coefficients)
        listed.append(
            {
                "state": dict(zip(spec.dynamic, map(plain, roots.x[:, k]))),
                "outputs": dict(zip(spec.steady_outputs, map(plain, outputs[:, k]))),
                "stability": Stability(eigen.stability[k]).name.lower(),
                "eigenvalues": [[plain(value.real), plain(value.imag)] for value in eigenvalues],
                "characteristic_polynomial": list(map(plain, coefficients)),
                "routh_hurwitz": list(map(plain, determinants)),
                "on_threshold": bool(np.isfinite(roots.shares[:, k]).any()),
                "totals": conserved,
            }
        )
    return listed
