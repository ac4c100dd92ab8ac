"""Finding bad columns at no cost: they show in the sums that a pass makes anyway."""

from collections.abc import Sequence

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.errors import InputError
from dvs_mpi.families.values import LARGEST_VALUE
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.terms import column_label

LARGEST_SUM = LARGEST_VALUE**2


def check_moments(
    moments: tuple[Floats, Floats], shard: Shard, names: Sequence[str] | None
) -> None:
    """From each column's mean and mean square in one shard."""
    mean, square = moments
    check_sums(square, [shard], names)
    too_small = (mean != 0) & (square < 1 / LARGEST_SUM)
    if too_small.any():
        column = int(np.argmax(too_small))
        raise InputError(
            f"{shard.source}, column {column_label(column, names)}: the values are too small to "
            f"square, below {1 / LARGEST_VALUE:g}; rescale the column"
        )


def check_sums(
    sums: Floats, shards: Sequence[Shard], names: Sequence[str] | None, limit: float = LARGEST_SUM
) -> None:
    """If the sums over these shards are out of range, look for the value to blame."""
    if sums.min(initial=0) > -limit and sums.max(initial=0) < limit:
        return
    for shard in shards:
        found = shard.design.first_non_finite(beyond=LARGEST_VALUE)
        if found is None:
            continue
        row, column, value = found
        if np.isnan(value):
            cause = (
                "a missing value (NaN); drop such rows with --missing drop, or use --missing mean"
            )
        else:
            cause = f"{value:g} is out of range; values must be finite and below {LARGEST_VALUE:g}"
        raise InputError(f"{shard.place(row)}, column {column_label(column, names)}: {cause}")
    if not np.isfinite(sums).all():
        raise InputError(f"{shards[0].source}: the sums overflow; rescale the data or the weights")
