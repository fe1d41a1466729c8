"""What `accuracy/differences` measures, for two runs in a chain that have both arrived."""

import math
from collections.abc import Sequence

from ...compiler.trace import Value, equal, greater, largest, lift, unequal, where
from ..accuracy.differences import CHECKPOINT_SHARE, PEAK_SHARE
from ..accuracy.rules import Differences, measured_gain
from ..equations import Coordinate
from ..error_norm import rows_with_peaks
from .trial import ChainedTrial, PointInputs


def peaks_of(points: PointInputs, trial: ChainedTrial) -> list[Value]:
    """Returns the largest size that each state and output is known to have had."""
    peaks = [lift(0.0)] * len(trial.values)
    for values in (trial.values, points.initial, *trial.at_checkpoints(), trial.notes["peaks"]):
        peaks[: len(values)] = [greater(abs(value), peak) for value, peak in zip(values, peaks)]
    for i, peak in zip(rows_with_peaks(points.flow), trial.peaks.values):
        if points.flow.kinds[i] == Coordinate.SIGNED:
            peaks[i] = greater(peak, peaks[i])
    return [where(peak < math.inf, peak, 0.0) for peak in peaks]


def _worst(ours: Sequence[Value], theirs: Sequence[Value], peaks: Sequence[Value], peak_share: float) -> Value:
    """Returns the worst relative difference. What is missing or infinite in one run must be so in both."""
    shares = [lift(0.0)]
    for a, b, peak in zip(ours, theirs, peaks):
        share = abs(a - b) / (abs(a) + (peak * peak_share + 1e-300))
        is_alike = equal(a, b) | (unequal(a, a) & unequal(b, b))
        shares.append(where(is_alike, 0.0, where(share <= share, share, math.inf)))
    return largest(shares)


def _of_whole_swing(points: PointInputs, fine: ChainedTrial, coarse: ChainedTrial, peaks: list[Value]) -> Value:
    signed = [i for i in points.flow.drivers if points.flow.kinds[i] == Coordinate.SIGNED]
    if len(signed) < 2:
        return lift(0.0)
    of_swing = largest(abs(fine.values[i] - coarse.values[i]) / (peaks[i] + 1e-300) for i in signed)
    return largest(of_swing / (abs(fine.values[i]) / (peaks[i] + 1e-300) + PEAK_SHARE) for i in signed)


def between(points: PointInputs, fine: ChainedTrial, coarse: ChainedTrial, peaks: list[Value]) -> Differences:
    """Returns the differences. A coarse run that has not arrived differs infinitely."""
    on_the_way = zip(fine.at_checkpoints(), coarse.at_checkpoints())
    of_drivers = [peaks[i] for i in points.flow.drivers]
    return Differences(
        in_saved_values=where(coarse.has_arrived, _worst(fine.values, coarse.values, peaks, PEAK_SHARE), math.inf),
        of_whole_swing=_of_whole_swing(points, fine, coarse, peaks),
        at_checkpoints=largest(_worst(ours, theirs, peaks, CHECKPOINT_SHARE) for ours, theirs in on_the_way),
        at_busiest_time=_worst(fine.notes["at_busiest"], coarse.notes["at_busiest"], of_drivers, CHECKPOINT_SHARE),
        n_checkpoints=points.n_checkpoints,
        gain=measured_gain(fine.notes, coarse.notes),
    )
