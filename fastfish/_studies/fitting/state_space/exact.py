"""Goes from the optimum of Laplace's approximation to that of the exact likelihood.

Random paths measure the gap between the two around the optimum. If it changes evenly, it is added as a correction.
If not, the approximation has failed, and a surface through the estimates of a particle filter takes its place.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.latent import Guide

from ...._errors import InputError
from ..density import Points, covariance_of, points_on_axes
from ..descent import descend
from ..optima import refine
from .laplace import Correction, Laplace
from .sampler import Sampler
from .surface import explored, fitted_surface

# A correction is measured this many standard errors from the optimum, to the next variance and with at most that work.
_MEASURED_AT = 0.7
_AIMED_VARIANCE = 2e-6
_MOST_WORK = 30_000_000
# It is measured again, up to this many times, while it moves the optimum by more than the next number of them.
_MOST_CORRECTIONS = 4
_SETTLED = 0.3
# The gap may bend by this much. The approximation itself rises by a quarter there.
_EVEN = 0.06

# The variance that each estimate under a surface aims at, and its most work.
_SURFACE_VARIANCE = 0.03
_SURFACE_WORK = 600_000


@dataclass
class Exact:
    """An optimum, and a sampler whose `laplace` has it."""

    sampler: Sampler
    best: Points


def _correction(sampler: Sampler, best: Points, random: np.random.Generator) -> Correction | None:
    """Returns None if the gap is not even."""
    plain = sampler.laplace
    sizes, axes = np.linalg.eigh(covariance_of(best.information[0]))
    u = points_on_axes(best, _MEASURED_AT, plain.ranges.widths)
    size = max(sampler.paths_for(_AIMED_VARIANCE, _MOST_WORK / len(u)), 64)
    exact, approximate = sampler.nll(u, size, random, is_shared=True), plain(u).nll
    # A straight line soon leaves a curved valley, and what the gap is up there does not matter.
    is_near = np.minimum(exact - exact[0], approximate - approximate[0]) < 3
    if not np.isfinite([*exact[is_near], *approximate[is_near], exact[0]]).all():
        return None
    whitening = axes / np.sqrt(sizes)
    terms = np.column_stack([np.ones(len(u)), Correction.terms((u - best.u) @ whitening)])[is_near]
    gaps = exact[is_near] - approximate[is_near]
    coefficients = np.linalg.lstsq(terms, gaps, rcond=1e-3)[0]
    if np.abs(gaps - terms @ coefficients).max() > _EVEN + 4 * math.sqrt(sampler.variance / size):
        return None
    return Correction(best.u[0], whitening, coefficients[0], coefficients[1:])


def corrected(laplace: Laplace, best: Points, random: np.random.Generator) -> Exact | None:
    """Returns the exact optimum near this one, or None if the approximation fails there."""
    plain = laplace.uncorrected
    for _ in range(0 if laplace.model.needs_filter else _MOST_CORRECTIONS):
        sampler = Sampler.piloted(plain, best.u, random)
        if sampler.is_exact and not laplace.correction:
            return Exact(sampler, best)
        with np.errstate(invalid="ignore"):
            if not (correction := _correction(sampler, best, random)):
                return None
        laplace = replace(plain, correction=correction)
        best, before = refine(laplace, best.u, random), best
        if np.linalg.norm((best.u - before.u) @ correction.whitening) < _SETTLED:
            return Exact(replace(sampler, laplace=laplace), best)
    return None


def filtered(
    laplace: Laplace, best: Points, others: Array, random: np.random.Generator, tell: Callable[[int, int], None]
) -> Exact:
    """Returns the optimum of a surface through the good fits that this one, or any of the others, leads to."""
    plain, widths = laplace.uncorrected, laplace.ranges.widths
    sampler = Sampler.tried(plain, Guide.NONE, best.u, random)[1]
    # A guide may miss a second mode, so it is used only if a filter without one is too noisy.
    if sampler.variance / sampler.paths_for(_SURFACE_VARIANCE, _SURFACE_WORK) > 1:
        sampler = Sampler.piloted(plain, best.u, random)
    size = max(sampler.paths_for(_SURFACE_VARIANCE, _SURFACE_WORK), 64)
    around = best.u + random.standard_normal((32 * len(widths), len(widths))) * 10 ** random.uniform(
        -1.5, 0, (32 * len(widths), 1)
    )
    first = np.concatenate([best.u, around.clip(0, widths), others])
    u, nll = explored(lambda u: sampler.nll(u, size, random), first, widths, random, tell)
    if np.isfinite(nll).sum() < 10 * len(widths) ** 2:
        raise InputError("hardly any random path of the states fits the data. Narrow the ranges, or allow more noise.")
    variance = sampler.nll(u[[nll.argmin()] * 32], size, random).clip(max=1e3 + nll.min()).var(ddof=1)
    on_surface = replace(plain, surface=fitted_surface(u, nll, variance, random))
    starts = on_surface(u[np.argsort(nll)[:8]], True)
    best = refine(on_surface, descend(on_surface, starts, 50, 1e-6).best().u, random)
    return Exact(replace(Sampler.piloted(plain, best.u, random), laplace=on_surface), best)


def with_exact_nll(found: Exact, random: np.random.Generator) -> tuple[Exact, float]:
    """Returns the same with the nll that many paths give, and how far that may be off."""
    sampler, best = found.sampler, found.best
    laplace = sampler.laplace
    if not (laplace.correction or laplace.surface):
        return found, 0.0
    nll, error = sampler.exact_nll(best.u, random)
    if sampler.guide == Guide.MODE_AND_RESAMPLING:
        # Paths that follow one mode cannot tell that they miss another.
        unguided = Sampler.tried(laplace, Guide.NONE, best.u, random)[1]
        if unguided.variance < 3000 and (other := unguided.exact_nll(best.u, random))[0] + 3 * other[1] < nll:
            sampler, (nll, error) = unguided, other
    if not math.isfinite(nll):
        raise InputError("no random path of the states fits the data, though a likeliest one does. Narrow the ranges.")
    laplace = laplace.shifted(nll - best.nll[0])
    return Exact(replace(sampler, laplace=laplace), laplace(best.u, True)), 0.0 if sampler.is_exact else 3 * error
