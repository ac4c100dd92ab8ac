"""SIRS: the mean of `x_i x_k 1(y_i < y_l) 1(y_k < y_l)` over distinct rows, x standardised.

The global mean `c` is unknown until after the reduction, but a shard's statistic is a parabola
in it, `floor + weight (vertex - c)^2`, whose coefficients can be summed.
"""

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.baselines import wide
from dvs_mpi.baselines.measure import Measure, centre
from dvs_mpi.baselines.pearson import moment_sums


def _rows_below(y: Floats) -> Floats:
    return np.searchsorted(y, y).astype(np.float64)


def _per_triple(n: int) -> float:
    """Turns a sum over triples of rows into n times their mean."""
    return 1 / ((n - 1) * (n - 2))


def _weight(y: Floats) -> float:
    """The statistic of a column of ones."""
    below = _rows_below(y)
    return float(below @ (below - 1)) * _per_triple(len(y))


def _column_sums(x: Floats, y: Floats) -> Floats:
    mean = centre(x)
    moments = moment_sums(x, mean)
    weight = _weight(y)
    if weight == 0:
        return np.concatenate([moments, np.zeros_like(moments)])
    # Rows l that share a response share the sum over the rows below them.
    starts = np.flatnonzero(y[1:] != y[:-1]) + 1
    sharing = np.diff(starts, append=len(y)) * _per_triple(len(y))
    above = (len(y) - np.searchsorted(y, y, side="right")) * _per_triple(len(y))
    own_squares = above @ np.square(x)
    sums_below = np.cumsum(x, axis=0, out=x)[starts - 1]
    shift = (sharing * (starts - 1)) @ sums_below / weight
    floor = sharing @ np.square(sums_below) - own_squares - weight * shift**2
    vertex = mean + shift
    parabola = [wide.product(weight, vertex), wide.product(weight, vertex, vertex, plus=floor)]
    return np.concatenate([moments, *parabola])


def _response_sums(y: Floats) -> Floats:
    return np.concatenate([wide.product(len(y)), wide.product(_weight(y))])


def _scores(columns: Floats, response: Floats) -> Floats:
    x, xx, linear, square = np.split(columns, 4)
    count, weight = np.split(response, 2)
    mean, spread = wide.mean_and_spread(count, x, xx)
    return wide.about(weight, linear, linear, square, mean, mean) / spread


SIRS = Measure(
    least_rows=3,
    within_shards=True,
    n_column_sums=8,
    n_response_sums=4,
    column_sums=_column_sums,
    response_sums=_response_sums,
    scores=_scores,
)
