"""What every design matrix can do, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask

Block = Any  # a 2-D NumPy array of any numeric dtype, or a canonical SciPy CSR matrix
Rows = slice | Indices  # consecutive rows, or increasing indices

BLOCK_VALUES = 2**22  # values copied at a time where rows cannot be viewed in place: 32 MB

# The precision that a pass is asked for. A storage may be more precise than that.
EXACT = 0.0  # as in double precision
FINE = 2.0**-34  # for sums that enter a fit: too little to hide that columns are collinear
ROUGH = 2.0**-10  # for sums that only rank columns


class Matrix(ABC):
    """Rows by columns, never changed, and copied only by `in_memory`."""

    by_column = False  # whole columns are cheaper to read than whole rows

    def __init__(self, n_rows: int, n_columns: int, dtype: np.dtype, sparse: bool) -> None:
        self.n_rows = n_rows
        self.n_columns = n_columns
        self.dtype = dtype  # of what `read` gives
        self.sparse = sparse  # whether that is CSR

    @property
    def values_per_row(self) -> float:
        """How many values a pass reads for a row, on average. A packed word counts as one."""
        return self.n_columns

    @property
    def scattered(self) -> bool:
        """Whether a pass over these rows takes much longer than one over `in_memory` would."""
        return False

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """What `in_memory` would take. For part of a sparse matrix, an estimate."""

    @abstractmethod
    def read(self, rows: Rows) -> Block:
        """Some rows, with all their columns."""

    @abstractmethod
    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        """A few columns as a new dense float64 array, (rows, len(index)), in either order."""

    def put_columns(self, out: Floats, places: Indices, index: Indices, rows: slice) -> None:
        """`columns`, into some of a column-major array's own."""
        out[:, places] = self.columns(index, rows)

    @abstractmethod
    def add_sums(
        self,
        out: Floats,
        linear: Floats,
        square: Floats | None,
        origin: Floats | None,
        precision: float = EXACT,
    ) -> None:
        """One pass: with Z = X - origin, add `linear @ Z` and then `square @ Z**2` to `out`.

        `linear` is (r, n_rows). `square` is (n_rows,) or (s, n_rows), and not negative. `out` has a
        row for each sum. All are float64, with any strides. A NaN or an
        infinity shows in its column's sums, even from a row of no weight.

        Packed genotypes round each weight, by at most `precision` times the median size of the
        nonzero weights in its sum. A `ROUGH` pass over float32 values computes in float32.
        """

    @abstractmethod
    def totals(self) -> Floats:
        """(2, n_columns): the sum of each column's finite values, and its number of NaN."""

    @abstractmethod
    def incomplete_rows(self) -> Mask:
        """Which rows hold a NaN."""

    @abstractmethod
    def take_rows(self, rows: Rows) -> Matrix:
        """A view of some rows."""

    @abstractmethod
    def take_columns(self, index: Indices) -> Matrix:
        """A view of some columns, in any order."""

    @abstractmethod
    def filled(self, means: Floats) -> Matrix:
        """A view in which each NaN is its column's mean, rounded to `dtype`."""

    @abstractmethod
    def in_memory(self) -> Matrix:
        """A compact private copy: dense of the same dtype, CSR or packed, as this one is."""

    def as_packed(self) -> np.ndarray | None:
        """Variants by bytes, with missing calls left missing. None unless these are hard calls."""
        return None

    def arrays(self) -> Iterator[np.ndarray]:
        """Views of the arrays that a pass reads, so that mapped ones can be fetched early."""
        return iter(())

    def row_ranges(self) -> Iterator[slice]:
        """Consecutive ranges of rows, each small enough to copy."""
        return spans(self.n_rows, self.values_per_row if self.sparse else self.n_columns)

    def first_non_finite(self, beyond: float = np.inf) -> tuple[int, int, float] | None:
        """The row, column and value of the first NaN, or value whose size reaches `beyond`."""
        limit = np.float64(beyond)
        for span in self.row_ranges():
            block = self.read(span)
            if self.sparse:
                entries = block.tocoo()
                bad = ~(np.abs(entries.data) < limit)
                rows, columns = entries.row[bad], entries.col[bad]
            elif not block.size or -limit < block.min() <= block.max() < limit:
                continue
            else:
                rows, columns = np.nonzero(~(np.abs(block) < limit))
            if len(rows):
                return span.start + int(rows[0]), int(columns[0]), float(block[rows[0], columns[0]])
        return None


def spans(count: int, values_each: float) -> Iterator[slice]:
    """`count` things in consecutive ranges, each of about `BLOCK_VALUES` values."""
    step = max(1, int(BLOCK_VALUES / max(values_each, 1)))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def as_indices(rows: Rows) -> Indices:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def count_of(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def within(outer: Rows, inner: Rows | None) -> Rows:
    """`outer[inner]`. A slice comes out with both ends set, as `outer` must have them."""
    if inner is None:
        return outer
    if not isinstance(outer, slice):
        return outer[inner]
    if not isinstance(inner, slice):
        return inner + outer.start if outer.start else inner
    part = range(outer.start, outer.stop)[inner]
    if part.step != 1:
        return np.arange(part.start, part.stop, part.step)
    return slice(part.start, part.start + len(part))


def to_dense(block: Block) -> np.ndarray:
    return block if isinstance(block, np.ndarray) else block.toarray()
