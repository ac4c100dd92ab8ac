"""Several matrices as one."""

from collections.abc import Iterator, Sequence

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix.base import Block, Matrix, Rows, count_of, to_dense
from dvs_mpi.matrix.dense import DenseMatrix
from dvs_mpi.matrix.kernels import Factors
from dvs_mpi.matrix.sparse import SparseMatrix, stack
from dvs_mpi.matrix.views import Storage


def one_below_another(parts: Sequence[Matrix]) -> Matrix:
    """A copy in memory, sparse if any part is."""
    blocks = [part.read(slice(0, part.n_rows)) for part in parts]
    if not any(part.sparse for part in parts):
        return DenseMatrix(np.vstack(blocks))
    from scipy.sparse import csr_array

    return SparseMatrix(stack([csr_array(block) for block in blocks]))


def side_by_side(left: Matrix, right: Matrix) -> Matrix:
    """The columns of `left` and then of `right`. Each keeps its storage and its pass."""
    if left.n_rows != right.n_rows:
        raise ValueError(f"{left.n_rows} rows cannot stand beside {right.n_rows}")
    return _SideBySide(left, right)


class _SideBySide(Storage):
    def __init__(self, left: Matrix, right: Matrix) -> None:
        dtype = np.result_type(left.dtype, right.dtype)
        super().__init__(left.n_rows, left.n_columns + right.n_columns, dtype, sparse=False)
        self.left, self.right = left, right

    @property
    def values_per_row(self) -> float:
        return self.left.values_per_row + self.right.values_per_row

    def filled(self, means: Floats) -> Matrix:
        """Side by side, since each rounds the means to its own dtype."""
        left, right = np.split(means, [self.left.n_columns])
        return _SideBySide(self.left.filled(left), self.right.filled(right))

    def _parts(
        self, rows: Rows, index: Indices | None, fill: Floats | None = None
    ) -> Iterator[tuple[Indices, Matrix]]:
        """Where each side's columns stand in `index`, and a view of them."""
        index = np.arange(self.n_columns) if index is None else index
        for side, first in ((self.left, 0), (self.right, self.left.n_columns)):
            places = np.flatnonzero((index >= first) & (index < first + side.n_columns))
            part = side.take_rows(rows).take_columns(index[places] - first)
            yield places, part if fill is None else part.filled(fill[places])

    def size(self, n_rows: int, index: Indices | None) -> int:
        return sum(part.nbytes for _, part in self._parts(slice(0, n_rows), index))

    def block(self, rows: Rows, index: Indices | None) -> Block:
        out = np.empty((count_of(rows), self.width(index)), self.dtype)
        for places, part in self._parts(rows, index):
            out[:, places] = to_dense(part.read(slice(0, part.n_rows)))
        return out

    def add_part(self, out: Floats, factors: Factors, rows: Rows, index: Indices | None) -> None:
        for places, part in self._parts(rows, index, factors.fill):
            sums = np.zeros((len(out), len(places)))
            part.add_sums(sums, *factors.of_columns(places)[:3])
            out[:, places] += sums

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        (first, left), (second, right) = self._parts(rows, index, fill)
        order = np.argsort(np.concatenate([first, second]))
        return _SideBySide(left.in_memory(), right.in_memory()).take_columns(order)
