"""Names for the array types used throughout."""

from typing import Any

import numpy as np

Floats = np.ndarray[Any, np.dtype[np.float64]]
Indices = np.ndarray[Any, np.dtype[np.intp]]
Mask = np.ndarray[Any, np.dtype[np.bool_]]

NO_COLUMNS: Indices = np.empty(0, dtype=np.intp)
# Scores that agree to this many bits are tied. Sums differ in their last bits with the number
# of ranks, and a duplicate column must not win or lose by that.
TIE_BITS = 30
SAMPLED_FOR_EACH = 100


def union(*groups: Indices) -> Indices:
    """The members of all groups, in order of first appearance."""
    return np.array(list(dict.fromkeys(np.concatenate(groups).tolist())), dtype=np.intp)


def without(group: Indices, others: Indices) -> Indices:
    """The members of `group` that are not among `others`, in their order."""
    absent = set(others.tolist())
    return np.array([j for j in group.tolist() if j not in absent], dtype=np.intp)


def largest(scores: Floats, count: int) -> Indices:
    """Where the `count` largest positive scores are, best first. The lower index wins a tie."""
    if count <= 0:
        return NO_COLUMNS
    # A sample gives a lower bound. Partitioning all of them is slow, above all if many are tied.
    sample = scores[:: len(scores) // (SAMPLED_FOR_EACH * count) + 1]
    floor = np.partition(sample, -count)[-count] if count < len(sample) else 0.0
    if count < len(above := scores[scores > max(floor, 0)]):
        floor = np.partition(above, -count)[-count]
    near = np.flatnonzero((scores >= floor * (1 - 2.0 ** (2 - TIE_BITS))) & (scores > 0))
    fraction, exponent = np.frexp(scores[near])
    coarse = np.ldexp(np.rint(fraction * 2.0**TIE_BITS), exponent - TIE_BITS)
    return near[np.argsort(-coarse, kind="stable")[:count]]
