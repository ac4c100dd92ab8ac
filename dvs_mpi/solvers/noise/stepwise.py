"""A stepwise search on a parabola, in which each term's gain is divided by its design effect.

A term's design effect changes with the model, so there is no one criterion to minimise. The search
ends at a model whose members all gain more than their penalty, and beside which no other term does.
A *place* is a position in the working set, and a term goes by the place of its first column.
"""

from collections.abc import Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask, largest
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.noise.design_effects import (
    MANY,
    DesignEffects,
    Gauge,
    Measurement,
    evidence,
)
from dvs_mpi.solvers.numerics.linear import whitener
from dvs_mpi.solvers.numerics.tableau import Tableau
from dvs_mpi.solvers.solution import Parabola
from dvs_mpi.solvers.task import Task

# Effects between clusters are each other's noise until all are fitted. So the search goes on for
# this many terms after the last that passed, and then takes back those that still do not.
LOOK_AHEAD = 8
MOST_PASSES = 4  # forward and back; the second seldom changes anything
LONGEST_DESCENT = 100  # sizes of the path below the chosen one


@dataclass(frozen=True)
class Assessment:
    """For each place, the figures of its term."""

    gains: Floats  # the fall in the loss from adding it, or the rise from removing it
    effects: DesignEffects
    evidence: Floats  # the gain as a log-likelihood, after the design effect
    needed: Floats  # its penalty


@dataclass(frozen=True)
class Step:
    """A model on the path through the chosen one, and how it differs from that."""

    model: Model
    rise: float  # of the loss
    loss_of_evidence: float  # net of the penalties


