"""The design matrix: dense, sparse or read on demand, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.matrix.kernels import add_sums

Block = Any  # a 2-D NumPy array of any numeric dtype, or a canonical SciPy CSR matrix
Rows = slice | Indices

BLOCK_VALUES = 2**22  # values copied at a time where rows cannot be viewed in place: 32 MB


def to_dense(block: Block) -> np.ndarray:
    return block if isinstance(block, np.ndarray) else block.toarray()


class Matrix(ABC):
    """Rows by columns, never changed and never copied whole. A subclass needs only `read`."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self.n_rows = n_rows
        self.n_columns = n_columns

    @abstractmethod
    def read(self, rows: Rows) -> Block:
        """The given rows (a slice with both ends set, or increasing indices), as stored."""

    @property
    def values_per_row(self) -> float:
        """How many values a row stores, on average."""
        return self.n_columns

    def row_ranges(self) -> Iterator[slice]:
        """Consecutive ranges of rows, each small enough to copy."""
        step = max(1, int(BLOCK_VALUES / max(self.values_per_row, 1)))
        for start in range(0, self.n_rows, step):
            yield slice(start, min(start + step, self.n_rows))

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        """A few columns as a new dense float64 array, (rows, len(index))."""
        part = self if rows is None else RowSubset(self, rows)
        out = np.empty((part.n_rows, len(index)))
        if len(index):
            for span in part.row_ranges():
                out[span] = to_dense(part.read(span)[:, index])
        return out

    def add_sums(
        self, out: Floats, linear: Floats, square: Floats | None, origin: Floats | None
    ) -> None:
        """One pass: with Z = X - origin, add `linear @ Z` and then `square @ Z**2` to `out`.

        `linear` is (r, n_rows) and `square` (n_rows,). `out` is (r + 1, n_columns), or
        (r, n_columns) without `square`.
        """
        for span in self.row_ranges():
            part = None if square is None else square[span]
            add_sums(out, self.read(span), linear[:, span], part, origin)

    def take_rows(self, rows: Rows) -> "Matrix":
        """Some rows as a design of their own, without copying them."""
        return RowSubset(self, rows)

    def first_non_finite(self, beyond: float = np.inf) -> tuple[int, int, float] | None:
        """The row, column and value of the first NaN, or value whose size reaches `beyond`."""
        limit = np.float64(beyond)
        for span in self.row_ranges():
            block = self.read(span)
            if isinstance(block, np.ndarray):
                rows, columns = np.nonzero(~(np.abs(block) < limit))
            else:
                entries = block.tocoo()
                bad = ~(np.abs(entries.data) < limit)
                rows, columns = entries.row[bad], entries.col[bad]
            if len(rows):
                return span.start + int(rows[0]), int(columns[0]), float(block[rows[0], columns[0]])
        return None


class DenseMatrix(Matrix):
    """A NumPy array of any numeric dtype and memory order, perhaps memory-mapped."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(*matrix.shape)
        self.matrix = np.asarray(matrix)

    def read(self, rows: Rows) -> Block:
        return self.matrix[rows]

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        if isinstance(rows, np.ndarray):
            return self.matrix[np.ix_(rows, index)].astype(np.float64, copy=False)
        part = self.matrix[rows or slice(None)]
        picked = part.take(index, axis=1) if part.flags.c_contiguous else part[:, index]
        return picked.astype(np.float64, copy=False)

    def add_sums(
        self, out: Floats, linear: Floats, square: Floats | None, origin: Floats | None
    ) -> None:
        add_sums(out, self.matrix, linear, square, origin)

    def take_rows(self, rows: Rows) -> Matrix:
        return DenseMatrix(self.matrix[rows]) if isinstance(rows, slice) else RowSubset(self, rows)


class SparseMatrix(Matrix):
    """A SciPy sparse matrix, held as CSR."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(*matrix.shape)
        self.matrix = matrix.tocsr()
        if not self.matrix.has_canonical_format:
            self.matrix = self.matrix.copy()
            self.matrix.sum_duplicates()

    @property
    def values_per_row(self) -> float:
        return self.matrix.nnz / max(self.n_rows, 1)

    def read(self, rows: Rows) -> Block:
        whole = isinstance(rows, slice) and rows == slice(0, self.n_rows)
        return self.matrix if whole else self.matrix[rows]


class RowSubset(Matrix):
    """Some rows of another design."""

    def __init__(self, parent: Matrix, rows: Rows) -> None:
        self.parent = parent
        self.rows = range(parent.n_rows)[rows] if isinstance(rows, slice) else rows
        super().__init__(len(self.rows), parent.n_columns)

    @property
    def values_per_row(self) -> float:
        return self.parent.values_per_row

    def read(self, rows: Rows) -> Block:
        return self.parent.read(self._in_parent(rows))

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        return self.parent.columns(index, self._in_parent(slice(None) if rows is None else rows))

    def _in_parent(self, rows: Rows) -> Rows:
        if isinstance(self.rows, np.ndarray):
            return self.rows[rows]
        if isinstance(rows, slice):
            inner = self.rows[rows]
            return slice(inner.start, inner.stop)
        return rows + self.rows.start


class ColumnSubset(Matrix):
    """Some columns of another design, in any order."""

    def __init__(self, parent: Matrix, index: Indices) -> None:
        super().__init__(parent.n_rows, len(index))
        self.parent = parent
        self.index = index

    @property
    def values_per_row(self) -> float:
        return self.parent.values_per_row

    def read(self, rows: Rows) -> Block:
        return self.parent.read(rows)[:, self.index]

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        return self.parent.columns(self.index[index], rows)


def as_matrix(matrix: Any, source: str = "X") -> Matrix:
    """Wrap an array, a sparse matrix or anything that NumPy can convert."""
    if isinstance(matrix, Matrix):
        return matrix
    sparse = hasattr(matrix, "tocsr")
    values = matrix if sparse else as_array(matrix, source)
    if values.ndim != 2:
        raise InputError(f"{source}: expected rows by columns, found the shape {values.shape}")
    if values.dtype.kind in "OUS":
        values = _as_numbers(values, getattr(matrix, "columns", None), source)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{source}: the predictors must be real numbers, not {values.dtype}")
    return SparseMatrix(values) if sparse else DenseMatrix(values)


def as_array(values: Any, source: str) -> np.ndarray:
    """`np.asarray`, which by itself would silently drop a mask."""
    if isinstance(values, np.ndarray) and np.any(getattr(values, "mask", False)):
        raise InputError(f"{source}: masked values are missing values; fill or drop them")
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: not an array of numbers ({error})") from error


def _as_numbers(values: np.ndarray, names: Any, source: str) -> Floats:
    numbers = np.empty(values.shape, order="F")
    for j, column in enumerate(values.T):
        try:
            numbers[:, j] = column
        except (TypeError, ValueError) as error:
            name = "" if names is None else f" ({names[j]!r})"
            raise InputError(
                f"{source}, column {j}{name}: not all numbers ({error}); drop the column, fill "
                "its missing values, or code its categories as 0/1 columns"
            ) from error
    return numbers
