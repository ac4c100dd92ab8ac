"""A shard's columns, real and noise, in dense float64 blocks of bounded size."""

from collections.abc import Callable, Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.baselines.measure import centre
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import BLOCK_VALUES
from dvs_mpi.model.shard import Shard

CACHED_VALUES = 2**17  # a block that stays in a core's own cache while it is worked on: 1 MB


def column_blocks(
    shard: Shard, order: Indices, noise_sources: Indices, rng: np.random.Generator
) -> Iterator[tuple[Indices, Floats]]:
    """Column numbers and their values, with the rows in `order`.

    After the real columns come the noise columns, numbered on from them, one for each of
    `noise_sources`. Columns in which a sparse shard stores nothing are passed over.
    """
    read, stored = _reader(shard)
    for index, block in _cached_blocks(read, stored, order):
        if not np.isfinite(block).all():
            check_finite(shard)
        yield stored[index], block
    for index, block in _cached_blocks(read, noise_sources, order):
        yield shard.design.n_columns + index, _as_noise(block, rng)


def _reader(shard: Shard) -> tuple[Callable[[Indices], Floats], Indices]:
    """A function that reads columns, and the columns that may hold anything but zeros."""
    design = shard.design
    if not design.sparse:
        return design.columns, np.arange(design.n_columns)
    by_column = design.read(slice(0, design.n_rows)).tocsc()

    def read(index: Indices) -> Floats:
        return by_column[:, index].astype(np.float64).toarray(order="C")

    return read, np.flatnonzero(np.diff(by_column.indptr))


def _cached_blocks(
    read: Callable[[Indices], Floats], columns: Indices, order: Indices
) -> Iterator[tuple[Indices, Floats]]:
    """Positions in `columns` and their values. Reads are wide, since each may scan a file."""
    width = max(1, CACHED_VALUES // len(order))
    read_width = max(width, BLOCK_VALUES // len(order))
    for first in range(0, len(columns), read_width):
        values = read(columns[first : first + read_width])
        for start in range(0, values.shape[1], width):
            block = np.ascontiguousarray(values[order, start : start + width])
            yield first + start + np.arange(block.shape[1]), block


def check_finite(shard: Shard) -> None:
    found = shard.design.first_non_finite()
    if found is not None:
        row, column, value = found
        raise InputError(f"{shard.place(row)}, column {column}: {value} is not a finite number")


def _as_noise(block: Floats, rng: np.random.Generator) -> Floats:
    """Permute each column, and redraw its mean as chance alone would give it.

    A permutation keeps the shard's mean, which carries the signal where rows are sorted by the
    response.
    """
    centre(block)
    rng.permuted(block, axis=0, out=block)
    block += rng.standard_normal(block.shape[1]) * block.std(axis=0) / np.sqrt(len(block))
    return block
