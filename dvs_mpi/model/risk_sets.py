"""Risk sets that span all shards: the cells that rows are put into, and the sums over them.

Rows are put into cells by stratum and then by time. A cell's events count as tied, and its risk set
is that cell and the stratum's later ones, less the rows that have yet to enter. With a cell for
each event time, that is exact. Efron's method also needs the sums of the events alone, so it
doubles the cells: the rows with an event go into the second half.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.families import Response
from dvs_mpi.families.cox import PlacedResponse, clipped, placed
from dvs_mpi.matrix import add_by_cell
from dvs_mpi.matrix.intervals import Intervals
from dvs_mpi.model.evaluation import BATCH_VALUES, aligned
from dvs_mpi.model.event_times import Timeline, cell_bounds, strata_of
from dvs_mpi.model.exposure import (
    adding_by_node,
    by_node,
    met,
    nodes_and_shares,
    safe_log,
    with_spans,
)
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.partial_likelihood import CellSums, Risks
from dvs_mpi.model.queries import Query, Restated
from dvs_mpi.model.terms import Model, stored


@dataclass(frozen=True)
class Cells:
    """A `Restatement` that gives each row its cell. A stratum's first is for rows never at risk.

    With entry times, the cells are cut on the clock of `model/clock.py`, and each row also gets
    its `PlacedResponse.nodes`.
    """

    starts: tuple[Floats, ...]  # by stratum: the times at which the other cells begin
    efron: bool = False
    ends: Floats | None = None  # with entry times: of all cells
    by_breslow: Mask | None = None  # the cells that Efron's method leaves out, if there are any

    @property
    def key(self) -> Hashable:
        return np.concatenate(self.starts).tobytes(), len(self.starts), self.efron

    @property
    def has_entry(self) -> bool:
        return self.ends is not None

    @cached_property
    def bounds(self) -> list[int]:
        """Each stratum's first cell, and then the number of cells."""
        return cell_bounds(self.starts)

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        timeline = Timeline(self.starts)
        if self.ends is None:
            for run in rows.all_runs:
                cells = timeline.reached(strata_of(run.shard), run.shard.response)
                yield self._placed(run.response, cells)
            return
        width = self.bounds[-1] * (2 if self.efron else 1)
        firsts, lengths = [at + 1 for at in self.bounds[:-1]], list(map(len, self.starts))
        intervals = Intervals(firsts, lengths, width)
        for run in rows.all_runs:
            assert run.shard.clock is not None
            times, strata = run.shard.clock.T, strata_of(run.shard)
            cells = np.array([timeline.passed(strata, each) for each in times])
            entry, exit = _positions(times, cells, self.ends)
            yield with_spans(self._placed(run.response, cells[1]), entry, exit, intervals)

    def _placed(self, response: Response, cells: Indices) -> PlacedResponse:
        if self.efron:
            cells = np.where(response.values > 0, cells + self.bounds[-1], cells)
        return PlacedResponse(**{**vars(response), "cells": cells})


def _positions(times: Floats, cells: Indices, ends: Floats) -> Floats:
    """Each one's cell, less the share of that cell which comes after it."""
    rest, widths = ends[cells] - times, ends[cells] - ends[cells - 1]
    return cells.astype(np.float64) - np.divide(rest, widths, out=rest * 0, where=rest > 0)


@dataclass(frozen=True)
class WithBaseline:
    """A `Restatement`: each row's offset gains the log of the baseline hazard that it meets."""

    baseline: Floats  # see `Risks`

    @property
    def key(self) -> Hashable:
        return self.baseline.tobytes()

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        hazards = by_node(np.exp(self.baseline[None]), rows)
        for response in (run.response for run in rows.all_runs):
            (own,) = safe_log(met(hazards, response))
            yield replace(placed(response), offset=response.offset + own, baseline=own)


