"""Sums over the pairs of rows whose responses differ, in O(n log^2 n) a column."""

from collections.abc import Callable, Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats

# Up to this many rows, visiting every pair in vector instructions is quicker than sorting.
# At most 256, so that Kendall's counts for one row fit a byte.
DIRECT_ROWS = 128


def sum_over_pairs(
    x: np.ndarray,
    y: Floats,
    directly: Callable[[np.ndarray, Floats], Floats],
    across: Callable[[np.ndarray, Floats, int], Floats],
) -> Floats:
    """Halve the rows, which are sorted by `y`, until the parts are small or of one response.

    `directly(x, y)` sums over all pairs of a small part. `across(x, y, cut)` sums, by sorting,
    over the pairs with one row on each side of `cut`, which never divides equal responses.
    """
    if y[0] == y[-1]:
        return np.zeros(x.shape[1])
    if len(y) <= DIRECT_ROWS:
        return directly(x, y)
    steps = np.flatnonzero(y[1:] != y[:-1]) + 1
    cut = int(steps[np.argmin(np.abs(steps - len(y) / 2))])
    lower = sum_over_pairs(x[:cut], y[:cut], directly, across)
    upper = sum_over_pairs(x[cut:], y[cut:], directly, across)
    return lower + upper + across(x, y, cut)


def rows_and_lower(y: Floats) -> Iterator[tuple[int, int]]:
    """Each row above the least response, and how many rows have a lower response than it."""
    return ((row, lower) for row, lower in enumerate(np.searchsorted(y, y).tolist()) if lower)


def sort_columns(x: Floats) -> tuple[Floats, np.ndarray]:
    """Each column's values in order and the rows they came from, both (columns, rows).

    `sort` is several times quicker than `argsort`, so the row numbers ride in the last bits of
    integers that order as the values do. Columns that needed those bits are sorted again.
    """
    columns = np.ascontiguousarray(x.T)
    row_bits = (1 << (len(x) - 1).bit_length()) - 1
    bits = columns.view(np.int64)
    order = (bits >> 63) & np.iinfo(np.int64).max  # negative floats order in reverse
    order ^= bits
    order &= ~row_bits
    order |= np.arange(len(x))
    order.sort(axis=1)
    order &= row_bits
    values = columns.take(order + np.arange(0, x.size, len(x))[:, None])
    again = np.flatnonzero((values[:, 1:] < values[:, :-1]).any(axis=1))
    order[again] = np.argsort(columns[again], axis=1)
    values[again] = np.take_along_axis(columns[again], order[again], axis=1)
    return values, order
