"""All the files of a data set, lined up: the same predictors, and one numbering of the rows."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import Names, alignment, digest, listed, quoted, take
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi._util.variants import Variants, match_variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats import File, inspect, reader
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.paths import list_files
from dvs_mpi.io.roles.assign import Roles, assign_roles, what_it_has
from dvs_mpi.io.roles.identifiers import named_ids
from dvs_mpi.io.roles.side_files import SideFile
from dvs_mpi.io.roles.values import ValueReader
from dvs_mpi.io.source import Source
from dvs_mpi.io.table import Table, predictor_codes
from dvs_mpi.io.vectors import Vector
from dvs_mpi.matrix.recoded import dtype_with_gaps
from dvs_mpi.model.shard import SITE, Shard, own_shards
from dvs_mpi.parallel.communicator import Communicator

Chooser = Callable[[Source, InputOptions], Roles]

NOTES_KEPT = 8  # a hundred files saved the same way would each say the same
SAME_PEOPLE_OR_VARIANTS = "files must have either the same people, or the same variants and alleles"
MANY_FILES = 100  # each mapped file stays open, and the usual soft limit is 1024


@dataclass(frozen=True)
class Entry:
    """What every rank knows of a file. Its size does not grow with the data."""

    file: File
    n_rows: int
    n_columns: int
    names_digest: bytes | None
    variants_digest: bytes | None
    roles: frozenset[str]
    unmatched: frozenset[str]
    id_names: frozenset[str]
    dtype: np.dtype
    sparse: bool
    always_filled: bool
    has_whole_values: bool  # side files or covariates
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
        self._table: tuple[int, Table, list[str]] | None = None

        paths, notes = comm.from_root(lambda: list_files(options))
        if len(paths) > MANY_FILES:
            _allow_more_open_files()
        mine = own_shards(len(paths), comm.size, comm.rank)
        files = _everyones(comm, lambda: [self._inspect(paths[at]) for at in mine])
        comm.together(lambda: options.refuse_unused({file.format for file in files}))
        self.side_by_side = False  # whether some files hold other columns of the same rows
        if len(files) > 1 and any(hasattr(reader(file.format), "combine") for file in files):
            files = comm.from_root(lambda: _combined(files, options))
            self.side_by_side = len(files) < len(paths)
            mine = own_shards(len(files), comm.size, comm.rank)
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
        self.id_names = frozenset.intersection(*(entry.id_names for entry in self.entries))
        self.notes = [*notes, *_notes(entries)]

        self._values = ValueReader(options, self.n_rows)
        if options.site_effects and self.n_files < 2:
            raise InputError(
                f"{options.data[0]}: --site-effects makes a site of each file, but these rows are "
                "in one; name the column that holds the sites with --site"
            )

        # Rank 0 has these. The others get the names and variants only if they must align by them.
        self.names: Names | None = None
        self.variants: Variants | None = None
        self.fill_values: Floats | None = None
        self.spellings: dict[str, str] = {}  # of the roles' columns, as the data has them
        comm.from_root(self._read_reference)
        unlike = any(map(self._needs_aligning, self.entries))
        if unlike:
            self.names, self.variants = comm.broadcast((self.names, self.variants))
        self._check_agreement()
        if unlike or any(entry.has_whole_values for entry in self.entries):
            self._check_tables(comm)

    def table(self, at: int) -> Table:
        """File number `at`, with its predictors in the order of the first file."""
        if self._table is None or self._table[0] != at:
            self._table = None
            source, roles = self._open(self.entries[at].file)
            notes: list[str] = []
            if self._needs_aligning(self.entries[at]):
                roles, notes = self._aligned(source, roles)
            values = self._values.read(source, roles, slice(self.starts[at], self.starts[at + 1]))
            if self.options.site_effects:
                name = np.broadcast_to(self.site_names[at], source.n_rows)
                values.covariates[SITE] = Vector(name, source.path, range(source.n_rows))
            self._table = at, Table(source, roles, values, self.options), notes + values.notes
        return self._table[1]

    @cached_property
    def site_names(self) -> list[str]:
        """The files' paths, less the folders that all share."""
        paths = [os.path.abspath(entry.file.path) for entry in self.entries]
        folder = os.path.commonpath([os.path.dirname(path) for path in paths])
        return [os.path.relpath(path, folder) for path in paths]

    def start_of(self, row: int) -> int:
        """The number of the first row of the file that holds `row`."""
        return self.starts[bisect_right(self.starts, row) - 1]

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
        """The first file with variants, or else with column names, or else the first file."""
        return max(self.entries, key=lambda e: (bool(e.variants_digest), bool(e.names_digest)))

    def _needs_aligning(self, entry: Entry) -> bool:
        first = self._reference
        return entry.names_digest not in (None, first.names_digest) or (
            entry.variants_digest not in (None, first.variants_digest)
        )

    def _aligned(self, source: Source, roles: Roles) -> tuple[Roles, list[str]]:
        reference = self._reference.file.path
        if source.variants is None or self.variants is None:
            names = take(source.names, roles.predictors) or ()
            order = alignment(names, source.path, self.names or (), reference)
            return replace(roles, predictors=roles.predictors[order]), []
        own = source.variants.take(roles.predictors)
        usual = np.arange(len(own)) if len(own) == len(self.variants) else None
        try:
            match = match_variants(self.variants, own, source.path, reference, usual)
            if len(own) > len(self.variants):
                extra = np.delete(np.arange(len(own)), match.columns)
                names = listed(own.take(extra).names)
                raise InputError(f"{source.path}: it has {names}, which {reference} lacks")
        except InputError as error:
            raise InputError(f"{error}; {SAME_PEOPLE_OR_VARIANTS}") from error
        predictors = roles.predictors[match.columns]
        return replace(roles, predictors=predictors, flipped=match.flipped), match.notes

    def _inspect(self, path: str) -> File:
        self._progress.say(f"looking at {printable(path)}")
        return inspect(path, self.options)

    def _open(self, file: File) -> tuple[Source, Roles]:
        if self._last is None or self._last[0] != file.path:
            self._last = self._table = (
                None  # first, since some formats hold the whole file in memory
            )
            source = file.open(self.options)
            source.progress = self._progress
            empty = Roles(np.arange(0), {})
            roles = self._choose(source, self.options) if source.n_rows else empty
            self._last = file.path, source, roles
        return self._last[1:]

    def _describe(self, file: File) -> Entry:
        source, roles = self._open(file)
        origins = (*roles.origins.values(), *roles.covariates)
        sides = [origin.path for origin in origins if isinstance(origin, SideFile)]
        variants = None if roles.matched else source.variants
        return Entry(
            file,
            source.n_rows,
            len(roles.predictors),
            None if roles.matched else digest(take(source.names, roles.predictors)),
            None if variants is None else variants.take(roles.predictors).digest(),
            frozenset(roles.origins),
            roles.unmatched,
            frozenset(named_ids(source, roles)),
            dtype_with_gaps(source.dtype)
            if predictor_codes(source, self.options)
            else source.dtype,
            source.sparse,
            source.always_filled,
            has_whole_values=bool(
                sides or roles.covariates or source.plink_codes or "site" in roles.origins
            ),
            files=(*source.files, *sides),
            notes=tuple(source.notes[:NOTES_KEPT]),
        )

    def _read_reference(self) -> None:
        source, roles = self._open(self._reference.file)
        self.names = take(source.names, roles.predictors)
        if source.variants is not None:
            self.variants = source.variants.take(roles.predictors)
        for role, words in self.options.roles.items():
            origin = roles.origins.get(role)
            name = source.name_of(origin) if isinstance(origin, int | str) else ""
            self.spellings[role] = name if name.casefold() == words.casefold() else words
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
            for role in sorted(entry.roles ^ first.roles):
                lacks, has = (path, other) if role in first.roles else (other, path)
                raise InputError(f"{lacks}: it has no {role}, but {has} has")

    def _check_tables(self, comm: Communicator) -> None:
        """One rank aligns each file's columns and joins its rows, and all hear the warnings."""

        def check(at: int) -> tuple[list[str], list[str], dict]:
            covariates = list(self.table(at).values.covariates)
            assert self._table is not None
            joins, path = self._values.joins.items(), self.entries[at].file.path
            # To know that rows go by position spares the other ranks a pass over the file.
            return (
                self._table[2],
                covariates,
                {k: j for k, j in joins if k[0] == path and j.rows is None},
            )

        mine = own_shards(len(self.entries), comm.size, comm.rank)
        checks = _everyones(comm, lambda: [check(at) for at in mine])
        notes = dict.fromkeys(note for notes, _, _ in checks for note in notes)
        self.notes += list(notes)[:NOTES_KEPT]
        for entry, (_, covariates, joins) in zip(self.entries, checks, strict=True):
            self._values.joins |= joins
            if set(covariates) != set(checks[0][1]):
                raise InputError(
                    f"{entry.file.path}: its covariates are {listed(covariates) or 'none'}, but "
                    f"those of {self.entries[0].file.path} are {listed(checks[0][1]) or 'none'}"
                )