@dataclass(frozen=True)
class RiskSums:
    """For rows that have their `Cells`. Models marked in `hessians` get `Risks.absorbed`."""

    bounds: list[int]  # see `Cells`
    models: tuple[Model, ...]
    hessians: tuple[bool, ...]
    efron: bool = False
    has_entry: bool = False
    by_breslow: Mask | None = None

    @staticmethod
    def of(cells: Cells, models: Sequence[Model], hessians: Sequence[bool]) -> Query[list[Risks]]:
        kind = cells.efron, cells.has_entry, cells.by_breslow
        return Restated(cells, RiskSums(cells.bounds, tuple(models), tuple(hessians), *kind))

    def size(self, width: int) -> int:
        n_vectors = 1 + self.efron + len(self.models) + self._starts[-1]
        return len(self.models) + (1 + self.efron) * self.bounds[-1] * n_vectors

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        at_events, counts, by_cell = self._parts(buffer)
        with adding_by_node(by_cell, rows) as sums:
            self._add(rows, at_events, counts, *np.split(sums, [len(self.models)]))

    def _add(
        self, rows: LocalRows, at_events: Floats, counts: Floats, risks: Floats, moments: Floats
    ) -> None:
        columns, places, coefs = aligned(self.models)
        for table in rows.tables(columns):
            nodes, shares = nodes_and_shares(table.response)
            dead = table.weights * table.response.values
            np.add.at(counts[0], nodes[0], dead)
            if self.efron:
                np.add.at(counts[1], nodes[0], _n_tied(table.response))
            if self.has_entry:  # a constant, which keeps the loss above zero
                at_events += dead @ np.log(np.where(shares[0] > 0, shares[0], 1.0))
            shares, step = shares * table.weights, max(1, BATCH_VALUES // len(dead))
            etas = table.eta(coefs)
            for first in range(0, len(coefs), step):
                batch = slice(first, first + step)
                eta, is_within = clipped(etas[batch])
                at_events[batch] += eta @ dead
                risk = np.exp(eta, out=eta)
                add_by_cell(risks[batch], nodes, shares, risk)
                for at, own in enumerate(risk if is_within is None else risk * is_within, first):
                    if self.hessians[at]:
                        sums = moments[self._starts[at] : self._starts[at + 1]]
                        add_by_cell(sums, nodes, shares * own, table.x.T, places[at])

    def read(self, buffer: Floats) -> list[Risks]:
        at_events, counts, by_cell = self._parts(buffer)
        if self.by_breslow is not None:  # the two methods agree where a cell has one event
            counts = np.array([counts[0], np.where(np.tile(self.by_breslow, 2), 1, counts[1])])
        sums = CellSums(self.bounds, self.efron, self.has_entry, at_events, counts, by_cell)
        found = []
        for at, model in enumerate(self.models):
            own = slice(self._starts[at], self._starts[at + 1]) if self.hessians[at] else None
            found.append(sums.of_model(at, own, bool(np.sum(~stored(model.columns)) > 1)))
        return found

    @cached_property
    def _starts(self) -> list[int]:
        pairs = zip(self.models, self.hessians, strict=True)
        return np.cumsum([0, *(len(model.columns) * own for model, own in pairs)]).tolist()

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats, Floats]:
        """The last three arguments of `CellSums`."""
        count, n_halves = len(self.models), 2 if self.efron else 1
        by_cell = buffer[count:].reshape(-1, n_halves * self.bounds[-1])
        return buffer[:count], by_cell[:n_halves], by_cell[n_halves:]


def _n_tied(response: Response) -> Floats:
    """How many events a row stands for: its frequency weight if that is whole, and otherwise 1."""
    weights = response.weights
    if response.sampling is not None:
        weights = np.divide(weights, response.sampling, out=weights * 0, where=weights > 0)
    whole = np.round(weights)
    return response.values * np.where(np.abs(weights - whole) <= 1e-9 * weights, whole, 1.0)
