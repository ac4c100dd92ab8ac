"""All the files of a data set, lined up: the same predictors, and one numbering of the rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import Names, alignment, digest, listed, quoted, take
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats import File, inspect, reader
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.paths import list_files
from dvs_mpi.io.roles.assign import Roles, SideFile, assign_roles, what_it_has
from dvs_mpi.io.roles.row_order import RowOrder
from dvs_mpi.io.roles.side_files import open_side_table, read_side_file, side_column
from dvs_mpi.io.source import Source
from dvs_mpi.io.table import Table, check_length
from dvs_mpi.io.vectors import Vector
from dvs_mpi.model.shard import Shard, own_shards
from dvs_mpi.parallel.communicator import Communicator

Chooser = Callable[[Source, InputOptions], Roles]

NOTES_KEPT = 8  # a hundred files saved the same way would each say the same
MANY_FILES = 100  # each mapped file stays open, and the usual soft limit is 1024


@dataclass(frozen=True)
class Entry:
    """What every rank knows of a file. Its size does not grow with the data."""

    file: File
    n_rows: int
    n_columns: int
    names_digest: bytes | None
    alleles_digest: bytes | None
    roles: frozenset[str]
    unmatched: frozenset[str]
    dtype: np.dtype
    sparse: bool
    always_filled: bool
    has_side_file: bool
    files: tuple[str, ...]
    notes: tuple[str, ...]


class Catalog:
    """Making one is collective; its methods are not. Files without rows are left out."""

    def __init__(
        self,
        options: InputOptions,
        comm: Communicator,
        progress: Progress,
        choose: Chooser = assign_roles,
    ) -> None:
        self.options = options
        self._choose = choose
        self._progress = progress
        self._last: tuple[str, Source, Roles] | None = None
        self._sides: dict[SideFile, Vector] = {}
        self._orders: dict[str, RowOrder | None] = {}

        paths, notes = comm.from_root(lambda: list_files(options))
        if len(paths) > MANY_FILES:
            _allow_more_open_files()
        mine = own_shards(len(paths), comm.size, comm.rank)
        files = _everyones(comm, lambda: [self._inspect(paths[at]) for at in mine])
        comm.together(lambda: options.refuse_unused({file.format for file in files}))
        if any(file.format == "libsvm" for file in files):
            files = reader("libsvm").with_common_columns(files)
        entries = _everyones(comm, lambda: [self._describe(files[at]) for at in mine])

        self.n_files = len(entries)
        self.files = tuple(dict.fromkeys(path for entry in entries for path in entry.files))
        self.entries = [entry for entry in entries if entry.n_rows]
        if not self.entries:
            raise InputError(f"{', '.join(options.data[:3])}: there are no rows of data")
        self.starts = [0, *accumulate(entry.n_rows for entry in self.entries)]
        self.n_rows, self.n_columns = self.starts[-1], self._reference.n_columns
        self.sparse = all(entry.sparse for entry in self.entries)
        self.dtype = np.result_type(*{entry.dtype for entry in self.entries})
        self.notes = [*notes, *_notes(entries)]

        # Rank 0 has both of these. The others get the names only if they must align by them.
        self.names: Names | None = None
        self.fill_values: Floats | None = None
        comm.from_root(self._read_reference)
        if len({entry.names_digest for entry in self.entries} - {None}) > 1:
            self.names = comm.broadcast(self.names)
        self._check_agreement()
        if any(entry.has_side_file or entry.alleles_digest for entry in self.entries):
            mine = own_shards(len(self.entries), comm.size, comm.rank)
            notes = _everyones(comm, lambda: [n for at in mine for n in self._check_sides(at)])
            self.notes += list(dict.fromkeys(notes))[:NOTES_KEPT]

    def table(self, at: int) -> Table:
        """File number `at`, with its predictors in the order of the first file."""
        entry = self.entries[at]
        source, roles = self._open(entry.file)
        if entry.names_digest not in (None, self._reference.names_digest):
            names = take(source.names, roles.predictors) or ()
            order = alignment(names, source.path, self.names or (), self._reference.file.path)
            roles = replace(roles, predictors=roles.predictors[order])
        span = slice(self.starts[at], self.starts[at + 1])
        strict = self.options.missing == "refuse"
        return Table(source, roles, lambda side, role: self._side(side, role, span), strict)

    def within(self, at: int, rows: Indices) -> Indices:
        """Those of the increasing `rows` that are in file `at`, by their numbers there."""
        low, high = np.searchsorted(rows, self.starts[at : at + 2])
        return rows[low:high] - self.starts[at]

    def blocks(self, rows: Indices) -> Iterator[tuple[Table, Indices, Shard]]:
        """One pass over the increasing `rows`, in pieces of bounded memory."""
        for at in range(len(self.entries)):
            local = self.within(at, rows)
            if len(local):
                table = self.table(at)
                for index, shard in table.blocks(local):
                    yield table, index + self.starts[at], shard

    @property
    def _reference(self) -> Entry:
        """The first file with column names, or else the first file."""
        return next((entry for entry in self.entries if entry.names_digest), self.entries[0])

    def _inspect(self, path: str) -> File:
        self._progress.say(f"looking at {printable(path)}")
        return inspect(path, self.options)

    def _open(self, file: File) -> tuple[Source, Roles]:
        if self._last is None or self._last[0] != file.path:
            self._last = None  # first, since some formats hold the whole file in memory
            source = file.open(self.options)
            source.progress = self._progress
            empty = Roles(np.arange(0), {})
            roles = self._choose(source, self.options) if source.n_rows else empty
            self._last = file.path, source, roles
        return self._last[1:]

    def _describe(self, file: File) -> Entry:
        source, roles = self._open(file)
        sides = [origin.path for origin in roles.origins.values() if isinstance(origin, SideFile)]
        return Entry(
            file,
            source.n_rows,
            len(roles.predictors),
            digest(take(source.names, roles.predictors)),
            _alleles_digest(source, roles.predictors),
            frozenset(roles.origins),
            roles.unmatched,
            source.dtype,
            source.sparse,
            source.always_filled,
            has_side_file=bool(sides),
            files=(*source.files, *sides),
            notes=tuple(source.notes[:NOTES_KEPT]),
        )

    def _read_reference(self) -> None:
        source, roles = self._open(self._reference.file)
        self.names = take(source.names, roles.predictors)
        if source.fill_values is not None:
            self.fill_values = source.fill_values[roles.predictors]
        for word in sorted(frozenset.intersection(*(entry.unmatched for entry in self.entries))):
            raise InputError(
                f"--drop {quoted(word)} is not a column of {source.path}; "
                + what_it_has(source, word)
            )

    def _check_agreement(self) -> None:
        first = self._reference
        for entry in self.entries:
            path, other = entry.file.path, first.file.path
            # Where both have names, `table` says which columns differ.
            if entry.n_columns != first.n_columns and entry.names_digest is None:
                raise InputError(
                    f"{path}: it has {entry.n_columns} predictors, but {other} has "
                    f"{first.n_columns}"
                )
            if len({entry.alleles_digest, first.alleles_digest} - {None}) > 1:
                raise InputError(
                    f"{path}: its variants or their first alleles differ from those of {other}; "
                    "merge the files with PLINK"
                )
            for role in sorted(entry.roles ^ first.roles):
                lacks, has = (path, other) if role in first.roles else (other, path)
                raise InputError(f"{lacks}: it has no {role}, but {has} has")

    def _check_sides(self, at: int) -> list[str]:
        """Whether the values from other files belong to the rows of file `at`. Gives warnings."""
        table = self.table(at)
        notes, span = list(table.notes), slice(self.starts[at], self.starts[at + 1])
        sides = {role: o for role, o in table.origins.items() if isinstance(o, SideFile)}
        if table.source.alleles is not None:  # PLINK's are matched by ID
            return notes
        for path in dict.fromkeys(side.path for side in sides.values()):
            if path not in self._orders:
                self._orders[path] = self._row_order(
                    {r: s for r, s in sides.items() if s.path == path}
                )
            order = self._orders[path]
            if order is not None:
                notes += order.side.notes
                if order.side.n_rows == self.n_rows:
                    notes += order.check(table.source, table.predictors, span)
        return notes

    def _row_order(self, uses: dict[str, SideFile]) -> RowOrder | None:
        """For one side file, given the roles that it supplies."""
        first = next(iter(uses.values()))
        source = open_side_table(first.path, first.column, self.options)
        if source is None:
            return None
        used = {side_column(source, side.column, r) for r, side in uses.items() if r != "id"}
        return RowOrder(source, used)

    def _side(self, side: SideFile, role: str, span: slice) -> Vector:
        """A side file holds the rows of all data files, one file after another."""
        if side not in self._sides:
            vector = read_side_file(side.path, side.column, role, self.options, self.n_rows)
            check_length(vector, self.n_rows, ", ".join(self.options.data[:3]), self.n_columns)
            self._sides[side] = vector
        return self._sides[side].part(span)


def _everyones(comm: Communicator, work: Callable[[], list]) -> list:
    """The lists that the ranks make, joined in rank order."""
    return [item for items in comm.gather(comm.together(work)) for item in items]


def _alleles_digest(source: Source, predictors: Indices) -> bytes | None:
    if source.alleles is None or source.names is None:
        return None
    return digest(sorted(f"{source.names[at]} {source.alleles[at]}" for at in predictors.tolist()))


def _notes(entries: list[Entry]) -> list[str]:
    notes = [note for entry in entries for note in entry.notes]
    if len(notes) > NOTES_KEPT:
        notes[NOTES_KEPT:] = [f"{len(notes) - NOTES_KEPT} more warnings on reading are not shown"]
    empty = [entry.file.path for entry in entries if not entry.n_rows]
    if empty:
        notes.append(f"no rows in {listed(empty)}")
    unnamed = [entry.file.path for entry in entries if entry.n_rows and not entry.names_digest]
    if 0 < len(unnamed) < len(entries) - len(empty):
        notes.append(f"no column names in {listed(unnamed)}, so columns are matched by position")
    return notes


def _allow_more_open_files() -> None:
    with suppress(ImportError, OSError, ValueError):
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
