"""Standard errors from the Hessian at the optimum, and the intervals of what has no profile."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from .bands import NORMAL_95, combined
from .density import Density, Evaluated, hessian_at, quantities
from .profiles import End, Reason

# A direction is flat if its eigenvalue, in the Hessian with a unit diagonal, is below this.
_FLAT = 1e-6


@dataclass
class Curvature:
    """Arrays are by quantity: the estimated parameters, and then the derived ones."""

    standard_errors: Array  # NaN where the Hessian cannot tell
    ends: list[tuple[End, End]]
    moves: Array  # by main axis and coordinate: one standard error along it, or at most 1 in any coordinate

    def widen(self, quantity: int, estimate: float, median: float, low: float, high: float) -> None:
        """Adds the 95 % band that a state or an output has at the estimate."""
        self.standard_errors[quantity] = np.hypot(self.standard_errors[quantity], (high - low) / (2 * NORMAL_95))
        for end, of_band, sign in zip(self.ends[quantity], (low, high), (-1, 1)):
            of_state = estimate * of_band / median if min(low, estimate) > 0 else estimate + of_band - median
            centre = np.array(estimate)
            end.value = float(combined(centre, np.array(of_state), centre, np.array(end.value), sign))


def curvature_at(density: Density, best: Evaluated) -> Curvature:
    """A parameter on a bound has no standard error, and counts as fixed for those of the others."""
    ranges, u, k = density.ranges, best.u[0], len(density.ranges)
    hessian = hessian_at(density, best)
    is_inside = ~ranges.on_ends(u).any(axis=0)
    sizes = np.sqrt(np.abs(np.nan_to_num(np.diag(hessian))))
    sizes = np.where(sizes > 0, sizes, 1.0)[is_inside]
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian)[np.ix_(is_inside, is_inside)] / sizes / sizes[:, None])
    moves = np.zeros((len(axes), k))
    moves[:, is_inside] = axes.T / sizes / np.sqrt(curvatures.clip(_FLAT / 10))[:, None]
    parts = np.hstack([moves, moves @ best.derived_slopes[0].T]) ** 2
    errors = np.sqrt(parts.sum(axis=0))
    errors[(parts[curvatures < _FLAT].sum(axis=0) >= errors**2 / 2) | np.isnan(hessian).any()] = np.nan

    values, signs = quantities(ranges, best)[0], np.array([[-1.0], [1.0]])
    reached = u + signs * NORMAL_95 * errors[:k]
    derived, steps = values[k:], signs * NORMAL_95 * errors[k:]
    # A positive quantity is taken in logarithms, as the search takes a positive parameter.
    in_logs = (derived > 0) & ~((best.derived_slopes[0] != 0) & (ranges.ends[0] < 0)).any(axis=1)
    with np.errstate(all="ignore"):
        of_derived = np.where(in_logs, derived * np.exp(steps / derived), derived + steps)
    limits = np.hstack([ranges.values(reached.clip(0, ranges.widths)), of_derived])
    is_past_range = np.pad((reached < 0) | (reached > ranges.widths), [(0, 0), (0, len(derived))])
    reasons = np.where(is_past_range, Reason.RANGE, np.where(np.isfinite(limits), Reason.DATA, Reason.UNKNOWN))  # type: ignore[call-overload]
    lower, upper = ([End(float(x), why, []) for x, why in zip(*side)] for side in zip(limits, reasons))
    errors[:k] *= ranges.slopes(values[:k])
    return Curvature(errors, list(zip(lower, upper)), moves / np.abs(moves).max(axis=1, keepdims=True).clip(1))
