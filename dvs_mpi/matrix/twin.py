"""The functions of _kernel.c in NumPy: what runs without a compiler, and what they must compute.

`picks` chooses rows, or variants of packed genotypes; None means all. `kernel` names the
instruction set, which only the compiled functions use.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices

# A tile is converted and shifted once, then used several times from the L2 cache.
TILE_VALUES = 2**16
TILE_COLUMNS = 512
SPARSE_VALUES = 2**16  # converted at a time, or one for each column if that is more

# The four genotypes in each byte of a PLINK file, two bits each from the low end.
CODES = (np.arange(256, dtype=np.uint8)[:, None] >> np.arange(0, 8, 2, dtype=np.uint8)) & 3
GENOTYPES = np.array([2, np.nan, 1, 0])[CODES]


def add_dense(
    out: Floats,
    linear: Floats,
    square: Floats | None,
    origin: Floats | None,
    fill: Floats | None,
    x: np.ndarray,
    picks: Indices | None,
    by_column: bool,
    single: bool,
    kernel: str,
) -> None:
    """With z = x - origin, after NaN has become `fill`: add `linear @ z`, and `square @ z**2`.

    `single` allows float32 arithmetic on float32 values.
    """
    dtype: Any = np.float32 if single and x.dtype == np.float32 else np.float64
    linear, square = linear.astype(dtype), None if square is None else square.astype(dtype)
    for rows, columns in _tiles(linear.shape[1], out.shape[1]):
        z = x[rows if picks is None else picks[rows], columns].astype(dtype)
        if fill is not None:
            np.copyto(z, fill[columns], where=np.isnan(z))
        with np.errstate(over="ignore", invalid="ignore"):
            if origin is not None:
                z -= origin[columns]
            _add(out[:, columns], linear[:, rows], None if square is None else square[:, rows], z)


def _tiles(n_rows: int, n_columns: int) -> Iterator[tuple[slice, slice]]:
    """Heights are whole bytes of genotypes."""
    for left in range(0, n_columns, TILE_COLUMNS):
        height = 4 * max(1, TILE_VALUES // min(TILE_COLUMNS, n_columns - left) // 4)
        for top in range(0, n_rows, height):
            yield slice(top, top + height), slice(left, left + TILE_COLUMNS)


def _add(out: Floats, linear: Floats, square: Floats | None, z: Floats) -> None:
    out[: len(linear)] += np.ascontiguousarray(linear) @ z
    if square is not None:
        out[len(linear) :] += np.ascontiguousarray(square) @ np.square(z, out=z)
    # Some BLAS libraries skip a zero weight, and with it a value that is not finite.
    if not (linear.all() and (square is None or square.all())):
        out[:, ~np.isfinite(z.sum(axis=0))] = np.nan


def add_gram(out: Floats, weights: Floats, x: Floats, picks: Indices | None, kernel: str) -> None:
    """Add the last columns of `x.T @ diag(weights) @ x`. The weights are not negative."""
    rooted = (x if picks is None else x[:, picks]) * np.sqrt(weights)[:, None]
    first, last = np.split(rooted, [len(out) - out.shape[1]], axis=1)
    out[: first.shape[1]] += first.T @ last
    out[first.shape[1] :] += last.T @ last


def add_by_cell(
    out: Floats, cells: Indices, shares: Floats, vectors: Floats, picks: Indices | None, kernel: str
) -> None:
    """out[k, cells[e, i]] += shares[e, i] * vectors[picks[k], i], for all k, e and i."""
    for sums, at in zip(out, range(len(vectors)) if picks is None else picks, strict=True):
        np.add.at(sums, cells.ravel(), (shares * vectors[at]).ravel())


def accumulate_halves(values: Floats, half: int, inward: bool) -> None:
    """Running sums down the rows, in place, within each half of each block of `2 * half` rows.

    They run `inward` to the block's middle, or outward from it.
    """
    blocks = values.reshape(len(values) // (2 * half), 2, half, values.shape[1])
    direction = 1 if inward else -1
    for part in blocks[:, 0, ::direction], blocks[:, 1, ::-direction]:
        np.cumsum(part, axis=1, out=part)


def gather_dense(
    out: np.ndarray, x: np.ndarray, picks: Indices | None, index: Indices, order: Indices
) -> None:
    """Put some columns into `out`, which has their dtype or float64. `order` sorts `index`."""
    height = max(1, TILE_VALUES // max(len(index), 1))
    for top in range(0, len(out), height):
        rows = slice(top, top + height)
        out[rows] = x[rows, index] if picks is None else x[picks[rows, None], index]


def copy_dense(out: Floats, places: Indices, x: np.ndarray, index: Indices) -> None:
    """Put some columns of a column-major array at their `places` in another."""
    out.T[places] = x.T[index]


def add_sparse(
    out: Floats,
    linear: Floats,
    square: Floats | None,
    origin: Floats | None,
    fill: Floats | None,
    data: np.ndarray,
    indices: Indices,
    indptr: Indices,
    picks: Indices | None,
    left: int,
    n_columns: int,
) -> None:
    """As `add_dense`, for CSR's columns from `left` on. Those with an origin are left out."""
    width = out.shape[1]
    for rows, stored in _entries(indptr, picks, max(SPARSE_VALUES, width)):
        columns, z = indices[stored] - left, data[stored].astype(np.float64)
        used = (columns >= 0) & (columns < width)
        if origin is not None:
            used[used] = origin[columns[used]] == 0
        rows, columns, z = rows[used], columns[used], z[used]
        if fill is not None:
            z = np.where(np.isnan(z), fill[columns], z)
        with np.errstate(over="ignore", invalid="ignore"):
            for total, weights in zip(out, linear, strict=False):
                total += np.bincount(columns, weights[rows] * z, width)
            for total, weights in zip(
                out[len(linear) :], () if square is None else square, strict=True
            ):
                total += np.bincount(columns, weights[rows] * z**2, width)


