"""The hot loop: weighted sums of a block's columns and of their squares, in one pass."""

import math
import threading
from itertools import pairwise
from typing import Any

import numpy as np

from dvs_mpi._util import workers
from dvs_mpi._util.arrays import Floats

# A tile is shifted and converted into scratch space once, then used several times from the L2
# cache. It is long in the direction of memory, which suits the prefetcher.
TILE_BYTES = 780_000
SHORT_SIDE = 16
VALUES_PER_THREAD = 2**21  # less is not worth handing over
SINGLE_SUM_ROWS = 1024  # float32 sums span at most this many rows before they move to float64
SMALL_PRODUCT = 10**6  # OpenBLAS multiplies without repacking up to this many multiplications
SINGLE_RANGE = (1e-24, 1e30)  # sums of float32 squares outside this have lost digits
ALIGNMENT = 64
SHIFTED_VALUES = 2**20  # of a sparse block's shifted columns, this many are dense at a time

_held = threading.local()


def add_sums(
    out: Floats, block: Any, linear: Floats, square: Floats | None, origin: Floats | None
) -> None:
    """With Z = block - origin, add `linear @ Z`, and then `square @ Z**2`, to the rows of `out`.

    A NaN or an infinity in the block shows in the sums, so callers need no separate check.
    """
    if 0 in block.shape:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        if not isinstance(block, np.ndarray):
            _add_sparse(out, block, linear, square, origin)
        elif block.dtype == np.float32 and _add_single(out, block, linear, square, origin):
            return
        elif square is None and origin is None and block.dtype == np.float64 and block.flags.forc:
            out += linear @ block
        else:
            _add_tiles(out, block, linear, square, origin)


def _add_single(
    out: Floats, block: np.ndarray, linear: Floats, square: Floats | None, origin: Floats | None
) -> bool:
    """Multiply in float32. Returns False, with nothing added, if its range was too narrow."""
    factors = linear if square is None else np.vstack([linear, square])
    size = np.abs(factors).max(axis=1, keepdims=True)
    size[size == 0] = 1
    scaled = (factors / size).astype(np.float32)
    if origin is not None and np.any(origin.astype(np.float32) != origin):
        return False
    sums = np.zeros(out.shape)
    _add_tiles(
        sums,
        block,
        scaled[: len(linear)],
        None if square is None else scaled[-1],
        None if origin is None else origin.astype(np.float32),
    )
    if not np.isfinite(sums.sum()):
        return False
    if square is not None:
        faint = sums[-1] < SINGLE_RANGE[0]
        if sums[-1].max() > SINGLE_RANGE[1] or sums[:-1, faint].any():
            return False
    sums *= size
    out += sums
    return True