class Stepwise:
    """It starts from the terms that have columns among the first `width` of the parabola's.

    If it goes `both_ways`, as with clusters or sampling weights, any term may enter or leave, and
    each design effect counts as measured, with a t test's degrees of freedom.
    Otherwise the start was chosen rightly but for the design effects, and terms only leave.

    A parabola understates what a member is worth that nearly separates the rows. `costs` has, by
    column, what removing its term is known to cost.
    """

    def __init__(
        self,
        parabola: Parabola,
        width: int,
        gauge: Gauge,
        noise: float,
        task: Task,
        both_ways: bool,
        costs: Mapping[int, float],
    ) -> None:
        self.parabola, self._gauge, self._task = parabola, gauge, task
        self.noise, self.both_ways = noise, both_ways
        self.columns = parabola.model.columns
        self._groups = task.terms.groups_of(self.columns)
        self._is_free = np.arange(len(self.columns)) >= len(task.fixed)
        target = parabola.hessian @ parabola.model.coef - parabola.gradient
        self._tableau = Tableau(parabola.hessian, target, gauge.forms, np.arange(width))
        self._boosts = np.ones(len(self.columns))
        self._frozen: Measurement | None = None
        self.now = self._assess()
        known = np.array([costs.get(j, 0.0) for j in self.columns.tolist()])
        if not both_ways:
            known = np.maximum(known, (1 + 1e-9) * noise * self.now.needed)
        boosted = self._is_in & (known > self.now.gains) & (self.now.gains > 0)
        if boosted.any():
            self._boosts[boosted] = known[boosted] / self.now.gains[boosted]
            self.now = self._assess()

    @property
    def members(self) -> Indices:
        return np.flatnonzero(self._groups.leads & self._is_free & self._is_in)

    @property
    def model(self) -> Model:
        used = self._tableau.members | ~self._is_free
        return Model(self.columns[used], self._tableau.coef[used])

    @property
    def rise(self) -> float:
        """Of the loss, from the parabola's centre to this model."""
        parabola, step = self.parabola, self._tableau.coef - self.parabola.model.coef
        return float(step @ (parabola.gradient + 0.5 * parabola.hessian @ step))

    def candidates(self, count: int) -> Indices:
        """The terms outside the model that come nearest to their penalty, the best first."""
        outside = self._groups.leads & self._is_free & ~self._is_in
        return largest(outside * self.now.evidence / self.now.needed, count)

    def run(self) -> None:
        if self._task.k is not None and not self.both_ways:
            return
        self._backward()
        seen = set[frozenset[int]]()
        while self.both_ways and self.model.support not in seen and len(seen) < MOST_PASSES:
            seen.add(self.model.support)
            self._forward()
            self._backward()
        while self.both_ways and (leaving := self._propped_up()):
            self._remove(*leaving)
            self._backward()
        while self._task.k is not None and len(self.members) > self._task.k:
            self._remove(self._weakest())
        while len(self.members) < (self._task.k or 0) and self._add_best(self._task.largest_k):
            pass

    def path(self) -> list[Step]:
        """By increasing size. The smallest model has only the fixed terms."""
        smaller, larger = list(self._branch()._descent()), list(self._branch()._ascent())
        steps = [*smaller[::-1], Step(self.model, self.rise, 0.0), *larger]
        return [Step(each.model, each.rise - self.rise, each.loss_of_evidence) for each in steps]

    def _branch(self) -> Stepwise:
        """A copy that keeps the present measurement, since measuring takes most of the time."""
        branch = copy(self)
        branch._frozen = self._gauge.measure(self._tableau)
        branch._tableau = self._tableau.without_forms()
        return branch

    def _descent(self) -> Iterator[Step]:
        lost, lowest = 0.0, len(self.members) - LONGEST_DESCENT
        while len(members := self.members):
            leaving = [self._weakest()] if len(members) > lowest else members.tolist()
            lost += float(np.sum((self.now.evidence - self.now.needed)[leaving]))
            self._remove(*leaving)
            yield Step(self.model, self.rise, lost)

    def _ascent(self) -> Iterator[Step]:
        lost, last = 0.0, max(self._task.reach, len(self.members) + LOOK_AHEAD)
        while True:
            before = self.now
            if not (added := self._add_best(min(last, self._task.largest_k))):
                return
            lost += max(float((before.needed - before.evidence)[added[0]]), 0.0)
            yield Step(self.model, self.rise, lost)

    def _forward(self) -> None:
        failures = 0
        while failures < LOOK_AHEAD and (added := self._add_best(self._task.largest_choice)):
            passes = self.now.evidence[added[0]] > self.now.needed[added[0]]
            failures = 0 if passes else failures + 1

    def _backward(self) -> None:
        while len(self.members):
            weakest = self._weakest()
            if self.now.evidence[weakest] >= self.now.needed[weakest]:
                return
            self._remove(weakest)

    def _propped_up(self) -> list[int]:
        """The weakest members, if they pass beside each other but do not pay their summed penalty.

        A few false columns can together fit away the scatter of a few clusters. So the trial,
        unlike a `_branch`, measures again after each removal.
        """
        trial, leaving, surplus = copy(self), list[int](), 0.0
        trial._tableau = deepcopy(self._tableau)
        for _ in range(min(LOOK_AHEAD, len(self.members))):
            if leaving:
                trial._remove(leaving[-1])
            leaving.append(weakest := trial._weakest())
            surplus += trial.now.evidence[weakest] - trial.now.needed[weakest]
            if surplus < 0:
                return leaving
        return []

    def _weakest(self) -> int:
        members = self.members[::-1]  # of two that are equal, the later one leaves
        return int(members[np.argmin((self.now.evidence - self.now.needed)[members])])

    def _add_best(self, largest_size: int) -> list[int]:
        """Returns the place of the term that entered, if one could."""
        best = self.candidates(1).tolist() if len(self.members) < largest_size else []
        if not best:
            return []
        own = self._groups.first == best[0]
        if np.sum((self._tableau.members | own) & self._is_free) > self._task.most_degrees:
            return []
        self._complete(own)
        return best

    def _remove(self, *terms: int) -> None:
        for place in np.flatnonzero(np.isin(self._groups.first, terms) & self._tableau.members):
            self._tableau.exchange(int(place))
        self._complete(self._is_in)

    def _complete(self, wanted: Mask) -> None:
        """Let those of these columns enter that the members do not make redundant."""
        tableau = self._tableau
        for place in np.flatnonzero(wanted & ~tableau.members).tolist():
            if tableau.variances[place] < np.inf:
                tableau.exchange(place)
        self.now = self._assess()

    @property
    def _is_in(self) -> Mask:
        first = self._groups.first
        return np.bincount(first, self._tableau.members)[first] > 0

    def _assess(self) -> Assessment:
        tableau, groups, criterion = self._tableau, self._groups, self._task.criterion
        variances, is_in = tableau.variances, self._is_in
        usable = np.isfinite(variances) & (tableau.members == is_in) & stored(self.columns)
        gains, widths = 0.5 * tableau.estimates**2 / variances * usable, np.ones(len(usable))
        for term in (each for index in groups.blocks for each in index):
            own = term[usable[term]]
            diagonal = tableau.variances[own] if is_in[term[0]] else np.ones(len(own))
            parts = whitener(tableau.covariance(own), diagonal) @ tableau.estimates[own]
            gains[term], widths[term] = 0.5 * parts @ parts, max(len(parts), 1)
        gains *= np.where(is_in, self._boosts, 1.0)

        seen = self._frozen or self._gauge.measure(tableau)
        effects = DesignEffects.of(seen, groups, usable, is_in, self.both_ways)
        rows_left = max(self._task.count - tableau.members.sum(), 1.0) if self.both_ways else MANY
        degrees = np.minimum(effects.degrees, rows_left)

        size, total = len(self.members), np.sum(tableau.members & self._is_free)
        sign = np.where(is_in & self._is_free, -1, 1)
        changed = criterion.effective_size(size + sign, total + sign * widths)
        needed = criterion.penalty * np.abs(changed - criterion.effective_size(size, total))
        if criterion.schedule is not None:
            between = groups.averaged(seen.between * usable)
            counted = between * (is_in & self._is_free)
            others = counted @ groups.leads - counted
            needed *= criterion.schedule.crowding(between * others, seen.cluster_degrees)
        scaled = gains / (self.noise * effects.used)
        return Assessment(gains, effects, evidence(scaled, widths, degrees), needed)
