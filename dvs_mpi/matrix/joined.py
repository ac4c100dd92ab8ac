"""Several matrices as one."""

from collections.abc import Iterator, Sequence

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix.base import Block, Matrix, Rows, count_of, to_dense
from dvs_mpi.matrix.dense import DenseMatrix
from dvs_mpi.matrix.genotype import bytes_for
from dvs_mpi.matrix.kernels import Operands
from dvs_mpi.matrix.sparse import SparseMatrix, stack
from dvs_mpi.matrix.sparse_input import sparse_dtype
from dvs_mpi.matrix.views import Storage, fill_in_place


def one_below_another(parts: Sequence[Matrix]) -> Matrix:
    """A copy in memory, sparse if any part is."""
    blocks = [part.read(slice(0, part.n_rows)) for part in parts]
    if not any(part.sparse for part in parts):
        return DenseMatrix(np.vstack(blocks))
    from scipy.sparse import csr_array

    held = (block.astype(sparse_dtype(block.dtype), copy=False) for block in blocks)
    return SparseMatrix(stack([csr_array(block) for block in held]))


def side_by_side(*parts: Matrix) -> Matrix:
    """The columns of each part in turn. Each keeps its storage and its pass."""
    for part in parts:
        if part.n_rows != parts[0].n_rows:
            raise ValueError(f"{parts[0].n_rows} rows cannot stand beside {part.n_rows}")
    return parts[0] if len(parts) == 1 else _SideBySide(parts)


class _SideBySide(Storage):
    holds_values = False

    def __init__(self, parts: Sequence[Matrix], dtype: np.dtype | None = None) -> None:
        self.parts = parts
        self.starts = np.cumsum([0, *(part.n_columns for part in parts)])
        dtype = np.result_type(*{part.dtype for part in parts}) if dtype is None else dtype
        super().__init__(parts[0].n_rows, int(self.starts[-1]), dtype, sparse=False)
        self.by_column = max(parts, key=lambda part: part.n_columns).by_column

    @property
    def values_per_row(self) -> float:
        return sum(part.values_per_row for part in self.parts)

    @property
    def scattered(self) -> bool:
        return any(part.scattered for part in self.parts)

    def take_rows(self, rows: Rows) -> Matrix:
        return _SideBySide([part.take_rows(rows) for part in self.parts], self.dtype)

    def filled(self, means: Floats) -> Matrix:
        """Part by part, since each rounds the means to its own dtype."""
        return _SideBySide([part for _, part in self._parts(self.rows, None, means)], self.dtype)

    def _parts(
        self, rows: Rows, index: Indices | None, fill: Floats | None = None
    ) -> Iterator[tuple[slice | Indices, Matrix]]:
        """For each part that has some of the columns: their places in `index`, and a view."""
        chosen: list[tuple[slice | Indices, Matrix]] = []
        if index is None:
            chosen += zip(
                map(slice, self.starts[:-1], self.starts[1:], strict=True), self.parts, strict=True
            )
        else:
            homes = np.searchsorted(self.starts, index, side="right") - 1
            for at in np.flatnonzero(np.bincount(homes)).tolist():
                among = np.flatnonzero(homes == at)
                chosen.append((among, self.parts[at].take_columns(index[among] - self.starts[at])))
        for places, part in chosen:
            part = part.take_rows(rows)
            yield places, part if fill is None else part.filled(fill[places])

    def size(self, n_rows: int, index: Indices | None) -> int:
        return sum(part.nbytes for _, part in self._parts(slice(0, n_rows), index))

    def block(self, rows: Rows, index: Indices | None) -> Block:
        shape = (count_of(rows), self.width(index))
        out = np.empty(shape, self.dtype, "F" if self.by_column else "C")
        for places, part in self._parts(rows, index):
            out[:, places] = to_dense(part.read(slice(0, part.n_rows)))
        return out

    def holding(self, rows: slice) -> Iterator[np.ndarray]:
        return (array for part in self.parts for array in part.take_rows(rows).arrays())

    def gather(self, rows: Rows, index: Indices, fill: Floats | None) -> Floats:
        out = np.empty((count_of(rows), len(index)), order="F")
        homes = np.searchsorted(self.starts, index, side="right") - 1
        for at in np.flatnonzero(np.bincount(homes)).tolist():
            places = np.flatnonzero(homes == at)
            out[:, places] = self.parts[at].columns(index[places] - self.starts[at], rows)
        return fill_in_place(out, fill)

    def packed_part(self, rows: Rows, index: Indices | None) -> np.ndarray | None:
        packed = np.empty((self.width(index), bytes_for(count_of(rows))), np.uint8)
        for places, part in self._parts(rows, index):
            if (own := part.as_packed()) is None:
                return None
            packed[places] = own
        return packed

    def count(self, rows: Rows, index: Indices | None) -> Floats:
        totals = np.empty((2, self.width(index)))
        for places, part in self._parts(rows, index):
            totals[:, places] = part.totals()
        return totals

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        for places, part in self._parts(rows, index, operands.fill):
            sums = out[:, places]  # a view, unless columns were chosen
            part.add_sums(sums, *operands.of_columns(places)[:3], operands.precision)
            if index is not None:
                out[:, places] = sums

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        parts = list(self._parts(rows, index, fill))
        if not parts:
            return DenseMatrix(np.empty((count_of(rows), 0), self.dtype))
        copy = _SideBySide([part.in_memory() for _, part in parts], self.dtype)
        if index is None:
            return copy
        every = np.arange(len(index))
        return copy.take_columns(np.argsort(np.concatenate([every[own] for own, _ in parts])))
