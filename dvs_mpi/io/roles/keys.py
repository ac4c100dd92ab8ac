"""The evidence that the rules in `join.py` weigh.

A `Key` says what one column of a file looks like. A `Pair` says how well a key of the data fits a
key of a side file.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import quoted
from dvs_mpi.io.roles.identifiers import is_row_count, named_as_id
from dvs_mpi.io.source import Field, Source
from dvs_mpi.io.vectors import Vector, as_words, numbers_if_possible

# From here on a float64 cannot hold every whole number, so two long IDs could become one.
EXACT_INTEGERS = 2**53


@dataclass(frozen=True, eq=False)
class Key:
    """A field that may identify the rows of its file, or several, such as PLINK's FID and IID."""

    source: Source
    fields: tuple[Field, ...]
    vectors: list[Vector]  # the values of each field

    @cached_property
    def written(self) -> list[str]:
        """Each row's value as the file spells it."""
        return _one_word_a_row([as_words(vector.values) for vector in self.vectors])

    @cached_property
    def normalised(self) -> list[str]:
        """Spelled alike in every format, so that 007 in a text file is 7 in a typed one."""
        return _one_word_a_row([_normalised(vector.values) for vector in self.vectors])

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.written)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The values as numbers. None if some are words, or if there are several fields."""
        if len(self.fields) > 1:
            return None
        values = numbers_if_possible(self.vectors[0].values)
        return None if values.dtype.kind == "U" else values

    @property
    def is_text(self) -> bool:
        return self.numbers is None

    @property
    def is_unique(self) -> bool:
        return len(self.distinct) == len(self.written)

    @cached_property
    def has_fractions(self) -> bool:
        """A value such as 71.3 marks a measurement."""
        return self.numbers is not None and bool(np.any(self.numbers % 1 > 0))

    @property
    def counts_rows(self) -> bool:
        """Whether it runs 0, 1, 2 or 1, 2, 3, like the row names that pandas and R write."""
        return self.numbers is not None and is_row_count(self.numbers)

    @property
    def counts_rows_in_any_order(self) -> bool:
        """Such as 3, 1, 2: the row names of a table that was sorted before it was saved."""
        return self.numbers is not None and is_row_count(np.sort(self.numbers))

    @property
    def has_id_name(self) -> bool:
        """Such as `sample_id`, `patient` or PLINK's IID."""
        by_plink = self.source.ids.get("IID") in self.fields
        return by_plink or named_as_id(self.source.name_of(self.fields[0]))

    @property
    def is_labelled_as_id(self) -> bool:
        """Whether its name says so, or its file's format does, as for AnnData's `obs_names`."""
        return self.has_id_name or self.fields[-1] in self.source.ids.values()

    @property
    def is_row_names(self) -> bool:
        return self.fields[-1] == self.source.row_name_column

    @property
    def is_clearly_id(self) -> bool:
        """Whether the user should hear of it if rows are paired without it."""
        distinct_words = self.is_text and self.is_unique
        return (self.is_labelled_as_id or distinct_words) and not self.counts_rows

    def show(self, row: int) -> str:
        """For a message: where a row is, and what it holds."""
        what = " and ".join(map(self.source.describe, self.fields))
        return f"{self.vectors[0].place(row)} has {quoted(self.written[row])} in {what}"


def _one_word_a_row(columns: list[np.ndarray]) -> list[str]:
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [" ".join(cells).strip() for cells in rows]


def _normalised(values: np.ndarray) -> np.ndarray:
    """Numbers in their plainest spelling, unless that would merge two IDs, such as 1.1 and 1.10."""
    words, numbers = as_words(values), numbers_if_possible(values)
    if numbers.dtype.kind != "f" or np.any(np.abs(numbers) >= EXACT_INTEGERS):
        return words
    if len(np.unique(numbers)) != len(np.unique(words)):
        return words
    return as_words(numbers)


