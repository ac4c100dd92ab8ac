"""Genotypes that a function decodes from a file, a few variants at a time."""

from collections.abc import Callable

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.matrix.base import Block, Matrix, Rows, as_indices, spans
from dvs_mpi.matrix.dense import DenseStorage
from dvs_mpi.matrix.genotype import NO_CALL, PER_BYTE, GenotypeMatrix, bytes_for, pack

# From variants and samples to an array of that shape: allele counts or dosages, or NO_CALL.
Decoder = Callable[[Indices, Indices], np.ndarray]

PACKING_COST = 16  # blocks that are packed are this much smaller, to stay in the cache


class DecodedGenotypes(DenseStorage):
    def __init__(self, decode: Decoder, n_samples: int, n_variants: int) -> None:
        super().__init__(n_samples, n_variants, np.dtype(np.float32), sparse=False)
        self.decode, self.by_column = decode, True
        self.has_dosages = False  # as far as it has been read
        self._held: tuple[Indices, Matrix] | None = None

    @property
    def values_per_row(self) -> float:
        """As if packed: decoding a few samples costs nearly as much as decoding all."""
        return self.n_columns / (8 * PER_BYTE)

    @property
    def scattered(self) -> bool:
        return True  # each pass decodes the file again

    def block(self, rows: Rows, index: Indices | None) -> Block:
        variants, samples = np.arange(self.n_columns) if index is None else index, as_indices(rows)
        if not len(variants) or not len(samples):
            return np.empty((len(samples), len(variants)), self.dtype)
        values = self.decode(variants, samples).astype(self.dtype, copy=False)
        values[values == NO_CALL] = np.nan
        return values.T

    def held(self, rows: Rows) -> Matrix:
        """These rows packed in memory. Dosages do not pack, and are decoded at each pass."""
        samples = as_indices(rows)
        if self._held is not None and np.isin(samples, self._held[0]).all():
            places = np.searchsorted(self._held[0], samples)
            whole = len(places) and places[-1] - places[0] == len(places) - 1
            return self._held[1].take_rows(slice(places[0], places[-1] + 1) if whole else places)
        self._held = None
        packed = self._packed(samples) if len(samples) and not self.has_dosages else None
        if packed is None:
            return self.take_rows(rows)
        self._held = samples, packed
        return packed

    def _packed(self, samples: Indices) -> Matrix | None:
        packed = np.empty((self.n_columns, bytes_for(len(samples))), np.uint8)
        for span in spans(self.n_columns, PACKING_COST * len(samples)):
            values = self.decode(as_indices(span), samples)
            counts = values.astype(np.int8, copy=False)
            if counts is not values and not np.array_equal(counts, values):
                self.has_dosages = True
                return None
            packed[span] = pack(counts)
        return GenotypeMatrix(packed, len(samples))
