"""Risk sets that span all shards: the cells that rows are put into, and the sums over them.

Rows are put into cells by stratum and then by time. A cell's events count as tied, and its risk set
is that cell and the stratum's later ones, less the rows that have yet to enter. With a cell for
each event time, that is exact. Efron's method also needs the sums of the events alone, so it
doubles the cells: the rows with an event go into the second half.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Response
from dvs_mpi.families.cox import clipped
from dvs_mpi.model.evaluation import BATCH_VALUES, aligned
from dvs_mpi.model.event_times import Timeline, cell_bounds, strata_of
from dvs_mpi.model.exposure import Exposure, last_shares, log_hazards
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.partial_likelihood import CellSums, Risks
from dvs_mpi.model.terms import Model, stored


@dataclass(frozen=True)
class Cells:
    """A `Restatement` that gives each row its cell. A stratum's first is for rows never at risk.

    With entry times, the cells are cut on the clock of `model/clock.py`, and each row also gets
    its `Response.spans`.
    """

    starts: tuple[Floats, ...]  # by stratum: the times at which the other cells begin
    efron: bool = False
    ends: Floats | None = None  # with entry times: of all cells

    @property
    def key(self) -> Hashable:
        return np.concatenate(self.starts).tobytes(), len(self.starts), self.efron

    @cached_property
    def bounds(self) -> list[int]:
        """Each stratum's first cell, and then the number of cells."""
        return cell_bounds(self.starts)

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        timeline = Timeline(self.starts)
        for run in rows.all_runs:
            response, strata, spans = run.response, strata_of(run.shard), None
            if self.ends is None:
                assert response.times is not None
                cells = timeline.reached(strata, response.times)
            else:
                assert run.shard.clock is not None
                both = np.column_stack([timeline.passed(strata, t) for t in run.shard.clock.T])
                cells, spans = both[:, 1], _positions(run.shard.clock, both, self.ends)
            if self.efron:
                cells = np.where(response.values > 0, cells + self.bounds[-1], cells)
            yield replace(response, cells=cells, spans=spans)


def _positions(times: Floats, cells: Indices, ends: Floats) -> Floats:
    """Each one's cell, less the share of that cell which comes after it."""
    rest, widths = ends[cells] - times, ends[cells] - ends[cells - 1]
    return cells.astype(np.float64) - np.divide(rest, widths, out=rest * 0, where=rest > 0)


@dataclass(frozen=True)
class WithBaseline:
    """A `Restatement`: each row's offset gains the log of the baseline hazard that it meets."""

    baseline: Floats  # each cell's log cumulative hazard

    @property
    def key(self) -> Hashable:
        return self.baseline.tobytes()

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        for response in (run.response for run in rows.all_runs):
            own = log_hazards(self.baseline, response)
            yield replace(response, offset=response.offset + own, baseline=own)


@dataclass(frozen=True)
class RiskSums:
    """For rows that have their `Cells`. Models marked in `hessians` get `Risks.absorbed`."""

    bounds: list[int]  # see `Cells`
    models: tuple[Model, ...]
    hessians: tuple[bool, ...]
    efron: bool = False

    def size(self, width: int) -> int:
        n_vectors = 1 + self.efron + len(self.models) + self._starts[-1]
        return len(self.models) + (1 + self.efron) * self.bounds[-1] * n_vectors

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        columns, places, coefs = aligned(self.models)
        at_events, counts, risks, moments = self._parts(buffer)
        for table in rows.tables(columns):
            response, exposure = table.response, Exposure.of(table.response)
            dead = table.weights * response.values
            np.add.at(counts[0], exposure.cells[0], dead)
            if self.efron:
                np.add.at(counts[1], exposure.cells[0], _n_tied(response))
            if response.spans is not None:  # a constant, which keeps the loss above zero
                shares = last_shares(response)
                at_events += dead @ np.log(shares, out=np.zeros_like(dead), where=shares > 0)
            step = max(1, BATCH_VALUES // len(dead))
            for first in range(0, len(coefs), step):
                batch = slice(first, first + step)
                eta, is_within = clipped(table.eta(coefs[batch]))
                at_events[batch] += eta @ dead
                risk = np.exp(eta, out=eta)
                exposure.add_transposed(risks[batch], table.weights, risk)
                for at, own in enumerate(risk if is_within is None else risk * is_within, first):
                    if self.hessians[at]:
                        sums = moments[self._starts[at] : self._starts[at + 1]]
                        exposure.add_transposed(sums, own * table.weights, table.x.T, places[at])

    def read(self, buffer: Floats) -> list[Risks]:
        at_events, counts, risks, moments = self._parts(buffer)
        sums, found = CellSums(self.bounds, at_events, counts, risks, moments), []
        for at, model in enumerate(self.models):
            own = slice(self._starts[at], self._starts[at + 1]) if self.hessians[at] else None
            found.append(sums.of_model(at, own, bool(np.sum(~stored(model.columns)) > 1)))
        return found

    @cached_property
    def _starts(self) -> list[int]:
        pairs = zip(self.models, self.hessians, strict=True)
        return np.cumsum([0, *(len(model.columns) * own for model, own in pairs)]).tolist()

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        count, first = len(self.models), 1 + self.efron
        by_cell = buffer[count:].reshape(-1, first * self.bounds[-1])
        risks, moments = by_cell[first : first + count], by_cell[first + count :]
        return buffer[:count], by_cell[:first], risks, moments


def _n_tied(response: Response) -> Floats:
    """How many events a row stands for: its frequency weight if that is whole, and otherwise 1."""
    weights = response.weights
    if response.sampling is not None:
        weights = np.divide(weights, response.sampling, out=weights * 0, where=weights > 0)
    whole = np.round(weights)
    return response.values * np.where(np.abs(weights - whole) <= 1e-9 * weights, whole, 1.0)
