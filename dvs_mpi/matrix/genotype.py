"""Genotypes packed four to a byte, as in a PLINK .bed. Only `read` and `columns` decode them."""

from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix import kernels
from dvs_mpi.matrix.base import FINE, Block, Matrix, Rows, as_indices, count_of
from dvs_mpi.matrix.kernels import Factors
from dvs_mpi.matrix.twin import GENOTYPES
from dvs_mpi.matrix.views import Storage

PER_BYTE = 4
ALL_ONES = 0b10101010  # four heterozygous samples
NO_CALL = -9
FINEST = 2.0**-64  # of a sum's largest weight: a bound on the number of its digits


def bytes_for(n_samples: int) -> int:
    return -(-n_samples // PER_BYTE)


def pack(counts: np.ndarray) -> np.ndarray:
    """Variants by bytes, from variants by samples of 0, 1, 2 and `NO_CALL`."""
    calls = np.zeros((len(counts), PER_BYTE * bytes_for(counts.shape[1])), np.int8)
    calls[:, : counts.shape[1]] = counts
    # The low two bits tell the four values apart. Multiplying brings a word's four pairs together.
    words = calls.view("<u4") & np.uint32(0x03030303)
    words *= np.uint32(0x01041040)
    pairs = (words >> np.uint32(24)).astype(np.uint8)
    high = ~pairs & ALL_ONES
    return high | ((high >> 1) ^ pairs) & (ALL_ONES >> 1)


class GenotypeMatrix(Storage):
    """Samples by variants: 0, 1, 2, or NaN for a missing call. `packed` is variants by bytes."""

    def __init__(self, packed: np.ndarray, n_samples: int) -> None:
        super().__init__(n_samples, len(packed), np.dtype(np.float32), sparse=False)
        self.packed = np.asarray(packed)
        self.by_column = True

    @property
    def values_per_row(self) -> float:
        return self.n_columns / (8 * PER_BYTE)

    def size(self, n_rows: int, index: Indices | None) -> int:
        return bytes_for(n_rows) * self.width(index)

    def block(self, rows: Rows, index: Indices | None) -> Block:
        part, first = self._bytes(rows, index)
        values = GENOTYPES.astype(self.dtype).take(part, axis=0)
        return values.reshape(len(part), PER_BYTE * part.shape[1]).T[first : first + count_of(rows)]

    def holding(self, rows: slice) -> Iterator[np.ndarray]:
        yield self._bytes(rows, None)[0]

    def gather(self, rows: Rows, index: Indices, fill: Floats | None) -> Floats:
        part, first = self._bytes(rows, index)
        values = np.empty((len(part), PER_BYTE * part.shape[1]))
        kernels.loops.gather_packed(values, fill, part)
        return values.T[first : first + count_of(rows)]

    def _bytes(self, rows: Rows, index: Indices | None) -> tuple[np.ndarray, int]:
        """Bytes in which `rows` are consecutive, and how many samples come before them."""
        if isinstance(rows, slice):
            part = self.packed[:, rows.start // PER_BYTE : bytes_for(rows.stop)]
            return part if index is None else part[index], rows.start % PER_BYTE
        return self._repacked(rows, index), 0

    def _repacked(self, rows: Indices, index: Indices | None) -> np.ndarray:
        out = np.empty((self.width(index), bytes_for(len(rows))), np.uint8)

        def work(span: slice) -> None:
            kernels.loops.take_packed(out[span], *_variants(self.packed, index, span), rows)

        kernels.share(work, len(out), len(out) * len(rows))
        return out

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        if isinstance(rows, slice) and rows.start % PER_BYTE == 0:
            part = self._bytes(rows, index)[0]
            packed = part.copy() if index is None else np.ascontiguousarray(part)
        else:
            packed = self._repacked(as_indices(rows), index)
        copy = GenotypeMatrix(packed, count_of(rows))
        return copy if fill is None else copy.filled(fill)

    def count(self, rows: Rows, index: Indices | None) -> Floats:
        totals = np.zeros((2, self.width(index)))
        if not count_of(rows):
            return totals
        packed, _, wanted = self._covering(rows)

        def work(span: slice) -> None:
            variants = _variants(packed, index, span)
            kernels.loops.count_packed(totals[:, span], *variants, wanted, kernels.KERNEL)

        kernels.share(work, totals.shape[1], totals.shape[1] * len(wanted))
        return totals

    def add_part(self, out: Floats, factors: Factors, rows: Rows, index: Indices | None) -> None:
        packed, places, wanted = self._covering(rows)
        n_linear, squares = len(factors.linear), factors.square is not None
        shifted = factors.origin is not None and factors.origin.any()
        # Samples that are left out get no weight. Shifting the squares takes one more plain sum.
        n_sums = len(out) + 1 if shifted and squares else len(out)
        weights = np.zeros((n_sums, PER_BYTE * len(wanted)))
        weights[:n_linear, places] = factors.linear
        if squares:
            weights[n_linear:, places] = factors.square
        linear, square = (weights[:-1], weights[-1]) if squares else (weights, None)
        # A rare variant's squares are a divisor, and rest on a few weights that may all be small.
        precisions = np.full(n_sums, min(factors.precision, FINE))
        precisions[:n_linear] = factors.precision
        slack = np.array(list(map(_slack, weights, precisions)))

        def add(sums: Floats, fill: Floats | None, *variants: np.ndarray | None) -> None:
            rest = (fill, *variants, wanted, kernels.KERNEL)
            kernels.loops.add_packed(sums, linear, square, slack, *rest)

        # The weights' own sums, added up in the order in which a variant's are.
        totals = np.zeros((len(weights), 1))
        if shifted:
            add(totals, None, np.full((1, len(wanted)), ALL_ONES, np.uint8), None)

        def work(span: slice) -> None:
            origin, fill = factors.of_columns(span)[2:4]
            if origin is None or not shifted:
                add(out[:, span], fill, *_variants(packed, index, span))
                return
            sums = np.zeros((len(weights), len(origin)))
            add(sums, fill, *_variants(packed, index, span))
            moved = np.flatnonzero(origin)
            sums[:, moved] = _shifted(sums[:, moved], totals, origin[moved], squares)
            out[:n_linear, span] += sums[:n_linear]
            if squares:
                out[-1, span] += sums[-1]

        kernels.share(work, out.shape[1], out.shape[1] * weights.shape[1])

    def _covering(self, rows: Rows) -> tuple[np.ndarray, Rows, np.ndarray]:
        """The bytes that hold `rows`, the rows' places in them, and bytes with 01 at those."""
        start, stop = (
            (rows.start, rows.stop) if isinstance(rows, slice) else (rows[0], rows[-1] + 1)
        )
        packed = self.packed[:, start // PER_BYTE : bytes_for(stop)]
        first = start - start % PER_BYTE
        places = slice(start - first, stop - first) if isinstance(rows, slice) else rows - first
        bits = np.zeros((PER_BYTE * packed.shape[1], 2), dtype=bool)
        bits[places, 0] = True
        return packed, places, np.packbits(bits, bitorder="little")


def _slack(weights: Floats, precision: float) -> float:
    """How far each may be rounded. It goes by the median, which a gross weight does not move."""
    sizes = np.abs(weights[weights != 0])
    if not len(sizes):
        return 0.0
    middle = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
    return float(max(precision * middle, FINEST * sizes.max()))


def _variants(
    packed: np.ndarray, index: Indices | None, span: slice
) -> tuple[np.ndarray, Indices | None]:
    return (packed[span], None) if index is None else (packed, index[span])


def _shifted(sums: Floats, totals: Floats, origin: Floats, squares: bool) -> Floats:
    """Sums about zero as sums about `origin`. With `squares`, the last two are of x and of x**2.

    The first step, to the nearest genotype, is exact for a constant variant and leaves zeros.
    Done in one step, rounding would leave it a variance, which may be negative.
    """
    nearest = np.clip(np.rint(origin), 0, 2)
    plain = slice(0, len(sums) - squares)
    for step in (nearest, origin - nearest):
        if squares:
            sums[-1] += step * (step * totals[-1] - 2 * sums[-2])
        sums[plain] -= step * totals[plain]
    if squares and totals[-1, 0] > 0:  # a mean square is at least the squared mean
        np.maximum(sums[-1], sums[-2] * (sums[-2] / totals[-1]), out=sums[-1])
    return sums
