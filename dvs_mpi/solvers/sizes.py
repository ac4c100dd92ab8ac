"""Which sizes a search goes through, which of them it fits, and how many columns it looks at."""

from collections.abc import Callable

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest
from dvs_mpi.settings import DEFAULT_MAX_K
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.task import Task

NEIGHBOURS = 3  # sizes on either side of the best, among which a quadratic model may misjudge
LONGEST_DENSE_PATH = 100  # more sizes cost a fit each, and merge in a plot
SPARE_COLUMNS = 50  # in a working set, beyond what the path needs
WORTH_A_PLACE = 1 / 3  # of the penalty: beside other columns, a gain can be several times as large


def search(
    subsets: Subsets, task: Task, value: Callable[[float, float], float], to_zero: bool = True
) -> int:
    """`Subsets.search` for a criterion that is given in terms of the gain and effective size."""
    # Small sizes are found best on the way down, so even a short path climbs this far.
    reach = max(task.reach, DEFAULT_MAX_K)
    limit = min(max(reach, task.largest_k + NEIGHBOURS), task.most_degrees)

    def rating(gain: float, size: int, degrees: int) -> tuple[int, float]:
        return task.rating(value(gain, task.criterion.effective_size(size, degrees)), size)

    whole = np.inf if to_zero else LONGEST_DENSE_PATH
    best = subsets.search(rating, reach, max(limit, task.largest_k), whole)
    if best == task.k:  # with too few columns to explain the response, local optima abound
        subsets.escape(best)
    return best


def on_path(best: int, last: int, task: Task) -> set[int]:
    """The sizes to fit and report: all of a short path, and a few of a long one."""
    last = int(min(last, task.largest_k))
    dense = min(task.reach, LONGEST_DENSE_PATH)
    sizes = {0, last, task.k or 0, *(2**power for power in range(last.bit_length()))}
    sizes.update(range(best - NEIGHBOURS, best + NEIGHBOURS + 1))
    if best <= dense:
        sizes.update(range(dense + 1))
    return {size for size in sizes if 0 <= size <= last}


def entrants(gains: Floats, penalty: float, least: int, most: int) -> Indices:
    """The columns for a working set: those worth a place, but from `least` to `most` of them."""
    worthy = int(np.count_nonzero(gains > WORTH_A_PLACE * penalty))
    return largest(gains, max(least, min(worthy, most)))
