"""A SciPy sparse matrix as the design."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import kernels
from dvs_mpi.matrix.base import Block, Matrix, Rows, count_of, spans, within
from dvs_mpi.matrix.kernels import IN_PLACE, Operands
from dvs_mpi.matrix.views import Storage, fill_in_place

UNCACHED_COLUMNS = 2**18
MOST_TOGETHER = 12  # sums; their copy takes 8 bytes a column each
STRETCHES, STRETCH_VALUES = 256, 2**12
SHIFTED_COST = 4  # blocks of shifted columns are this much smaller than others: 8 MB


class SparseStorage(Storage):
    """Any storage whose blocks are CSR, passed over and copied a tile at a time."""

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        for span, _, block in self.tiles(rows, index):
            part = SparseMatrix(block)
            part.add_part(out, operands.of_rows(span), part.rows, None)

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        blocks = [block for _, _, block in self.tiles(rows, index, fill)]
        return SparseMatrix(stack([self.block(slice(0, 0), index), *blocks]))

    def size(self, n_rows: int, index: Indices | None) -> int:
        values = n_rows * self.values_per_row * (1 if index is None else self.share_of(index))
        return round(values) * (self.dtype.itemsize + 4) + 4 * (n_rows + 1)

    def share_of(self, index: Indices) -> float:
        """How much of the stored values some columns hold."""
        return len(index) / max(self.n_columns, 1)


class SparseMatrix(SparseStorage):
    """Held as CSR. One that comes from outside passes through `sparse_input` first."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1], matrix.dtype, sparse=True)
        self.matrix = matrix.tocsr()
        if not self.matrix.has_canonical_format:
            self.matrix = self.matrix.copy()
            self.matrix.sum_duplicates()

    @property
    def values_per_row(self) -> float:
        return int(self.matrix.indptr[-1]) / max(self.n_rows, 1)

    def holding(self, rows: slice) -> Iterator[np.ndarray]:
        span = slice(self.matrix.indptr[rows.start], self.matrix.indptr[rows.stop])
        return iter((self.matrix.data[span], self.matrix.indices[span]))

    def share_of(self, index: Indices) -> float:
        """Going by some stretches of them, from all over the matrix."""
        wanted, indices = np.zeros(self.n_columns, dtype=bool), self.matrix.indices
        wanted[index] = True
        step = max(len(indices) // STRETCHES, STRETCH_VALUES)
        seen = [indices[at : at + STRETCH_VALUES] for at in range(0, len(indices), step)]
        return float(wanted.take(np.concatenate(seen), mode="clip").mean()) if seen else 0.0

    def block(self, rows: Rows, index: Indices | None) -> Block:
        if index is not None and isinstance(rows, slice) and np.all(index[1:] > index[:-1]):
            return self._chosen(rows, index)
        whole = isinstance(rows, slice) and rows == self.rows
        part = self.matrix if whole else self.matrix[rows]
        return part if index is None else part[:, index].sorted_indices()

    def _chosen(self, rows: slice, index: Indices) -> Block:
        """Some increasing columns. SciPy would first copy the rows with all of theirs."""
        csr, wanted = self.matrix, np.zeros(self.n_columns, dtype=bool)
        wanted[index] = True
        pointers = csr.indptr[rows.start : rows.stop + 1]
        span = slice(int(pointers[0]), int(pointers[-1]))
        found = span.start + np.flatnonzero(wanted.take(csr.indices[span], mode="clip"))
        places = np.searchsorted(index, csr.indices[found]), np.searchsorted(found, pointers)
        arrays = csr.data[found], *(each.astype(csr.indices.dtype) for each in places)
        return type(csr)(arrays, shape=(count_of(rows), len(index)))

    def gather(self, rows: Rows, index: Indices, fill: Floats | None) -> Floats:
        if self.dtype not in IN_PLACE:
            return super().gather(rows, index, fill)
        out = np.zeros((count_of(rows), len(index)))
        if not out.size:
            return out
        places = np.zeros(self.n_columns, dtype=np.int32)
        places[index] = numbers = np.arange(1, len(index) + 1)
        self._follow(kernels.loops.gather_sparse, out, places, *self._arrays(rows))
        found = places[index]
        if (found != numbers).any():  # a column came twice
            out = out[:, found - 1]
        return fill_in_place(out, fill)

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        if self.dtype not in IN_PLACE:
            for span, _, block in self.tiles(rows, index):
                part = SparseMatrix(block.astype(np.float64))
                part.add_part(out, operands.of_rows(span), part.rows, None)
            return
        if index is not None:
            self.add_widened(out, operands, rows, index)
            return
        arrays, values = self._arrays(rows), count_of(rows) * self.values_per_row
        # Far beyond the cache, a value should find all its column's sums in one place.
        together = UNCACHED_COLUMNS <= self.n_columns <= values and 1 < len(out) <= MOST_TOGETHER
        sums = np.zeros(out.shape, order="F") if together else out

        def work(span: slice) -> None:
            own = (sums[:, span], *operands.of_columns(span)[:4])
            self._follow(kernels.loops.add_sparse, *own, *arrays, span.start, self.n_columns)

        kernels.share(work, self.n_columns, values * len(out))
        if together:
            for span in spans(self.n_columns, SHIFTED_COST * len(out)):
                out[:, span] += sums[:, span]
        if operands.origin is not None and operands.origin.any():
            self._add_shifted(out, operands, rows, np.flatnonzero(operands.origin))

    def _add_shifted(self, out: Floats, operands: Operands, rows: Rows, index: Indices) -> None:
        """A shifted column has no zeros to exploit, so it takes the dense pass."""
        sums, own = np.zeros((len(out), len(index))), operands.of_columns(index)
        for span in spans(count_of(rows), SHIFTED_COST * len(index)):
            values = self.gather(within(rows, span), index, None)
            kernels.add_dense(sums, values, own.of_rows(span))
        out[:, index] += sums

    def _arrays(self, rows: Rows) -> tuple[np.ndarray, Indices, Indices, Indices | None]:
        csr = self.matrix
        if isinstance(rows, slice):
            return csr.data, csr.indices, csr.indptr[rows.start : rows.stop + 1], None
        return csr.data, csr.indices, csr.indptr, rows

    @staticmethod
    def _follow(loop: Any, *arguments: Any) -> None:
        try:
            loop(*arguments)
        except IndexError as error:
            raise InputError(f"a sparse matrix changed while it was in use: {error}") from error


def indicators(codes: Iterable[Indices], widths: Sequence[int], n_rows: int) -> Matrix:
    """Several factors' 0/1 columns. A code is the column of its factor that holds the 1, or -1."""
    from scipy.sparse import csr_array

    small = np.int32 if n_rows * len(widths) < 2**31 else np.int64
    places, start = np.empty((len(widths), n_rows), small), 0
    for row, each, width in zip(places, codes, widths, strict=True):
        row[:], start = np.where(each < 0, -1, each + start), start + width
    present = places.T >= 0
    indices, pointers = places.T[present], np.append(0, present.sum(axis=1).cumsum()).astype(small)
    return SparseMatrix(
        csr_array((np.ones(len(indices), bool), indices, pointers), (n_rows, start))
    )


def stack(blocks: list[Block]) -> Block:
    """Sparse blocks, one below the other."""
    from scipy.sparse import vstack

    return vstack(blocks, format="csr")
