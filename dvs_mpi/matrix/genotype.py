"""Genotypes packed four to a byte, as in a PLINK .bed. Only `read` and `columns` decode them."""

from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix import kernels, twin
from dvs_mpi.matrix.base import Block, Matrix, Rows, as_indices, count_of
from dvs_mpi.matrix.kernels import Operands
from dvs_mpi.matrix.views import Storage

PER_BYTE = 4
WORD_BYTES = 8  # the least that the loops read of a variant
ALL_ONES = 0b10101010  # four heterozygous samples
NO_CALL = -9
# The finest step of a weight, against a sum's median and its largest one. They bound its digits.
FINEST = (2.0**-64, 2.0**-200)
# A rare variant's squares are a divisor, and rest on a few weights that may all be small.
ROUGHEST_SQUARES = 2.0**-20
# For samples that are one in so many. Packing them anew costs about as much as a pass with few
# sums, and keeping them in a temporary file about as much as eight.
WORTH_REPACKING, WORTH_KEEPING = 2.0, 8.0
REPACKED_BYTES = 2**22  # at a time, so that they are still in the cache when they are read
STRIP_VARIANTS = 2**15  # bounds the scratch space; fewer would spend their time on the weights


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


def of_other_allele(packed: np.ndarray) -> np.ndarray:
    """The codes 00 and 11 trade places."""
    alike = ~(packed ^ packed >> 1) & (ALL_ONES >> 1)
    return packed ^ alike * np.uint8(0b11)


