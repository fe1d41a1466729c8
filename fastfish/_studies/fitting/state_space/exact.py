"""Goes from the optimum of Laplace's approximation to that of the exact likelihood.

Random paths measure the gap between the two around the optimum. If it changes evenly, it is added as a correction.
If not, the approximation has failed, and a surface through the estimates of a particle filter takes its place.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels.latent import Guide

from ...._errors import InputError
from ..density import Evaluated, covariance_of, points_on_axes
from ..optima import refine
from .filtered import Filtered
from .laplace import Correction, Laplace
from .sampler import Sampler

# A correction is measured this many standard errors from the optimum, to the next variance and with at most that work.
_MEASURED_AT = 0.7
_AIMED_VARIANCE = 2e-6
_MOST_WORK = 30_000_000
# It is measured again, up to this many times, while it moves the optimum by more than the next number of them.
_MOST_CORRECTIONS = 4
_SETTLED = 0.3
# The gap may bend by this much. The approximation itself rises by a quarter there.
_EVEN = 0.06
# The weights of a guided filter have a long tail, which their scatter does not show. This is added for it.
_UNSEEN = 0.004
# A constant correction is tested a standard error away, in so many directions.
_DIRECTIONS = 8


@dataclass
class Exact:
    """An optimum, and a sampler whose `laplace` has it."""

    sampler: Sampler
    best: Evaluated
    filtered: Filtered | None = None  # the estimates under its surface, if it has one


def _correction(sampler: Sampler, best: Evaluated, random: np.random.Generator) -> Correction | None:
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


def corrected(laplace: Laplace, best: Evaluated, random: np.random.Generator) -> Exact | None:
    """Returns the exact optimum near this one, or None if the approximation fails there."""
    plain = laplace.uncorrected
    for _ in range(0 if laplace.model.needs_filter else _MOST_CORRECTIONS):
        sampler = Sampler.piloted(plain, best.u, random)
        if sampler.is_exact and not laplace.correction:
            return Exact(sampler, best)
        if sampler.ignores_weights:
            return None
        with np.errstate(invalid="ignore"):
            if not (correction := _correction(sampler, best, random)):
                return None
        laplace = replace(plain, correction=correction)
        best, before = refine(laplace, best.u, random), best
        if np.linalg.norm((best.u - before.u) @ correction.whitening) < _SETTLED:
            return Exact(replace(sampler, laplace=laplace), best)
    return None


def only_shifted(laplace: Laplace, best: Evaluated, random: np.random.Generator) -> tuple[Exact, float]:
    """Returns the optimum of the approximation, whose correction is constant; and how much the gap varies near it."""
    plain, k = laplace.uncorrected, len(laplace.ranges)
    sampler, best = Sampler.piloted(plain, best.u, random), refine(plain, best.u, random)
    directions = random.standard_normal((_DIRECTIONS, k)) / math.sqrt(k)
    moves = directions @ np.linalg.cholesky(covariance_of(best.information[0])).T
    u = (best.u + np.vstack([np.zeros(k), moves])).clip(0, plain.ranges.widths)
    size = sampler.paths_for(_AIMED_VARIANCE, _MOST_WORK / 4 / len(u))
    gaps = np.nan_to_num(sampler.nll(u, size, random, is_shared=True) - plain(u).nll).clip(-1e3, 1e3)
    shifted = replace(plain, correction=Correction(best.u[0], np.zeros((k, k)), 0.0, np.zeros(k)))
    return Exact(replace(sampler, laplace=shifted), best), float(np.abs(gaps[1:] - gaps[0]).max())


def of_filter(filtered: Filtered, random: np.random.Generator) -> Exact:
    on_surface, best = filtered.optimum()
    return Exact(replace(Sampler.piloted(on_surface.uncorrected, best.u, random), laplace=on_surface), best, filtered)


def with_exact_nll(found: Exact, random: np.random.Generator) -> tuple[Exact, float]:
    """Returns the same with the nll that many paths give, and how far that may be off."""
    sampler, best = found.sampler, found.best
    laplace = sampler.laplace
    if not (laplace.correction or laplace.surface):
        return found, 0.0
    nll, error = sampler.exact_nll(best.u, random)
    if sampler.guide == Guide.MODE_AND_RESAMPLING:
        # Paths that follow one mode cannot tell that they miss another.
        error += _UNSEEN
        unguided = Sampler.tried(laplace, Guide.NONE, best.u, random)[1]
        if unguided.variance < 3000 and (other := unguided.exact_nll(best.u, random))[0] + 3 * other[1] < nll:
            sampler, (nll, error) = unguided, other
    if not math.isfinite(nll):
        raise InputError("no random path of the states fits the data, though a likeliest one does. Narrow the ranges.")
    laplace = laplace.shifted(nll - best.nll[0])
    shifted = replace(found, sampler=replace(sampler, laplace=laplace), best=laplace(best.u, True))
    return shifted, 0.0 if sampler.is_exact else 3 * error
