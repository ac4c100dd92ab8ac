"""The hot loop: weighted sums of a block's columns and of their squares, in one pass."""

from typing import Any

import numpy as np

from dvs_mpi.arrays import Floats

# A tile is shifted and converted into scratch space once, then used several times from the L2
# cache. Wide tiles suit the prefetcher; taller ones spread the cost of adding up their sums.
TILE_BYTES = 960_000
TILE_ROWS = 20
TILE_ROWS_PER_PRODUCT = 3
SHORT_SIDE_OF_COLUMN_MAJOR = 2048
SINGLE_SUM_ROWS = 1024  # float32 sums span at most this many rows before they move to float64
SMALL_PRODUCT = 10**6  # OpenBLAS multiplies without repacking up to this many multiplications
SINGLE_RANGE = (1e-24, 1e30)  # sums of float32 squares outside this have lost digits
ALIGNMENT = 64
SHIFTED_VALUES = 2**20  # of a sparse block's shifted columns, this many are dense at a time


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
    """Works in the dtype of `linear`; the running sums are float64."""
    n_rows, n_columns = block.shape
    dtype, count = linear.dtype, len(linear)
    by_column = abs(block.strides[0]) < abs(block.strides[1])
    height, width = _tile_shape(block.shape, count, dtype, by_column)
    scratch = _aligned(height * width, dtype)
    piece = max(ALIGNMENT, SMALL_PRODUCT // (count * height) // ALIGNMENT * ALIGNMENT)
    for left in range(0, n_columns, width):
        strip = block[:, left : left + width]
        wide = strip.shape[1]
        shift = None if origin is None else origin[left : left + width]
        shift = shift if shift is not None and shift.any() else None
        sums, total = (_aligned(len(out) * wide, dtype).reshape(-1, wide) for _ in range(2))
        total[:] = 0
        summed_rows = 0
        for top in range(0, n_rows, height):
            source = strip[top : top + height]
            tile = scratch[: source.size].reshape(source.shape, order="F" if by_column else "C")
            np.copyto(tile, source, casting="unsafe")
            if shift is not None:
                tile -= shift
            factors = linear[:, top : top + height]
            for at in range(0, wide, piece):
                np.matmul(factors, tile[:, at : at + piece], out=sums[:count, at : at + piece])
            if square is not None:
                np.matmul(square[top : top + height], np.square(tile, out=tile), out=sums[count])
            total += sums
            summed_rows += height
            if summed_rows >= SINGLE_SUM_ROWS or top + height >= n_rows:
                out[:, left : left + width] += total
                total[:] = 0
                summed_rows = 0


def _tile_shape(
    shape: tuple[int, ...], count: int, dtype: np.dtype, by_column: bool
) -> tuple[int, int]:
    n_rows, n_columns = shape
    values = TILE_BYTES // dtype.itemsize
    least = (
        SHORT_SIDE_OF_COLUMN_MAJOR if by_column else max(TILE_ROWS, TILE_ROWS_PER_PRODUCT * count)
    )
    height = min(n_rows, max(least, min(values // n_columns, SINGLE_SUM_ROWS)))
    strips = -(-n_columns // max(1, values // height))
    return height, -(-n_columns // strips)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    raw = np.empty(size + ALIGNMENT, dtype)
    skip = -raw.ctypes.data % ALIGNMENT // dtype.itemsize
    return raw[skip : skip + size]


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
