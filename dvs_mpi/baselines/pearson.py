"""The absolute Pearson correlation. Its components are plain means, so it equals the pooled one."""

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.baselines import wide
from dvs_mpi.baselines.measure import Measure, centre, sum_of_squares


def moment_sums(centred: Floats, mean: Floats) -> Floats:
    """The wide sums of x and x^2, (4, columns), from a shard's centred columns and their means."""
    n = len(centred)
    squares = wide.product(n, mean, mean, plus=sum_of_squares(centred))
    return np.concatenate([wide.product(n, mean), squares])


def _column_sums(x: Floats, y: Floats) -> Floats:
    y = y.copy()
    x_mean, y_mean = centre(x), centre(y)
    products = wide.product(len(y), y_mean, x_mean, plus=y @ x)
    return np.concatenate([moment_sums(x, x_mean), products])


def _response_sums(y: Floats) -> Floats:
    column = y[:, None].copy()
    mean = centre(column)
    return np.concatenate([wide.product(len(y)), moment_sums(column, mean)[:, 0]])


def _scores(columns: Floats, response: Floats) -> Floats:
    x, xx, xy = np.split(columns, 3)
    count, y, yy = np.split(response, 3)
    x_mean, x_spread = wide.mean_and_spread(count, x, xx)
    y_mean, y_spread = wide.mean_and_spread(count, y, yy)
    covariation = wide.about(count, x, y, xy, x_mean, y_mean)
    return np.abs(covariation) / np.sqrt(x_spread) / np.sqrt(y_spread)


PEARSON = Measure(
    least_rows=1,
    within_shards=False,
    n_column_sums=6,
    n_response_sums=6,
    column_sums=_column_sums,
    response_sums=_response_sums,
    scores=_scores,
)
