"""Harrell's C from sums: a histogram of the linear predictor in each cell of time.

Each event is compared with the other rows of its risk set, so with those of its own stratum that
have entered and have not left. Tied events are not compared. A pair in one bin counts a half.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.exposure import Exposure, accumulated, last_shares
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.terms import Model


@dataclass(frozen=True)
class HarrellsC:
    """For rows that have their `Cells`, without Efron's. The answer is None if no pair counts."""

    bounds: list[int]  # see `Cells`
    untied: Floats  # by cell: the share of its pairs of events whose times differ
    model: Model
    centre: float  # the bins are finest within about a `spread` of this eta
    spread: float
    n_bins: int

    def size(self, width: int) -> int:
        return (2 * self.n_bins + 1) * self.bounds[-1]

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        events, others, met_by_events = self._parts(buffer)
        for table in rows.tables(self.model.columns):
            response, exposure = table.response, Exposure.of(table.response)
            z = (table.eta(self.model.coef) - self.centre) / self.spread
            bins = ((1 + z / (1 + np.abs(z))) * (self.n_bins - 1) / 2).astype(np.intp)
            cells, dead = exposure.cells[0], table.weights * response.values
            np.add.at(events, (bins, cells), dead)
            np.add.at(others, (bins, exposure.cells), exposure.shares * table.weights)
            # A row with an event is taken out of its last risk set, and of no earlier one.
            last = dead * last_shares(response)
            np.subtract.at(others, (bins, cells), last)
            np.add.at(others, (bins, cells - 1), last)
            # Without entry times, an event comes on average halfway through its cell.
            halfway = 1 - self.untied[cells] / 2 if response.spans is None else 1.0
            np.add.at(met_by_events, cells, last * halfway)

    def read(self, buffer: Floats) -> float | None:
        events, others, met_by_events = self._parts(buffer)
        others, n_events = accumulated(others, self.bounds, backward=True), events.sum(axis=0)
        # The order of one cell's events is not known, so their pairs count a half too.
        within = float(n_events @ np.maximum(met_by_events - n_events * (1 - self.untied), 0))
        concordant = np.vdot(events, np.cumsum(others, axis=0) - others / 2) + within / 2
        pairs = n_events @ others.sum(axis=0) + within
        return float(concordant / pairs) if pairs > 1e-9 * n_events @ n_events else None

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats, Floats]:
        by_cell = buffer.reshape(-1, self.bounds[-1])
        return by_cell[: self.n_bins], by_cell[self.n_bins : -1], by_cell[-1]
