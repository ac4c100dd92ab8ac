"""The pilot's rows: which they are, and which rank has them.

Where one table is cut into shards, they are a sample of all its rows, which the loader hands over
as `Dataset.pilot`. Where the shards were given, they are a sample of one shard.
"""

from collections.abc import Sequence

import numpy as np

from dvs_mpi.errors import InputError
from dvs_mpi.matrix import Rows
from dvs_mpi.model.shard import Shard, part
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.settings import Settings


def pilot_sample(n_rows: int, n_shards: int, seed: int, limit: int | None) -> Rows:
    """One shard's worth of a table's rows, and at most `limit`, at random."""
    size = part(n_rows, n_shards, 0).stop
    if limit is not None:
        size = min(size, limit)
    if size == n_rows:
        return slice(0, n_rows)
    return np.sort(np.random.default_rng(seed).choice(n_rows, size, replace=False))


def pilot_shard(sizes: Sequence[float], limit: int | None) -> int:
    """The first shard, unless another would give the pilot at least twice as many rows."""
    usable = [min(size, limit or size) for size in sizes]
    return usable.index(max(usable)) if max(usable) >= 2 * usable[0] else 0


def later_pilot(chosen: str, n_rows: int, first: str) -> str:
    """The warning that `pilot_shard` has not taken the first."""
    return (
        f"the columns' correlations are learnt from {chosen} ({n_rows:,} rows), since the first "
        f"shard, {first}, has much less to learn from; put a large shard first to choose another"
    )


def place(summary: DataSummary, settings: Settings) -> tuple[int, int, list[str]]:
    """The rank with the pilot's shard, the shard's place there, and a note if it is a later one."""
    places = [(rank, at) for rank, held in enumerate(summary.shards) for at in range(len(held))]
    shards = [each for held in summary.shards for each in held]
    if summary.pilot_rank is not None:
        return summary.pilot_rank, 0, []
    if settings.as_published:
        rank, at = next(place for place, each in zip(places, shards, strict=True) if each.count)
        if rank:
            raise InputError("rank 0 has no rows, and the paper's pilot is fitted on rank 0's")
        return rank, at, []
    sizes = [each.count * summary.n_rows / summary.count for each in shards]
    chosen = pilot_shard(sizes, settings.pilot_limit)
    note = later_pilot(shards[chosen].source, shards[chosen].n_rows, shards[0].source)
    return *places[chosen], [note] if chosen else []


def limited(shard: Shard, settings: Settings) -> Shard:
    """A sample of its rows, if it has more than the pilot may use."""
    sample = pilot_sample(shard.n_rows, 1, settings.seed, settings.pilot_limit)
    return shard if isinstance(sample, slice) else shard.take_rows(sample)
