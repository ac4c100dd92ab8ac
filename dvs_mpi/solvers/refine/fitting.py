"""Refinement's rounds: each also takes a Newton step for every unfinished model."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, without
from dvs_mpi.model.evaluation import Evaluated, Evaluation, narrowed
from dvs_mpi.model.inspection import Inspected, Inspection
from dvs_mpi.model.queries import Both, Query
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS
from dvs_mpi.solvers.numerics.linear import independent, invert, removal_costs
from dvs_mpi.solvers.path import ExactFit, Path, PathFit, Report
from dvs_mpi.solvers.refine import separation
from dvs_mpi.solvers.refine.alternatives import alternatives
from dvs_mpi.solvers.refine.batched_newton import (
    SLOW_FALL,
    SMALL_MODEL,
    BatchedNewton,
    Candidate,
    Trial,
    with_hessian,
)
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.task import Task

T = TypeVar("T")
# Tolerances on what a Newton step would still gain, in units of the noise.
FINAL = 2e-12  # for each row: the Hessian is then within about 1e-6 of the optimum's
FINAL_IF_SLOW = 1e-6  # what is left then lies along coefficients that have no optimum
SHOWN = 0.5  # for a point of the path that cannot win; the prediction is then good to about 0.02
SHOWN_SHARE = 0.05  # ... or of its height above the best, which no plot shows


def fit(budget: Budget, start: Model, task: Task, leave_out: bool = False) -> Path:
    """Fit one model's columns. To `leave_out` is for the sandwich; see `Inspection`."""
    terms = replace(task.terms, kept=start.columns[stored(start.columns)])
    task = replace(task, terms=terms, k=None)
    fitting = Fitting(budget, task, lambda size, criterion: None, start, start.columns)
    fitting.leave_out = leave_out
    try:
        fitting.finish(0, NO_COLUMNS)
    except OutOfRounds:
        return fitting.conclude(finished=False)
    return fitting.conclude(finished=True)


