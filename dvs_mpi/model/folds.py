"""Cross-validation's folds: dealing rows out to them, and leaving one out.

A fold is left out by giving its rows no weight, so no row is copied.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, Response
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.row_weights import Data, shard_starts, shuffled_turns
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import Settings

EVENTS, OTHERS, WEIGHTLESS = range(3)  # the kinds of rows, in the order in which they are dealt


def with_folds(data: Data, settings: Settings, comm: Communicator) -> Data:
    """Collective. The folds depend on the seed and on the rows' order, but not on the shards."""
    (dataset, summary), family = data, FAMILIES[settings.family]
    has_events = family.labelled or family.censored
    if summary.dependence and summary.dependence.n_clusters:
        clusters = [shard.cluster for shard in dataset.shards]
        folds = _by_cluster(
            dataset.shards, clusters, summary.dependence.n_buckets, has_events, settings, comm
        )
    elif summary.matched_sets:
        sets = [shard.site for shard in dataset.shards]
        folds = _by_cluster(dataset.shards, sets, len(summary.strata), has_events, settings, comm)
    else:
        kinds_by_shard = [_kinds(shard, has_events) for shard in dataset.shards]
        folds = _by_row(shard_starts(data, comm), kinds_by_shard, has_events, settings, comm)
    shards = [replace(shard, fold=own) for shard, own in zip(dataset.shards, folds, strict=True)]
    return replace(dataset, shards=shards), summary


def _kinds(shard: Shard, has_events: bool) -> Indices:
    response = shard.whole_response
    kinds = np.where(response.values > 0, EVENTS, OTHERS) if has_events else OTHERS
    return np.where(response.weights > 0, kinds, WEIGHTLESS)


def _by_row(
    starts: Sequence[int],
    kinds_by_shard: list[Indices],
    has_events: bool,
    settings: Settings,
    comm: Communicator,
) -> list[Indices]:
    """Each run of K rows of one kind has one for each fold, so sorted rows divide evenly too."""
    n_folds = settings.cv or 1
    own = [
        (start, np.bincount(each, minlength=3))
        for start, each in zip(starts, kinds_by_shard, strict=True)
    ]
    everyones = [each for held in comm.gather(own) for each in held]
    totals = sum((counts for _, counts in everyones), np.zeros(3, np.intp))
    if has_events and totals[EVENTS] < 2:
        raise InputError("--cv needs at least two rows with an event, so that every fit has one")
    _refuse_fewer(int(totals[EVENTS] + totals[OTHERS]), "rows", n_folds)
    folds = []
    for (start, _), kinds in zip(own, kinds_by_shard, strict=True):
        firsts = np.cumsum(totals) - totals + sum(n for at, n in everyones if at < start)
        turns = np.empty(len(kinds), np.intp)
        for kind, first in enumerate(firsts.tolist()):
            turns[kinds == kind] = first + np.arange(np.count_nonzero(kinds == kind))
        folds.append(shuffled_turns(turns, n_folds, settings.seed) % n_folds)
    return folds


def _by_cluster(
    shards: Sequence[Shard],
    numbers: Sequence[Indices | None],
    count: int,
    has_events: bool,
    settings: Settings,
    comm: Communicator,
) -> list[Indices]:
    """Clusters are dealt out in the order of their events, and then of their sizes."""
    n_folds, sums = settings.cv or 1, np.zeros((2, count))
    _refuse_fewer(count, "clusters", n_folds)
    clusters = [NO_COLUMNS if own is None else own for own in numbers]

    def add_up() -> None:
        for shard, own in zip(shards, clusters, strict=True):
            kinds = _kinds(shard, has_events)
            sums[0] += np.bincount(own, kinds != WEIGHTLESS, count)
            sums[1] += np.bincount(own, kinds == EVENTS, count)

    sizes, events = comm.sum(sums, add_up)  # whole numbers, and so alike on all ranks
    if has_events and np.count_nonzero(events) < 2:
        raise InputError(
            "--cv keeps clusters and matched sets whole, and needs at least two of them with an "
            "event, so that every fit has one"
        )
    ties = np.random.default_rng([settings.seed, 3]).permutation(count)
    turns = np.argsort(np.lexsort((ties, -sizes, -events)))
    folds = shuffled_turns(turns, n_folds, settings.seed) % n_folds
    return [folds[own] for own in clusters]


def _refuse_fewer(count: int, what: str, n_folds: int) -> None:
    if count < n_folds:
        raise InputError(f"--cv {n_folds} needs at least {n_folds} {what}, but there are {count}")


@dataclass(frozen=True)
class WithoutFold:
    """A `Restatement`. No row is in the fold whose number is the count of folds."""

    fold: int

    @property
    def key(self) -> Hashable:
        return self

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        for run in rows.all_runs:
            yield replace(
                run.response, weights=run.response.weights * (run.shard.fold != self.fold)
            )
