"""Risk sets that span all shards: their sums, and the baseline hazard that follows from them.

Rows are put into cells, by site and then by time. A cell's events count as tied, and its risk set
is that cell and the site's later ones. With a cell for each event time, that is Breslow's method.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.families import Response
from dvs_mpi.families.cox import LARGEST_LOG_RISK
from dvs_mpi.matrix import gram
from dvs_mpi.model.evaluation import BATCH_VALUES, aligned
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.terms import Model

NEVER_AT_RISK = -1e4  # as a log hazard: finite, yet no event is expected


@dataclass(frozen=True)
class Cells:
    """A `Restatement` that gives each row its cell. A site's first is for rows never at risk."""

    starts: tuple[Floats, ...]  # by site: the times at which the other cells begin

    @staticmethod
    def of(event_times: Sequence[Quantiles], most: int) -> "Cells":
        """At `most` so many for each site, with about equal numbers of events."""
        shares = np.arange(most) / most
        return Cells(
            tuple(
                each.values if len(each.values) <= most else np.unique(each.at(shares))
                for each in event_times
            )
        )

    @property
    def key(self) -> Hashable:
        return np.concatenate(self.starts).tobytes()

    @cached_property
    def bounds(self) -> list[int]:
        """Each site's first cell, and then the number of cells."""
        return np.cumsum([0, *(len(times) + 1 for times in self.starts)]).tolist()

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        for run in rows.all_runs:
            times, cells = run.response.times, np.empty(run.shard.n_rows, np.intp)
            assert times is not None
            for site, own in run.by_site():
                cells[own] = self.bounds[site] + self.starts[site].searchsorted(times[own], "right")
            yield replace(run.response, cells=cells)


@dataclass(frozen=True)
class WithBaseline:
    """A `Restatement`: each row's offset gains its cell's log cumulative hazard."""

    baseline: Floats

    @property
    def key(self) -> Hashable:
        return self.baseline.tobytes()

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        for response in (run.response for run in rows.all_runs):
            yield replace(response, offset=response.offset + self.baseline[response.cells])


@dataclass(frozen=True)
class Risks:
    """What the risk sets say of one model."""

    loss: float  # half the deviance of the partial likelihood
    perfect: float  # the partial log-likelihood where that is zero
    baseline: Floats  # each cell's log cumulative hazard
    # What refitting the baseline takes from the Hessian at a fixed one. The sites' intercepts keep
    # their own part, so that they stay determined, and only centre eta.
    absorbed: Floats | None
    # With `absorbed`: the columns' means in each cell's risk set, (cells, k); 0 without events.
    means: Floats | None = None
    sites: Sequence[slice] = ()  # each one's cells

    def risk_means(self) -> Floats:
        """The `means`, and for each cell their average up to it, weighted by the hazard."""
        assert self.means is not None
        hazards, averaged = np.exp(self.baseline)[:, None], np.zeros_like(self.means)
        for site in self.sites:
            sums = np.cumsum(np.diff(hazards[site], axis=0, prepend=0) * self.means[site], axis=0)
            np.divide(sums, hazards[site], out=averaged[site], where=hazards[site] > 0)
        return np.array([self.means, averaged])


@dataclass(frozen=True)
class RiskSums:
    """For rows that have their `Cells`. Models marked in `hessians` get `Risks.absorbed`."""

    bounds: list[int]  # see `Cells`
    models: tuple[Model, ...]
    hessians: tuple[bool, ...]

    def size(self, width: int) -> int:
        return len(self.models) + self.bounds[-1] * (1 + len(self.models) + self._starts[-1])

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        columns, places, coefs = aligned(self.models)
        at_events, events, risks, moments = self._parts(buffer)
        for table in rows.tables(columns):
            cells, status, weights = table.response.cells, table.response.values, table.weights
            assert cells is not None
            order: Indices = np.argsort(
                cells.astype(np.min_scalar_type(self.bounds[-1])), kind="stable"
            )
            present, firsts = np.unique(cells[order], return_index=True)
            x, weights, dead = table.x.T.take(order, 1), weights[order], (weights * status)[order]
            events[present] += np.add.reduceat(dead, firsts)
            step = max(1, BATCH_VALUES // len(order))
            for first in range(0, len(coefs), step):
                batch = slice(first, first + step)
                eta = coefs[batch] @ x + table.response.offset[order]
                np.clip(eta, -LARGEST_LOG_RISK, LARGEST_LOG_RISK, out=eta)
                at_events[batch] += eta @ dead
                risk = np.exp(eta, out=eta) * weights
                risks[batch, present] += np.add.reduceat(risk, firsts, axis=1)
                for at, own in enumerate(risk, first):
                    if self.hessians[at]:
                        sums = np.add.reduceat(x[places[at]] * own, firsts, axis=1)
                        moments[self._starts[at] : self._starts[at + 1], present] += sums

    def read(self, buffer: Floats) -> list[Risks]:
        at_events, events, risks, moments = self._parts(buffer)
        sites, seen = list(map(slice, self.bounds, self.bounds[1:])), events > 0
        hazards = np.zeros_like(risks)
        for site in sites:
            for sums in (risks, moments):
                sums[:, site] = np.cumsum(sums[:, site][:, ::-1], axis=1)[:, ::-1]
            np.divide(events[site], risks[:, site], out=hazards[:, site], where=seen[site])
            hazards[:, site] = np.cumsum(hazards[:, site], axis=1)
        counts, risks = events[seen], risks[:, seen]
        losses = np.log(risks / counts) @ counts - at_events
        baselines = np.log(hazards, out=np.full_like(hazards, NEVER_AT_RISK), where=hazards > 0)
        which = np.unique(np.searchsorted(self.bounds, np.flatnonzero(seen), "right"), True, True)

        perfect = -float(counts @ np.log(counts))

        def of_model(at: int) -> Risks:
            loss, own = (
                max(float(losses[at]), 0.0),
                moments[self._starts[at] : self._starts[at + 1]],
            )
            if not self.hessians[at]:
                return Risks(loss, perfect, baselines[at], None)
            means = own[:, seen] / risks[at]
            own[:, seen], own[:, ~seen] = means, 0
            totals = np.add.reduceat(counts, which[1])
            means -= (np.add.reduceat(means * counts, which[1], axis=1) / totals)[:, which[2]]
            return Risks(loss, perfect, baselines[at], gram(means.T, counts), own.T, sites)

        return [of_model(at) for at in range(len(self.models))]

    @cached_property
    def _starts(self) -> list[int]:
        pairs = zip(self.models, self.hessians, strict=True)
        return np.cumsum([0, *(len(model.columns) * own for model, own in pairs)]).tolist()

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        count = len(self.models)
        by_cell = buffer[count:].reshape(-1, self.bounds[-1])
        return buffer[:count], by_cell[0], by_cell[1 : 1 + count], by_cell[1 + count :]
