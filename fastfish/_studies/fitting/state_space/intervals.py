"""Turns the profiles of Laplace's approximation into intervals of the exact likelihood, and of uncertain states."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array

from ...._model.priors import CUTOFF
from ..bands import combined
from ..profiles import Profile, Reason
from .sampler import Sampler

# The variance of nll that is aimed at for each end, and the most `work` for all.
_AIMED_VARIANCE = 1e-4
_MOST_WORK = 30_000_000
# A larger gap in the rise at an end shows that the whole profile may run elsewhere.
_LARGEST_GAP = 0.6


def _moved_end(values: Array, rises: Array) -> float:
    """Returns where one side of a profile, from its optimum outwards, last passes the cutoff."""
    roots, goal = np.sqrt(rises.clip(0)), np.sqrt(CUTOFF)
    inner = min(int(np.flatnonzero(roots <= goal)[-1]), len(values) - 2)
    share = (goal - roots[inner]) / max(roots[inner + 1] - roots[inner], 1e-9)
    return float(values[inner] + min(share, 2.0) * (values[inner + 1] - values[inner]))


def _with_exact_end(profile: Profile, side: int, rise: float, limits: Array) -> Profile:
    """Returns the profile with one side scaled, so that it has this rise at what was its end."""
    best = int(profile.rises.argmin())
    outwards = np.arange(best, len(profile.rises)) if side else np.arange(best, -1, -1)
    if len(outwards) < 2 or not 0 < rise < np.inf:
        return profile
    rises = profile.rises.copy()
    rises[outwards] *= rise / CUTOFF
    value = _moved_end(profile.values[outwards], rises[outwards])
    end = replace(profile.ends[side], value=float(np.clip(value, *limits)))
    return replace(profile, ends=(profile.ends[0], end) if side else (end, profile.ends[1]), rises=rises)


def with_exact_ends(
    sampler: Sampler, best: Array, found: Sequence[Profile], random: np.random.Generator
) -> list[Profile] | None:
    """Returns the profiles with each end where the exact likelihood has it; or None if that is too far to tell."""
    if any(end.reason == Reason.CLIFF for profile in found for end in profile.ends) and not sampler.is_exact:
        return None
    profiles = list(found)
    ends = [(k, side) for k, one in enumerate(found) for side in (0, 1) if one.ends[side].reason == Reason.DATA]
    if not ends:
        return profiles
    at_ends = [found[k].points.u[np.abs(found[k].values - found[k].ends[side].value).argmin()] for k, side in ends]
    u = np.vstack([best, at_ends])
    nll = sampler.nll(u, max(sampler.paths_for(_AIMED_VARIANCE, _MOST_WORK / len(u)), 64), random, is_shared=True)
    if not np.abs(nll[1:] - nll[0] - CUTOFF).max() < _LARGEST_GAP:
        return None
    limits = np.vstack([sampler.laplace.ranges.ends.T, [[-np.inf, np.inf]] * (found[-1].quantity + 1)])
    for (k, side), rise in zip(ends, nll[1:] - nll[0]):
        if abs(rise - CUTOFF) > 1e-4:
            profiles[k] = _with_exact_end(profiles[k], side, rise, limits[found[k].quantity])
    return profiles


def with_uncertain_state(profile: Profile, estimate: float, median: float, low: float, high: float) -> Profile:
    """Returns the profile of a state or an output, widened by the 95 % band that it has at the estimate."""

    def widened(values: Array, rises: Array, sign: int) -> Array:
        share = np.sqrt(rises.clip(0) / CUTOFF)
        end = high if sign > 0 else low
        of_state = estimate * (end / median) ** share if min(low, estimate) > 0 else estimate + (end - median) * share
        centre = np.full(len(values), estimate)
        return combined(centre, of_state, centre, values, sign)

    values = np.where(profile.values < estimate, *(widened(profile.values, profile.rises, sign) for sign in (-1, 1)))
    lower, upper = (
        replace(end, value=float(widened(np.array([end.value]), np.array([CUTOFF]), sign)[0]))
        for end, sign in zip(profile.ends, (-1, 1))
    )
    return replace(profile, ends=(lower, upper), values=values)
