"""Giving each rank its shards, and one of them the pilot's rows."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.io.codes import likely_codes
from dvs_mpi.io.missing import MissingSummary, summarise_missing
from dvs_mpi.io.options import InputOptions, TableOptions
from dvs_mpi.io.table import Table
from dvs_mpi.matrix import Rows
from dvs_mpi.matrix.base import within
from dvs_mpi.model.pilot_rows import later_pilot, pilot_sample, pilot_shard
from dvs_mpi.model.shard import Dataset, Shard, own_shards, part
from dvs_mpi.parallel.communicator import Communicator

Draw = Callable[[int], Rows]  # the pilot's sample of so many rows


@dataclass(frozen=True)
class Loaded:
    """A rank's data set, and what its result should say of how the data were read.

    A data set that has shards also has their `starts`.
    """

    dataset: Dataset
    n_columns: int
    missing: MissingSummary
    # The rest is known of files only.
    n_shards: int | None = None
    files: tuple[str, ...] = ()  # every path that was read
    stored_means: Floats | None = None  # rank 0: those that `shard` has filled in
    variants: Variants | None = None  # rank 0: what each column of genotypes counts
    spellings: dict[str, str] = field(default_factory=dict)  # see `Catalog`

    @property
    def fill_values(self) -> Floats | None:
        """What stands in for a missing value, by column."""
        return self.missing.means if self.stored_means is None else self.stored_means


def load_dataset(
    options: InputOptions,
    comm: Communicator,
    *,
    seed: int = 0,
    pilot_limit: int | None = None,
    pilot_is_shard: bool = False,
    progress: Progress | None = None,
) -> Loaded:
    """Collective, inside `Communicator.guarded`.

    One file is cut into shards; several files, or a folder, are one shard each.

    A cut file's pilot has a shard's worth of rows if the user chose the shards or `pilot_is_shard`
    says so. Otherwise only `pilot_limit` bounds it, so that the ranks do not change the answer.
    """
    progress = progress or Progress()
    catalog = Catalog(options, comm, progress)
    one_file = catalog.n_files == 1 and (catalog.side_by_side or not catalog.is_folder)
    one_file &= not catalog.locality.is_local
    if not one_file and options.shards not in (None, catalog.n_files):
        raise InputError(
            f"--shards {options.shards} cuts one file, but these data are {catalog.n_files} "
            "shards already; the `shard` command can cut them anew"
        )
    found = summarise_missing(catalog, comm, progress)
    if one_file:
        n_shards = options.shards or comm.size
        n_rows = catalog.n_rows - len(found.dropped)
        parts = n_shards if options.shards or pilot_is_shard else 1
        draw = partial(pilot_sample, n_shards=parts, seed=seed, limit=pilot_limit)
        has_rows = comm.rank < min(n_shards, n_rows)
        dataset = Dataset([])
        if has_rows:
            dataset = cut_table(catalog.table(0), found, n_shards, comm, draw)
    else:
        sizes = np.diff(catalog.starts) - np.diff(np.searchsorted(found.dropped, catalog.starts))
        n_shards = int(np.count_nonzero(sizes))
        with catalog.locality.named_in_errors():
            dataset = _own_files(catalog, found, sizes, seed, pilot_limit, pilot_is_shard, progress)
    dataset = replace(
        dataset,
        names=catalog.names,
        response_name=catalog.name_of("response"),
        status_name=catalog.name_of("status"),
    )
    return Loaded(
        with_notes(dataset, catalog.notes, found, options, comm, catalog.variants is not None),
        catalog.n_columns,
        found,
        n_shards,
        catalog.files,
        catalog.fill_values,
        catalog.variants,
        catalog.spellings,
    )


def with_notes(
    dataset: Dataset,
    notes: Sequence[str],
    found: MissingSummary,
    options: TableOptions,
    comm: Communicator,
    genotypes: bool = False,
) -> Dataset:
    """With all warnings from reading, and the counts of the dropped rows."""
    notes = [*notes, *found.notes, *dataset.warnings]
    if comm.rank == 0 and dataset.shards and not options.cell_rules().numbers:
        with suppress(InputError):  # every rank hears of it when the pass meets it
            notes += likely_codes(dataset.shards[0], dataset.names, not genotypes)
    draw_pilot = dataset.draw_pilot if found.waits else None  # it keeps the file's table open
    return replace(dataset, warnings=tuple(notes), dropped=found.by_site, draw_pilot=draw_pilot)


def cut_table(
    table: Table, found: MissingSummary, n_shards: int, comm: Communicator, draw: Draw
) -> Dataset:
    """This rank's shards of the only table, and on rank 0 the pilot's rows."""
    n_rows = table.source.n_rows - len(found.dropped)
    spans = [part(n_rows, n_shards, at) for at in own_shards(n_shards, comm.size, comm.rank)]
    spans = [span for span in spans if span.stop > span.start]
    if not spans:
        return Dataset([])
    first, last = spans[0].start, spans[-1].stop
    mine = table.read(found.kept(slice(first, last)))
    shards = [found.fill(mine.take_rows(slice(s.start - first, s.stop - first))) for s in spans]
    dataset = Dataset(shards, starts=[span.start for span in spans])
    if comm.rank > 0:
        return dataset

    def read(rows: Rows) -> Shard:
        return found.fill(mine.take_rows(rows) if last == n_rows else table.read(found.kept(rows)))

    return _with_pilot(dataset, range(n_rows), draw, read)


def _with_pilot(
    dataset: Dataset, pool: range, draw: Draw, read: Callable[[Rows], Shard]
) -> Dataset:
    """With a sample of the `pool` among all rows. `read` numbers the pool's rows from 0."""

    def draw_pilot(dropped: Indices) -> tuple[Shard, Rows]:
        before, until = np.searchsorted(dropped, [pool.start, pool.stop]).tolist()
        sample = draw(len(pool) - (until - before))
        rows = MissingSummary(dropped[before:until] - pool.start).kept(sample)
        return read(rows), within(slice(pool.start - before, pool.stop - until), sample)

    pilot, sample = draw_pilot(NO_COLUMNS)
    return replace(dataset, pilot=pilot, sample=sample, draw_pilot=draw_pilot)


