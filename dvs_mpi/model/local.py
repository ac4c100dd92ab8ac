"""A rank's rows as the queries read them, and the columns that it keeps between rounds."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, Mask
from dvs_mpi.families import Response
from dvs_mpi.matrix import Matrix
from dvs_mpi.model.likelihood import Likelihood, Table
from dvs_mpi.model.terms import stored

CACHE_BYTES = 2**26  # for the working set's columns, in the data's own form
TABLE_VALUES = 2**18  # 2 MB: a table is read several times, from the processor's cache
KEPT_VALUES = 2**20  # tables up to this size wait for the next query, which often wants the same
KEPT_RESTATEMENTS = 3  # Cox goes back and forth among coarse cells, fine ones and a baseline
TABLE_ROWS = (1024, 2**13)  # fewer would slow a Gram matrix, and more the work on each row


@dataclass
class _Piece:
    """Columns that were first wanted together. A run copies them when it is first read."""

    columns: Indices  # increasing
    nbytes: int
    copies: dict[int, Matrix] = field(default_factory=dict)


# Where some of a table's columns come from: a piece or the design, their places there, and theirs
# in the table.
_Source = tuple[_Piece | None, Indices, Indices]
_Part = tuple[int, slice]  # a run's place, and some of its rows
_Changes = tuple[Hashable, ...]  # the keys of restatements, outermost first


class Restatement(Protocol):
    """Another response for the same rows. One may stand within another."""

    @property
    def key(self) -> Hashable:
        """Equal for restatements that do the same."""

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        """One for each run."""


class LocalRows:
    def __init__(self, shards: Sequence[Likelihood], cache_bytes: int = 0) -> None:
        self._shards = shards
        self.all_runs = [run for shard in shards for run in shard.runs()]
        self._n_rows = sum(run.shard.n_rows for run in self.all_runs)
        self._changes: _Changes = ()  # those in force
        self._restated: list[tuple[_Changes, list[Likelihood]]] = []  # the latest used come last
        self._latest: tuple[object, Indices, list[Table]] = None, NO_COLUMNS, []
        self._budget = cache_bytes
        self._pieces: list[_Piece] = []
        self._report: Callable[[float], None] | None = None
        # The limits of the latest pass that winsorized, and which rows were beyond them.
        self.beyond_limits: tuple[Hashable, Mask] | None = None

    def only(self, wanted: Mask) -> LocalRows:
        """Some of the rows, from a mask over all of them."""
        masks = np.split(wanted, np.cumsum([run.shard.n_rows for run in self.all_runs]))
        pairs = zip(self.all_runs, masks[:-1], strict=True)
        return LocalRows([run.take(np.flatnonzero(own)) for run, own in pairs if own.any()])

    def branch(self) -> LocalRows:
        """For a query that takes turns with others. It shares the kept columns, but no more."""
        rows = copy(self)
        rows._latest = None, NO_COLUMNS, []
        return rows

    @contextmanager
    def reporting(self, report: Callable[[float], None]) -> Iterator[None]:
        """Meanwhile, `report` is told the share of the rows that a query has been through."""
        self._report = report
        try:
            yield
        finally:
            self._report = None

    @contextmanager
    def restated(self, change: Restatement) -> Iterator[None]:
        """Meanwhile, runs and tables have the changed response."""
        before, changes = (self.all_runs, self._changes), (*self._changes, change.key)
        runs = next((runs for known, runs in self._restated if known == changes), None)
        if runs is None:
            runs = list(
                map(Likelihood.with_response, before[0], change.responses(self), strict=True)
            )
        others = [each for each in self._restated if each[1] is not runs]
        self._restated = [*others, (changes, runs)][-max(KEPT_RESTATEMENTS, len(changes)) :]
        self.all_runs, self._changes = runs, changes
        try:
            yield
        finally:
            self.all_runs, self._changes = before

    @property
    def cached_bytes(self) -> int:
        return sum(piece.nbytes for piece in self._pieces)

    def runs(self, columns: Indices) -> Iterator[tuple[Likelihood, Iterator[Table]]]:
        """Each run of rows, with its `columns` in consecutive tables."""
        sources = self._sources(columns)
        for run, parts in self._in_parts(_height(columns)):
            yield run, (self._table([part], columns, sources) for part in parts)

    def tables(self, columns: Indices) -> Iterator[Table]:
        """The columns over all rows. Those of small shards are stacked."""
        if not self._budget or self._n_rows * len(columns) > KEPT_VALUES:
            return self._stacked(columns)
        runs, known, _ = self._latest
        if runs is not self.all_runs or not np.array_equal(known, columns):
            self._latest = self.all_runs, columns, list(self._stacked(columns))
        return iter(self._latest[2])

    def _stacked(self, columns: Indices) -> Iterator[Table]:
        sources, height = self._sources(columns), _height(columns)
        waiting: list[_Part] = []
        for _, parts in self._in_parts(height):
            for part in parts:
                waiting.append(part)
                if 2 * sum(rows.stop - rows.start for _, rows in waiting) > height:
                    yield self._table(waiting, columns, sources)
                    waiting = []
        if waiting:
            yield self._table(waiting, columns, sources)

    def _in_parts(self, height: int) -> Iterator[tuple[Likelihood, list[_Part]]]:
        done = 0
        for at, run in enumerate(self.all_runs):
            n_rows = run.shard.n_rows
            tops = range(0, n_rows, height)
            yield run, [(at, slice(top, min(top + height, n_rows))) for top in tops]
            done += n_rows
            if self._report:
                self._report(done / self._n_rows)

    def _table(self, parts: list[_Part], columns: Indices, sources: list[_Source]) -> Table:
        """The parts' rows, one below another."""
        x: Floats = np.empty((len(columns), sum(rows.stop - rows.start for _, rows in parts))).T
        responses, top = [], 0
        for at, rows in parts:
            run, own = self.all_runs[at], x[top : top + rows.stop - rows.start]
            top += len(own)
            for piece, index, places in sources:
                matrix = run.shard.design
                if piece is not None:
                    if at not in piece.copies:
                        piece.copies[at] = matrix.take_columns(piece.columns).in_memory()
                    matrix = piece.copies[at]
                matrix.put_columns(own, places, index, rows)
            run.from_origin(own, columns, rows)
            is_whole = len(own) == run.shard.n_rows
            responses.append(run.response if is_whole else run.response.take(rows))
        return Table(x, Response.stack(responses), run.family)

    def _sources(self, columns: Indices) -> list[_Source]:
        """Keeps new columns if they fit, and forgets the old ones if that makes all fit."""
        places = np.flatnonzero(stored(columns))
        wanted, sources = columns[places], list[_Source]()
        for piece in self._pieces:
            index = np.searchsorted(piece.columns, wanted) % len(piece.columns)
            held = piece.columns[index] == wanted
            if held.any():
                sources.append((piece, index[held], places[held]))
                wanted, places = wanted[~held], places[~held]
        if not len(wanted):
            return sources
        if self._budget:
            piece = self._piece(wanted)
            if self.cached_bytes + piece.nbytes <= self._budget:
                self._pieces.append(piece)
                return [*sources, (piece, np.searchsorted(piece.columns, wanted), places)]
            if self._pieces and self._piece(columns[stored(columns)]).nbytes <= self._budget:
                self._pieces.clear()
                return self._sources(columns)
        return [*sources, (None, wanted, places)]

    def _piece(self, columns: Indices) -> _Piece:
        columns = np.sort(columns)
        designs = (rows.shard.design for rows in self._shards)
        return _Piece(columns, sum(design.take_columns(columns).nbytes for design in designs))


def restate(rows: Likelihood, *changes: Restatement) -> Likelihood:
    """One shard with each change in turn."""
    for change in changes:
        if responses := list(change.responses(LocalRows([rows]))):
            rows = rows.with_response(Response.stack(responses))
    return rows


def _height(columns: Indices) -> int:
    return min(max(TABLE_VALUES // max(len(columns), 1), TABLE_ROWS[0]), TABLE_ROWS[1])
