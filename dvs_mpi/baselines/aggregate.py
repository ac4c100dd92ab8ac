"""Aggregated correlation screening (Li, Li, Xia and Xu, JMLR 2020), in one reduction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi.baselines.blocks import check_finite, column_blocks
from dvs_mpi.baselines.dcor import DCOR
from dvs_mpi.baselines.kendall import KENDALL
from dvs_mpi.baselines.measure import Measure
from dvs_mpi.baselines.pearson import PEARSON
from dvs_mpi.baselines.sirs import SIRS
from dvs_mpi.errors import InputError
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import Settings

MEASURES = {"pearson": PEARSON, "kendall": KENDALL, "sirs": SIRS, "dcor": DCOR}

# Scores are of order 1 at most. They are compared at this many decimals, so that the order in
# which ranks were summed cannot break a tie.
COMPARED_DECIMALS = 11
# Keep these random streams apart from any other that is drawn from the same seed.
SOURCE_STREAM, PERMUTATION_STREAM = 101, 102


@dataclass(frozen=True)
class Selection:
    """What a baseline selected."""

    support: Indices  # sorted
    scores: Floats  # for every column; 0 where the measure is undefined, as for a constant
    threshold: float | None  # the largest score of a noise column; None for the top k
    bytes: int  # the size of the summed buffer
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _ShardFacts:
    n_rows: int
    response_varies: bool


def select_columns(
    shards: Sequence[Shard], n_columns: int, settings: Settings, comm: Communicator
) -> Selection:
    """Score every column, and keep the top `settings.k` or those that reach the noise. Collective.

    `shards` are this rank's, perhaps none, with finite float64 responses. Shards are numbered in
    the order of the ranks.
    """
    measure = MEASURES[settings.method]
    by_rank = comm.gather([_facts(shard) for shard in shards])
    warnings = _check_shards([facts for held in by_rank for facts in held], settings.method)
    first = sum(len(held) for held in by_rank[: comm.rank])
    sources = _noise_sources(n_columns, settings)
    buffer = comm.sum(
        comm.together(
            lambda: _local_sums(measure, shards, first, n_columns, sources, settings.seed)
        )
    )
    if not np.isfinite(buffer).all():
        raise InputError(f"the data's values are too large for {settings.method}; rescale them")
    scores, noise = np.split(measure.scores(*_unpack(measure, buffer)), [n_columns])
    if settings.k is None:
        support, threshold = _above_noise(scores, noise)
    else:
        support, threshold = _top(scores, settings.k), None
        if len(support) < settings.k:
            warnings.append(f"k is {settings.k}, but only {len(support)} columns have a score")
    return Selection(support, np.nan_to_num(scores), threshold, buffer.nbytes, tuple(warnings))


def _facts(shard: Shard) -> _ShardFacts:
    return _ShardFacts(shard.n_rows, bool(np.any(shard.response != shard.response[:1])))


def _check_shards(shards: Sequence[_ShardFacts], method: str) -> list[str]:
    """Refuse shards from which the measure can learn nothing; warn where some are so."""
    measure = MEASURES[method]
    used = [shard for shard in shards if shard.n_rows >= measure.least_rows]
    if not used:
        raise InputError(
            f"{method} needs a shard with {measure.least_rows} or more rows; use fewer shards"
        )
    warnings = []
    lost = sum(shard.n_rows for shard in shards) - sum(shard.n_rows for shard in used)
    if lost:
        warnings.append(
            f"{method} leaves out shards of fewer than {measure.least_rows} rows, "
            f"which hold {lost} of the rows"
        )
    flat = sum(not shard.response_varies for shard in used)
    if flat and measure.within_shards:
        problem = (
            f"{method} compares rows within a shard, and the response is constant in {flat} of "
            f"{len(used)} shards; shuffle the rows or use fewer shards"
        )
        if flat == len(used):
            raise InputError(problem)
        warnings.append(problem)
    return warnings


def _generator(seed: int, stream: int, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def _noise_sources(n_columns: int, settings: Settings) -> Indices:
    """The real column behind each noise column, the same on every rank."""
    if settings.k is not None:
        return NO_COLUMNS
    shuffled = _generator(settings.seed, SOURCE_STREAM).permutation(n_columns)
    return np.sort(np.resize(shuffled, settings.noise_columns))


def _unpack(measure: Measure, buffer: Floats) -> tuple[Floats, Floats]:
    """Views of the columns' sums and of the response's."""
    response, columns = np.split(buffer, [measure.n_response_sums])
    return columns.reshape(measure.n_column_sums, -1), response


def _local_sums(
    measure: Measure,
    shards: Sequence[Shard],
    first_number: int,
    n_columns: int,
    noise_sources: Indices,
    seed: int,
) -> Floats:
    width = n_columns + len(noise_sources)
    buffer = np.zeros(measure.n_response_sums + measure.n_column_sums * width)
    columns, response = _unpack(measure, buffer)
    for number, shard in enumerate(shards, first_number):
        if shard.n_rows < measure.least_rows:
            check_finite(shard)
            continue
        order = np.argsort(shard.response, kind="stable")
        y = shard.response[order]
        rng = _generator(seed, PERMUTATION_STREAM, number)
        with np.errstate(over="ignore", invalid="ignore"):  # reported after the sum
            response += measure.response_sums(y)
            for index, block in column_blocks(shard, order, noise_sources, rng):
                columns[:, index] += measure.column_sums(block, y)
    return buffer


def _top(scores: Floats, k: int) -> Indices:
    """The k best columns among those with a score. Ties go to the lower index."""
    scored = np.flatnonzero(~np.isnan(scores))
    best_first = np.argsort(-scores[scored].round(COMPARED_DECIMALS), kind="stable")
    return np.sort(scored[best_first[:k]])


def _above_noise(scores: Floats, noise: Floats) -> tuple[Indices, float | None]:
    if np.isnan(scores).all():
        return NO_COLUMNS, None
    if np.isnan(noise).all():
        raise InputError(
            "every noise column is constant, so there is no threshold; "
            "give k, more noise columns or fewer shards"
        )
    threshold = np.nanmax(noise)
    reached = scores.round(COMPARED_DECIMALS) >= threshold.round(COMPARED_DECIMALS)
    return np.flatnonzero(reached), float(threshold)
