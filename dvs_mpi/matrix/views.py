"""Rows, columns and filled means of a storage, without a copy and without leaving its fast pass.

Views of views collapse into one `View`, which hands its three choices to the storage. A storage
takes `rows` as indices or as a slice with both ends set, and `index` as None for all columns.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi._util.names import is_everything
from dvs_mpi.matrix.base import EXACT, Block, Matrix, Rows, count_of, spans, to_dense, within
from dvs_mpi.matrix.kernels import Operands
from dvs_mpi.matrix.sharing import Pass, run_pass

ALL = slice(None)

Tile = tuple[slice, slice, Block]  # which of the chosen rows and columns, and their values


class View(Matrix):
    """`storage[rows][:, index]`, with `fill` for NaN."""

    def __init__(
        self, storage: Storage, rows: Rows, index: Indices | None, fill: Floats | None
    ) -> None:
        n_columns = storage.n_columns if index is None else len(index)
        Matrix.__init__(self, count_of(rows), n_columns, storage.dtype, storage.sparse)
        self._storage, self.rows, self.index, self.fill = storage, rows, index, fill
        self.by_column = storage.by_column

    @property
    def storage(self) -> Storage:
        return self._storage

    @property
    def values_per_row(self) -> float:
        share = 1 if self.sparse else self.n_columns / max(self.storage.n_columns, 1)
        return self.storage.values_per_row * share

    @property
    def scattered(self) -> bool:
        if self.storage is not self and self.storage.scattered:
            return True
        return self.storage.scatters(self.rows)

    @property
    def nbytes(self) -> int:
        return self.storage.size(self.n_rows, self.index)

    def read(self, rows: Rows) -> Block:
        return fill_in(self.storage.block(within(self.rows, rows), self.index), self.fill)

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        inner = index if self.index is None else self.index[index]
        fill = None if self.fill is None else self.fill[index]
        return self.storage.gather(within(self.rows, rows), inner, fill)

    def add_sums(
        self,
        out: Floats,
        linear: Floats,
        square: Floats | None,
        origin: Floats | None,
        precision: float = EXACT,
    ) -> None:
        if self.n_rows and self.n_columns:
            square = None if square is None else np.atleast_2d(square)
            operands = Operands(linear, square, origin, self.fill, precision)
            run_pass(Pass(*self.storage.in_root(self.rows), self.index, operands, out))

    def totals(self) -> Floats:
        totals = self.storage.count(self.rows, self.index)
        if self.fill is not None:
            totals = np.array([totals[0] + totals[1] * self.fill, np.zeros(self.n_columns)])
        return totals

    def incomplete_rows(self) -> Mask:
        bad = np.zeros(self.n_rows, dtype=bool)
        for rows, _, block in self.storage.tiles(self.rows, self.index, self.fill):
            if self.sparse:
                entries = block.tocoo()
                bad[rows][entries.row[np.isnan(entries.data)]] = True
            else:
                bad[rows] |= np.isnan(block).any(axis=1)
        return bad

    def take_rows(self, rows: Rows) -> Matrix:
        rows = within(self.rows, rows)
        if isinstance(rows, slice) and count_of(rows) == self.n_rows:
            return self
        return View(self.storage, rows, self.index, self.fill)

    def take_columns(self, index: Indices) -> Matrix:
        if is_everything(index, self.n_columns):
            return self
        inner = index if self.index is None else self.index[index]
        return View(self.storage, self.rows, inner, None if self.fill is None else self.fill[index])

    def filled(self, means: Floats) -> Matrix:
        if self.dtype.kind != "f" or self.fill is not None:
            return self
        fill = means.astype(self.dtype).astype(np.float64, copy=False)
        return View(self.storage, self.rows, self.index, fill)

    def in_memory(self) -> Matrix:
        return self.storage.copy(self.rows, self.index, self.fill)

    def as_packed(self) -> np.ndarray | None:
        return self.storage.packed_part(self.rows, self.index)

    def arrays(self) -> Iterator[np.ndarray]:
        rows = self.rows
        if not isinstance(rows, slice):
            rows = slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0, 0)
        return self.storage.holding(rows)


class Storage(View):
    """Values held in some form, and the view of all of them.

    A new storage needs `block`, `add_part` and `copy`. It can make the others faster.
    """

    holds_values = True  # False if its pass is made of other matrices' passes
    fills_by_sum = False  # whether its pass takes `sharing.Fills`

    def __init__(self, n_rows: int, n_columns: int, dtype: np.dtype, sparse: bool) -> None:
        Matrix.__init__(self, n_rows, n_columns, dtype, sparse)
        self.rows, self.index, self.fill = slice(0, n_rows), None, None

    @property
    def storage(self) -> Storage:
        """Not an attribute: that cycle would keep the values until the next collection."""
        return self

    @property
    def values_per_row(self) -> float:
        return self.n_columns

    def in_root(self, rows: Rows) -> tuple[Storage, Rows]:
        """The storage that this one was cut from, if any, and those rows' numbers there."""
        return self, rows

    def scatters(self, rows: Rows) -> bool:
        """`scattered`, for these rows of a storage that is not so itself."""
        return self.by_column and not isinstance(rows, slice)

    def holding(self, rows: slice) -> Iterator[np.ndarray]:
        """`arrays`, for a range of rows."""
        return iter(())

    @abstractmethod
    def block(self, rows: Rows, index: Indices | None) -> Block:
        """The values, of `dtype`. They may share the storage's memory."""

    @abstractmethod
    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        """`add_sums`, for at least one row and one column."""

    @abstractmethod
    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        """`in_memory`."""

    def packed_part(self, rows: Rows, index: Indices | None) -> np.ndarray | None:
        """`as_packed`."""
        return None

    def width(self, index: Indices | None) -> int:
        return self.n_columns if index is None else len(index)

    def size(self, n_rows: int, index: Indices | None) -> int:
        """`nbytes`."""
        return n_rows * self.width(index) * self.dtype.itemsize

    def gather(self, rows: Rows, index: Indices, fill: Floats | None) -> Floats:
        """`columns`."""
        out = np.empty((count_of(rows), len(index)))
        if out.size:
            for span, columns, block in self.tiles(rows, index, fill):
                out[span, columns] = to_dense(block)
        return out

    def count(self, rows: Rows, index: Indices | None) -> Floats:
        """`totals`."""
        totals = np.zeros((2, self.width(index)))
        for _, columns, block in self.tiles(rows, index):
            if self.sparse:
                finite = np.where(np.isfinite(block.data), block.data, 0).astype(np.float64)
                totals[0] += np.bincount(block.indices, finite, block.shape[1])
                totals[1] += np.bincount(block.indices, np.isnan(block.data), block.shape[1])
            else:
                totals[0, columns] += block.sum(axis=0, dtype=np.float64, where=np.isfinite(block))
                totals[1, columns] += np.isnan(block).sum(axis=0)
        return totals

    def tiles(
        self, rows: Rows, index: Indices | None, fill: Floats | None = None
    ) -> Iterator[Tile]:
        """The values in bounded blocks, in the order that is cheapest to read."""
        if self.by_column:
            for span in spans(self.width(index), count_of(rows)):
                part = np.arange(span.start, span.stop) if index is None else index[span]
                means = None if fill is None else fill[span]
                yield ALL, span, fill_in(self.block(rows, part), means)
        else:
            for span in spans(
                count_of(rows), self.values_per_row if self.sparse else self.width(index)
            ):
                yield span, ALL, fill_in(self.block(within(rows, span), index), fill)

    def add_widened(self, out: Floats, operands: Operands, rows: Rows, index: Indices) -> None:
        """`add_part` for some columns, by a pass over all. No column's sums touch another's."""

        def widened(values: Floats | None) -> Floats | None:
            if values is None:
                return None
            wide = np.zeros(self.n_columns)
            wide[index] = values
            return wide

        sums = np.zeros((len(out), self.n_columns))
        wide = operands._replace(origin=widened(operands.origin), fill=widened(operands.fill))
        self.add_part(sums, wide, rows, None)
        for total, row in zip(out, sums, strict=True):
            total += row[index]


def fill_in_place(values: np.ndarray, means: Floats | None) -> np.ndarray:
    if means is not None:
        np.copyto(values, means, where=np.isnan(values))
    return values


def fill_in(block: Block, means: Floats | None) -> Block:
    """A block with its column's mean, in the block's own precision, for each NaN."""
    if means is None or block.dtype.kind != "f":
        return block
    if isinstance(block, np.ndarray):
        return np.where(np.isnan(block), means.astype(block.dtype), block)
    block = block.copy()
    gaps = np.isnan(block.data)
    block.data[gaps] = means[block.indices[gaps]]
    return block
