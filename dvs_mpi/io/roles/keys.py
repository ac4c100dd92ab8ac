"""Columns that may identify rows, and how well one of the data fits one of a side file."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import quoted
from dvs_mpi.io.roles.identifiers import (
    counts_rows,
    named_as_id,
)
from dvs_mpi.io.source import Field, Source
from dvs_mpi.io.vectors import Vector, as_words, numbers_if_possible

EXACT_INTEGERS = 2**53


@dataclass(frozen=True, eq=False)
class Key:
    """One or more fields of a file that may identify its rows."""

    source: Source
    fields: tuple[Field, ...]
    vectors: list[Vector]

    @cached_property
    def written(self) -> list[str]:
        columns = (as_words(vector.values).tolist() for vector in self.vectors)
        return list(map(str.strip, map(" ".join, zip(*columns, strict=True))))

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.written)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        values = numbers_if_possible(self.vectors[0].values) if len(self.fields) == 1 else None
        return None if values is None or values.dtype.kind == "U" else values

    @cached_property
    def normalised(self) -> list[str]:
        """Spelled alike in every format, so that 007 in a text file is 7 in a typed one."""
        columns = []
        for vector in self.vectors:
            words, numbers = as_words(vector.values), numbers_if_possible(vector.values)
            if numbers.dtype.kind == "f" and not np.any(np.abs(numbers) >= EXACT_INTEGERS):
                lossless = len(np.unique(numbers)) == len(np.unique(words))
                words = as_words(numbers) if lossless else words
            columns.append(words.tolist())
        return [" ".join(cells).strip() for cells in zip(*columns, strict=True)]

    @property
    def counting(self) -> bool:
        return self.numbers is not None and counts_rows(self.numbers)

    @property
    def row_numbers(self) -> bool:
        """In any order."""
        return self.numbers is not None and counts_rows(np.sort(self.numbers))

    @cached_property
    def fractional(self) -> bool:
        return self.numbers is not None and bool(np.any(self.numbers % 1 > 0))

    @property
    def unique(self) -> bool:
        return len(self.distinct) == len(self.written)

    @property
    def named(self) -> bool:
        by_plink = self.source.ids.get("IID") in self.fields
        return by_plink or named_as_id(self.source.name_of(self.fields[0]))

    @property
    def stated(self) -> bool:
        """Whether its name or its file's format says that it is an ID."""
        return self.named or self.fields[-1] in (
            *self.source.ids.values(),
            self.source.row_name_column,
        )

    @property
    def is_id(self) -> bool:
        """Whether it would be a loss not to use it."""
        declared = self.named or self.fields[-1] in self.source.ids.values()
        return (declared or (self.numbers is None and self.unique)) and not self.counting

    def show(self, row: int) -> str:
        what = " and ".join(map(self.source.describe, self.fields))
        return f"{self.vectors[0].place(row)} has {quoted(self.written[row])} in {what}"


@dataclass(frozen=True)
class Pair:
    ours: Key
    theirs: Key  # for the rows of all data files
    span: slice | None  # this file's rows among those, if the numbers of rows are equal
    same_name: bool

    @cached_property
    def words(self) -> tuple[list[str], list[str]]:
        if self.ours.distinct <= self.theirs.distinct:
            return self.ours.written, self.theirs.written
        choices = ((k.written, k.normalised) for k in (self.ours, self.theirs))
        return max(zip(*choices, strict=True), key=lambda two: len(set(two[0]) & set(two[1])))

    @cached_property
    def places(self) -> Indices:
        """Where each of our values stands among theirs, or -1."""
        position = {word: at for at, word in enumerate(self.words[1]) if word}
        return np.array([position.get(word, -1) for word in self.words[0]], dtype=np.intp)

    @cached_property
    def n_found(self) -> int:
        return int(np.count_nonzero(self.places >= 0))

    @cached_property
    def first_difference(self) -> int | None:
        """Where pairing by position would first put different values together."""
        if self.span is None:
            return 0
        both = enumerate(zip(self.words[0], self.words[1][self.span], strict=True))
        return next((at for at, (ours, theirs) in both if ours != theirs), None)

    @property
    def renumbered(self) -> bool:
        """Rows that are only counted, from another start or anew in each file."""
        theirs = self.theirs.numbers
        if not self.ours.counting or theirs is None:
            return False
        if self.span is None:
            return self.theirs.counting and not self.declared
        return bool(np.all(np.diff(theirs[self.span]) == 1)) and self.theirs.counting

    @property
    def declared(self) -> bool:
        """Words that two files share are no accident, but numbers need a name that says so."""
        keys = (self.ours, self.theirs)
        return all(key.named for key in keys) or all(key.numbers is None for key in keys)

    @cached_property
    def repeat(self) -> int | None:
        """A row of theirs whose value is ours and has come before."""
        if self.theirs.unique:
            return None
        ours, seen = set(self.words[0]) - {""}, Counter[str]()
        for at, word in enumerate(self.words[1]):
            seen[word] += 1
            if seen[word] > 1 and word in ours:
                return at
        return None

    @property
    def identifies(self) -> bool:
        most = min(len(self.ours.written), len(self.theirs.written))
        if self.renumbered or not self.n_found:
            return False
        if not self.ours.unique:  # such as cells, and a table of their donors
            return self.repeat is None and (self.declared or (self.same_name and self.whole))
        if self.declared and (self.same_name or (self.ours.numbers is None and self.ours.stated)):
            return True
        plain = self.ours.counting or self.theirs.counting or self.ours.fractional
        enough = self.whole if plain and not self.declared else 2 * self.n_found > most
        return enough and self.repeat is None

    @property
    def merit(self) -> tuple[bool | int, ...]:
        counting = self.ours.counting + self.theirs.counting
        return self.declared, self.ours.unique, self.same_name, -counting, self.n_found

    @property
    def whole(self) -> bool:
        return self.n_found == len(self.places)

    def contrast(self) -> str:
        row = self.first_difference or 0
        other = row + (self.span.start if self.span else 0)
        return f"{self.ours.show(row)}, but {self.theirs.show(other)}"
