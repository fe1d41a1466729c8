"""The equilibrium that Newton's method proposes for a run, and when the run is sure to go there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Column, Mask, PointArrays
from ...compiler.elementary import rough_reciprocal
from ...compiler.trace import Value, all_of, equal, largest, where
from ..equilibria.found import Equilibria, Spectrum, Stability

# The share of the way to the root by which Newton's first step may miss it, if the rates are to count as linear.
_NONLINEARITY = 0.2

# A run this near to a stable equilibrium, with nearly linear rates, goes to it.
_CAPTURE = 0.05
# A threshold or an event can catch a run much later than that.
_CAPTURE_WITH_THRESHOLDS = 1e-3
# Within this gap, nonlinear terms do not matter.
_TINY_GAP = 1e-5
# Cubic terms turn at about gap**2 times the frequency, and must stay below this share of the damping.
_CUBIC_SHARE = 0.1
# A state below this is as good as zero.
NEGLIGIBLE = 1e-150
# A state that moves by less than this share stands still.
STILL = 1e-7
# This share of its scale is as good as zero to the other states, and yet beside a kink there.
_BESIDE_ZERO = 1e-30


@dataclass
class Candidate(PointArrays):
    found: Equilibria
    attraction: Array  # the stability against living states alone
    decay: Array  # the rate of the slowest such disturbance
    turning: Array  # its angular frequency
    gap: Array  # from the start, relative to the states' sizes
    linear: Array  # Newton's first step showed the rates to be near linear on the way
    degenerate: Array  # there is no root, or one that is close to singular

    @classmethod
    def none(cls, shape: tuple[int, int], count: int) -> "Candidate":
        attraction = np.full(count, Stability.NONE, np.int8)
        decay, turning, gap = np.full((3, count), np.nan)
        linear = np.zeros(count, bool)
        degenerate = np.ones(count, bool)
        return cls(Equilibria.none(*shape, count), attraction, decay, turning, gap, linear, degenerate)

    @classmethod
    def of(cls, found: Equilibria, living: Spectrum, gap: Array, linear: Mask) -> "Candidate":
        return cls(found, living.stability, -living.leading, living.frequency, gap, linear, living.degenerate)


def distance(is_signed: Mask, y: Array, x: Array, first: Array, scale: Array, least: Column = 0.0) -> list[Array]:
    """Returns the `gap` and the mask `linear` of proposals x, from the starts y and Newton's first iterates.

    No state counts as smaller than the `least` that the executor resolves.
    """
    is_gone = ~is_signed & (x == 0)
    sizes = np.where(is_signed | is_gone, np.abs(x) + scale, x + least)
    gaps = np.abs(y - x)
    gap = (gaps / sizes).max(axis=0)
    allowed = _NONLINEARITY * np.where(is_gone, gaps, gap * sizes) + 1e-9 * sizes
    return [np.where(np.isnan(x[0]), np.inf, gap), (np.abs(first - x) <= allowed).all(axis=0)]


def distance_in_lanes(
    signed: tuple[bool, ...], y: list[Value], x: list[Value], first: list[Value], scale: list[Value]
) -> tuple[Value, Value]:
    """Returns what `distance` does, within a pipeline."""
    n = len(signed)
    sizes = [abs(x[i]) + scale[i] if signed[i] else where(equal(x[i], 0.0), scale[i], x[i]) for i in range(n)]
    gaps = [abs(a - b) for a, b in zip(y, x)]
    widest = largest(gap * rough_reciprocal(size) for gap, size in zip(gaps, sizes))
    allowed = [widest * sizes[i] * _NONLINEARITY for i in range(n)]
    allowed = [a if signed[i] else where(equal(x[i], 0.0), gaps[i] * _NONLINEARITY, a) for i, a in enumerate(allowed)]
    linear = all_of(abs(first[i] - x[i]) <= allowed[i] + sizes[i] * 1e-9 for i in range(n))
    return where(x[0] <= x[0], widest, np.inf), linear


def off_kinks(x: Array, start: Array, scale: Array, may_have_kink: Mask) -> Array:
    """Returns x with its zeros a little way back along the run, where a rate such as min(quota, 2*x) has a slope."""
    gone = (x == 0) & may_have_kink
    shares = np.where(gone, start / scale, 0.0)
    shares = np.where(shares > 0, shares / shares.max(axis=0), 1.0)
    return np.where(gone, _BESIDE_ZERO * np.maximum(shares, _BESIDE_ZERO) * scale, x)


def is_captured(gap: Any, is_linear: Any, decay: Any, turning: Any, can_be_caught: bool) -> Any:
    """Returns whether a run goes to a stable proposal. It takes arrays or lanes.

    `can_be_caught` says that the model has thresholds or events.
    """
    is_near = gap < (_CAPTURE_WITH_THRESHOLDS if can_be_caught else _CAPTURE)
    # Beside a Hopf point, cubic terms can outweigh a weak damping, and hold a cycle close by.
    is_damped = gap * gap * turning <= decay * _CUBIC_SHARE
    return is_near & is_damped & (is_linear | (gap < _TINY_GAP))
