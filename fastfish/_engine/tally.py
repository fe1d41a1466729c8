"""Counts what happened in a sweep, and puts it in words."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from fastfish_kernels.arrays import Array
from fastfish_kernels.attractors.classify import Behaviour
from fastfish_kernels.integrate.runs import Status

from .._errors import warn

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


def count(results: Mapping[str, Array]) -> Tally:
    tally = Tally(points=len(results["status"]))
    for name in ("status", "stability", "behaviour"):
        if name in results:
            tally.update({f"{name} {code}": int(n) for code, n in enumerate(np.bincount(results[name])) if n})
    if "regime" in results and "regime_2" not in results:
        tally.update({f"regime {code}": int(n) for code, n in zip(*np.unique(results["regime"], return_counts=True))})
    return tally


def warn_of_failures(tally: Tally, fixed_step: bool) -> None:
    points = tally["points"]
    for status, remedy in _REMEDIES.items():
        if failed := tally[f"status {status:d}"]:
            hint = " A smaller --dt, or none, may also help." if fixed_step else ""
            warn(f"{failed:,} of {points:,} points ended as {remedy}{hint}")
    failed = points - tally[f"status {Status.OK:d}"]
    if (undecided := tally[f"behaviour {Behaviour.UNDECIDED:d}"] - failed) > 0:
        warn(
            f"the behaviour of {undecided:,} of {points:,} points is undecided. "
            "Run longer, with a larger --t-end; a quasi-periodic run stays undecided."
        )
