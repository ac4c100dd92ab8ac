"""Missing values: finding the rows to drop and the column means, and filling the means in."""

from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.io.vectors import is_missing
from dvs_mpi.matrix import Block, Matrix, Rows
from dvs_mpi.matrix.stored import add_tile_sums, as_indices, tiles
from dvs_mpi.model.shard import Shard, part
from dvs_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class MissingSummary:
    """The same on every rank."""

    dropped: Indices  # increasing row numbers
    means: Floats | None = None
    any_filled: bool = False
    notes: tuple[str, ...] = ()
    rounds: int = 0
    bytes: int = 0

    def kept(self, rows: Rows) -> Rows:
        """The numbers in the files of rows that are numbered after dropping."""
        if not len(self.dropped):
            return rows
        index = as_indices(rows)
        kept_before = self.dropped - np.arange(len(self.dropped))
        return index + np.searchsorted(kept_before, index, side="right")

    def fill(self, shard: Shard) -> Shard:
        if self.means is None or not self.any_filled:
            return shard
        return replace(shard, design=MeanFilled(shard.design, self.means))


def summarise_missing(catalog: Catalog, comm: Communicator, progress: Progress) -> MissingSummary:
    """Collective. One pass over the data, shared between the ranks, if the policy needs it."""
    policy = catalog.options.missing
    filling = policy == "mean" or any(entry.always_filled for entry in catalog.entries)
    if policy == "refuse" and not filling:
        return MissingSummary(np.arange(0))
    # For each column: the sum of its values, and how many are missing.
    totals = np.zeros((2, catalog.n_columns if filling else 0))

    def look() -> Indices:
        dropped = [np.arange(0)]
        mine = as_indices(part(catalog.n_rows, comm.size, comm.rank))
        for table, rows, shard in catalog.blocks(mine):
            progress.say(f"looking for missing values, at row {rows[0]:,} of {len(mine):,}")
            bad = lacks_role(shard)
            if policy != "mean" and not table.source.always_filled:
                if policy == "refuse":
                    table.refuse_non_finite(shard)
                bad |= lacks_predictor(shard.design)
            dropped.append(rows[bad])
            if filling:
                _add_totals(totals, shard.design.take_rows(np.flatnonzero(~bad)))
        return np.concatenate(dropped)

    dropped = np.concatenate(comm.gather(comm.together(look)))
    n_kept = catalog.n_rows - len(dropped)
    if n_kept == 0:
        advice = "; --drop the emptiest columns, or use --missing mean" * (policy == "drop")
        raise InputError(f"{catalog.entries[0].file.path}: every row has a missing value{advice}")
    notes = []
    if len(dropped):
        what = "a missing response, weight or offset" if filling else "missing values"
        notes.append(f"dropped {len(dropped):,} of {catalog.n_rows:,} rows for {what}")
    if not filling:
        return MissingSummary(dropped, notes=tuple(notes), bytes=dropped.nbytes)
    sums, absent = comm.sum(totals)
    if absent.any():
        notes.append(
            f"filled {int(absent.sum()):,} missing values, in {np.count_nonzero(absent):,} "
            "columns, with the column's mean"
        )
    means = sums / np.maximum(n_kept - absent, 1)  # a column with no values becomes all zero
    sent = totals.nbytes + dropped.nbytes
    return MissingSummary(dropped, means, bool(absent.any()), tuple(notes), rounds=1, bytes=sent)


def lacks_role(shard: Shard) -> Mask:
    """The rows whose response, weight or offset is missing."""
    bad = is_missing(shard.response)
    for values in (shard.weights, shard.offset):
        if values is not None:
            bad |= np.isnan(values)
    return bad


def lacks_predictor(design: Matrix) -> Mask:
    bad = np.zeros(design.n_rows, dtype=bool)
    for rows, _, block in tiles(design):
        if isinstance(block, np.ndarray):
            bad[rows] |= np.isnan(block).any(axis=1)
        else:
            entries = block.tocoo()
            bad[rows][entries.row[np.isnan(entries.data)]] = True
    return bad


def _add_totals(totals: Floats, design: Matrix) -> None:
    """Infinities count as 0 here, so that the later check finds them and not a mean of them."""
    for _, columns, block in tiles(design):
        if isinstance(block, np.ndarray):
            totals[0, columns] += block.sum(axis=0, dtype=np.float64, where=np.isfinite(block))
            totals[1, columns] += np.isnan(block).sum(axis=0)
        else:
            finite = np.where(np.isfinite(block.data), block.data, 0)
            totals[0] += np.bincount(block.indices, finite, design.n_columns)
            totals[1] += np.bincount(block.indices, np.isnan(block.data), design.n_columns)


def filled(block: Block, means: Floats) -> Block:
    """A block with its column's mean, in the block's own precision, for each NaN."""
    if block.dtype.kind != "f":
        return block
    if isinstance(block, np.ndarray):
        return np.where(np.isnan(block), means.astype(block.dtype), block)
    block = block.copy()
    gaps = np.isnan(block.data)
    block.data[gaps] = means[block.indices[gaps]]
    return block


class MeanFilled(Matrix):
    """Another design, with means filled in as it is read."""

    def __init__(self, parent: Matrix, means: Floats) -> None:
        super().__init__(parent.n_rows, parent.n_columns)
        self.parent = parent
        self.means = means
        self._dtype = parent.read(slice(0, 0)).dtype

    @property
    def values_per_row(self) -> float:
        return self.parent.values_per_row

    def read(self, rows: Rows) -> Block:
        return filled(self.parent.read(rows), self.means)

    def columns(self, index: Indices, rows: Rows | None = None) -> Floats:
        return filled(self.parent.columns(index, rows), self.means[index].astype(self._dtype))

    def add_sums(
        self, out: Floats, linear: Floats, square: Floats | None, origin: Floats | None
    ) -> None:
        parts = (
            (rows, columns, filled(block, self.means[columns]))
            for rows, columns, block in tiles(self.parent)
        )
        add_tile_sums(parts, out, linear, square, origin)

    def take_rows(self, rows: Rows) -> Matrix:
        return MeanFilled(self.parent.take_rows(rows), self.means)
