"""Missing values: finding the rows to drop and the column means, and filling the means in."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.io.vectors import is_missing
from dvs_mpi.matrix import Rows, as_indices
from dvs_mpi.model.kinds import MISSING_LEVEL
from dvs_mpi.model.shard import SITE, Shard
from dvs_mpi.parallel.communicator import Communicator

GAP = -1021 / 2**23  # a factor's code for a missing value: exact in any float, and in no one's data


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

    def fill(self, shard: Shard) -> Shard:
        if self.means is None or not self.any_filled:
            return shard
        means, kinds = self.means.copy() if shard.kinds else self.means, dict(shard.kinds)
        for at in shard.factors:
            labels = {**kinds[at].labels, GAP: MISSING_LEVEL}
            means[at], kinds[at] = GAP, replace(kinds[at], labels=labels)
        return replace(shard, design=shard.design.filled(means), kinds=kinds)


def summarise_missing(catalog: Catalog, comm: Communicator, progress: Progress) -> MissingSummary:
    """Collective. One pass over the data, shared between the ranks, if the policy needs it."""
    policy = catalog.options.missing
    filling = policy == "mean" or any(entry.always_filled for entry in catalog.entries)
    if policy == "refuse" and not filling:
        return MissingSummary(np.arange(0))
    # For each column: the sum of its values, and how many are missing. Infinities count as 0, so
    # that the later check finds them and not a mean of them.
    totals = np.zeros((2, catalog.n_columns if filling else 0))

    factors = set[int]()

    def look() -> tuple[Indices, Counter[str]]:
        dropped, sites = [np.arange(0)], Counter[str]()
        mine = catalog.rows.start + as_indices(catalog.locality.share(len(catalog.rows)))
        for table, rows, shard in catalog.blocks(mine):
            progress.say(f"looking for missing values, at row {rows[0]:,} of {len(mine):,}")
            bad = lacks_role(shard)
            factors.update(shard.factors)
            if policy != "mean" and not table.source.always_filled:
                if policy == "refuse":
                    table.refuse_non_finite(shard)
                bad |= shard.design.incomplete_rows()
            dropped.append(rows[bad])
            if SITE in shard.covariates:
                sites.update(filter(None, shard.covariates[SITE][bad].tolist()))
            if filling:
                totals[:] += shard.design.take_rows(np.flatnonzero(~bad)).totals()
        return np.concatenate(dropped), sites

    with catalog.locality.named_in_errors():
        own = look()
    everyones = comm.gather(own)
    dropped = np.sort(np.concatenate([rows for rows, _ in everyones]))
    by_site = dict(sum((sites for _, sites in everyones), Counter()))
    n_kept = catalog.n_rows - len(dropped)
    if n_kept == 0:
        advice = "; --drop the emptiest columns, or use --missing mean" * (not filling)
        raise InputError(f"{catalog.entries[0].file.path}: every row has a missing value{advice}")
    notes = []
    if len(dropped):
        what = "a missing response, weight, offset or covariate" if filling else "missing values"
        notes.append(f"dropped {len(dropped):,} of {catalog.n_rows:,} rows for {what}")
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
    """The rows that lack their response, weight, offset, status or a covariate."""
    bad = is_missing(shard.response)
    for values in (shard.weights, shard.offset, shard.status, *shard.covariates.values()):
        if values is not None:
            bad |= is_missing(values)
    return bad