def gather_sparse(
    out: Floats,
    places: Indices,
    data: np.ndarray,
    indices: Indices,
    indptr: Indices,
    picks: Indices | None,
) -> None:
    """Put CSR's column j into column `places[j] - 1` of `out`, unless `places[j]` is 0."""
    for rows, stored in _entries(indptr, picks, SPARSE_VALUES):
        place = places[indices[stored]]
        used = place > 0
        out[rows[used], place[used] - 1] = data[stored[used]]


def _entries(
    indptr: Indices, picks: Indices | None, most: int
) -> Iterator[tuple[Indices, Indices]]:
    """About `most` at a time: each stored value's row among those picked, and its position."""
    starts, lengths = indptr[:-1], np.diff(indptr)
    if picks is not None:
        starts, lengths = starts[picks], lengths[picks]
    step = max(1, most * len(lengths) // max(int(lengths.sum()), 1))
    for top in range(0, len(lengths), step):
        part = lengths[top : top + step]
        rows = np.repeat(np.arange(len(part)), part)
        ahead = starts[top : top + step] - (np.cumsum(part) - part)
        yield top + rows, ahead[rows] + np.arange(len(rows))


def add_packed(
    out: Floats,
    linear: Floats,
    square: Floats | None,
    fill: Floats | None,
    packed: np.ndarray,
    picks: Indices | None,
    wanted: np.ndarray,
    kernel: str,
) -> None:
    """As `add_dense` with no origin. There are four weights for each byte of a variant.

    `wanted` has the bits 01 for each sample that counts; the others must have no weight. `fill`
    has one row for all sums, or one for each.
    """
    for rows, columns, z in _decoded(packed, picks, wanted, out.shape[1]):
        if fill is not None:
            gaps = np.isnan(z)
            np.copyto(z, fill[0, columns], where=gaps)
            if len(fill) > 1:
                n_linear, own = len(linear), fill[:, columns]
                more = np.vstack([own[:n_linear] - own[0], own[n_linear:] ** 2 - own[0] ** 2])
                weights = linear if square is None else np.vstack([linear, square])
                out[:, columns] += more * (weights[:, rows] @ gaps)
        _add(out[:, columns], linear[:, rows], None if square is None else square[:, rows], z)


def gather_packed(out: Floats, fill: Floats | None, packed: np.ndarray) -> None:
    """Decode a variant into each row of `out`, four values for each byte."""
    out[:] = GENOTYPES.take(packed, axis=0).reshape(out.shape)
    if fill is not None:
        np.copyto(out, fill[:, None], where=np.isnan(out))


def count_packed(
    out: Floats, packed: np.ndarray, picks: Indices | None, wanted: np.ndarray, kernel: str
) -> None:
    """Add each variant's alleles to `out[0]`, and its missing calls to `out[1]`."""
    for _, columns, z in _decoded(packed, picks, wanted, out.shape[1]):
        out[:, columns] += np.nansum(z, axis=0), np.isnan(z).sum(axis=0)


def _decoded(
    packed: np.ndarray, picks: Indices | None, wanted: np.ndarray, n_variants: int
) -> Iterator[tuple[slice, slice, Any]]:
    for rows, columns in _tiles(4 * len(wanted), n_variants):
        span = slice(rows.start // 4, rows.stop // 4)
        part = packed[columns if picks is None else picks[columns], span] | ~(wanted[span] * 3)
        yield rows, columns, GENOTYPES.take(part, axis=0).reshape(len(part), -1).T


def take_packed(
    out: np.ndarray, packed: np.ndarray, picks: Indices | None, samples: Indices, kernel: str
) -> None:
    """Pack some increasing samples of the variants into `out`."""
    out[:] = 0
    for left in range(0, len(out), TILE_COLUMNS):
        span = slice(left, left + TILE_COLUMNS)
        part = packed[span if picks is None else picks[span]]
        for at in range(4):
            mine = samples[at::4]
            codes = (part[:, mine // 4] >> (mine % 4 * 2).astype(np.uint8)) & 3
            out[span, : len(mine)] |= codes << (2 * at)
