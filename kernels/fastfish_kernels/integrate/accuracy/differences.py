"""How much two runs of the same points differ, as the promise measures it."""

from typing import Any

import numpy as np

from ...arrays import Array
from .rules import Differences, measured_gain
from .trial import Traits, Trial

# A saved value is held to its own size plus this share of its peak.
PEAK_SHARE = 1e-3

# At checkpoints, runs need only show that they go the same way. They are held to this share of their peaks.
CHECKPOINT_SHARE = 0.03


def peaks_of(trial: Trial[Any]) -> Array:
    """Returns the largest size that each state and output is known to have had, by row and point."""
    peaks = np.fmax.reduce(np.abs(trial.values), axis=1)
    at_checkpoints = np.fmax.reduce(np.abs(trial.at_checkpoints), axis=1)
    for sizes in (trial.runs.known_peaks(), at_checkpoints, trial.notes["peaks"]):
        np.fmax(peaks[: len(sizes)], sizes, out=peaks[: len(sizes)])
    return np.where(peaks < np.inf, peaks, 0.0)


def _worst_difference(a: Array, b: Array, floor: Array) -> Array:
    """Returns the worst relative difference of each point. What is missing or infinite in one must be so in both."""
    shares = np.abs(a - b)
    shares /= np.abs(a) + (floor[:, None] + 1e-300)
    worst = shares.max(axis=(0, 1), initial=0.0)
    if len(odd := np.flatnonzero(np.isnan(worst))):
        a, b, shares = a[..., odd], b[..., odd], shares[..., odd]
        alike = (a == b) | np.isnan(a) & np.isnan(b)
        worst[odd] = np.where(alike, 0.0, np.nan_to_num(shares, nan=np.inf)).max(axis=(0, 1))
    return worst


def in_saved_values(fine: Trial[Any], other: Trial[Any], peaks: Array, floor: Array | float = 0.0) -> Array:
    """Returns, by point, the worst difference in what is saved. That includes how and when a run has ended."""
    difference = _worst_difference(fine.values, other.values, peaks * PEAK_SHARE + floor)
    difference = np.fmax(difference, np.abs(fine.runs.t - other.runs.t) / fine.runs.t)
    difference[fine.runs.status != other.runs.status] = np.inf
    return difference


def at_checkpoints(fine: Trial[Any], other: Trial[Any], peaks: Array) -> Array:
    """Returns, by point, the worst difference of the states at the checkpoints that both runs have."""
    shared = min(fine.n_checkpoints, other.n_checkpoints)
    floor = peaks[: len(fine.at_checkpoints)] * CHECKPOINT_SHARE
    return _worst_difference(fine.at_checkpoints[:, :shared], other.at_checkpoints[:, :shared], floor)


def at_busiest_time(fine: Trial[Any], other: Trial[Any], peaks: Array, traits: Traits) -> Array:
    """Returns, by point, the worst difference of the states at the time of the first run's last large move."""
    if traits.is_watched_closely:
        return np.zeros(peaks.shape[1])
    ours, theirs = (trial.notes["at_busiest"][:, None] for trial in (fine, other))
    return _worst_difference(ours, theirs, peaks[list(traits.drivers)] * CHECKPOINT_SHARE)


def of_whole_swing(fine: Trial[Any], other: Trial[Any], peaks: Array, traits: Traits) -> Array:
    """Returns, by point, the difference if each signed state were as wrong as the worst of them, beside its peak.

    A state that swings through zero has the error of its whole swing there, even if two runs happen to agree on it.
    """
    if len(signed := list(traits.swinging)) < 2:
        return np.zeros(len(fine.runs.t))
    values = fine.values[signed]
    peaks = peaks[signed, None] + 1e-300
    of_swing = np.fmax.reduce(np.abs(values - other.values[signed]) / peaks)
    return np.fmax.reduce(of_swing / (np.abs(values) / peaks + PEAK_SHARE), axis=(0, 1), initial=0.0)


def between(fine: Trial[Any], coarse: Trial[Any], traits: Traits) -> Differences:
    peaks = peaks_of(fine)
    return Differences(
        in_saved_values=in_saved_values(fine, coarse, peaks),
        of_whole_swing=of_whole_swing(fine, coarse, peaks, traits),
        at_checkpoints=at_checkpoints(fine, coarse, peaks),
        at_busiest_time=at_busiest_time(fine, coarse, peaks, traits),
        n_checkpoints=coarse.n_checkpoints,
        gain=measured_gain(fine.notes, coarse.notes),
    )
