"""Squared distance correlation, `S(a, b) / sqrt(S(a, a) S(b, b))`.

With `a_ik = |x_i - x_k|`, `b_ik = |y_i - y_k|` and means over distinct rows,
`S(a, b) = mean(a_ik b_ik) + mean(a_ik) mean(b_ik) - 2 mean(a_il b_kl)`.
Its first and last terms are linear, so they are summed as one component.
"""

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.baselines.measure import Measure, centre, sum_of_squares
from dvs_mpi.baselines.pairs import rows_and_lower, sort_columns, sum_over_pairs

CANCELLED = 1e-12  # a distance variance below this share of its terms is rounding


def _distance_totals(values: Floats) -> Floats:
    """`sum_k |v_i - v_k|` for each i, where `values` are sorted along the last axis."""
    n = values.shape[-1]
    running = np.cumsum(values, axis=-1)
    return values * np.arange(2.0 - n, n + 1, 2) + (running[..., -1:] - 2 * running)


def _directly(x: Floats, y: Floats) -> Floats:
    """Uses `|u - v| = 2 max(u, v) - u - v`, which leaves one elementwise pass a row."""
    gaps = np.abs(y[:, None] - y)
    larger, scratch = np.zeros_like(x), np.empty_like(x)
    for row, lower in rows_and_lower(y):
        np.maximum(x[:lower], x[row], out=scratch[:lower])
        np.dot(gaps[row, :lower], scratch[:lower], out=larger[row])
    return 2 * larger.sum(axis=0) - gaps.sum(axis=1) @ x


def _across(x: Floats, y: Floats, cut: int) -> Floats:
    """In the order of x, each row meets the other side's earlier rows through running sums."""
    values, order = sort_columns(x)
    upper = np.arange(len(y)) >= cut
    side, height = np.where(upper, 1.0, -1.0), y - y[cut]
    # For the sides s = +-1, a pair's weight is (s_i - s_k) (y_i - y_k) / 2: zero within a side.
    earlier = (side * height)[order]
    earlier = earlier * np.arange(1.0, len(y) + 1) + np.cumsum(earlier, axis=1)
    sides, heights = side[order], height[order]
    earlier -= sides * np.cumsum(heights, axis=1) + heights * np.cumsum(sides, axis=1)
    weights = side * height * len(y) + side @ height - side * height.sum() - height * side.sum()
    return np.einsum("ji,ji->j", values, earlier) - weights @ x / 2


def _linear_part(pairs: Floats, row_products: Floats, n: int) -> Floats:
    """n times `mean(a_ik b_ik) - 2 mean(a_il b_kl)`, from `sum a_ik b_ik` and `sum a_l. b_l.`."""
    return (pairs - 2 * (row_products - pairs) / (n - 2)) / (n - 1)


def _own_sums(centred: Floats, totals: Floats) -> list[Floats]:
    """n times `mean(a)` and the linear part of `S(a, a)`; `totals` is (columns, rows)."""
    n = len(centred)
    squares = 2 * n * sum_of_squares(centred)
    return [totals.sum(axis=1) / (n - 1), _linear_part(squares, sum_of_squares(totals.T), n)]


def _column_sums(x: Floats, y: Floats) -> Floats:
    y = y.copy()
    centre(x)
    centre(y)
    values, order = sort_columns(x)
    totals = _distance_totals(values)
    row_products = np.einsum("ji,ji->j", totals, _distance_totals(y)[order])
    pairs = 2 * sum_over_pairs(x, y, _directly, _across)
    return np.array([*_own_sums(x, totals), _linear_part(pairs, row_products, len(y))])


def _response_sums(y: Floats) -> Floats:
    column = y[:, None].copy()
    centre(column)
    return np.concatenate([[len(y)], *_own_sums(column, _distance_totals(column.T))])


def _distance_deviation(mean: Floats, linear: Floats) -> Floats:
    """`sqrt(S(a, a))`; NaN where the estimate is not positive, as for a constant."""
    variance = linear + mean**2
    return np.sqrt(np.where(variance > CANCELLED * mean**2, variance, np.nan))


def _scores(columns: Floats, response: Floats) -> Floats:
    a, aa, ab = columns / response[0]
    _, b, bb = response / response[0]
    return (ab + a * b) / _distance_deviation(a, aa) / _distance_deviation(b, bb)


DCOR = Measure(
    least_rows=3,
    within_shards=True,
    n_column_sums=3,
    n_response_sums=3,
    column_sums=_column_sums,
    response_sums=_response_sums,
    scores=_scores,
)