def _own_files(
    catalog: Catalog,
    found: MissingSummary,
    sizes: Indices,
    seed: int,
    pilot_limit: int | None,
    pilot_is_first: bool,
    progress: Progress,
) -> Dataset:
    """`sizes` are the files' rows after dropping."""
    usable, rank = np.flatnonzero(sizes).tolist(), catalog.locality.rank
    leading = usable[0 if pilot_is_first else pilot_shard(sizes[usable].tolist(), pilot_limit)]
    readers, starts = _readers(catalog, sizes), np.cumsum(sizes) - sizes

    def read(at: int, rows: Rows) -> Shard:
        progress.say(f"reading shard {at + 1} of {len(catalog.entries)}")
        table = catalog.table(at)
        shard = table.read(within(found.kept_within(catalog.starts[at], table.source.n_rows), rows))
        return found.fill(replace(shard, source=catalog.locality.label(shard.source, rank)))

    spans = {
        at: part(int(sizes[at]), len(ranks), ranks.index(rank))
        for at, ranks in readers.items()
        if rank in ranks
    }
    is_cut = any(len(ranks) > 1 for ranks in readers.values())
    dataset = Dataset(
        [read(at, span) for at, span in spans.items()],
        starts=[int(starts[at]) + span.start for at, span in spans.items()],
    )
    if not is_cut:
        return dataset
    # The pilot has the rows that it would have if no file were cut.
    if leading != usable[0]:
        first, chosen = (catalog.label(catalog.entries[at]) for at in (usable[0], leading))
        dataset = replace(dataset, warnings=[later_pilot(chosen, int(sizes[leading]), first)])
    if rank != readers[leading][0]:
        return dataset
    pool = range(starts[leading], starts[leading] + sizes[leading])
    draw = partial(pilot_sample, n_shards=1, seed=seed, limit=pilot_limit)
    return _with_pilot(replace(dataset, pilot_of_all=False), pool, draw, partial(read, leading))


def _readers(catalog: Catalog, sizes: Indices) -> dict[int, list[int]]:
    """Each file's ranks. It has one, unless its node has more ranks than files of its own."""
    readers: dict[int, list[int]] = {}
    home = {rank: group[0] for group in catalog.locality.groups for rank in group}
    by_group: dict[int, list[int]] = {}
    for at in np.flatnonzero(sizes).tolist():
        by_group.setdefault(home[catalog.entries[at].rank], []).append(at)
    for ranks in catalog.locality.groups:
        files = by_group.get(ranks[0], [])
        if catalog.options.node_local and len(files) < len(ranks):
            for place, at in enumerate(files):
                readers[at] = ranks[part(len(ranks), len(files), place)][: sizes[at]]
        else:
            for place, rank in enumerate(ranks):
                readers |= {at: [rank] for at in files[part(len(files), len(ranks), place)]}
    return readers
