"""A side file is paired with the data by position. Columns that both have can show that wrong."""

from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices
from dvs_mpi._util.names import ROW_NAME_HEADER, FeatureNames, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.io.roles.identifiers import counts_rows, named_as_id
from dvs_mpi.io.source import Piece, Source
from dvs_mpi.io.vectors import as_words, numbers_if_possible

MOST_COMPARED = 6  # columns; the files may share thousands
EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class _Pair:
    """A column of the data, and one of the side file, as words that can be compared."""

    column: int
    ours: np.ndarray
    theirs: np.ndarray  # for the rows of all data files
    span: slice  # this file's rows among those

    @property
    def differences(self) -> Indices:
        return np.flatnonzero(self.ours != self.theirs[self.span])

    @property
    def unique(self) -> bool:
        return all(len(set(words.tolist())) == len(words) for words in (self.ours, self.theirs))

    @property
    def places(self) -> Indices:
        """Where each of our values stands among theirs, or -1."""
        position = {word: at for at, word in enumerate(self.theirs.tolist())}
        return np.array([position.get(word, -1) for word in self.ours.tolist()])

    @property
    def reordered(self) -> bool:
        if not len(self.differences) or not self.unique:
            return False
        places = self.places
        # Numbers that rise alike may only count from another start, or anew in each file.
        numbered = numbers_if_possible(self.ours).dtype.kind != "U"
        return bool(places.min() >= 0 and (not numbered or np.any(np.diff(places) < 0)))


class RowOrder:
    """Compares data files with one side file, of which the columns `used` are the values."""

    def __init__(self, side: Source, used: set[int]) -> None:
        self.side = side
        self.used = used
        self._read: dict[tuple[int, ...], Piece] = {}

    def check(self, source: Source, predictors: Indices, span: slice) -> list[str]:
        """Refuses IDs that are in another order. Returns a warning if the signs are weaker."""
        named = self._shared_columns(source, predictors)
        leading = product(
            _leading(source, set(predictors.tolist())), _leading(self.side, self.used)
        )
        columns = [*named, *(pair for pair in leading if pair not in named)]
        if not columns:
            return []
        ours = _columns(source, sorted({at for at, _ in columns}))
        wanted = tuple(sorted({at for _, at in columns}))
        if wanted not in self._read:
            self._read[wanted] = _columns(self.side, list(wanted))
        theirs = self._read[wanted]
        pairs = [
            _Pair(a, _words(ours.fields[a]), _words(theirs.fields[b]), span) for a, b in columns
        ]

        def contrast(pair: _Pair) -> str:
            row = int(pair.differences[0])
            other = span.start + row
            return (
                f"{source.path}: {source.row_word} {ours.row_ids[row]} has "
                f"{quoted(pair.ours[row])} in {source.describe(pair.column)}, but "
                f"{self.side.path}: {self.side.row_word} {theirs.row_ids[other]} has "
                f"{quoted(pair.theirs[other])}; rows are paired by position"
            )

        shared = pairs[: len(named)]
        agreeing = [pair for pair in shared if pair.unique and not len(pair.differences)]
        # Row numbers agree in any two files, so they cannot outweigh an ID that differs.
        if any(not counts_rows(numbers_if_possible(pair.ours)) for pair in agreeing):
            return []
        for pair in shared if agreeing else pairs:
            if pair.reordered:
                raise InputError(
                    f"{contrast(pair)}, so put both files in one order, or if they are, remove "
                    "that column from one"
                )
        doubts = (
            pair for pair in shared if len(pair.differences) and np.mean(pair.places >= 0) > 0.5
        )
        return [f"{contrast(pair)}, so check their order" for pair in islice(doubts, 1)]

    def _shared_columns(self, source: Source, predictors: Indices) -> list[tuple[int, int]]:
        """The columns with one name in both files, likely IDs first."""
        names = source.names
        if names is None or isinstance(names, FeatureNames):
            return []
        theirs = {
            name.casefold(): at
            for at, name in enumerate(self.side.names or ())
            if at not in self.used and not ROW_NAME_HEADER.fullmatch(name)
        }
        shared = [at for at, name in enumerate(names) if name.casefold() in theirs]
        modelled = set(predictors.tolist())
        shared.sort(key=lambda at: (not named_as_id(names[at]), at in modelled))
        return [(at, theirs[names[at].casefold()]) for at in shared[:MOST_COMPARED]]


def _leading(source: Source, taken: set[int]) -> list[int]:
    """Where IDs stand under any name: the row names, and the first column if it has no use."""
    if not source.parsed or source.labelled:
        return []
    first = next((at for at in range(source.n_columns) if at not in source.ignored), None)
    return [at for at in (source.row_name_column, first) if at is not None and at not in taken]


def _columns(source: Source, columns: list[int]) -> Piece:
    return source.read(slice(0, source.n_rows), NO_COLUMNS, columns)


def _words(values: np.ndarray) -> np.ndarray:
    """Spelled alike in every format, so that 007 in a text file is 7 in a typed one."""
    numbers = numbers_if_possible(values)
    rounded = numbers.dtype.kind == "f" and np.any(np.abs(numbers) >= EXACT_INTEGERS)
    return as_words(values if rounded else numbers)
