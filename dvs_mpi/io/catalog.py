"""All the files of a data set, lined up: the same predictors, and one numbering of the rows."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import Names, alignment, digest, listed, quoted, take
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.alleles import match_variants
from dvs_mpi.io.formats import SUFFIXES, File, detect, inspect, reader
from dvs_mpi.io.locality import Locality, fingerprint
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.paths import PartOfFolder, list_files, refuse_repeats
from dvs_mpi.io.roles.assign import Roles, assign_roles, is_outcome
from dvs_mpi.io.roles.identifiers import named_ids
from dvs_mpi.io.roles.join import Join
from dvs_mpi.io.roles.lookup import what_it_has
from dvs_mpi.io.roles.repeats import repeated_ids
from dvs_mpi.io.roles.side_files import SideFile, locate
from dvs_mpi.io.roles.side_reader import SideReader
from dvs_mpi.io.roles.values import fetch_own, typed_values
from dvs_mpi.io.source import Source
from dvs_mpi.io.table import Table, predictor_codes
from dvs_mpi.matrix import as_indices
from dvs_mpi.matrix.recoded import dtype_with_gaps
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator

Chooser = Callable[[Source, InputOptions], Roles]

NOTES_KEPT = 8  # a hundred files saved the same way would each say the same
SAME_PEOPLE_OR_VARIANTS = "files must have either the same people, or the same variants and alleles"
SCANNED = ("csv", "libsvm")  # one rank must count their rows before another can open them
MANY_FILES = 100  # each mapped file stays open, and the usual soft limit is 1024


@dataclass(frozen=True)
class Entry:
    """What every rank knows of a file. Its size does not grow with the data."""

    file: File
    rank: int  # that has looked at it
    fingerprint: bytes  # of a local file
    n_rows: int
    n_columns: int
    names_digest: bytes | None
    variants_digest: bytes | None
    roles: frozenset[str]
    outcome_names: dict[str, str]  # by role, for those that the file itself holds
    unmatched: frozenset[str]
    id_names: frozenset[str]
    dtype: np.dtype
    sparse: bool
    always_filled: bool
    has_whole_values: bool  # side files or covariates
    files: tuple[str, ...]
    notes: tuple[str, ...]


class _Checked(NamedTuple):
    """What a rank has learnt by aligning a file's columns and joining its rows."""

    notes: list[str]
    covariates: list[str]
    joins: dict[tuple[str, str], Join]  # those by position, which spare others a pass over it


class _Survey(NamedTuple):
    """A rank's part of the one collective that plain data take."""

    seen: bytes  # a digest of what it finds at DATA
    is_folder: bool
    notes: list[str]
    parts: list[PartOfFolder]
    files: Sequence[Entry | File]  # a File cannot be opened until it is combined with others
    checked: list[_Checked]


