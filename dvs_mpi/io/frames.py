"""A caller's own array, sparse matrix or data frame as a `Source`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.labels import LONGEST_CODE
from dvs_mpi._util.names import is_everything
from dvs_mpi.errors import InputError
from dvs_mpi.io.columns import library_of
from dvs_mpi.io.formats.container import Access, MatrixSource
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.typed_source import TypedSource
from dvs_mpi.io.vectors import pick
from dvs_mpi.matrix import DenseMatrix, Matrix, Rows, as_array, as_matrix
from dvs_mpi.model.kinds import Kind

# The types that their library hands to NumPy in one piece, with NaN for a null.
PLAIN_NUMBERS = re.compile(r"u?int(8|16|32|64)|float(16|32|64)?|double|bool(ean)?")
ROWS_PROBED = 100  # a word among these shows that a column is text, without parsing the rest


class Frame:
    """The columns of a table from pandas, Polars or Arrow, of a dict, or of a NumPy array."""

    def __init__(self, table: Any, what: str) -> None:
        self.table, self.library = table, library_of(table)
        self.is_array = isinstance(table, np.ndarray) and table.dtype.names is None
        self.keys = _keys(table)
        # Labels that are just the positions are no names.
        by_position = _are_positions(self.keys)
        self.names = None if by_position else [str(key) for key in self.keys]
        self.n_rows = len(table)
        if isinstance(table, Mapping):
            lengths = {len(column) if np.ndim(column) else -1 for column in table.values()}
            if len(lengths) != 1 or -1 in lengths:
                raise InputError(f"{what}: a dict must hold columns of one length")
            self.n_rows = lengths.pop()

    def column(self, at: int) -> Any:
        if self.library == "pandas":
            return self.table.iloc[:, at]
        if self.library == "pyarrow":
            return self.table.column(at)
        return self.table[:, at] if self.is_array else self.table[self.keys[at]]

    @cached_property
    def types(self) -> list[str]:
        """Each column's, in lower case, or '' if its library cannot convert it with the others."""
        if not self.library:
            return [""] * len(self.keys)
        types = list(self.table.schema.types if self.library == "pyarrow" else self.table.dtypes)
        names = {
            each: str(each).lower()
            if self.library != "pandas" or isinstance(each, np.dtype)
            else ""
            for each in set(types)
        }
        plain = {
            each: name if PLAIN_NUMBERS.fullmatch(name) else "" for each, name in names.items()
        }
        return [plain[each] for each in types]

    def numbers(self, columns: Indices) -> np.ndarray | None:
        """Some columns as one array, without a copy where the library can. None unless all are
        plain numbers, or all Booleans.
        """
        types = {self.types[at] for at in columns.tolist()}
        if not types or "" in types or (len(types) > 1 and types & {"bool", "boolean"}):
            return None
        table = self.table
        if self.library == "pyarrow":
            table = table.select(columns.tolist())
        elif not is_everything(columns, len(self.keys)):
            table = (
                table.iloc[:, columns] if self.library == "pandas" else table[:, columns.tolist()]
            )
        values = np.asarray(table)
        return values if values.dtype.kind in "biuf" and values.ndim == 2 else None


def is_table(thing: Any) -> bool:
    """Whether it holds columns under names."""
    if isinstance(thing, np.ndarray):
        return thing.dtype.names is not None and thing.ndim == 1
    if hasattr(thing, "tocsr"):  # SciPy's dok format is a dict too
        return False
    has_shape = bool(library_of(thing)) and len(getattr(thing, "shape", ())) == 2
    return has_shape or isinstance(thing, Mapping)


def _are_positions(labels: list[Any]) -> bool:
    return all(isinstance(label, Real) and label == at for at, label in enumerate(labels))


def _keys(table: Any) -> list[Any]:
    if isinstance(table, np.ndarray):
        return list(table.dtype.names or range(table.shape[1]))
    if isinstance(table, Mapping):
        return list(table)
    return list(table.column_names if library_of(table) == "pyarrow" else table.columns)


