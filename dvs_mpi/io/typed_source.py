"""A table whose columns have types of their own: a Parquet file, or a data frame."""

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.errors import InputError
from dvs_mpi.io.cell_rules import first_word
from dvs_mpi.io.columns import Column, read_column, read_distinct
from dvs_mpi.io.source import Source
from dvs_mpi.model.kinds import AS_FACTOR


class TypedSource(Source):
    """A subclass fetches a library's own array for each column, and these methods read it."""

    has_words = True

    def as_predictor(self, at: int, array: object, row_ids: range | Indices) -> np.ndarray:
        """Numbers with NaN for missing values, or a factor's codes."""
        if at in self.coders:
            distinct, places = self.distinct_of(at, array)
            return self.coders[at].codes(distinct.labels().tolist())[places]
        column = self.column_of(at, array)
        if not (column.is_numeric or column.is_text):
            raise InputError(
                f"{self.path}: {self.describe(at)} is of type {column.type_name}; make it real "
                f"numbers, leave it out (--drop), or if it holds categories, {AS_FACTOR}"
            )
        if column.is_numeric:
            return column.values()
        values = self.rules.numbers_or_words(column.values())
        if values.dtype.kind == "U":
            row = first_word(values)
            place = f"{self.path}: {self.row_word} {row_ids[row]}"
            raise self.text_predictor(place, at, values[row])
        return values

    def as_field(self, at: int, array: object) -> np.ndarray:
        column = self.column_of(at, array)
        if column.categorical:
            self.categorical.add(at)
        if at in self.verbatim or at in self.label_fields or column.long_numbers:
            return column.labels()
        if column.unit:
            self.units[at] = column.unit
        values = column.values()
        return values.astype(np.float64) if values.dtype.kind == "b" else values

    def distinct_of(self, at: int, array: object) -> tuple[Column, Indices | slice]:
        return read_distinct(array, f"{self.path}: {self.describe(at)}")

    def column_of(self, at: int, array: object) -> Column:
        return read_column(array, f"{self.path}: {self.describe(at)}")
