"""Kendall's tau: concordant minus discordant pairs, over all pairs. A tied pair counts zero."""

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.baselines.measure import Measure
from dvs_mpi.baselines.pairs import rows_and_lower, sort_columns, sum_over_pairs


def _ranks(x: Floats) -> np.ndarray:
    """How many distinct values of its column lie below each value, in a narrow integer type."""
    values, order = sort_columns(x)
    kind = np.promote_types(np.min_scalar_type(-len(x)), np.int16)
    in_order = np.zeros(values.shape, dtype=kind)
    np.cumsum(values[:, 1:] != values[:, :-1], axis=1, dtype=kind, out=in_order[:, 1:])
    ranks = np.empty(x.shape, dtype=kind)
    ranks.reshape(-1)[order * x.shape[1] + np.arange(x.shape[1])[:, None]] = in_order
    return ranks


def _directly(ranks: np.ndarray, y: Floats) -> Floats:
    counts = np.zeros((2, *ranks.shape), dtype=np.uint8)
    for row, lower in rows_and_lower(y):
        counts[0, :lower] += (ranks[:lower] < ranks[row]).view(np.uint8)
        counts[1, :lower] += (ranks[:lower] > ranks[row]).view(np.uint8)
    concordant, discordant = counts.sum(axis=1, dtype=np.int32)
    return (concordant - discordant).astype(np.float64)


def _across(ranks: np.ndarray, y: Floats, cut: int) -> Floats:
    """Mann and Whitney's count, once with ties won by the upper rows and once by the lower."""
    n = len(y)
    doubled = 2 * ranks.T.astype(np.promote_types(ranks.dtype, np.uint16), order="C")
    wins = []
    for winners, size in ((slice(cut, n), n - cut), (slice(0, cut), cut)):
        keys = doubled.copy()
        keys[:, winners] += 1
        keys.sort(axis=1)
        wins.append((keys & 1) @ np.arange(n, dtype=np.float64) - size * (size - 1) / 2)
    return wins[0] - wins[1]


def _column_sums(x: Floats, y: Floats) -> Floats:
    ranks = _ranks(x)
    balance = sum_over_pairs(ranks, y, _directly, _across)
    return np.array([2 * balance / (len(y) - 1), ranks.any(axis=0)])


def _response_sums(y: Floats) -> Floats:
    return np.array([float(len(y))])


def _scores(columns: Floats, response: Floats) -> Floats:
    tau, shards_where_varied = columns
    return np.where(shards_where_varied > 0, np.abs(tau) / response[0], np.nan)


KENDALL = Measure(
    least_rows=2,
    within_shards=True,
    n_column_sums=2,
    n_response_sums=1,
    column_sums=_column_sums,
    response_sums=_response_sums,
    scores=_scores,
)