def _combined(files: list[File], options: InputOptions) -> list[File]:
    for name in sorted({file.format for file in files}):
        if hasattr(reader(name), "combine"):
            files = reader(name).combine(files, options)
    return files


def _everyones(comm: Communicator, work: Callable[[], list]) -> list:
    """The lists that the ranks make, joined in rank order."""
    return [item for items in comm.gather(comm.together(work)) for item in items]


def _notes(entries: list[Entry]) -> list[str]:
    notes = list(dict.fromkeys(note for entry in entries for note in entry.notes))
    if len(notes) > NOTES_KEPT:
        notes[NOTES_KEPT:] = [f"{len(notes) - NOTES_KEPT} more warnings on reading are not shown"]
    empty = [entry.file.path for entry in entries if not entry.n_rows]
    if empty:
        notes.append(f"no rows in {listed(empty)}")
    unnamed = [entry.file.path for entry in entries if entry.n_rows and not entry.names_digest]
    if 0 < len(unnamed) < len(entries) - len(empty):
        notes.append(f"no column names in {listed(unnamed)}, so columns are matched by position")
    bare = [entry.file.path for entry in entries if entry.n_rows and not entry.variants_digest]
    if bare and any(entry.variants_digest for entry in entries):
        notes.append(f"no alleles in {listed(bare)}; each column must count the other files' first")
    return notes


def _allow_more_open_files() -> None:
    with suppress(ImportError, OSError, ValueError):
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
