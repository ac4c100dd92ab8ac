"""Designs whose values stay in a file until they are needed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import is_everything
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.matrix.base import (
    BLOCK_VALUES,
    Block,
    ColumnSubset,
    DenseMatrix,
    Matrix,
    Rows,
    SparseMatrix,
)
from dvs_mpi.matrix.kernels import add_sums

GAP_VALUES = 2**16  # reading through this many unwanted values costs about as much as a new read
ALL = slice(None)

Tile = tuple[slice, slice, Block]  # rows, columns, and their values


def as_indices(rows: Rows) -> Indices:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def is_whole(rows: Rows, n_rows: int) -> bool:
    """Worth asking: a sparse design is read in place only while it is whole."""
    return isinstance(rows, slice) and rows == slice(0, n_rows)


def select_columns(design: Matrix, index: Indices) -> Matrix:
    if is_everything(index, design.n_columns):
        return design
    if isinstance(design, StoredMatrix):
        return StoredMatrix(design.store, design.row_index, design.column_index[index])
    return ColumnSubset(design, index)


def tiles(design: Matrix) -> Iterator[Tile]:
    """All values, in bounded blocks, in the order that is cheapest to read."""
    if isinstance(design, StoredMatrix) and design.store.by_column:
        step = max(1, BLOCK_VALUES // max(design.n_rows, 1))
        for start in range(0, design.n_columns, step):
            span = slice(start, start + step)
            yield ALL, span, design.store.fetch(design.row_index, design.column_index[span])
    else:
        for span in design.row_ranges():
            yield span, ALL, design.read(span)


def add_tile_sums(
    parts: Iterable[Tile], out: Floats, linear: Floats, square: Floats | None, origin: Floats | None
) -> None:
    """`Matrix.add_sums`, over tiles."""
    for rows, columns, block in parts:
        sums = np.zeros((len(out), block.shape[1]))
        weights = None if square is None else square[rows]
        add_sums(sums, block, linear[:, rows], weights, None if origin is None else origin[columns])
        out[:, columns] += sums


def in_memory(design: Matrix) -> Matrix:
    """A copy, as dense or sparse as the original and of its dtype."""
    empty = design.read(slice(0, 0))
    if not isinstance(empty, np.ndarray):
        return SparseMatrix(stack([empty, *(block for _, _, block in tiles(design))]))
    matrix = np.empty((design.n_rows, design.n_columns), empty.dtype)
    for rows, columns, block in tiles(design):
        matrix[rows, columns] = block
    return DenseMatrix(matrix)


def stack(blocks: list[Block]) -> Block:
    """Sparse blocks, one below the other."""
    from scipy.sparse import vstack

    return vstack(blocks, format="csr")


def sparse_matrix(data: Any, indices: Any, indptr: Any, shape: Any, layout: str = "csr") -> Block:
    """A checked CSR or CSC matrix: SciPy's loops trust the indices, and crash on corrupt ones."""
    from scipy.sparse import csc_array, csr_array

    if data.dtype.kind not in "biuf" or indices.dtype.kind not in "iu":
        raise ValueError(f"a sparse matrix of {data.dtype} with indices of {indices.dtype}")
    if np.any(indptr[1:] < indptr[:-1]) or indptr[-1] != len(data):
        raise ValueError("the sparse matrix's pointers do not fit its values")
    build = csr_array if layout == "csr" else csc_array
    matrix = build((data, indices, indptr), shape=tuple(map(int, shape)))
    matrix.check_format(full_check=True)
    return matrix


def runs(index: Indices, values_each: float) -> Iterator[slice]:
    """Cut increasing indices into groups that are each worth one read, of bounded size."""
    values_each = max(values_each, 1)
    window = index // max(1, int(BLOCK_VALUES / values_each))
    apart = (np.diff(window) > 0) | ((np.diff(index) - 1) * values_each > GAP_VALUES)
    edges = [0, *(np.flatnonzero(apart) + 1).tolist(), len(index)]
    return map(slice, edges[:-1], edges[1:]) if len(index) else iter(())


@dataclass(frozen=True)
class Store:
    """A matrix in a file, which gives `array[a:b, c:d]` and is cheap to read along axis 0."""

    path: str
    array: Any
    by_column: bool  # axis 0 runs over the design's columns

    def design(self) -> "StoredMatrix":
        if self.array.dtype.kind not in "biuf":
            raise InputError(
                f"{self.path}: the predictors must be real numbers, not {self.array.dtype}"
            )
        n_rows, n_columns = self.array.shape[:: -1 if self.by_column else 1]
        return StoredMatrix(self, np.arange(n_rows), np.arange(n_columns))

    def fetch(self, rows: Indices, columns: Indices) -> np.ndarray:
        major, minor = (columns, rows) if self.by_column else (rows, columns)
        out = np.empty((len(major), len(minor)), self.array.dtype.newbyteorder("="))
        if out.size:
            low, high = int(minor.min()), int(minor.max()) + 1
            inner = ALL if is_everything(minor - low, high - low) else minor - low
            order = np.argsort(major, kind="stable")
            for run in runs(major[order], high - low):
                wanted = major[order[run]]
                with reading(self.path):
                    block = self.array[int(wanted[0]) : int(wanted[-1]) + 1, low:high]
                out[order[run]] = block[wanted - wanted[0]][:, inner]
        return out.T if self.by_column else out


class StoredMatrix(Matrix):
    """Some rows and columns of a `Store`."""

    def __init__(self, store: Store, row_index: Indices, column_index: Indices) -> None:
        super().__init__(len(row_index), len(column_index))
        self.store = store
        self.row_index = row_index
        self.column_index = column_index

    def read(self, rows: Rows) -> Block:
        return self.store.fetch(self.row_index[rows], self.column_index)

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        wanted = self.row_index[ALL if rows is None else rows]
        return self.store.fetch(wanted, self.column_index[index]).astype(np.float64, order="C")

    def add_sums(
        self, out: Floats, linear: Floats, square: Floats | None, origin: Floats | None
    ) -> None:
        add_tile_sums(tiles(self), out, linear, square, origin)

    def take_rows(self, rows: Rows) -> Matrix:
        return StoredMatrix(self.store, self.row_index[rows], self.column_index)


class StoredRows(Matrix):
    """A CSR matrix whose `data` and `indices` are in a file, and give `[a:b]`."""

    def __init__(self, path: str, data: Any, indices: Any, indptr: Any, shape: Any) -> None:
        super().__init__(*map(int, shape))
        self.path, self.data, self.indices = path, data, indices
        self.indptr = np.asarray(indptr, dtype=np.int64)
        ends = (self.indptr[0], self.indptr[-1], indices.shape[0], len(self.indptr))
        if ends != (0, data.shape[0], data.shape[0], self.n_rows + 1):
            raise ValueError("the sparse matrix's arrays do not fit its shape")

    @property
    def values_per_row(self) -> float:
        return int(self.indptr[-1]) / max(self.n_rows, 1)

    def read(self, rows: Rows) -> Block:
        index = as_indices(rows)
        blocks = [self._span(0, 0)]
        for run in runs(index, self.values_per_row):
            wanted = index[run]
            blocks.append(self._span(wanted[0], wanted[-1] + 1)[wanted - wanted[0]])
        return SparseMatrix(stack(blocks)).matrix

    def _span(self, start: int, stop: int) -> Block:
        pointers = self.indptr[start : stop + 1]
        span = slice(int(pointers[0]), int(pointers[-1]))
        shape = (stop - start, self.n_columns)
        with reading(self.path):
            return sparse_matrix(self.data[span], self.indices[span], pointers - span.start, shape)
