"""Harrell's C from sums: a histogram of the linear predictor in each cell of time.

Each event is compared with the other rows of its risk set, so with those of its own stratum that
have entered and have not left. Tied events are not compared. A pair in one bin counts a half.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.matrix import add_by_cell
from dvs_mpi.model.event_times import strata_of
from dvs_mpi.model.exposure import accumulated, adding_by_node, nodes_and_shares
from dvs_mpi.model.inspection import bins_of
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.terms import Model


@dataclass(frozen=True)
class StratumMeans:
    """Of a model's linear predictor, for rows that have their sites' numbers."""

    model: Model
    n_strata: int

    def size(self, width: int) -> int:
        return 2 * self.n_strata

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run, tables in rows.runs(self.model.columns):
            eta = np.concatenate([table.eta(self.model.coef) for table in tables])
            strata, weights = strata_of(run.shard)[None], run.response.weights[None]
            add_by_cell(buffer.reshape(2, -1), strata, weights, np.array([np.ones_like(eta), eta]))

    def read(self, buffer: Floats) -> Floats:
        weights, sums = buffer.reshape(2, -1)
        return sums / weights


@dataclass(frozen=True)
class HarrellsC:
    """For rows that have their `Cells`, without Efron's. The answer is None if no pair counts.

    The order of one cell's events is not known. If their weight is W, and together they meet M of
    the cell, then W (M - W (1 - `untied`)) of their pairs are comparable, and count a half.
    """

    bounds: list[int]  # see `Cells`
    has_entry: bool
    untied: Floats  # by cell: the share of its pairs of events whose times differ
    model: Model
    centres: Floats  # by stratum: the bins are finest within about a `spread` of this eta
    spread: float
    n_bins: int

    def size(self, width: int) -> int:
        return (2 * self.n_bins + 1) * self.bounds[-1]

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        events, others, met_by_events = self._parts(buffer)
        centres = np.repeat(self.centres, np.diff(self.bounds))
        with adding_by_node(others, rows) as by_node:
            for table in rows.tables(self.model.columns):
                nodes, shares = nodes_and_shares(table.response)
                cells, dead = nodes[0], table.weights * table.response.values
                z = (table.eta(self.model.coef) - centres[cells]) / self.spread
                bins = bins_of(z, self.n_bins)
                np.add.at(events, (bins, cells), dead)
                # A row with an event is among the others in every risk set but its last.
                shares, last = shares * table.weights, shares[0] * dead
                shares[0] -= last
                np.add.at(by_node, (bins, nodes), shares)
                if not self.has_entry:
                    np.add.at(by_node, (bins, cells - 1), dead)
                    last *= 1 - self.untied[cells] / 2  # on average, it leaves halfway through
                np.add.at(met_by_events, cells, last)

    def read(self, buffer: Floats) -> float | None:
        events, others, met_by_events = self._parts(buffer)
        if not self.has_entry:
            others = accumulated(others, self.bounds, backward=True)
        n_events = events.sum(axis=0)
        within = float(n_events @ np.maximum(met_by_events - n_events * (1 - self.untied), 0))
        concordant = np.vdot(events, np.cumsum(others, axis=0) - others / 2) + within / 2
        pairs = n_events @ others.sum(axis=0) + within
        return float(concordant / pairs) if pairs > 1e-9 * n_events @ n_events else None

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats, Floats]:
        by_cell = buffer.reshape(-1, self.bounds[-1])
        return by_cell[: self.n_bins], by_cell[self.n_bins : -1], by_cell[-1]
