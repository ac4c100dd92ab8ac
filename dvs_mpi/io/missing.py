"""Missing values: finding the rows to drop and the column means, and filling the means in."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi._util.labels import MISSING_LEVEL
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import TableOptions
from dvs_mpi.io.table import Table
from dvs_mpi.io.vectors import is_missing
from dvs_mpi.matrix import Rows, as_indices
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator

GAP = -1021 / 2**23  # a factor's code for a missing value: exact in any float, and in no one's data


class Tables(Protocol):
    """All ranks' tables, with one numbering of their rows."""

    @property
    def options(self) -> TableOptions: ...

    n_rows: int
    n_columns: int
    path: str  # of the first
    always_filled: bool  # whether any holds genotypes

    def own_blocks(self) -> Iterator[tuple[Table, Indices, Shard]]:
        """This rank's share of one pass over all rows, in blocks with their rows' numbers."""


@dataclass(frozen=True)
class MissingSummary:
    """The same on every rank."""

    dropped: Indices  # increasing row numbers
    means: Floats | None = None
    any_filled: bool = False
    notes: tuple[str, ...] = ()
    rounds: int = 0
    bytes: int = 0
    by_site: Mapping[str, int] = field(default_factory=dict)  # how many rows were dropped

    def kept(self, rows: Rows) -> Rows:
        """The numbers in the files of rows that are numbered after dropping."""
        if not len(self.dropped):
            return rows
        index = as_indices(rows)
        kept_before = self.dropped - np.arange(len(self.dropped))
        return index + np.searchsorted(kept_before, index, side="right")

    def kept_within(self, start: int, n_rows: int) -> Rows:
        """Those that are kept of a table's rows, by their numbers there. It begins at `start`."""
        low, high = np.searchsorted(self.dropped, [start, start + n_rows])
        if low == high:
            return slice(0, n_rows)
        return np.delete(np.arange(n_rows), self.dropped[low:high] - start)

    def fill(self, shard: Shard) -> Shard:
        if self.means is None or not self.any_filled:
            return shard
        means, kinds = self.means.copy() if shard.kinds else self.means, dict(shard.kinds)
        for at in shard.factors:
            labels = {**kinds[at].labels, GAP: MISSING_LEVEL}
            means[at], kinds[at] = GAP, replace(kinds[at], labels=labels)
        return replace(shard, design=shard.design.filled(means), kinds=kinds)


def summarise_missing(tables: Tables, comm: Communicator, progress: Progress) -> MissingSummary:
    """Collective. One pass over the data, shared between the ranks, if the policy needs it."""
    policy = tables.options.missing
    filling = policy == "mean" or tables.always_filled
    if policy == "refuse" and not filling:
        return MissingSummary(np.arange(0))
    # For each column: the sum of its values, and how many are missing. Infinities count as 0, so
    # that the later check finds them and not a mean of them.
    totals = np.zeros((2, tables.n_columns if filling else 0))
    own, sites, factors = [np.arange(0)], Counter[str](), set[int]()
    for table, rows, shard in tables.own_blocks():
        progress.say(f"looking for missing values, at row {rows[0]:,} of {tables.n_rows:,}")
        bad = lacks_role(shard)
        factors.update(shard.factors)
        if policy != "mean" and not table.source.always_filled:
            if policy == "refuse":
                table.refuse_non_finite(shard)
            bad |= shard.design.incomplete_rows()
        own.append(rows[bad])
        if shard.site is not None:
            sites.update(filter(None, shard.site[bad].tolist()))
        if filling:
            totals += shard.design.take_rows(np.flatnonzero(~bad)).totals()
    everyones = comm.gather((np.concatenate(own), sites))
    dropped = np.sort(np.concatenate([rows for rows, _ in everyones]))
    by_site = dict(sum((sites for _, sites in everyones), Counter()))
    n_kept = tables.n_rows - len(dropped)
    if n_kept == 0:
        advice = (
            "" if filling else "; leave out the emptiest columns (--drop), or use --missing mean"
        )
        raise InputError(f"{tables.path}: every row has a missing value{advice}")
    notes = []
    if len(dropped):
        what = "a missing value outside the predictors" if filling else "missing values"
        notes.append(f"dropped {len(dropped):,} of {tables.n_rows:,} rows for {what}")
    if not filling:
        return MissingSummary(dropped, notes=tuple(notes), bytes=dropped.nbytes, by_site=by_site)
    sums, absent = comm.sum(totals)
    if (filled := np.delete(absent, list(factors))).any():
        notes.append(
            f"filled {int(filled.sum()):,} missing values, in {np.count_nonzero(filled):,} "
            "columns, with the column's mean"
        )
    means = sums / np.maximum(n_kept - absent, 1)  # a column with no values becomes all zero
    sent = totals.nbytes + dropped.nbytes
    return MissingSummary(dropped, means, bool(absent.any()), tuple(notes), 1, sent, by_site)


def lacks_role(shard: Shard) -> Mask:
    """The rows that lack a covariate or a role, such as their response."""
    vectors = (*shard.roles.values(), *shard.covariates.values())
    return np.logical_or.reduce([is_missing(values) for values in vectors])
