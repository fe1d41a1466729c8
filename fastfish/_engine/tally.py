"""Counts what happened in a sweep, and puts it in words."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from fastfish_kernels.arrays import Array
from fastfish_kernels.attractors.classify import Behaviour
from fastfish_kernels.integrate.runs import Status
from fastfish_kernels.steady.settle import Settles
from fastfish_kernels.steady.stability import Stability

from .._errors import warn
from .._model.spec import Spec
from .._model.words import own_name

# Keys are "points", and a variable with one of its values, as in "status 0".
Tally = Counter[str]

_REMEDIES = {
    Status.DIVERGED: "diverged: a state grew without bound. Check the signs in the rates, or narrow the ranges.",
    Status.DEPLETED: (
        "depleted: a non-negative state reached zero, at t_stop, and would cross it. "
        "Lower the harvest, let it vanish with the stock, or set signed = true."
    ),
    Status.STEP_LIMIT: "step_limit: the run needs too many steps. Raise --max-steps or --rtol, or shorten --t-end.",
    Status.INVALID: (
        "invalid: a formula gave no number, or a derived value left its bounds. "
        "Look for division by zero, and for log or sqrt of a negative number."
    ),
}


def count(spec: Spec, results: Mapping[str, Array]) -> Tally:
    tally = Tally(points=len(results["status"]))
    names = {name: name for name in ("status", "stability", "behaviour")}
    names.update({name: own_name(spec, name) for name in ("settles", "search")})
    # A model's own output can have one of these names, where the analysis was not asked for.
    found = {key: results[name] for key, name in names.items() if name in results and results[name].dtype == np.int8}
    for key, codes in found.items():
        tally.update({f"{key} {code}": int(n) for code, n in enumerate(np.bincount(codes)) if n})
    if "settles" in found:
        unknown = (found["settles"] == Settles.UNDECIDED) & (found["status"] == Status.OK)
        tally["not reached"] = int(((found["settles"] == Settles.NO) & (found["stability"] == Stability.STABLE)).sum())
        tally["unsettled"] = int((unknown & (results["regime"] >= 0)).sum())
    if "settles" in found and "regime_2" not in results:
        tally.update({f"regime {code}": int(n) for code, n in zip(*np.unique(results["regime"], return_counts=True))})
    return tally


def warn_of_failures(tally: Tally, fixed_step: bool) -> None:
    points = tally["points"]
    for status, remedy in _REMEDIES.items():
        if failed := tally[f"status {status:d}"]:
            hint = " A smaller --dt, or none, may also help." if fixed_step else ""
            warn(f"{failed:,} of {points:,} points ended as {remedy}{hint}")
    if unsettled := tally["unsettled"]:
        warn(
            f"{unsettled:,} of {points:,} runs used up their budget before it was clear where they go, so `settles` is "
            "undecided, and their equilibrium and regime are best guesses. This happens beside a bifurcation. "
            "A much larger --t-end may decide them."
        )
    if cut_short := tally["search 1"]:
        warn(
            f"at {cut_short:,} of {points:,} points the search for equilibria used up its budget, so `search` is "
            "cut_short, and the counts there may be too low"
        )
    failed = points - tally[f"status {Status.OK:d}"]
    if (undecided := tally[f"behaviour {Behaviour.UNDECIDED:d}"] - failed) > 0:
        warn(
            f"the behaviour of {undecided:,} of {points:,} points is undecided. "
            "Run longer, with a larger --t-end; a quasi-periodic run stays undecided."
        )
