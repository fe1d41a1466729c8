"""Partial rank correlations: how steadily a variable rises or falls with one parameter, the others aside."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array


@dataclass
class RankCorrelations:
    """The arrays are by parameter."""

    values: Array
    low: Array  # the ends of the 95 % interval, by Fisher's transformation
    high: Array
    p: Array  # of the test that it is zero
    explained: float  # the share of the variance of the ranks that those of all parameters explain


def latin_hypercube(ranges: Array, count: int, seed: int) -> Array:
    """Takes the ends by parameter, and returns values by run and parameter."""
    from scipy.stats import qmc

    return ranges[:, 0] + qmc.LatinHypercube(len(ranges), seed=seed).random(count) * (ranges[:, 1] - ranges[:, 0])


def rank_correlations(parameters: Array, values: Array) -> RankCorrelations:
    """Takes the parameters by run and parameter, and the variable by run."""
    from scipy import stats

    count, n = parameters.shape
    ranks = stats.zscore(stats.rankdata(np.column_stack([parameters, values]), axis=0))

    def left_over(column: int, others: Array) -> Array:
        return ranks[:, column] - others @ np.linalg.lstsq(others, ranks[:, column], rcond=None)[0]

    found = np.zeros(n)
    for k in range(n):
        others = np.delete(ranks[:, :n], k, axis=1)
        ours, theirs = left_over(k, others), left_over(n, others)
        # Where the others explain all, this one has no part.
        found[k] = np.corrcoef(ours, theirs)[0, 1] if theirs.std() > 1e-9 else 0.0
    inside, freedom = found.clip(-1 + 1e-15, 1 - 1e-15), count - n - 1
    low, high = (np.tanh(np.arctanh(inside) + z / np.sqrt(freedom - 1)) for z in stats.norm.interval(0.95))
    p = 2 * stats.t.sf(np.abs(inside) * np.sqrt(freedom / (1 - inside**2)), freedom)
    return RankCorrelations(found, low, high, p, 1 - left_over(n, ranks[:, :n]).var())