class FrameSource(TypedSource):
    """Plain numbers are used in place where they can be. Any other table is copied, once."""

    parsed = False
    literal = True

    def __init__(self, frame: Frame, path: str) -> None:
        super().__init__(path, frame.n_rows, len(frame.keys), frame.names)
        self.frame = frame
        self._held: tuple[Indices, Matrix] | None = None

    def factors_by_type(self, predictors: Indices) -> set[int]:
        """Text in which every cell is a number or missing is numbers."""
        worded = set()
        for at in predictors.tolist():
            if not self.frame.types[at]:
                column, _ = self.distinct_of(at, self.frame.column(at))
                if column.categorical:
                    self.categorical.add(at)
                elif column.is_text and self._has_word(column.values()):
                    worded.add(at)
        return worded | self.categorical

    def _has_word(self, cells: np.ndarray) -> bool:
        parts = cells[:ROWS_PROBED], cells
        return any(self.rules.numbers_or_words(part).dtype.kind == "U" for part in parts)

    def as_factor(
        self, column: int, name: str, declared: bool, levels: Sequence[str] | None
    ) -> Kind:
        """Numbers can serve as their own codes, which spares a copy of the table."""
        if self.frame.types[column].startswith(("int", "uint", "float", "double")):
            values = self.column_of(column, self.frame.column(column)).cells
            if not np.any(np.abs(values.astype(np.float64)) >= LONGEST_CODE):
                return Kind(name)
        return super().as_factor(column, name, declared, levels)

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        by_field = {at: self.as_field(at, self.frame.column(at))[rows] for at in fields}
        design = self._design(predictors).take_rows(rows)
        yield Excerpt(design, by_field, pick(range(self.n_rows), rows))

    def read(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Excerpt:
        return next(self.blocks(rows, predictors, fields))

    def _design(self, predictors: Indices) -> Matrix:
        if not len(predictors):
            return DenseMatrix(np.empty((self.n_rows, 0)))
        if self._held is None or not np.array_equal(self._held[0], predictors):
            values = None if self.coders else self.frame.numbers(predictors)
            if values is None:
                values = np.empty((self.n_rows, len(predictors)), order="F")
                for place, at in enumerate(predictors.tolist()):
                    array = self.frame.column(at)
                    values[:, place] = self.as_predictor(at, array, range(self.n_rows))
            self._held = predictors, DenseMatrix(values)
        return self._held[1]


class ArraySource(MatrixSource):
    """A dense or sparse matrix of numbers, which is used in place."""

    literal = True

    def __init__(self, design: Matrix, path: str, names: list[str] | None) -> None:
        super().__init__(path, design, Access.IN_PLACE, names)


def open_table(table: Any, path: str) -> Source:
    """`path` is what messages call it, such as "X"."""
    if library_of(table) and not hasattr(table, "shape"):
        kind = type(table).__name__
        raise InputError(f"{path}: expected a table in memory, found a {kind}; collect it first")
    if is_table(table):
        return FrameSource(Frame(table, path), path)
    names = getattr(table, "columns", None)  # of a frame from some other library
    if not (isinstance(table, Matrix) or hasattr(table, "tocsr")):
        values = as_array(table, path)
        if values.dtype.kind in "US" and not isinstance(table, np.ndarray):
            values = np.array(table, dtype=object)  # NumPy would make a word of a list's NaN
        table = values
        if values.ndim == 2 and values.dtype.kind in "OUST":
            source: Source = FrameSource(Frame(values, path), path)
            source.names = _foreign_names(names, source.n_columns)
            return source
    design = as_matrix(table, path)
    return ArraySource(design, path, _foreign_names(names, design.n_columns))


def _foreign_names(names: Any, n_columns: int) -> list[str] | None:
    if names is None or callable(names) or len(names) != n_columns:
        return None
    return None if _are_positions(list(names)) else [str(name) for name in names]
