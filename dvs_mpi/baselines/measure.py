"""What the aggregation asks of a correlation measure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats


@dataclass(frozen=True)
class Measure:
    """A measure as sums over shards, and a score formed from their totals.

    A shard gives each component times its number of rows, so totals are averages weighted by
    rows. The functions get the shard's rows sorted by the response: `x` is (rows, columns), in C
    order, and theirs to overwrite. A column of zeros must give sums of zero.
    """

    least_rows: int  # the order of its U-statistics
    within_shards: bool  # whether it compares responses only inside a shard
    n_column_sums: int
    n_response_sums: int
    column_sums: Callable[[Floats, Floats], Floats]  # (x, y) -> (n_column_sums, columns)
    response_sums: Callable[[Floats], Floats]  # y -> (n_response_sums,)
    scores: Callable[[Floats, Floats], Floats]  # the two totals -> (columns,); NaN if undefined


def centre(x: Floats) -> Floats:
    """Subtract each column's mean in place, and return it. A constant becomes exactly zero."""
    first = x[0].copy()
    x -= first
    rest = np.full(len(x), 1 / len(x)) @ x
    x -= rest
    return first + rest


def sum_of_squares(x: Floats) -> Floats:
    return np.einsum("ij,ij->j", x, x)
