"""Designs whose values stay in a file until they are needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import is_everything
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.matrix.base import BLOCK_VALUES, Block, Rows, as_indices
from dvs_mpi.matrix.dense import DenseStorage
from dvs_mpi.matrix.sparse import SparseMatrix, SparseStorage, stack
from dvs_mpi.matrix.sparse_input import sparse_dtype, sparse_matrix

GAP_VALUES = 2**16  # reading through this many unwanted values costs about as much as a new read


def runs(index: Indices, values_each: float) -> Iterator[slice]:
    """Cut increasing indices into groups that are each worth one read, of bounded size."""
    values_each = max(values_each, 1)
    window = index // max(1, int(BLOCK_VALUES / values_each))
    apart = (np.diff(window) > 0) | ((np.diff(index) - 1) * values_each > GAP_VALUES)
    edges = [0, *(np.flatnonzero(apart) + 1).tolist(), len(index)]
    return map(slice, edges[:-1], edges[1:], strict=True) if len(index) else iter(())


class StoredMatrix(DenseStorage):
    """A matrix in a file, which gives `array[a:b, c:d]` and is cheap to read along axis 0.

    If `by_column`, that axis runs over the design's columns.
    """

    def __init__(self, path: str, array: Any, by_column: bool) -> None:
        if array.dtype.kind not in "biuf":
            raise InputError(f"{path}: the predictors must be real numbers, not {array.dtype}")
        n_rows, n_columns = array.shape[:: -1 if by_column else 1]
        super().__init__(n_rows, n_columns, array.dtype.newbyteorder("="), sparse=False)
        self.path, self.array, self.by_column = path, array, by_column

    @property
    def scattered(self) -> bool:
        return True  # each pass decodes the file again

    def block(self, rows: Rows, index: Indices | None) -> Block:
        rows, columns = as_indices(rows), np.arange(self.n_columns) if index is None else index
        major, minor = (columns, rows) if self.by_column else (rows, columns)
        out = np.empty((len(major), len(minor)), self.dtype)
        if out.size:
            low, high = int(minor.min()), int(minor.max()) + 1
            inner = slice(None) if is_everything(minor - low, high - low) else minor - low
            order = np.argsort(major, kind="stable")
            for run in runs(major[order], high - low):
                wanted = major[order[run]]
                with reading(self.path):
                    block = self.array[int(wanted[0]) : int(wanted[-1]) + 1, low:high]
                out[order[run]] = block[wanted - wanted[0]][:, inner]
        return out.T if self.by_column else out


class StoredRows(SparseStorage):
    """A CSR matrix whose `data` and `indices` are in a file, and give `[a:b]`."""

    def __init__(self, path: str, data: Any, indices: Any, indptr: Any, shape: Any) -> None:
        super().__init__(int(shape[0]), int(shape[1]), sparse_dtype(data.dtype), sparse=True)
        self.path, self.data, self.indices = path, data, indices
        self.indptr = np.asarray(indptr, dtype=np.int64)
        ends = (self.indptr[0], self.indptr[-1], indices.shape[0], len(self.indptr))
        if ends != (0, data.shape[0], data.shape[0], self.n_rows + 1):
            raise ValueError("the sparse matrix's arrays do not fit its shape")
        if np.any(self.indptr[1:] < self.indptr[:-1]):
            raise ValueError("the sparse matrix's pointers do not fit its values")

    @property
    def values_per_row(self) -> float:
        return int(self.indptr[-1]) / max(self.n_rows, 1)

    def block(self, rows: Rows, index: Indices | None) -> Block:
        rows = as_indices(rows)
        blocks = [self._span(0, 0)]
        for run in runs(rows, self.values_per_row):
            wanted = rows[run]
            blocks.append(self._span(wanted[0], wanted[-1] + 1)[wanted - wanted[0]])
        held = SparseMatrix(stack(blocks))
        return held.block(held.rows, index)

    def _span(self, start: int, stop: int) -> Block:
        pointers = self.indptr[start : stop + 1]
        span = slice(int(pointers[0]), int(pointers[-1]))
        shape = (stop - start, self.n_columns)
        with reading(self.path):
            return sparse_matrix(self.data[span], self.indices[span], pointers - span.start, shape)
