"""Views that read another matrix's values differently."""

from collections.abc import Sequence

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.matrix.base import Block, Matrix, Rows, to_dense
from dvs_mpi.matrix.dense import DenseStorage
from dvs_mpi.matrix.genotype import of_other_allele
from dvs_mpi.matrix.kernels import Operands
from dvs_mpi.matrix.sparse import SparseStorage
from dvs_mpi.matrix.views import Storage, fill_in_place

PLOIDY = 2.0


def flipped(matrix: Matrix, which: Mask) -> Matrix:
    """Allele counts, with the other allele counted in the columns `which`: 2 - x."""
    return _Flipped(matrix, which) if which.any() else matrix


def with_gaps(matrix: Matrix, codes: Sequence[float], spared: Mask | None = None) -> Matrix:
    """NaN wherever the matrix holds one of the `codes`, except in the `spared` columns."""
    if not codes:
        return matrix
    return (_SparseGaps if matrix.sparse else _DenseGaps)(matrix, codes, spared)


def dtype_with_gaps(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float32)


def holds_code(values: np.ndarray, codes: Sequence[float]) -> Mask:
    """Floats are compared at their own precision, at which a code such as 1e20 was stored."""
    with np.errstate(over="ignore"):
        return np.isin(values, np.array(codes, values.dtype if values.dtype.kind == "f" else None))


class _Recoded(Storage):
    def __init__(self, inner: Matrix, sparse: bool) -> None:
        super().__init__(inner.n_rows, inner.n_columns, dtype_with_gaps(inner.dtype), sparse)
        self.inner, self.by_column = inner, inner.by_column

    @property
    def values_per_row(self) -> float:
        return self.inner.values_per_row

    @property
    def scattered(self) -> bool:
        return self.inner.scattered

    def scatters(self, rows: Rows) -> bool:
        return self.inner.take_rows(rows).scattered

    def _part(self, rows: Rows, index: Indices | None) -> Matrix:
        part = self.inner.take_rows(rows)
        return part if index is None else part.take_columns(index)


class _Flipped(_Recoded):
    """The inner matrix keeps its own pass, since (2 - x) - origin is -(x - (2 - origin))."""

    holds_values = False

    def __init__(self, inner: Matrix, which: Mask) -> None:
        super().__init__(inner, sparse=False)
        self.which = which

    def _which(self, index: Indices | None) -> Mask:
        return self.which if index is None else self.which[index]

    def _flip(self, values: np.ndarray, index: Indices | None) -> np.ndarray:
        return np.where(self._which(index), PLOIDY - values, values)

    def size(self, n_rows: int, index: Indices | None) -> int:
        return self._part(slice(0, n_rows), index).nbytes

    def block(self, rows: Rows, index: Indices | None) -> Block:
        part = self._part(rows, index)
        return self._flip(to_dense(part.read(slice(0, part.n_rows))).astype(self.dtype), index)

    def gather(self, rows: Rows, index: Indices, fill: Floats | None) -> Floats:
        return fill_in_place(self._flip(self.inner.columns(index, rows), index), fill)

    def packed_part(self, rows: Rows, index: Indices | None) -> np.ndarray | None:
        packed, which = self._part(rows, index).as_packed(), self._which(index)
        if packed is not None:
            packed[which] = of_other_allele(packed[which])
        return packed

    def count(self, rows: Rows, index: Indices | None) -> Floats:
        part = self._part(rows, index)
        sums, absent = part.totals()
        others = PLOIDY * (part.n_rows - absent) - sums
        return np.array([np.where(self._which(index), others, sums), absent])

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        part, sums = self._part(rows, index), np.zeros(out.shape)
        if operands.fill is not None:
            part = part.filled(self._flip(operands.fill, index))
        origin = np.zeros(part.n_columns) if operands.origin is None else operands.origin
        origin = self._flip(origin, index)
        part.add_sums(sums, operands.linear, operands.square, origin, operands.precision)
        sums[: len(operands.linear), self._which(index)] *= -1
        out += sums

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        copy = _Flipped(self._part(rows, index).in_memory(), self._which(index))
        return copy if fill is None else copy.filled(fill)


class _Gaps(_Recoded):
    def __init__(self, inner: Matrix, codes: Sequence[float], spared: Mask | None) -> None:
        super().__init__(inner, inner.sparse)
        self.codes, self.spared = codes, spared

    def block(self, rows: Rows, index: Indices | None) -> Block:
        part = self._part(rows, index)
        stored = part.read(slice(0, part.n_rows))
        block = stored.astype(self.dtype)
        before, after = (each.data if self.sparse else each for each in (stored, block))
        gaps = holds_code(before, self.codes)
        if self.spared is not None:
            spared = self.spared if index is None else self.spared[index]
            gaps &= ~(spared[stored.indices] if self.sparse else spared)
        after[gaps] = np.nan
        return block


class _DenseGaps(_Gaps, DenseStorage):
    pass


class _SparseGaps(_Gaps, SparseStorage):
    pass