class Catalog:
    """Making one is collective, inside `Communicator.guarded`; its methods are not.

    Files without rows are left out. A rank opens only those of its group: see `Locality`.
    """

    def __init__(
        self,
        options: InputOptions,
        comm: Communicator,
        progress: Progress,
        choose: Chooser = assign_roles,
    ) -> None:
        self.locality = Locality(options, comm)
        self._given, self.options = options, options.for_rank(comm.rank)
        self._choose = choose
        self._progress = progress
        self._last: tuple[str, Source, Roles] | None = None
        self._table: tuple[int, Table, list[str]] | None = None
        # Rank 0 has these. The others get the names and variants only if they must align by them.
        self.names: Names | None = None
        self.variants: Variants | None = None
        self.fill_values: Floats | None = None
        self.spellings: dict[str, str] = {}  # of the roles' columns, as the data has them
        self.side_by_side = False  # whether some files hold other columns of the same rows

        surveys = comm.gather(self._survey())
        self.locality.check_same([survey.seen for survey in surveys], options.data[0])
        self.is_folder = any(survey.is_folder for survey in surveys)
        entries = self._entries([survey.files for survey in surveys], comm)
        if self.locality.is_local:
            filled = (entry for entry in entries if entry.n_rows)
            self.locality.refuse_copies([(e.file.path, e.rank, e.fingerprint) for e in filled])
            parts = [(rank, each) for rank, survey in enumerate(surveys) for each in survey.parts]
            self.locality.check_complete(parts)
        if not surveys[comm.rank].checked:
            self._line_up(entries)
        notes = dict.fromkeys(note for survey in surveys for note in survey.notes)
        self.notes = [*notes, *_notes(entries)]

        unlike = any(map(self._needs_aligning, self.entries))
        if unlike or self._reference.rank:
            found = self.names, self.variants, self.fill_values, self.spellings
            found = comm.broadcast(found, self._reference.rank)
            self.names, self.variants, self.fill_values, self.spellings = found
        self._check_agreement()
        checked = [survey.checked for survey in surveys]
        if not any(checked) and (unlike or any(e.has_whole_values for e in self.entries)):
            checked = comm.gather(self._check_tables())
        self._compare([checked[rank] for group in self.locality.groups for rank in group])

    def _survey(self) -> _Survey:
        """List DATA, and look at this rank's share of the files."""
        options, locality = self.options, self.locality
        with locality.named_in_errors(expects_shared=True):
            listing = list_files(options, locality.is_local)
            self._logged = listing.logged
            paths, first = listing.paths, locality.rank == locality.own[0]
            seen = (digest(paths) or b"")[:8] + fingerprint(paths[:1])
        if len(paths) > MANY_FILES:
            _allow_more_open_files()
        with locality.named_in_errors():
            if first:
                refuse_repeats(paths)
            files = [self._inspect(path) for path in paths[locality.share(len(paths))]]
            only = len(paths) == 1 and not locality.is_local and first
            if only:
                options.refuse_unused({files[0].format})
            waits = len(paths) > 1 and any(hasattr(reader(f.format), "combine") for f in files)
            entries = [] if waits else [self._describe(file, only) for file in files]
            if len(paths) == 1 and not first and detect(paths[0], options) not in SCANNED:
                self._open_early(self._inspect(paths[0]))
        checked = []
        if only and entries[0].has_whole_values:  # this rank knows all that the others will
            self._line_up(entries)
            checked = self._check_tables()
        notes, parts = (listing.notes, listing.parts) if first else ([], [])
        notes = notes + self._notes_on_unread()
        is_folder = os.path.isdir(options.data[0])
        return _Survey(seen, is_folder, notes, parts, entries or files, checked)

    def _notes_on_unread(self) -> list[str]:
        n_ranks = len(self.locality.hosts)
        path = self._given.for_rank(n_ranks).data[0]
        if not self._given.per_rank or self.locality.rank < n_ranks - 1:
            return []
        if not any(os.path.exists(path + end) for end in ("", *SUFFIXES["plink"])):
            return []
        return [f"{path} is not read, since the last rank is {n_ranks - 1}; start more ranks"]

    def _entries(
        self, by_rank: Sequence[Sequence[Entry | File]], comm: Communicator
    ) -> list[Entry]:
        """In the order of the groups. Files that depend on each other take two more collectives."""
        locality = self.locality

        def files(ranks: Iterable[int]) -> list[File]:
            found = (each for rank in ranks for each in by_rank[rank])
            return [each.file if isinstance(each, Entry) else each for each in found]

        self.options.refuse_unused({file.format for file in files(range(comm.size))})
        if any(isinstance(each, File) for held in by_rank for each in held):
            n_paths, first = len(files(range(comm.size))), locality.own[0]
            with locality.named_in_errors():
                own = _combined(files(locality.own), self.options) if comm.rank == first else []
            own = comm.gather(own)[first]
            with locality.named_in_errors():
                only = len(own) == 1 and not locality.is_local
                described = [self._describe(file, only) for file in own[locality.share(len(own))]]
                if len(own) == 1:
                    self._open_early(own[0])
            by_rank = comm.gather(described)
            self.side_by_side = sum(map(len, by_rank)) < n_paths
        ranks = (rank for group in locality.groups for rank in group)
        return [each for rank in ranks for each in by_rank[rank] if isinstance(each, Entry)]

    def _line_up(self, entries: list[Entry]) -> None:
        options, own = self.options, set(self.locality.own)
        self.n_files = len(entries)
        self.files = tuple(dict.fromkeys(p for e in entries if e.rank in own for p in e.files))
        self.entries = [entry for entry in entries if entry.n_rows]
        if not self.entries:
            raise InputError(f"{', '.join(self._given.data[:3])}: there are no rows of data")
        self.starts = [0, *accumulate(entry.n_rows for entry in self.entries)]
        self.n_rows, self.n_columns = self.starts[-1], self._reference.n_columns
        self.path = self.entries[0].file.path
        self.always_filled = any(entry.always_filled for entry in self.entries)
        self.sparse = all(entry.sparse for entry in self.entries)
        self.dtype = np.result_type(*{entry.dtype for entry in self.entries})
        self.id_names = frozenset.intersection(*(entry.id_names for entry in self.entries))
        seen = [at for at, entry in enumerate(self.entries) if entry.rank in own]
        # The rows that this rank can read.
        self.rows = range(self.starts[seen[0]], self.starts[seen[-1] + 1]) if seen else range(0)

        pairs = zip(self._given.beside, options.beside, strict=True)
        sides = (locate(words) for given, words in pairs if options.node_local or given != words)
        local = {side.path: self.rows for side in sides if side}
        self._sides = SideReader(options, self.n_rows, local)
        if options.site_effects and self.n_files < 2:
            raise InputError(
                f"{options.data[0]}: --site-effects makes a site of each file, but these rows are "
                "in one; name the column that holds the sites with --site"
            )
        if self._reference.rank == self.locality.rank:
            with self.locality.named_in_errors():
                self._read_reference()

    def name_of(self, outcome: str) -> str:
        """Of the response's or the status's column, or else the user's word for it, if any."""
        words: str = self.options.roles.get(outcome, "")
        return self._reference.outcome_names.get(outcome) or words.rpartition(":")[2]

    def label(self, entry: Entry) -> str:
        """Its path, for messages."""
        return self.locality.label(entry.file.path, entry.rank)

    def table(self, at: int) -> Table:
        """File number `at`, with its predictors in the order of the first file."""
        if self._table is None or self._table[0] != at:
            self._table = None
            source, roles = self._open(self.entries[at].file)
            notes: list[str] = []
            if self._needs_aligning(self.entries[at]):
                roles, notes = self._aligned(source, roles)
            own = fetch_own(source, roles)
            from_sides, doubts = self._sides.fetch(source, roles, self.starts[at])
            values = typed_values([*own, *from_sides], source, roles.model, self.options)
            table = Table(source, roles, values, self.options)
            if self.options.site_effects:
                table.make_one_site(self.site_names[at])
            self._table = at, table, notes + doubts + values.notes
        return self._table[1]

    @cached_property
    def site_names(self) -> list[str]:
        """The files' paths, less the folders that all share. Hosts tell equal ones apart."""
        paths = [os.path.abspath(entry.file.path) for entry in self.entries]
        folder = os.path.commonpath([os.path.dirname(path) for path in paths])
        names = [os.path.relpath(path, folder) for path in paths]
        if len(set(names)) == len(names):
            return names
        hosts = (self.locality.hosts[entry.rank] for entry in self.entries)
        return [f"{host}:{name}" for host, name in zip(hosts, names, strict=True)]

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

    def own_blocks(self) -> Iterator[tuple[Table, Indices, Shard]]:
        """This rank's share of one pass over all rows."""
        with self.locality.named_in_errors():
            yield from self.blocks(
                self.rows.start + as_indices(self.locality.share(len(self.rows)))
            )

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
        reference = self.label(self._reference)
        if source.variants is None or self.variants is None:
            names = take(source.names, roles.predictors) or ()
            order = alignment(names, source.path, self.names or (), reference)
            return replace(roles, predictors=roles.predictors[order]), []
        own = roles.predictors
        usual = own if len(own) == len(self.variants) else None
        try:
            match = match_variants(self.variants, source, own, reference, usual)
            if len(match.unused):
                names = listed(source.variants.take(match.unused).names)
                raise InputError(f"{source.path}: it has {names}, which {reference} lacks")
        except InputError as error:
            raise InputError(f"{error}; {SAME_PEOPLE_OR_VARIANTS}") from error
        return replace(roles, predictors=match.columns, flipped=match.flipped), match.notes

    def _inspect(self, path: str) -> File:
        self._progress.say(f"looking at {printable(path)}")
        return inspect(path, self.options, self._logged.get(path))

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

    def _open_early(self, file: File) -> None:
        """A rank that will read part of a file need not wait for the first to look at it."""
        if self.locality.rank < (self.options.shards or len(self.locality.hosts)):
            self._open(file)

    def _describe(self, file: File, only: bool = False) -> Entry:
        """The `only` file is compared with no other, so its columns need no digests."""
        source, roles = self._open(file)
        sides = [origin.path for _, origin in roles.uses if isinstance(origin, SideFile)]
        repeats = repeated_ids(source, roles) if roles.model is None and not roles.is_copied else []
        variants = None if roles.matched or only else source.variants
        return Entry(
            file,
            self.locality.rank,
            fingerprint(source.files) if self.locality.is_local else b"",
            source.n_rows,
            len(roles.predictors),
            None if roles.matched or only else digest(take(source.names, roles.predictors)),
            None if variants is None else variants.take(roles.predictors).digest(),
            frozenset(roles.origins),
            {
                role: source.name_of(origin)
                for role, origin in roles.origins.items()
                if is_outcome(role) and not isinstance(origin, SideFile)
            },
            roles.unmatched,
            frozenset(named_ids(source, roles)),
            dtype_with_gaps(source.dtype)
            if predictor_codes(source, self.options)
            else source.dtype,
            source.sparse,
            source.always_filled,
            has_whole_values=bool(sides or roles.covariates or roles.each or source.plink_codes),
            files=(*source.files, *sides),
            notes=(*source.notes[:NOTES_KEPT], *repeats),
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
        if unmatched := frozenset.intersection(*(entry.unmatched for entry in self.entries)):
            word = min(unmatched)
            raise InputError(
                f"--drop {quoted(word)} is not a column of {source.path}; "
                + what_it_has(source, word)
            )

    def _check_agreement(self) -> None:
        first = self._reference
        for entry in self.entries:
            path, other = self.label(entry), self.label(first)
            # Where both have names, `table` says which columns differ.
            if entry.n_columns != first.n_columns and entry.names_digest is None:
                raise InputError(
                    f"{path}: it has {entry.n_columns} predictors, but {other} has "
                    f"{first.n_columns}"
                )
            if entry.roles != first.roles:
                role = min(entry.roles ^ first.roles)
                lacks, has = (path, other) if role in first.roles else (other, path)
                raise InputError(f"{lacks}: it has no {role}, but {has} has")

    def _check_tables(self) -> list[_Checked]:
        """Align the columns and join the rows of the files that this rank has looked at."""
        checked = []
        for at, entry in enumerate(self.entries):
            if entry.rank == self.locality.rank:
                with self.locality.named_in_errors():
                    covariates = list(self.table(at).values.covariates)
                assert self._table is not None
                joins, path = self._sides.joins.items(), entry.file.path
                simple = {key: join for key, join in joins if key[0] == path and join.rows is None}
                checked.append(_Checked(self._table[2], covariates, simple))
        return checked

    def _compare(self, by_rank: Sequence[Sequence[_Checked]]) -> None:
        checks = [each for held in by_rank for each in held]
        notes = dict.fromkeys(note for each in checks for note in each.notes)
        self.notes += list(notes)[:NOTES_KEPT]
        for at, (entry, each) in enumerate(zip(self.entries, checks, strict=False)):
            if self.starts[at] in self.rows:
                self._sides.joins |= each.joins
            if set(each.covariates) != set(checks[0].covariates):
                raise InputError(
                    f"{self.label(entry)}: its covariates are {listed(each.covariates) or 'none'}, "
                    f"but those of {self.label(self.entries[0])} are "
                    f"{listed(checks[0].covariates) or 'none'}"
                )


def _combined(files: list[File], options: InputOptions) -> list[File]:
    for name in sorted({file.format for file in files}):
        if hasattr(reader(name), "combine"):
            files = reader(name).combine(files, options)
    return files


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