def _add_tiles(
    out: Floats,
    block: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray | None,
    origin: np.ndarray | None,
) -> None:
    """Share a block among this rank's threads: BLAS would not split products as small as tiles."""
    threads = min(workers.count(), block.size // VALUES_PER_THREAD)
    if threads <= 1:
        _add_part(out, block, linear, square, origin)
        return
    by_columns = block.shape[1] * SHORT_SIDE * linear.itemsize >= threads * TILE_BYTES
    cuts = np.linspace(0, block.shape[by_columns], threads + 1).astype(int).tolist()

    def add(span: slice) -> Floats | None:
        if by_columns:
            shift = None if origin is None else origin[span]
            _add_part(out[:, span], block[:, span], linear, square, shift)
            return None
        sums = np.zeros(out.shape)
        _add_part(
            sums, block[span], linear[:, span], None if square is None else square[span], origin
        )
        return sums

    for sums in workers.each(add, [slice(*ends) for ends in pairwise(cuts)]):
        if sums is not None:
            out += sums


@np.errstate(over="ignore", invalid="ignore")
def _add_part(
    out: Floats,
    block: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray | None,
    origin: np.ndarray | None,
) -> None:
    """Works in the dtype of `linear`; `out` is float64."""
    n_rows, n_columns = block.shape
    dtype, count = linear.dtype, len(linear)
    by_column = abs(block.strides[0]) < abs(block.strides[1])
    height, width = _tile_shape(block.shape, count, dtype, by_column)
    scratch, *running = _scratch([height * width, *[len(out) * width] * 2], dtype)
    piece = max(ALIGNMENT, SMALL_PRODUCT // (count * height) // ALIGNMENT * ALIGNMENT)
    band = max(1, SINGLE_SUM_ROWS // height) * height if dtype == np.float32 else n_rows
    for left in range(0, n_columns, width):
        strip = block[:, left : left + width]
        wide = strip.shape[1]
        shift = None if origin is None else origin[left : left + width]
        shift = shift if shift is not None and shift.any() else None
        sums, total = (each[: len(out) * wide].reshape(-1, wide) for each in running)
        for top in range(0, n_rows, height):
            rows = slice(top, top + height)
            source = strip[rows]
            tile = scratch[: source.size].reshape(source.shape, order="F" if by_column else "C")
            np.copyto(tile, source, casting="unsafe")
            if shift is not None:
                tile -= shift
            into = sums if top % band else total
            for at in range(0, wide, piece):
                np.matmul(
                    linear[:, rows], tile[:, at : at + piece], out=into[:count, at : at + piece]
                )
            if square is not None:
                np.matmul(square[rows], np.square(tile, out=tile), out=into[count])
            if into is sums:
                total += sums
            if rows.stop % band == 0 or rows.stop >= n_rows:
                out[:, left : left + width] += total


def _tile_shape(
    shape: tuple[int, ...], count: int, dtype: np.dtype, by_column: bool
) -> tuple[int, int]:
    values = TILE_BYTES // dtype.itemsize
    n_rows, n_columns = shape
    tallest = SINGLE_SUM_ROWS if dtype == np.float32 else values // SHORT_SIDE
    if by_column:
        height = _even_part(n_rows, tallest)
        return height, min(n_columns, values // height)
    width = _even_part(n_columns, values // SHORT_SIDE)
    # With many products, adding up each tile's sums would cost more than a spill from the cache.
    return min(n_rows, tallest, max(values // width, 2 * count)), width


def _even_part(total: int, most: int) -> int:
    """The size of near-equal parts of `total` that hold at most `most`."""
    return math.ceil(total / math.ceil(total / most))


def _scratch(sizes: list[int], dtype: np.dtype) -> list[np.ndarray]:
    """Aligned work arrays. Each thread keeps its space, since fresh pages are slow."""
    lengths = [math.ceil(size * dtype.itemsize / ALIGNMENT) * ALIGNMENT for size in sizes]
    if len(getattr(_held, "space", ())) < sum(lengths) + ALIGNMENT:
        _held.space = np.empty(sum(lengths) + ALIGNMENT, np.uint8)
    ends = np.cumsum([-_held.space.ctypes.data % ALIGNMENT, *lengths]).tolist()
    return [_held.space[start:stop].view(dtype) for start, stop in pairwise(ends)]


def _add_sparse(
    out: Floats, block: Any, linear: Floats, square: Floats | None, origin: Floats | None
) -> None:
    values = block.data.astype(np.float64, copy=False)
    if origin is not None and origin.any():
        # A shifted column has no zeros to exploit, so it takes the dense path.
        shifted = np.flatnonzero(origin)
        step = max(1, SHIFTED_VALUES // block.shape[0])
        for start in range(0, len(shifted), step):
            index = shifted[start : start + step]
            sums = np.zeros((len(out), len(index)))
            _add_tiles(sums, block[:, index].toarray(), linear, square, origin[index])
            out[:, index] += sums
        values = np.where(origin[block.indices] == 0, values, 0.0)
    transposed = type(block)((values, block.indices, block.indptr), shape=block.shape).T
    for total, factor in zip(out, linear, strict=False):
        total += transposed @ factor
    if square is not None:
        transposed.data = np.square(values)
        out[-1] += transposed @ square
