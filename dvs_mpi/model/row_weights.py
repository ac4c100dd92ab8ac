"""Changing rows' weights: for sampling weights, a hold-out, and sites that say nothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices, Mask
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.matrix import as_indices
from dvs_mpi.model.dependence import Agreement, ShardTally
from dvs_mpi.model.shard import Dataset, Shard
from dvs_mpi.model.sites import (
    SiteSummary,
    combine_sites,
    summarise_sites,
    with_site_numbers,
)
from dvs_mpi.model.summary import DataSummary, combine, summarise
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import Settings

Data = tuple[Dataset, DataSummary]  # coded; every function here is collective
BLOCK_ROWS = 16  # each run of so many rows gives its share, so that sorted rows divide evenly too


def with_dependence(data: Data, settings: Settings, comm: Communicator) -> Data:
    """With the clusters numbered, and the sampling weights among the weights."""
    dataset, summary = data
    reports = comm.gather([ShardTally.of(shard) for shard in dataset.shards])
    agreed = Agreement.of(
        [each for held in reports for each in held], summary.roles, summary.source
    )
    dataset, summary = (
        each_shard(dataset, agreed.applied),
        replace(summary, dependence=agreed.dependence),
    )
    if not agreed.dependence.has_sampling_weights:
        return dataset, summary
    return _measured(dataset, summary, settings, comm)


def split_off(
    data: Data, share: float, sites: Sequence[SiteSummary], settings: Settings, comm: Communicator
) -> tuple[Data, Data]:
    """The rows to select on, and the held-out ones. The cut does not depend on the shards."""
    dataset, summary = data
    shards = [*dataset.shards, *filter(None, [dataset.pilot])]
    if summary.dependence and summary.dependence.n_clusters:
        chosen = _held_out_clusters(summary.dependence.n_buckets, share, settings.seed)
        held = [chosen[shard.cluster if shard.n_rows else NO_COLUMNS] for shard in shards]
    elif summary.matched_sets:
        sets = (with_site_numbers(shard, sites).site for shard in shards)
        chosen = _held_out(np.arange(len(sites)), share, settings.seed)
        held = [chosen[own] for own in sets]
    else:
        held = [_held_out(rows, share, settings.seed) for rows in positions(data, comm)]

    def part(wanted: bool, name: str) -> Data:
        weighted = [
            replace(shard, weights=shard.whole_response.weights * (mask == wanted))
            for shard, mask in zip(shards, held, strict=True)
        ]
        pilot = weighted.pop() if dataset.pilot else None
        try:
            return _measured(
                replace(dataset, shards=weighted, pilot=pilot), summary, settings, comm
            )
        except InputError as error:
            if error is comm.shared_error:  # another rank's, which took this collective's place
                raise
            cause = f"--hold-out {share:g} leaves too few rows {name}"
            raise InputError(f"{cause}: {error}") from error

    return part(False, "to select on"), part(True, "to test on")


def agree_on_sites(data: Data, settings: Settings, comm: Communicator) -> Sequence[SiteSummary]:
    (dataset, summary), family = data, FAMILIES[settings.family]
    filled = (shard for shard in dataset.shards if shard.n_rows)
    own = [site for shard in filled for site in summarise_sites(shard, family, summary.null.eta)]
    everyones = [site for sites in comm.gather(own) for site in sites]
    return combine_sites(everyones, family, summary.source)


def with_sites(
    data: Data, sites: Sequence[SiteSummary], settings: Settings, comm: Communicator
) -> Data:
    dataset = each_shard(data[0], lambda shard: with_site_numbers(shard, sites))
    summary = replace(data[1], sites=tuple(sites))
    if all(site.fitted for site in sites):
        return dataset, summary
    return _measured(dataset, summary, settings, comm)


def each_shard(dataset: Dataset, change: Callable[[Shard], Shard]) -> Dataset:
    """With the change made to the pilot's rows too."""
    pilot = dataset.pilot and change(dataset.pilot)
    return replace(dataset, shards=list(map(change, dataset.shards)), pilot=pilot)


def _measured(
    dataset: Dataset, summary: DataSummary, settings: Settings, comm: Communicator
) -> Data:
    """With the summary's counts and null model for the weights as they are now."""
    family = FAMILIES[settings.family]
    own = [summarise(shard, family) for shard in dataset.shards]
    new = combine(comm.gather(own), family, None)
    null = replace(new.null, classes=summary.null.classes, quantiles=summary.null.quantiles)
    return dataset, replace(summary, shards=new.shards, count=new.count, null=null)


def shard_starts(data: Data, comm: Communicator) -> Sequence[int]:
    """Where each of this rank's shards starts among all rows."""
    dataset, summary = data
    if dataset.starts is not None:
        return dataset.starts
    # Without a record of their places, the shards follow each other in the order of the ranks.
    earlier = sum(each.n_rows for held in summary.shards[: comm.rank] for each in held)
    return np.cumsum([earlier, *(shard.n_rows for shard in dataset.shards)])[:-1].tolist()


def positions(data: Data, comm: Communicator) -> list[Indices]:
    """Among all rows: those of each shard, and then the pilot's."""
    dataset, starts = data[0], shard_starts(data, comm)
    own = [at + np.arange(s.n_rows) for at, s in zip(starts, dataset.shards, strict=True)]
    return own if dataset.sample is None else [*own, as_indices(dataset.sample)]


def _held_out_clusters(count: int, share: float, seed: int) -> Mask:
    n_held = round(share * count)
    if min(n_held, count - n_held) < 2:
        raise InputError(
            f"--hold-out {share:g} keeps clusters whole, and so would test on {n_held} of the "
            f"{count} clusters; both parts need at least 2"
        )
    return np.random.default_rng([seed, 2]).permutation(count) < n_held


def _held_out(rows: Indices, share: float, seed: int) -> Mask:
    """Each block's rows, in a random order, take their turns at a quota that runs through all."""
    turns = shuffled_turns(rows, BLOCK_ROWS, seed)
    return np.floor((turns + 1) * share + 0.5) > np.floor(turns * share + 0.5)


def shuffled_turns(rows: Indices, block_rows: int, seed: int) -> Indices:
    """Where these rows stand once each block of all rows is shuffled, whichever rank holds them."""
    blocks, which = np.unique(rows // block_rows, return_inverse=True)
    keys = (blocks[:, None] * block_rows + np.arange(block_rows)).astype(np.uint64)
    for word in np.random.SeedSequence([seed, 2]).generate_state(3, np.uint64):
        keys = (keys + word) * np.uint64(0xBF58476D1CE4E5B9)  # SplitMix64's multiplier
        keys ^= keys >> np.uint64(31)
    return blocks[which] * block_rows + np.argsort(keys, axis=1)[which, rows % block_rows]
