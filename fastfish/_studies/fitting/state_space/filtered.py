"""Fits on a surface through the estimates of a particle filter, and tests it where results are read off."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.latent import Guide

from ...._errors import InputError
from ..density import Evaluated, points_on_axes
from ..descent import descend
from ..optima import refine
from .laplace import Laplace
from .sampler import Sampler
from .surface import explored, fitted_surface

# The variance that each estimate aims at, and its most work.
_VARIANCE = 0.03
_WORK = 600_000
# A test of the surface makes this many estimates at each point.
_REPEATS = 6
# The surface is fitted again, up to so many times, while a test finds it further off than the next number.
MOST_TESTS = 6
GOOD_MISFIT = 0.08
# The search for its optimum starts at this many of the lowest estimates.
_STARTS = 32


class Filtered:
    """Estimates around the good fits that one point, or any of the others, leads to. Each test adds to them."""

    def __init__(
        self, plain: Laplace, best: Array, others: Array, random: np.random.Generator, tell: Callable[[int, int], None]
    ) -> None:
        self._random = random
        self._sampler = sampler = Sampler.tried(plain, Guide.NONE, best, random)[1]
        # A guide may miss a second mode, so it is used only if a filter without one is too noisy.
        if sampler.variance / sampler.paths_for(_VARIANCE, _WORK) > 1:
            self._sampler = Sampler.piloted(plain, best, random)
        self._size = max(self._sampler.paths_for(_VARIANCE, _WORK), 64)
        widths = plain.ranges.widths
        k = len(widths)
        around = best + random.standard_normal((32 * k, k)) * 10 ** random.uniform(-1.5, 0, (32 * k, 1))
        first = np.concatenate([best, around.clip(0, widths), others])
        self._u, self._nll = explored(self._estimates, first, widths, random, tell)
        if np.isfinite(self._nll).sum() < 10 * k**2:
            raise InputError(
                "hardly any random path of the states fits the data. Narrow the ranges, or allow more noise."
            )
        at_best = self._estimates(self._u[[self._nll.argmin()] * 32]).clip(max=1e3 + self._nll.min())
        self._variances = np.full(len(self._u), at_best.var(ddof=1))

    def _estimates(self, u: Array) -> Array:
        return self._sampler.nll(u, self._size, self._random)

    def misfit(self, on_surface: Laplace, u: Array) -> float:
        """Returns the root mean square of how far the surface is from new estimates there, beyond their own noise."""
        estimates = self._estimates(u.repeat(_REPEATS, axis=0)).reshape(len(u), -1).clip(max=1e3 + self._nll.min())
        nll, variances = np.median(estimates, axis=1), 1.5 * estimates.var(axis=1, ddof=1) / _REPEATS
        self._u, self._nll = np.concatenate([self._u, u]), np.concatenate([self._nll, nll])
        self._variances = np.concatenate([self._variances, np.maximum(variances, self._variances[0] / _REPEATS)])
        gaps = (nll - on_surface(u).nll).clip(-10, 10)
        return float(np.sqrt(max(np.mean(gaps**2 - 2 * variances.clip(max=1)), 0.0)))

    def optimum(self) -> tuple[Laplace, Evaluated]:
        """Returns the likelihood as a surface through all estimates so far, and an optimum that has been tested."""
        plain = self._sampler.laplace
        for _ in range(MOST_TESTS):
            on_surface = replace(plain, surface=fitted_surface(self._u, self._nll, self._variances))
            starts = on_surface(self._u[np.argsort(self._nll)[:_STARTS]], True)
            best = refine(on_surface, descend(on_surface, starts, 50, 1e-6).best().u, self._random)
            if self.misfit(on_surface, points_on_axes(best, 1.0, plain.ranges.widths)) < GOOD_MISFIT:
                break
        return on_surface, best
