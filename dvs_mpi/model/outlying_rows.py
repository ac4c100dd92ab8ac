"""Finding the rows that a warning about outliers is about.

Nothing is summed here, so this is no round. Each rank hands over a few places and residuals.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.likelihood import Table
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.outliers import Winsorizing

MOST_NAMED = 5  # enough to show what the rows have in common, and few enough for one sentence


@dataclass(frozen=True)
class FoundRows:
    count: int
    worst: tuple[tuple[float, str], ...]  # how far each is beyond the limits, and its place

    @staticmethod
    def merged(parts: Sequence[FoundRows]) -> FoundRows:
        rows = sorted((row for part in parts for row in part.worst), key=lambda row: -row[0])
        return FoundRows(sum(part.count for part in parts), tuple(rows[:MOST_NAMED]))


@dataclass(frozen=True)
class Scored:
    """Some columns, each with its mean and the standard error of its score."""

    columns: Indices
    means: Floats
    errors: Floats


@dataclass(frozen=True)
class OutlyingRows:
    """Asks for the rows whose residuals are more than `margin` beyond the `change`'s limits.

    Given some `swayed` columns, a row also has to move one's score by a standard error.
    """

    change: Winsorizing
    margin: float = 0.0
    swayed: Scored | None = None
    shape: float = math.inf  # at which the limits were set, for a family that has one

    def find(self, rows: LocalRows) -> FoundRows:
        """Among one rank's rows. Those that its score pass found within the limits are not read."""
        if rows.beyond_limits is not None and rows.beyond_limits[0] == self.change.limits:
            rows = rows.only(rows.beyond_limits[1])
        return FoundRows.merged(list(self._by_run(rows)))

    def _by_run(self, rows: LocalRows) -> Iterator[FoundRows]:
        columns = self.change.model.columns
        if self.swayed is not None:
            columns = union(columns, self.swayed.columns)
        for run, tables in rows.runs(columns):
            excess = np.concatenate([self._excess(table, columns) for table in tables])
            worst = largest(excess, MOST_NAMED).tolist()
            places = tuple((float(excess[row]), run.shard.place(row)) for row in worst)
            yield FoundRows(int(np.count_nonzero(excess)), places)

    def _excess(self, table: Table, columns: Indices) -> Floats:
        """How far each row is beyond the limits, or 0 if it is not wanted."""
        change, response = self.change, replace(table.response, shape=self.shape)
        eta = np.minimum(table.eta(change.model.on(columns).coef), change.ceiling)
        within, residuals = change.limits.winsorized(table.family, response, eta)
        excess = np.maximum(residuals - change.limits.high, change.limits.low - residuals)
        wanted = (excess > self.margin) & (table.weights > 0)
        if self.swayed is not None:
            x = table.x[:, [columns.tolist().index(j) for j in self.swayed.columns.tolist()]]
            reach = np.abs((x - self.swayed.means) / self.swayed.errors).max(axis=1)
            own, tamed = (table.family.derivatives(each, eta)[0] for each in (response, within))
            wanted &= table.weights * np.abs(own - tamed) * reach > 1
        return np.where(wanted, excess, 0.0)


class LookUp(Protocol):
    """Finds rows on all ranks."""

    def __call__(self, wanted: OutlyingRows, /, held_out: bool = False) -> FoundRows: ...