@dataclass(frozen=True)
class Pair:
    """A key of one data file, and a key of the side file that may hold the same IDs."""

    ours: Key
    theirs: Key  # it covers the rows of all the data files
    span: slice | None  # the rows of theirs that are ours by position; None if the counts differ
    same_name: bool

    @cached_property
    def words(self) -> tuple[list[str], list[str]]:
        """Our values and theirs. They stay as written, unless more match when normalised."""
        written = self.ours.written, self.theirs.written
        if self.ours.distinct <= self.theirs.distinct:
            return written
        normalised = self.ours.normalised, self.theirs.normalised
        return normalised if _n_shared(*normalised) > _n_shared(*written) else written

    @cached_property
    def places(self) -> Indices:
        """Where each of our values stands among theirs, or -1. A blank matches nothing."""
        ours, theirs = self.words
        position = {word: row for row, word in enumerate(theirs) if word}
        return np.array([position.get(word, -1) for word in ours], dtype=np.intp)

    @cached_property
    def n_found(self) -> int:
        """How many of our rows have a partner."""
        return int(np.count_nonzero(self.places >= 0))

    @property
    def finds_all_of_ours(self) -> bool:
        return self.n_found == len(self.places)

    @property
    def finds_most_of_ours(self) -> bool:
        return 2 * self.n_found > len(self.places)

    @cached_property
    def repeated_row(self) -> int | None:
        """The first row of theirs that repeats an ID of ours, which makes a join ambiguous."""
        if self.theirs.is_unique:
            return None
        ours, theirs = self.words
        wanted, seen = set(ours) - {""}, set()
        for row, word in enumerate(theirs):
            if word in seen and word in wanted:
                return row
            seen.add(word)
        return None

    @cached_property
    def first_difference(self) -> int | None:
        """The first row at which pairing by position would put different values together.

        It is None if there is no such row, and 0 if the numbers of rows rule out that pairing.
        """
        if self.span is None:
            return 0
        ours, theirs = self.words
        for row, (our_word, their_word) in enumerate(zip(ours, theirs[self.span], strict=True)):
            if our_word != their_word:
                return row
        return None

    @property
    def agrees_by_position(self) -> bool:
        return self.first_difference is None

    @property
    def confirms_order(self) -> bool:
        """Agreement on repeated values proves little: both files may just be sorted by `sex`."""
        return self.agrees_by_position and self.ours.is_unique

    @property
    def contradicts_order(self) -> bool:
        return not self.agrees_by_position and not self.both_count_rows

    @property
    def is_no_accident(self) -> bool:
        """Whether a match means something.

        Words such as P17 do not come into two files by chance. Numbers such as 17 do, so both
        columns then need a name like `id`.
        """
        both_named = self.ours.has_id_name and self.theirs.has_id_name
        return both_named or (self.ours.is_text and self.theirs.is_text)

    @property
    def both_count_rows(self) -> bool:
        """Such as R's 1, 2, 3 and pandas' 0, 1, 2. A join would shift every row by one.

        If the files differ in length, counts that are both named like `id` are taken for IDs.
        """
        if not (self.ours.counts_rows and self.theirs.counts_rows):
            return False
        return self.span is not None or not self.is_no_accident

    @property
    def may_be_row_numbers(self) -> bool:
        """Whether either key is 1 to n in some order, and no name links the two."""
        if self.is_no_accident or self.same_name:
            return False
        return self.ours.counts_rows_in_any_order or self.theirs.counts_rows_in_any_order

    @property
    def identifies_rows(self) -> bool:
        """Whether rows can be joined on it. The less the names say, the more values must match."""
        if self.both_count_rows or not self.n_found:
            return False
        unambiguous = self.repeated_row is None

        # Many rows to one, such as cells and a table of their donors.
        if not self.ours.is_unique:
            complete_under_one_name = self.same_name and self.finds_all_of_ours
            return unambiguous and (self.is_no_accident or complete_under_one_name)

        # One match is enough, and an ID that is listed twice is then the user's to mend.
        if self._is_meant_for_joining:
            return True

        # Any small whole numbers are found among 1 to n, so a partial match shows nothing.
        # Nor does one between measurements.
        matches_easily = self.ours.counts_rows or self.theirs.counts_rows or self.ours.has_fractions
        if matches_easily and not self.is_no_accident:
            return unambiguous and self.finds_all_of_ours

        # Otherwise more than half of the shorter file must match, since either may be a subset.
        shorter = min(len(self.ours.written), len(self.theirs.written))
        return unambiguous and 2 * self.n_found > shorter

    @property
    def _is_meant_for_joining(self) -> bool:
        """Such as `id` in both files, or cell barcodes as row names and in a column of theirs."""
        marked_words = self.ours.is_text and (self.ours.is_labelled_as_id or self.ours.is_row_names)
        return self.is_no_accident and (self.same_name or marked_words)

    @property
    def merit(self) -> tuple[int, ...]:
        """Ranks the pairs that identify rows. Later entries only break ties."""
        n_row_counts = [self.ours.counts_rows, self.theirs.counts_rows].count(True)
        return self.is_no_accident, self.ours.is_unique, self.same_name, -n_row_counts, self.n_found

    def contrast(self) -> str:
        """For a message: what the two files hold at the first row where they differ."""
        our_row = self.first_difference or 0
        their_row = our_row if self.span is None else self.span.start + our_row
        return f"{self.ours.show(our_row)}, but {self.theirs.show(their_row)}"


def _n_shared(ours: list[str], theirs: list[str]) -> int:
    return len(set(ours) & set(theirs))
