"""What the ranks settle before the first round: the response's coding, the pilot and the origin."""

from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.matrix import DenseMatrix
from dvs_mpi.model.checks import check_moments
from dvs_mpi.model.likelihood import Likelihood, choose_origin
from dvs_mpi.model.shard import Dataset, Shard, pilot_sample
from dvs_mpi.model.summary import DataSummary, checked, coded, combine, summarise
from dvs_mpi.model.terms import Terms, find_columns
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import Settings

GATHERED_BYTES = 2**27  # scattered pilot rows are copied, as they are stored, up to this size


@dataclass(frozen=True)
class Prepared:
    dataset: Dataset
    summary: DataSummary
    shards: list[Likelihood]
    pilot: Likelihood  # without rows, except on rank 0
    terms: Terms  # with the kept columns and the names on rank 0 only


def agree(dataset: Dataset, settings: Settings, comm: Communicator) -> tuple[Dataset, DataSummary]:
    """Check every shard, and code the response alike on all ranks. Only small messages travel."""
    family = FAMILIES[settings.family]
    shards = comm.together(lambda: [checked(shard, family) for shard in dataset.shards])
    everyone = comm.gather(
        (settings, comm.together(lambda: [summarise(s, family) for s in shards]))
    )
    for rank, (theirs, _) in enumerate(everyone):
        if theirs != everyone[0][0]:
            raise InputError(f"rank {rank} was given other settings than rank 0")
    summary = combine([held for _, held in everyone], family, settings.event)
    if (summary.weighted or summary.has_offset) and (
        settings.as_published or settings.method != "dvs"
    ):
        setting = "as_published" if settings.as_published else f"method {settings.method}"
        raise InputError(f"weights and offsets do not go with {setting}")
    pilot = dataset.pilot and coded(checked(dataset.pilot, family), family, summary)
    shards = [coded(shard, family, summary) for shard in shards]
    return replace(dataset, shards=shards, pilot=pilot), summary


def prepare(
    dataset: Dataset, summary: DataSummary, settings: Settings, comm: Communicator
) -> Prepared:
    """Collective. `dataset` and `summary` come from `agree`."""
    family = FAMILIES[settings.family]
    pilot = Likelihood(_no_rows(summary), family)
    kept = NO_COLUMNS

    def measure() -> Floats | None:
        nonlocal pilot, kept
        if comm.rank == 0 and settings.keep:
            kept = find_columns(settings.keep, dataset.names, summary.n_columns)
        if comm.rank != summary.first_rank:
            return None
        rows = Likelihood(_pilot_rows(dataset, settings), family)
        pilot = rows if comm.rank == 0 else pilot
        if not rows.count:
            return None
        check_moments(rows.moments, rows.shard, dataset.names)
        return choose_origin(rows) if settings.intercept else None

    origin = comm.broadcast(comm.together(measure), root=summary.first_rank)
    if origin is not None:
        pilot = Likelihood(pilot.shard, family, origin)
    shards = [Likelihood(shard, family, origin) for shard in dataset.shards if shard.n_rows]
    terms = Terms(summary.n_columns, settings.intercept, kept, dataset.names)
    return Prepared(dataset, summary, shards, pilot, terms)


def _pilot_rows(dataset: Dataset, settings: Settings) -> Shard:
    pilot = dataset.pilot or next(s for s in dataset.shards if s.count)
    sample = pilot_sample(pilot.n_rows, 1, settings.seed, settings.pilot_limit)
    if not isinstance(sample, slice):
        pilot = pilot.take_rows(sample)
    design = pilot.design
    if design.scattered and design.nbytes <= GATHERED_BYTES:
        pilot = replace(pilot, design=design.in_memory())
    return pilot


def _no_rows(summary: DataSummary) -> Shard:
    return Shard(DenseMatrix(np.empty((0, summary.n_columns))), np.empty(0), source="rank 0")
