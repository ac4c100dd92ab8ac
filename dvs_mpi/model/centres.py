"""Centring columns within Cox's strata, where those are too many to have an intercept each.

The partial likelihood does not change when a column is shifted within a stratum. But uncentred, a
column that differs mostly between the strata looks weaker than it is, and its risks can overflow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix.centred import centred
from dvs_mpi.matrix.gathering import gathered
from dvs_mpi.model.event_times import strata_of
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.sites import SiteSummary, by_label
from dvs_mpi.model.terms import Model
from dvs_mpi.parallel.communicator import Communicator

MOST_MEANS = 2**24  # strata times columns, on each rank: 128 MB
RUN_BYTES = 2**26  # rows that are costly to pick from are copied in parts of this size
# A column is centred if its variance within the strata is below this share of its whole variance.
# Chance seldom does that, so sparse columns and genotypes mostly keep their own pass.
WORTH_CENTRING = 0.7
CONSTANT = 1e-11  # a share within the strata that is all rounding


@dataclass(frozen=True)
class Centres:
    columns: Indices  # those that are centred, in increasing order
    means: Floats  # (strata, columns), each less its column's mean over all rows
    within: Floats  # once that is done, each column's share of its variance within the strata

    def applied_to(self, shard: Shard) -> Shard:
        design = centred(shard.design, self.columns, self.means, strata_of(shard))
        return replace(shard, design=design)

    def levels(self, model: Model) -> Floats:
        """What centring takes from each stratum's linear predictor."""
        return self.means @ model.on(self.columns).coef


def find_centres(
    shards: Sequence[Shard], strata: Sequence[SiteSummary], n_columns: int, comm: Communicator
) -> Centres:
    """Collective: two passes. The shards' sites are numbered as the `strata` are.

    A column with a bad value is left as it is, for the first round to report.
    """

    def add_sums() -> None:
        for run in (run for shard in shards for run in _runs(shard)):
            weights = run.whole_response.weights[None]
            for stratum, rows in by_label(run):
                out = sums[int(stratum), None]
                run.design.take_rows(rows).add_sums(out, weights[:, rows], None, None)

    def add_squares() -> None:
        for shard in shards:
            weights = shard.whole_response.weights
            shard.design.add_sums(squares, np.empty((0, len(weights))), weights, mean)

    counts = np.array([each.count for each in strata])
    sums, squares = np.zeros((len(counts), n_columns)), np.zeros((1, n_columns))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        mean = comm.sum(sums, add_sums).sum(axis=0) / counts.sum()
        (total,) = comm.sum(squares, add_squares)
        means = np.divide(sums, counts[:, None], out=sums)
        means -= mean
        within = 1 - np.einsum("s,sj,sj->j", counts, means, means) / total
    within = np.where(within > CONSTANT, within, 0.0)
    by_chance = 1 - len(strata) / sum(each.n_rows for each in strata)
    columns = np.flatnonzero((within > 0) & (within < WORTH_CENTRING * by_chance))
    within[columns] = 1.0
    # The ranks' sums may differ in the last bit, and so might their choices.
    return comm.broadcast(Centres(columns, means[:, columns], within))


def _runs(shard: Shard) -> Iterator[Shard]:
    step = max(1, int(RUN_BYTES * shard.n_rows / max(shard.design.nbytes, 1)))
    for top in range(0, shard.n_rows, step):
        run = shard.take_rows(slice(top, min(top + step, shard.n_rows)))
        yield replace(run, design=gathered(run.design))
