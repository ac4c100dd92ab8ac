"""A NumPy array as the design."""

from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix import kernels, twin
from dvs_mpi.matrix.base import EXACT, ROUGH, Block, Matrix, Rows, count_of, spans, within
from dvs_mpi.matrix.kernels import IN_PLACE, Operands, add_dense
from dvs_mpi.matrix.views import Storage, fill_in_place

# From this share of the columns on, a pass over all of them is quicker than gathering.
WIDE_SHARE = 1 / 8
COPIED_COST = 128  # blocks that are copied twice are this much smaller, to stay in the cache
SMALLEST_SINGLE = 2.0**-90  # a smaller sum may have lost its terms
SINGLE_RANGE = 2.0**30  # weights within this factor of 1 leave float32 room for the values' squares


class DenseStorage(Storage):
    """Any storage whose blocks are arrays, passed over and copied a tile at a time."""

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        for span, columns, block in self.tiles(rows, index):
            add_dense(out[:, columns], block, operands.of_rows(span).of_columns(columns))

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        shape = (count_of(rows), self.width(index))
        values = np.empty(shape, self.dtype.newbyteorder("="), "F" if self.by_column else "C")
        for span, columns, block in self.tiles(rows, index, fill):
            values[span, columns] = block
        return DenseMatrix(values)


class DenseMatrix(DenseStorage):
    """An array of any numeric dtype and memory order, perhaps memory-mapped."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1], matrix.dtype, sparse=False)
        self.matrix = np.asarray(matrix)
        self.by_column = abs(matrix.strides[0]) < abs(matrix.strides[1])
        self._cut: tuple[Storage, Rows] | None = None  # the matrix whose rows these are, and which

    def in_root(self, rows: Rows) -> tuple[Storage, Rows]:
        return (self, rows) if self._cut is None else (self._cut[0], within(self._cut[1], rows))

    def block(self, rows: Rows, index: Indices | None) -> Block:
        return self.matrix[rows] if index is None else self._gathered(rows, index, self.dtype)

    def holding(self, rows: slice) -> Iterator[np.ndarray]:
        yield self.matrix[rows]

    def gather(self, rows: Rows, index: Indices, fill: Floats | None) -> Floats:
        return fill_in_place(self._gathered(rows, index, np.dtype(np.float64)), fill)

    def put_columns(self, out: Floats, places: Indices, index: Indices, rows: slice) -> None:
        if self.by_column and self.dtype in IN_PLACE:
            kernels.loops.copy_dense(out, places, self.matrix[rows], index)
        else:
            super().put_columns(out, places, index, rows)

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        """Chosen columns come out column-major, from which gathering again is cheap."""
        if index is None or self.dtype not in IN_PLACE:
            return super().copy(rows, index, fill)
        return DenseMatrix(fill_in_place(self._gathered(rows, index, self.dtype), fill))

    def _gathered(self, rows: Rows, index: Indices, dtype: np.dtype) -> np.ndarray:
        out = np.empty((count_of(rows), len(index)), dtype, "F")
        x, picks = (self.matrix[rows], None) if isinstance(rows, slice) else (self.matrix, rows)
        if self.by_column:
            for span in spans(len(index), COPIED_COST * len(out)):
                out[:, span] = (
                    x[:, index[span]] if picks is None else x.T[index[span, None], picks].T
                )
        else:
            loops = kernels.loops if self.dtype in IN_PLACE else twin
            loops.gather_dense(out, x, picks, index, np.argsort(index))
        return out

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        narrow = index is not None and len(index) < WIDE_SHARE * self.n_columns
        if narrow or self.dtype not in IN_PLACE:
            super().add_part(out, operands, rows, index)
        elif index is not None:
            self.add_widened(out, operands, rows, index)
        elif self.dtype == np.float32 and operands.precision >= ROUGH and _suit_single(operands):
            self._add_in_single(out, operands, rows)
        else:
            self._add(out, operands, rows)

    def _add(self, out: Floats, operands: Operands, rows: Rows, single: bool = False) -> None:
        x, picks = (self.matrix[rows], None) if isinstance(rows, slice) else (self.matrix, rows)
        add_dense(out, x, operands, picks, single)

    def _add_in_single(self, out: Floats, operands: Operands, rows: Rows) -> None:
        """Columns whose sums leave float32's range, or whose origin it blurs, are done again."""
        sums, n_linear = np.zeros(out.shape), len(operands.linear)
        self._add(sums, operands, rows, single=True)
        origin = np.zeros(self.n_columns) if operands.origin is None else operands.origin
        with np.errstate(over="ignore", invalid="ignore"):
            blur = origin - origin.astype(np.float32)
            if operands.origin is not None:
                sums[:n_linear] -= np.outer(operands.linear.sum(axis=1), blur)
            good = np.isfinite(sums).all(axis=0)
            good &= (
                np.abs(sums[n_linear:] if len(sums) > n_linear else sums).max(axis=0)
                >= SMALLEST_SINGLE
            )
            for squares, weights in zip(
                sums[n_linear:], () if operands.square is None else operands.square, strict=True
            ):
                good &= squares >= (blur / ROUGH) ** 2 * weights.sum()
        if len(again := np.flatnonzero(~good)):
            exact = np.zeros((len(out), len(again)))
            self.add_part(exact, operands.of_columns(again)._replace(precision=EXACT), rows, again)
            sums[:, again] = exact
        out += sums

    def take_rows(self, rows: Rows) -> Matrix:
        if isinstance(rows, slice):
            part = DenseMatrix(self.matrix[rows])
            part._cut = self.in_root(within(self.rows, rows))
            return part
        return super().take_rows(rows)


def _suit_single(operands: Operands) -> bool:
    weights = [*operands.linear, *(() if operands.square is None else operands.square)]
    sizes = (max(each.max(), -each.min()) for each in weights)
    return all(size == 0 or 1 / SINGLE_RANGE < size < SINGLE_RANGE for size in sizes)
