"""The strata of a Cox model, and how finely their time is cut into cells at each stage of a run."""

from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.model.risk_sets import Cells
from dvs_mpi.model.summary import DataSummary

FEWEST_CELLS = 16  # however many strata there are; ties then cost at most a sixth of an effect
NODES_PER_CELL = 8  # with entry times, a rank holds sums for one or two times so many


class Cut(NamedTuple):
    """For each stratum, the places of its cells' first and last event times among all of them."""

    firsts: list[Indices]
    lasts: list[Indices]


class Strata:
    """Those that have events, in the order of their numbers. Data without sites are one."""

    def __init__(self, summary: DataSummary) -> None:
        self.names = [site.name for site in summary.strata] or list(summary.event_times)
        self.times = [summary.event_times[name] for name in self.names]
        self.longest_times = [site.longest_time for site in summary.strata] or [summary.null.high]
        self.are_matched = summary.matched_sets or summary.has_one_time
        self.n_times = sum(len(each.values) for each in self.times)
        self._clock = [summary.clock[name] for name in self.names] if summary.clock else None

    def cut(self, each: int, together: int) -> Cut:
        """Into cells with about equal numbers of events: so many for `each`, and so `together`."""
        most = max(min(each, together // len(self.times)), FEWEST_CELLS)
        firsts = [_firsts(times, most) for times in self.times]
        pairs = zip(firsts, self.times, strict=True)
        return Cut(firsts, [_lasts(own, len(times.values)) for own, times in pairs])

    def finest(self, together: int) -> Cut:
        """A cell for each event time, unless that would make more than so many."""
        if self._clock is not None:
            together //= NODES_PER_CELL
        room = together if self.n_times > together else self.n_times * len(self.times)
        return self.cut(self.n_times, room)

    def cells(self, cut: Cut, efron: bool = False) -> Cells:
        if self._clock is None:
            pairs = zip(self.times, cut.firsts, strict=True)
            return Cells(tuple(times.values[firsts] for times, firsts in pairs), efron)
        edges = [np.append(0.0, own[at]) for own, at in zip(self._clock, cut.lasts, strict=True)]
        # In a cell of several times, each row's share already ends at its own event.
        is_exact = sum(map(len, cut.lasts)) == self.n_times
        return Cells(tuple(own[:-1] for own in edges), efron and is_exact, np.concatenate(edges))

    def untied(self, cut: Cut) -> Floats:
        """For each cell, the share of its pairs of events whose times differ."""
        shares = []
        for times, firsts in zip(self.times, cut.firsts, strict=True):
            sums, squares = np.add.reduceat([times.weights, times.weights**2], firsts, axis=1)
            shares += [[0.0], 1 - squares / sums**2]
        return np.concatenate(shares)


def _firsts(times: Quantiles, most: int) -> Indices:
    if len(times.values) <= most:
        return np.arange(len(times.values))
    return np.unique(times.places(np.arange(most) / most))


def _lasts(firsts: Indices, n_times: int) -> Indices:
    return firsts if len(firsts) == n_times else np.append(firsts[1:], n_times) - 1
