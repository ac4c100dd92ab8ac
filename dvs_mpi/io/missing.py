"""Missing values: finding the rows to drop and the column means, and filling the means in."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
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
    n_rows: int = 0  # before dropping
    by_site: Mapping[str, int] = field(default_factory=dict)  # how many rows were dropped
    # Over the rows that are kept: each column's sum, and how many of its values are missing. There
    # are no columns here unless missing values are filled.
    totals: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    factors: tuple[int, ...] = ()  # these take a level of their own, and not their mean
    waits: bool = False  # for several responses, each of which drops more rows, and then fills
    rounds: int = 0
    bytes: int = 0

    @cached_property
    def means(self) -> Floats | None:
        """A column with no values becomes all zero."""
        sums, absent = self.totals
        return sums / np.maximum(self.n_rows - len(self.dropped) - absent, 1) if len(sums) else None

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if len(self.dropped):
            what = "missing values"
            if self.totals.size:
                what = "a missing value outside the predictors"
            notes.append(f"dropped {len(self.dropped):,} of {self.n_rows:,} rows for {what}")
        if self.totals.size and (filled := np.delete(self.totals[1], list(self.factors))).any():
            notes.append(
                f"filled {int(filled.sum()):,} missing values, in {np.count_nonzero(filled):,} "
                "columns, with the column's mean"
            )
        return tuple(notes)

    def without(self, rows: Indices, sites: Counter[str], totals: Floats) -> MissingSummary:
        """With more rows dropped, which are numbered among the kept ones and have these totals."""
        return replace(
            self,
            dropped=np.union1d(self.dropped, as_indices(self.kept(rows))),
            by_site=dict(Counter(self.by_site) + sites),
            totals=self.totals - totals,
        )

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
        if self.means is None or self.waits or not self.totals[1].any():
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
    waits = tables.options.responses is not None
    if policy == "refuse" and not filling:
        return MissingSummary(np.arange(0), tables.n_rows, waits=waits)
    # Infinities count as 0, so that the later check finds them and not a mean of them.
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
    if len(dropped) == tables.n_rows:
        advice = (
            "" if filling else "; leave out the emptiest columns (--drop), or use --missing mean"
        )
        raise InputError(f"{tables.path}: every row has a missing value{advice}")
    return MissingSummary(
        dropped,
        tables.n_rows,
        by_site,
        comm.sum(totals) if filling else totals,
        tuple(factors) if filling else (),
        waits=waits,
        rounds=int(filling),
        bytes=totals.nbytes + dropped.nbytes,
    )


def lacks_role(shard: Shard) -> Mask:
    """The rows that lack a covariate or a role, such as their response."""
    vectors = (*shard.roles.values(), *shard.covariates.values())
    return np.logical_or.reduce([is_missing(values) for values in vectors])
