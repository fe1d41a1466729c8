"""What the data cannot tell, as entries of the result and in words."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import first_few
from ..._model.priors import CUTOFF
from ..._model.words import listing
from .density import Density, quantities
from .estimation import FEW_ESTIMATES
from .fitter import Fitter
from .optima import Optima, is_on_a_slope
from .posterior import GOOD_ESS, GOOD_RHAT
from .profiles import End, Profile, Reason
from .stages import NEGLIGIBLE

Intervals = Mapping[str, tuple[End, End]]

# A warning names so many quantities.
_MOST_NAMED = 12

# Another optimum is nearly as good if its AIC is within twice this.
_NEARLY_AS_GOOD = 3.0

# A direction is flat if its eigenvalue, in the correlation matrix of the information, is below this.
_FLAT = 1e-9
_NEARLY_FLAT = 1e-3

# A parameter takes part in a direction if it has more than this share of it.
_PART = 0.01

# Fewer starts than this may have found the best fit by luck.
_BY_LUCK = 3

# An error of this size in nll moves the end of an interval by about 3 %.
_ERROR_THAT_MATTERS = 0.1


def _without_effect(intervals: Intervals, profiles: Mapping[str, Profile], optima: Optima) -> list[str]:
    """Returns the parameters without any information. A profile must be flat over the whole range too."""
    flat = (name for name, size in zip(intervals, np.diag(optima.points.information[0])) if size < 1e-20)
    flat = (name for name in flat if name not in profiles or profiles[name].rises.max() < 1e-6)
    return [name for name in flat if all(end.is_open for end in intervals[name])]


def _acting_together(intervals: Intervals, names: tuple[str, ...], optima: Optima) -> list[list[str]]:
    information = optima.points.information[0]
    rows = np.flatnonzero(np.diag(information) > 1e-20)
    sizes = np.sqrt(np.diag(information)[rows])
    values, axes = np.linalg.eigh(information[np.ix_(rows, rows)] / sizes / sizes[:, None])
    is_open = np.array([any(end.is_open for end in intervals[names[row]]) for row in rows], bool)
    has_open_parts = ((axes**2 > _PART) & is_open[:, None]).sum(axis=0) > 1
    flat = axes[:, (values < _FLAT) | ((values < _NEARLY_FLAT) & has_open_parts)]
    # The projection onto those directions is the same however they were chosen.
    linked = (np.abs(flat @ flat.T) > _PART) & (np.diag(flat @ flat.T) > _PART / 10)
    linked |= linked.T
    for _ in range(len(rows).bit_length() * linked.any()):
        linked = linked.astype(np.float32) @ linked.astype(np.float32) > 0
    linked &= is_open  # the data do tell a parameter whose interval has both ends
    groups = dict.fromkeys(tuple(names[row] for row in rows[members]) for members in linked if members.sum() > 1)
    return list(map(list, groups))


def doubts(density: Density, optima: Optima, intervals: Intervals, profiles: Mapping[str, Profile]) -> dict[str, Any]:
    ranges, points = density.ranges, optima.points
    others = points[1:][points.nll[1:] < points.nll[0] + _NEARLY_AS_GOOD]
    without_effect = _without_effect(intervals, profiles, optima)
    return {
        "on_bound": {
            ranges.names[k]: ("lower", "upper")[end]
            for k, end in np.argwhere(ranges.on_ends(points.u[0]).T).tolist()
            if ranges.names[k] not in without_effect
        },
        "on_edge": is_on_a_slope(density, points[:1]),
        "without_effect": without_effect,
        "act_together": _acting_together(intervals, ranges.names, optima),
        "other_optima": [
            {"estimate": dict(zip(intervals, values)), "nll": nll}
            for values, nll in zip(quantities(ranges, others).tolist(), others.nll.tolist())
        ],
    }


def _of_ends(name: str, profile: Profile) -> Iterator[str]:
    for side, end in zip(("lower", "upper"), profile.ends):
        ranges = "its range" if end.ranges == [name] else f"the range of {listing(end.ranges or [''])}"
        if end.reason == Reason.RANGE:
            yield f"the data set no {side} end for {name}: it still fits at {end.value:.4g}, where {ranges} ends"
        elif end.reason == Reason.UNKNOWN:
            yield f"the {side} end of the interval of {name} was not found; it still fits at {end.value:.4g}"
        elif end.reason == Reason.CLIFF:
            yield f"the {side} end of the interval of {name} is abrupt, and so only rough: runs fail or nll jumps there"
        elif end.reason == Reason.SIGN:
            yield (
                f"the {side} end of the interval of {name} holds only because {ranges} ends at 0. If that is a true "
                "limit, say so in the model with min or max; if not, widen the range."
            )
        elif end.ranges:
            yield f"the {side} end of the interval of {name} depends a little on {ranges}"


def _listed(names: Sequence[str]) -> str:
    return listing(names) if len(names) <= _MOST_NAMED else first_few(names, _MOST_NAMED)


def _of_hessian(result: Mapping[str, Any], explained: Collection[str]) -> Iterator[str]:
    names = [
        name for name, method in result["interval_method"].items() if method == "hessian" and name not in explained
    ]
    if unknown := [name for name in names if result["standard_error"][name] is None]:
        yield (
            f"the Hessian gives no standard error for {_listed(unknown)}: the fit is flat that way, or fails close by. "
            "--profile can still find an interval."
        )
    if too_wide := [name for name in names if name not in unknown and None in result["interval"][name]]:
        yield (
            f"the intervals of {_listed(too_wide)} from the Hessian pass the end of the range, so that end is open. "
            "--profile tells whether the data set one."
        )


def _of_posterior(posterior: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    rhats = {name: summary["rhat"] or np.nan for name, summary in posterior.items()}
    if unmixed := [f"{name} ({rhat:.3f})" for name, rhat in rhats.items() if not rhat <= GOOD_RHAT]:
        yield (
            f"the chains disagree, so do not trust the posterior: R-hat is above {GOOD_RHAT} for {_listed(unmixed)}. "
            "Narrower ranges, or priors, may help."
        )
    sizes = {name: min(summary["ess"] or 0, summary["ess_tail"] or 0) for name, summary in posterior.items()}
    if few := [f"{name} ({size:.0f})" for name, size in sizes.items() if size < GOOD_ESS]:
        yield f"the effective sample size is below {GOOD_ESS} for {_listed(few)}. Ask for more draws."


def in_words(
    result: Mapping[str, Any], optima: Optima, profiles: Mapping[str, Profile], fitter: Fitter
) -> Iterator[str]:
    if not optima.error <= 10 * NEGLIGIBLE:
        yield (
            f"the likelihood changes by {optima.error:.2g} with the solver's steps, even at its tightest tolerance. "
            "The model may be chaotic here; do not trust this fit."
        )
    if fitter.error_of_differences > _ERROR_THAT_MATTERS:
        yield (
            f"nll may be off by {result['nll_error']:.2g}, so the estimates and their intervals are only rough. "
            "The states are far from normal given the data, or change too fast for the shortest step."
        )
    if optima.confirmed < min(_BY_LUCK, fitter.density.effort.with_starts(fitter.asked.starts).confirming):
        yield "hardly any start found this fit, so there may be a better one. Try another seed, or narrower ranges."
    if result["on_edge"]:
        yield "the best fit lies on an edge, past which runs fail, a derived value has none, or nll bends or jumps"
    for name in (idle := result["without_effect"])[:_MOST_NAMED]:
        yield f"{name} has no effect on the observations, so its estimate means nothing"
    if idle[_MOST_NAMED:]:
        yield f"nor have {_listed(idle[_MOST_NAMED:])}"
    for group in result["act_together"]:
        yield f"{_listed(group)} only act together: the data cannot tell them apart. Fix one, or give it a prior."
    for name, side in (on_bounds := list(result["on_bound"].items()))[:_MOST_NAMED]:
        yield f"the estimate of {name} is on the {side} bound of its range, {result['estimate'][name]:g}"
    if on_bounds[_MOST_NAMED:]:
        yield f"so too, {_listed([name for name, _ in on_bounds[_MOST_NAMED:]])} are on bounds of their ranges"
    for other in result["other_optima"]:
        values = first_few([f"{k} = {v:.4g}" for k, v in other["estimate"].items()], FEW_ESTIMATES)
        rise = max(other["nll"] - result["nll"], 0)
        spans = ". The intervals span both." if rise < CUTOFF and len(profiles) == len(other["estimate"]) else ""
        yield f"a second optimum is nearly as good, with an nll only {rise:.2f} higher: {values}{spans}"
    explained = {*result["without_effect"], *(name for group in result["act_together"] for name in group)}
    for name, profile in profiles.items():
        if name not in explained or not all(end.is_open for end in profile.ends):
            yield from _of_ends(name, profile)
    yield from _of_hessian(result, {*explained, *result["on_bound"]})
    yield from _of_posterior(result.get("posterior", {}))
