"""The strata of a Cox model, and how finely their time is cut into cells at each stage of a run."""

from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.model.event_times import finer_at_ends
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
        self.n_times = sum(len(each.values) for each in self.times)
        # Controls may have been given a later time than their set's case.
        has_one_each = summary.matched_sets and self.n_times == len(self.times)
        self.are_matched = has_one_each or summary.has_one_time
        self._clock = [summary.clock[name] for name in self.names] if summary.clock else None

    def cut(self, each: int, together: int, graded: bool = False) -> Cut:
        """Into about so many cells for `each`, and so many `together`.

        They have about equal numbers of events, unless they are `graded`: see `finer_at_ends`. In
        graded cells, and with entry times, a heap of events at one time has a cell to itself.
        """
        most = max(min(each, together // len(self.times)), FEWEST_CELLS)
        even = np.arange(most) / most
        shares = finer_at_ends(even) if graded else even
        heap = 1 / most if graded or self._clock is not None else np.inf
        firsts = [_firsts(times, shares, heap) for times in self.times]
        pairs = zip(firsts, self.times, strict=True)
        return Cut(firsts, [_lasts(own, len(times.values)) for own, times in pairs])

    def finest(self, together: int) -> Cut:
        """A cell for each event time, unless that would make more than so many."""
        if self._clock is not None:
            together //= NODES_PER_CELL
        room = together if self.n_times > together else self.n_times * len(self.times)
        return self.cut(self.n_times, room, graded=True)

    def cells(self, cut: Cut, efron: bool = False, precise: bool = False) -> Cells:
        """`efron` is the method for true ties.

        If they are to be `precise`, the events of a cell with several times leave one by one, by
        that same method. With entry times they always do, since a row's share ends at its event.
        """
        has_one_time = np.concatenate(cut.firsts) == np.concatenate(cut.lasts)
        # Each stratum also has a first cell, for the rows that are never at risk.
        has_one_time = np.insert(has_one_time, np.cumsum([0, *map(len, cut.firsts[:-1])]), True)
        if self._clock is None:
            chosen = zip(self.times, cut.firsts, strict=True)
            starts, ends = tuple(times.values[firsts] for times, firsts in chosen), None
            by_efron = np.where(has_one_time, efron, efron or precise)
        else:
            clocks = zip(self._clock, cut.lasts, strict=True)
            edges = [np.append(0.0, own[at]) for own, at in clocks]
            starts, ends = tuple(own[:-1] for own in edges), np.concatenate(edges)
            by_efron = has_one_time & efron
        is_mixed = by_efron.any() and not by_efron.all()
        return Cells(starts, bool(by_efron.any()), ends, ~by_efron if is_mixed else None)

    def untied(self, cut: Cut) -> Floats:
        """For each cell, the share of its pairs of events whose times differ."""
        shares = []
        for times, firsts in zip(self.times, cut.firsts, strict=True):
            sums, squares = np.add.reduceat([times.weights, times.weights**2], firsts, axis=1)
            shares += [[0.0], 1 - squares / sums**2]
        return np.concatenate(shares)


def _firsts(times: Quantiles, shares: Floats, heap: float) -> Indices:
    """A `heap` is a time with this share of the events or more."""
    if len(times.values) <= len(shares):
        return np.arange(len(times.values))
    heaps = np.flatnonzero(times.weights >= heap * times.weights.sum())
    firsts = np.unique(np.concatenate([times.places(shares), heaps, heaps + 1]))
    return firsts[firsts < len(times.values)]


def _lasts(firsts: Indices, n_times: int) -> Indices:
    return firsts if len(firsts) == n_times else np.append(firsts[1:], n_times) - 1
