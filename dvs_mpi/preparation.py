"""What the ranks settle before the first round: the response's coding, the pilot and the origin."""

from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.glm.census import Census, checked, coded, take_census, tally
from dvs_mpi.glm.checks import check_moments
from dvs_mpi.glm.design import DenseDesign, RowSubset, as_design
from dvs_mpi.glm.families import FAMILIES
from dvs_mpi.glm.likelihood import Likelihood, choose_origin
from dvs_mpi.glm.shard import Dataset, Shard, pilot_sample
from dvs_mpi.parallel.team import Team
from dvs_mpi.settings import Settings

# Scattered pilot rows are gathered once, in their own dtype, up to this many values.
GATHERED_VALUES = 2**24


@dataclass(frozen=True)
class Prepared:
    dataset: Dataset
    census: Census
    shards: list[Likelihood]
    pilot: Likelihood  # without rows, except on rank 0
    kept: Indices  # known on rank 0 only


def agree(dataset: Dataset, settings: Settings, team: Team) -> tuple[Dataset, Census]:
    """Check every shard, and code the response alike on all ranks. Only small messages travel."""
    family = settings.family
    shards = team.together(lambda: [checked(shard, family) for shard in dataset.shards])
    everyone = team.gather((settings, team.together(lambda: [tally(s, family) for s in shards])))
    for rank, (theirs, _) in enumerate(everyone):
        if theirs != everyone[0][0]:
            raise InputError(f"rank {rank} was given other settings than rank 0")
    census = take_census([held for _, held in everyone], family, settings.event)
    if (census.weighted or census.has_offset) and (
        settings.as_published or settings.method != "dvs"
    ):
        setting = "as_published" if settings.as_published else f"method {settings.method}"
        raise InputError(f"weights and offsets do not go with {setting}")
    pilot = dataset.pilot and coded(checked(dataset.pilot, family), census)
    return replace(dataset, shards=[coded(shard, census) for shard in shards], pilot=pilot), census


def prepare(dataset: Dataset, census: Census, settings: Settings, team: Team) -> Prepared:
    """Collective. `dataset` and `census` come from `agree`."""
    family = FAMILIES[settings.family]
    pilot = Likelihood(_no_rows(census), family)
    kept = NO_COLUMNS

    def measure() -> Floats | None:
        nonlocal pilot, kept
        if team.rank == 0 and settings.keep:
            from dvs_mpi.io.kept import find_columns

            kept = find_columns(settings.keep, dataset.names, census.n_columns)
        if team.rank != census.first_rank:
            return None
        rows = Likelihood(_pilot_rows(dataset, settings), family)
        pilot = rows if team.rank == 0 else pilot
        if not rows.count:
            return None
        check_moments(rows.moments, rows.shard, dataset.names)
        return choose_origin(rows, census.single) if settings.intercept else None

    origin = team.broadcast(team.together(measure), root=census.first_rank)
    if origin is not None:
        pilot = Likelihood(pilot.shard, family, origin)
    shards = [Likelihood(shard, family, origin) for shard in dataset.shards if shard.n_rows]
    return Prepared(dataset, census, shards, pilot, kept)


def _pilot_rows(dataset: Dataset, settings: Settings) -> Shard:
    pilot = dataset.pilot or next(s for s in dataset.shards if s.count)
    sample = pilot_sample(pilot.n_rows, 1, settings.seed, settings.pilot_limit)
    if not isinstance(sample, slice):
        pilot = pilot.take_rows(sample)
    design = pilot.design
    if isinstance(design, RowSubset) and design.n_rows * design.values_per_row <= GATHERED_VALUES:
        pilot = replace(pilot, design=as_design(design.read(slice(0, design.n_rows))))
    return pilot


def _no_rows(census: Census) -> Shard:
    return Shard(DenseDesign(np.empty((0, census.n_columns))), np.empty(0), source="rank 0")