class GenotypeMatrix(Storage):
    """Samples by variants: 0, 1, 2, or NaN for a missing call. `packed` is variants by bytes."""

    fills_by_sum = True

    def __init__(self, packed: np.ndarray, n_samples: int) -> None:
        super().__init__(n_samples, len(packed), np.dtype(np.float32), sparse=False)
        self.packed = np.asarray(packed)
        if packed.shape[1] < WORD_BYTES:
            self.packed = np.pad(packed, [(0, 0), (0, WORD_BYTES - packed.shape[1])])
        self.by_column = True

    @property
    def values_per_row(self) -> float:
        return self.n_columns / (8 * PER_BYTE)

    def scatters(self, rows: Rows) -> bool:
        return _spread(rows) > WORTH_KEEPING

    def size(self, n_rows: int, index: Indices | None) -> int:
        return bytes_for(n_rows) * self.width(index)

    def block(self, rows: Rows, index: Indices | None) -> Block:
        part, first = self._bytes(rows, index)
        values = twin.GENOTYPES.astype(self.dtype).take(part, axis=0)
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
            variants = _variants(self.packed, index, span)
            kernels.loops.take_packed(out[span], *variants, rows, kernels.KERNEL)

        kernels.share(work, len(out), len(out) * len(rows))
        return out

    def packed_part(self, rows: Rows, index: Indices | None) -> np.ndarray:
        if not (isinstance(rows, slice) and rows.start % PER_BYTE == 0):
            return self._repacked(as_indices(rows), index)
        part = self._bytes(rows, index)[0]
        return part.copy() if index is None else np.ascontiguousarray(part)

    def copy(self, rows: Rows, index: Indices | None, fill: Floats | None) -> Matrix:
        copy = GenotypeMatrix(self.packed_part(rows, index), count_of(rows))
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

    def add_part(self, out: Floats, operands: Operands, rows: Rows, index: Indices | None) -> None:
        # Samples that are left out get no weight. Where they are most, the others are packed anew.
        repacks = _spread(rows) >= WORTH_REPACKING
        packed, places, wanted = self._covering(slice(0, count_of(rows)) if repacks else rows)
        weights = _Weights(operands, places, wanted)
        step = REPACKED_BYTES // len(wanted) if repacks else STRIP_VARIANTS
        step = max(step // twin.TILE_COLUMNS, 1) * twin.TILE_COLUMNS  # as threads divide them

        def work(whole: slice) -> None:
            buffer = np.empty((min(step, count_of(whole)) if repacks else 0, len(wanted)), np.uint8)
            for left in range(whole.start, whole.stop, step):
                span = slice(left, min(left + step, whole.stop))
                variants = _variants(self.packed if repacks else packed, index, span)
                if repacks:
                    part = buffer[: count_of(span)]
                    kernels.loops.take_packed(part, *variants, rows, kernels.KERNEL)
                    variants = part, None
                weights.add_sums(out[:, span], operands.of_columns(span), *variants)

        kernels.share(work, out.shape[1], out.shape[1] * count_of(rows))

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


class _Weights:
    """A pass's weights as the loops take them: one for each sample of the bytes that are read."""

    def __init__(self, operands: Operands, places: Rows, wanted: np.ndarray) -> None:
        self._n_linear = len(operands.linear)
        self._n_squares = 0 if operands.square is None else len(operands.square)
        self._shifts = operands.origin is not None and bool(operands.origin.any())
        # Shifting the squares takes the plain sums of their weights too, which come before them.
        copies = 2 if self._shifts else 1
        n_sums = self._n_linear + self._n_squares * copies
        self._values, self._wanted = np.zeros((n_sums, PER_BYTE * len(wanted))), wanted
        self._values[: self._n_linear, places] = operands.linear
        if operands.square is not None:
            self._values[self._n_linear :, places] = np.tile(operands.square, (copies, 1))
        precisions = np.full(n_sums, min(operands.precision, ROUGHEST_SQUARES))
        precisions[: self._n_linear] = operands.precision
        for weights, precision in zip(self._values, precisions, strict=True):
            weights[:] = rounded(weights, precision)
        self._totals = np.zeros((n_sums, 1))  # of the weights, added up as a variant's sums are
        if self._shifts:
            self._add(self._totals, None, np.full((1, len(wanted)), ALL_ONES, np.uint8), None)

    def add_sums(
        self, out: Floats, operands: Operands, packed: np.ndarray, picks: Indices | None
    ) -> None:
        """For some variants, whose origins and fills the `operands` have."""
        fill = None if operands.fill is None else np.atleast_2d(operands.fill)
        if operands.origin is None or not self._shifts:
            self._add(out, fill, packed, picks)
            return
        if fill is not None and len(fill) > 1:
            fill = np.vstack([fill, fill[self._n_linear :]])
        sums, moved = np.zeros((len(self._values), out.shape[1])), np.flatnonzero(operands.origin)
        self._add(sums, fill, packed, picks)
        origin = operands.origin[moved]
        sums[:, moved] = _shifted(sums[:, moved], self._totals, origin, self._n_squares)
        out[: self._n_linear] += sums[: self._n_linear]
        out[self._n_linear :] += sums[self._n_linear + self._n_squares :]

    def _add(
        self, out: Floats, fill: Floats | None, packed: np.ndarray, picks: Indices | None
    ) -> None:
        linear, square = np.split(self._values, [len(self._values) - self._n_squares])
        weights = linear, square if self._n_squares else None
        kernels.loops.add_packed(out, *weights, fill, packed, picks, self._wanted, kernels.KERNEL)


def _spread(rows: Rows) -> float:
    """How many samples a pass in place would read for each of these."""
    if isinstance(rows, slice) or not len(rows):
        return 1.0
    return float(rows[-1] - rows[0] + 1) / len(rows)


def rounded(weights: Floats, precision: float) -> Floats:
    """Multiples of a power of two, so that they have few digits.

    The step goes by the median size, which a gross weight does not move. Each weight goes up or
    down as keeps the running total right, so that the errors of equal weights do not add up.
    """
    sizes = np.abs(weights[weights != 0])
    if not (len(sizes) and sizes.max() < np.inf):
        return weights
    median = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
    bound = max(max(precision, FINEST[0]) * median, FINEST[1] * sizes.max(), np.finfo(float).tiny)
    step = 2.0 ** np.floor(np.log2(bound))
    steps = weights / step
    whole = np.floor(steps)
    owed = np.floor(np.cumsum(steps - whole) + 0.5)
    return (whole + np.diff(owed, prepend=0)) * step


def _variants(
    packed: np.ndarray, index: Indices | None, span: slice
) -> tuple[np.ndarray, Indices | None]:
    return (packed[span], None) if index is None else (packed, index[span])


def _shifted(sums: Floats, totals: Floats, origin: Floats, n_squares: int) -> Floats:
    """Sums about zero as sums about `origin`. The last are of x**2, after as many of x.

    The first step, to the nearest genotype, is exact for a constant variant and leaves zeros.
    Done in one step, rounding would leave it a variance, which may be negative.
    """
    nearest, n_plain = np.clip(np.rint(origin), 0, 2), len(sums) - n_squares
    firsts, squares, counts = sums[n_plain - n_squares : n_plain], sums[n_plain:], totals[n_plain:]
    for step in (nearest, origin - nearest):
        squares += step * (step * counts - 2 * firsts)
        sums[:n_plain] -= step * totals[:n_plain]
    least = firsts * (firsts / np.where(counts > 0, counts, np.inf))  # from the squared mean
    np.maximum(squares, least, out=squares)
    return sums
