"""Statistics over the last axis, of the runs that have not failed."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array, Mask

# The elements of one declaration are summarised in parts of about this size, which fit the cache.
_VALUES_AT_ONCE = 100_000


def summarised(values: Array, failed: Mask, shares: Sequence[float]) -> tuple[Array, Array, Array]:
    """Returns the mean and the standard deviation by point, and the quantiles by share and point, as NumPy defines
    them.

    If a run that did not fail has no number, none of them has.
    """
    count = failed.shape[-1] - failed.sum(axis=-1)
    has_failures = failed.any()
    with np.errstate(all="ignore"):
        values = np.ascontiguousarray(np.where(failed, 0.0, values) if has_failures else values)
        mean = values.sum(axis=-1) / count
        squares = values - mean[..., None]
        squares = np.where(failed, 0.0, squares * squares) if has_failures else np.square(squares, out=squares)
        deviation = np.where(count > 1, np.sqrt(squares.sum(axis=-1) / (count - 1)), np.nan)
        ordered = np.sort(np.where(failed, np.nan, values) if has_failures else values)
        places = np.maximum(count - 1, 0)[:, None] * np.array(shares)
        low, high = (np.take_along_axis(ordered, side(places).astype(np.intp), -1) for side in (np.floor, np.ceil))
        quantiles = np.where(low == high, low, low + (high - low) * (places % 1))
    return mean, deviation, np.where(np.isnan(mean), np.nan, quantiles.T)


def by_element(values: Array, failed: Mask, shares: Sequence[float]) -> list[Array]:
    """Returns what `summarised` does, for values by element, point and run. Elements come just before the points."""
    failed = np.broadcast_to(failed, values.shape)
    count = values.shape[-1]
    size = max(_VALUES_AT_ONCE // values[0].size, 1)
    slices = (slice(first, first + size) for first in range(0, len(values), size))
    parts = [summarised(values[part].reshape(-1, count), failed[part].reshape(-1, count), shares) for part in slices]
    return [np.concatenate(arrays, axis=-1).reshape(*arrays[0].shape[:-1], *values.shape[:2]) for arrays in zip(*parts)]


def risk_error(crossed: Mask, n_draws: int) -> Array:
    """Returns the standard error of the share of runs that `crossed`, along the last axis.

    Replicate i has draw i modulo `n_draws`. Runs of one draw are not independent, so the draws are the sample, and the
    scatter of their own risks holds both their uncertainty and that of the noise, as in any cluster sample.
    """
    count = crossed.shape[-1]
    risk = crossed.mean(axis=-1)
    variance = risk * (1 - risk) / count
    if 0 < n_draws < count:
        padded = np.pad(crossed, [*[(0, 0)] * risk.ndim, (0, -count % n_draws)])
        crossings = padded.reshape(*risk.shape, -1, n_draws).sum(axis=-2)
        runs = np.bincount(np.arange(count) % n_draws)
        variance = np.maximum(variance, ((crossings - runs * risk[..., None]) ** 2).sum(axis=-1) / count**2)
    return np.sqrt(variance)
