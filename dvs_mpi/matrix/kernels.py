"""Which code makes the pass, and sharing a pass among this rank's threads."""

import os
from collections.abc import Callable
from importlib import import_module
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dvs_mpi._util import workers
from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import twin
from dvs_mpi.matrix.base import Rows

VARIABLE = "DVS_MPI_KERNEL"
VALUES_PER_THREAD = 2**21  # less is not worth handing over
PRODUCTS_PER_THREAD = 2**23  # the same for a Gram matrix
GRAIN = 32  # threads divide the columns at multiples of this, the widest compiled tile
# What the compiled loops read in place. Other dtypes are converted, a block at a time.
IN_PLACE = frozenset(map(np.dtype, ("f8", "f4", "i1", "u1", "?", "i2", "u2", "i4", "i8")))


def available() -> dict[str, Any]:
    """The kernels that run here, best first, each with the module that holds its loops."""
    try:
        compiled = import_module("dvs_mpi.matrix._kernel")
    except ImportError:
        return {"numpy": twin}
    return {**dict.fromkeys(compiled.supported(), compiled), "numpy": twin}


def _choose() -> tuple[str, Any]:
    choices = available()
    name = os.environ.get(VARIABLE) or next(iter(choices))
    if name not in choices:
        why = "" if len(choices) > 1 else ", since dvs_mpi was installed without its compiled pass"
        raise InputError(
            f"{VARIABLE}={name}: no such kernel runs on this machine; "
            f"it has {', '.join(choices)}{why}"
        )
    return name, choices[name]


KERNEL, loops = _choose()


class Operands(NamedTuple):
    """The arguments of `Matrix.add_sums`, and what stands in for each column's NaN."""

    linear: Floats
    square: Floats | None  # always with two dimensions
    origin: Floats | None
    fill: Any  # None, one for each column, or `sharing.Fills`
    precision: float

    def of_rows(self, rows: Rows) -> Operands:
        square = None if self.square is None else self.square[:, rows]
        return self._replace(linear=self.linear[:, rows], square=square)

    def of_columns(self, index: slice | Indices) -> Operands:
        origin = None if self.origin is None else self.origin[index]
        fill = None if self.fill is None else self.fill[index]
        return self._replace(origin=origin, fill=fill)


def share(work: Callable[[slice], None], n_columns: int, values: float) -> None:
    """`work` on ranges of the columns, one for each thread. No sum depends on the cuts."""
    threads = 1 if values < 2 * VALUES_PER_THREAD else workers.count()
    if threads == 1:
        work(slice(0, n_columns))
        return
    grain = twin.TILE_COLUMNS if loops is twin else GRAIN
    grains = -(-n_columns // grain)
    threads = min(threads, grains, int(values // VALUES_PER_THREAD))
    cuts = [min(grains * at // threads * grain, n_columns) for at in range(threads + 1)]
    workers.each(work, [slice(*ends) for ends in pairwise(cuts)])


def add_dense(
    out: Floats,
    x: np.ndarray,
    operands: Operands,
    rows: Indices | None = None,
    single: bool = False,
) -> None:
    """The pass over an array, or over some of its rows. It computes in float32 if `single`."""
    if x.dtype not in IN_PLACE:
        x, rows = (x if rows is None else x[rows]).astype(np.float64), None
    by_column = abs(x.strides[0]) < abs(x.strides[1])

    def work(span: slice) -> None:
        part = operands.of_columns(span)
        loops.add_dense(out[:, span], *part[:4], x[:, span], rows, by_column, single, KERNEL)

    share(work, x.shape[1], operands.linear.shape[1] * x.shape[1])


def add_by_cell(
    out: Floats, cells: Indices, shares: Floats, vectors: Floats, picks: Indices | None = None
) -> None:
    """Add up some vectors over rows, (k, n), by the rows' cells, into `out`, (k, cells).

    Each row goes into one or more `cells` with its `shares`, which are both (entries, n). With very
    many cells, it is quickest if `out` is column-major.
    """
    loops.add_by_cell(out, cells.astype(np.int64, copy=False), shares, vectors, picks, KERNEL)


def gram(
    x: Floats, weights: Floats, picks: Indices | None = None, known: Floats | None = None
) -> Floats:
    """`x.T @ diag(weights) @ x`, exactly symmetric, for the columns `picks` or for all.

    Its block for the first columns may be `known` already.
    """
    if known is None:
        return gram_columns(x, weights, picks, 0)
    last = gram_columns(x, weights, picks, len(known))
    return np.hstack([np.vstack([known, last[: len(known)].T]), last])


def gram_columns(x: Floats, weights: Floats, picks: Indices | None, first: int) -> Floats:
    """`gram(x, weights, picks)[:, first:]`."""
    width = x.shape[1] if picks is None else len(picks)
    out, weights = np.zeros((width, width - first)), np.ascontiguousarray(weights)
    if x.strides[0] != x.itemsize or KERNEL in ("portable", "numpy"):  # BLAS is then the faster
        twin.add_gram(out, weights, x, picks, KERNEL)
        return out
    products = len(x) * (width**2 - first**2) // 2
    threads = 1 if products < 2 * PRODUCTS_PER_THREAD else workers.count()
    if threads == 1:
        loops.add_gram(out, weights, x, picks, KERNEL)
        return out

    def work(ends: tuple[int, int]) -> None:
        left, right = ends
        index = np.arange(right) if picks is None else picks[:right]
        loops.add_gram(out[:right, left - first : right - first], weights, x, index, KERNEL)
        out[left:right, : left - first] = out[first:left, left - first : right - first].T

    areas = np.linspace(first**2, width**2, min(threads, products // PRODUCTS_PER_THREAD) + 1)
    workers.each(work, list(pairwise(np.rint(np.sqrt(areas)).astype(int).tolist())))
    return out
