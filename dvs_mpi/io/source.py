"""An open file of any format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import Names, quoted
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.reading import check_size
from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError
from dvs_mpi.io.vectors import Vector, join
from dvs_mpi.matrix import DenseMatrix, Matrix, Rows, as_indices, one_below_another

LABEL = -1  # as a field: the label that starts a LIBSVM line, which is no column


@dataclass(frozen=True)
class Piece:
    """Some rows of a file."""

    design: Matrix
    fields: dict[int, np.ndarray]  # the columns asked for one by one: numbers, or text
    row_ids: range | Indices


class Source(ABC):
    """A file's columns, and the arrays stored beside them. A subclass needs only `blocks`."""

    row_word = "row"
    parsed = True  # values pass through a parser, so looking for missing ones adds little
    on_demand = False  # each pass over the design decodes the file again
    always_filled = False  # missing predictors take the mean under every policy
    labelled = False  # rows have a LABEL
    sparse = False
    dtype: np.dtype = np.dtype(np.float64)

    def __init__(self, path: str, n_rows: int, n_columns: int, names: Names | None) -> None:
        check_size(path, n_rows, n_columns)
        self.path = path
        self.n_rows = n_rows
        self.n_columns = n_columns
        self.names = names
        self.ignored: Sequence[int] = ()  # row names and blank columns: never predictors
        self.row_name_column: int | None = None
        self.variables: Sequence[str] = ()  # the arrays beside the columns
        self.defaults: dict[str, str] = {}  # the variable for each role that is not given
        self.fill_values: Floats | None = None  # the means that `shard` has filled in
        self.alleles: Sequence[str] | None = None  # genotypes: the one that each column counts
        self.verbatim: Sequence[int] = ()  # fields wanted as they are written, not as numbers
        self.header_advice = ""  # ends a message that a wrongly chosen header may explain
        self.files = [path]
        self.notes: list[str] = []
        self.progress = Progress()

    @abstractmethod
    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Piece]:
        """The given rows, in order, in pieces that each hold a bounded amount of memory."""

    def read(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Piece:
        """The given rows in one piece, fit for repeated passes."""
        row_ids = np.empty_like(as_indices(rows))
        dense = np.empty((0 if self.sparse else len(row_ids), len(predictors)), self.dtype)
        sparse = []
        parts: dict[int, list[np.ndarray]] = {field: [] for field in fields}
        done = 0
        for piece in self.blocks(rows, predictors, fields):
            span = slice(done, done + piece.design.n_rows)
            if self.sparse:
                sparse.append(piece.design)
            else:
                dense[span] = piece.design.read(slice(0, piece.design.n_rows))
            row_ids[span], done = piece.row_ids, span.stop
            self.progress.say(f"reading {printable(self.path)}: {done:,} of {len(row_ids):,} rows")
            for field, values in piece.fields.items():
                parts[field].append(values)
        if done != len(row_ids):
            raise InputError(f"{self.path}: it holds fewer rows than it did, or than it states")
        design = one_below_another(sparse) if sparse else DenseMatrix(dense)
        return Piece(design, {field: join(parts[field]) for field in parts}, row_ids)

    def variable(self, name: str) -> Vector:
        """One of `variables`."""
        raise KeyError(name)

    def keyed_vector(self, path: str, column: str | None, role: str) -> Vector | None:
        """Values from another file, where this format matches them to its rows by ID."""
        return None

    def describe(self, column: int) -> str:
        """A column, for a message."""
        if column == LABEL:
            return "the label"
        return f"column {column if self.names is None else quoted(self.names[column])}"

    def text_predictor(self, place: str, column: int, found: str) -> InputError:
        name = column if self.names is None else quoted(self.names[column])
        return InputError(
            f"{place}: {self.describe(column)} holds {found}, but predictors must be numbers; "
            f"correct it, code categories as 0/1 columns, or leave it out with --drop {name}"
            + self.header_advice
        )