class Fitting:
    """The first round evaluates `start` on the `working` set, and the null model beside it."""

    def __init__(
        self, budget: Budget, task: Task, report: Report, start: Model, working: Indices
    ) -> None:
        self._ask, self._task, self._report = budget.ask, task, report
        self._inspected: Inspected | None = None
        self.leave_out = False
        self.removal_costs: dict[int, float] = {}  # by column, as they were last tried
        self._history: list[tuple[int, float]] = []
        self._at_null: Evaluated | None = None  # the final support, at the null model
        self.tried = {task.null_model.support}
        self.waiting: list[Trial] = []  # to enter in whichever round comes next
        # Tried at once only if the rounds may run out: it would change the sweep that comes first.
        self.fixed_k = task.k if budget.left < DEFAULT_MAX_ROUNDS // 4 else None
        self.free = budget.free
        self.path: set[int] = set()  # the sizes to fit and report
        first = Evaluation((task.null_model, start.on(working)), (True, True))
        null, self.first_block = budget.ask(first)
        self._null_loss = null.totals.loss
        self.field = BatchedNewton(task.stages[0], null)
        own = narrowed(self.first_block, len(start.columns))
        assert own.hessian is not None
        # The pilot's rows cannot always tell that columns are collinear.
        sound = len(independent(own.hessian)) == len(start.columns)
        self._enter((), (), [own] if sound else [])

    @property
    def rounds(self) -> int:
        return len(self._history)

    def step(self, entrants: Iterable[Trial] = ()) -> None:
        self._round(list(entrants))

    def scores(self, query: ScorePass) -> Scores:
        scores = self._round([], query=query)[1]
        assert scores is not None
        return scores

    def block(self, working: Indices, entrants: list[Trial]) -> tuple[Evaluated, list[Evaluated]]:
        """The best model's next step on the `working` set, and the answers for the `entrants`."""
        answers = self._round(entrants, best=Trial(self.field.best.ahead().on(working)))[0]
        return answers[0], answers[1 : 1 + len(entrants)]

    def finish(self, waits: int, relatives: Indices) -> None:
        """Take the best model to its optimum, and inspect it there beside its `relatives`.

        The rest of the path may take `waits` more rounds.
        """
        field, quadratic, before = self.field, self._task.family.quadratic, np.inf
        final = min(FINAL * self._task.count, FINAL_IF_SLOW)
        while True:
            best = field.best
            known = self._at_null is not None and self._at_null.model.support == best.support
            loose = NO_COLUMNS if known or quadratic else separation.undetermined(best.at)
            suspected = len(loose) > 0
            slow = best.gain > SLOW_FALL * before
            exact = quadratic or not best.at.borrowed or before < np.inf
            done = exact and field.done(best, FINAL_IF_SLOW if slow else final)
            near = quadratic or field.done(best)
            inspection = self._inspection(best, relatives) if near else None
            if done and not (suspected or self.waiting or inspection):
                if not (waits and self._unfinished()):
                    return
                waits -= 1
            null = [Trial(self._task.null_model.on(best.at.model.columns))] * suspected
            loose = without(loose, self._task.fixed)
            null += [
                Trial(best.at.model.on(without(best.at.model.columns, j))) for j in loose[:, None]
            ]
            own = Trial(best.ahead(), best.at if quadratic else None)
            answers, inspected = self._round(null, own, inspection, racing=False)
            for column, rest in zip(loose, map(Candidate.of, answers[2:]), strict=False):
                self.removal_costs.setdefault(int(column), rest.loss - rest.gain - best.loss)
            self._inspected = inspected or self._inspected
            self._at_null, before = answers[1] if suspected else self._at_null, best.gain

    def _inspection(self, best: Candidate, relatives: Indices) -> Inspection | None:
        """Unless there is nothing to ask, or it is known."""
        if self._inspected and np.array_equal(self._inspected.model.columns, best.at.model.columns):
            return None
        others = without(relatives, best.at.model.columns)
        if not self._task.family.has_outliers:
            return Inspection(best.ahead(), others) if len(others) else None
        inverse = _inverse(best.at) if self.leave_out else None
        expected = self._task.family.expected_errors
        return Inspection(best.ahead(), others, math.sqrt(self.field.noise), inverse, expected)

    def conclude(self, finished: bool) -> Path:
        field, task = self.field, self._task
        field.choose(task)
        best, model = field.best, field.best.at.model
        inverse, seen = _inverse(best.at), self._inspected
        if seen and not np.array_equal(seen.model.columns, model.columns):
            seen = None
        sandwich = None if seen is None or seen.meat is None else inverse @ seen.meat @ inverse
        misfit, tails = field.value(best.loss, 0), None if seen is None else seen.tails
        assert best.at.hessian is not None
        undetermined = ~np.isin(np.arange(len(inverse)), independent(best.at.hessian))
        separating = separation.columns(best.at, self._at_null)
        dispersion = task.criterion.reported_dispersion(
            task.family, best.at.totals, len(model.columns), field.inflation
        )
        # Until a model of a fixed size has been fitted, its first value stands in.
        values = tuple(value for miss, value in self._history if miss == self._history[-1][0])
        history = values[:1] * (self.rounds - len(values)) + values
        shown = (c for size, c in field.champions.items() if size in self.path or c is best)
        information = None if seen is None else seen.information
        covariance = dispersion * (inverse if information is None else invert(information))
        path = Path(
            path=tuple(map(self._point, shown)),
            chosen=best.ahead() if finished and not separating else model,
            dispersion=dispersion,
            penalty_scale=field.inflation,
            converged=finished,
            exact=ExactFit(misfit, history[-1], covariance, undetermined, history, sandwich, tails),
            shares=self._shares(inverse),
            loss=best.loss,
            pearson=best.at.totals.pearson,
            null_loss=self._null_loss,
            alternatives=alternatives(best.at, inverse, seen, task.terms, field.noise)
            if seen
            else {},
            separating=separating,
            overdispersed=field.inflation > 1,
        )
        own = task.family.log_likelihood(best.loss, task.count, dispersion)
        return path if own is None else path.shifted(-own - task.criterion.perfect - misfit)

    def _shares(self, inverse: Floats) -> Floats:
        """By Wald's statistic or, since that collapses near separation, by trials without each."""
        model, base = self.field.best.at.model, self.field.champions[0]
        tried = [self.removal_costs.get(j, 0.0) for j in model.columns.tolist()]
        groups = self._task.terms.groups_of(model.columns)
        costs = np.maximum(removal_costs(model.coef, inverse, groups), tried)
        np.maximum.at(costs, groups.first, costs)
        costs = costs[groups.first]
        if self._task.k is None:  # or the column would have been dropped
            free = slice(len(self._task.fixed), None)
            costs[free] = np.maximum(
                costs[free], self.field.price * self._task.charges(groups)[free]
            )
        return np.minimum(costs / (max(base.loss - base.gain, 0) or np.inf), 1.0)

    def _round(
        self,
        entrants: list[Trial],
        best: Trial | None = None,
        query: Query[T] | None = None,
        racing: bool = True,
    ) -> tuple[list[Evaluated], T | None]:
        """The answers for the best model's step, which `best` may replace, and for `entrants`."""
        field, quadratic = self.field, self._task.family.quadratic
        contenders = field.contenders() if racing else []
        moving = list(
            {id(each): each for each in [field.best, *contenders, *self._unfinished()]}.values()
        )
        steps = [
            Trial(each.ahead(), each.at if quadratic or len(each.step) > SMALL_MODEL else None)
            for each in moving
        ]
        if np.any(field.best.stretch != 1):  # a stretched step may fail, and cost a round
            self.waiting.append(Trial(replace(field.best, stretch=1.0).ahead(), steps[0].near))
        trials, self.waiting = [best or steps[0], *steps[1:], *entrants, *self.waiting], []
        models = Evaluation(tuple(t.model for t in trials), tuple(t.near is None for t in trials))
        if query is None:
            answers, scores = self._ask(models), None
        else:
            answers, scores = self._ask(Both(models, query))
        answers = [with_hessian(a, t.near, quadratic) for a, t in zip(answers, trials, strict=True)]
        stepped = [narrowed(answers[0], len(field.best.step)), *answers[1 : len(moving)]]
        self._enter(moving, stepped, answers[len(moving) :])
        return [answers[0], *answers[len(moving) :]], scores

    def _enter(
        self, moved: Sequence[Candidate], answers: Sequence[Evaluated], entrants: list[Evaluated]
    ) -> None:
        field = self.field
        entrants = list(filter(field.admits, entrants))
        self.tried.update(each.model.support for each in entrants)
        field.update(moved, answers, entrants)
        ratings = (self._task.rating(field.criterion(c), k) for k, c in field.champions.items())
        self._history.append(min(ratings))
        self._report(field.size(field.best), field.criterion(field.best))

    def _unfinished(self) -> list[Candidate]:
        on_path = (self.field.champions.get(size) for size in sorted(self.path))
        return [each for each in on_path if each and not self._can_be_shown(each)]

    def _can_be_shown(self, fit: Candidate) -> bool:
        field = self.field
        height = (field.criterion(fit) - field.criterion(field.best)) / field.inflation
        return field.done(fit, SHOWN if self.free else max(SHOWN, SHOWN_SHARE * height))

    def _point(self, fit: Candidate) -> PathFit:
        """A fit that has little left to gain is shown with that gain, unless it would then win."""
        field, done = self.field, self._can_be_shown(fit)
        ahead = done and field.criterion(fit, 1.0) > field.criterion(field.best)
        loss = max(fit.loss - fit.gain * ahead, 0.0)
        return PathFit(fit.at.model, loss, field.value(loss, self._task.charge(fit.at.model)), done)


def _inverse(fit: Evaluated) -> Floats:
    assert fit.hessian is not None
    return invert(fit.hessian)
