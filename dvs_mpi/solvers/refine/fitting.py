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
    fitting = Fitting(budget, task, lambda size, criterion: None, start, start.columns, leave_out)
    try:
        fitting.finish(0, NO_COLUMNS)
    except OutOfRounds:
        return fitting.conclude(finished=False)
    return fitting.conclude(finished=True)


class Fitting:
    """The first round evaluates `start` on the `working` set, and the null model beside it."""

    def __init__(
        self,
        budget: Budget,
        task: Task,
        report: Report,
        start: Model,
        working: Indices,
        leave_out: bool = False,
    ) -> None:
        self._ask, self._task, self._report, self._leave_out = budget.ask, task, report, leave_out
        self._inspected: Inspected | None = None
        self._removal_costs: dict[int, float] = {}  # by column, as they were last tried
        self._history: list[tuple[int, float]] = []
        self._at_null: Evaluated | None = None  # the final support, at the null model
        self._waiting: list[Trial] = []
        self._path: set[int] = set()
        self.tried = {task.null_model.support}
        # Tried at once only if the rounds may run out: it would change the sweep that comes first.
        self.fixed_k = task.k if budget.left < DEFAULT_MAX_ROUNDS // 4 else None
        self.free = budget.free
        first = Evaluation((task.null_model, start.on(working)), (True, True))
        null, self._first_block = budget.ask(first)
        self._null_loss = _refitted_null(null)
        self.fits = BatchedNewton(task.stages[0], null)
        own = narrowed(self._first_block, len(start.columns))
        assert own.hessian is not None
        # The pilot's rows cannot always tell that columns are collinear.
        sound = len(independent(own.hessian)) == len(start.columns)
        self._enter((), (), [own] if sound else [])

    def take_first_block(self) -> Evaluated:
        """The first round's answer for `start`. It is large, so it is not kept after this."""
        block = self._first_block
        del self._first_block
        return block

    def follow(self, path: set[int], removal_costs: dict[int, float]) -> None:
        """From now on, fit and report these sizes, and take these as the members' tried costs."""
        self._path, self._removal_costs = path, removal_costs

    def queue(self, trials: Iterable[Trial]) -> None:
        """These enter in whichever round comes next, in place of any that were waiting."""
        self._waiting = list(trials)

    @property
    def undecided(self) -> bool:
        """Whether another round might show a better model."""
        return bool(self._waiting or self.fits.contenders())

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
        answers = self._round(entrants, best=Trial(self.fits.best.ahead().on(working)))[0]
        return answers[0], answers[1 : 1 + len(entrants)]

    def finish(self, waits: int, relatives: Indices) -> None:
        """Take the best model to its optimum, and inspect it there beside its `relatives`.

        The rest of the path may take `waits` more rounds.
        """
        fits, quadratic, before = self.fits, self._task.family.quadratic, np.inf
        final = min(FINAL * self._task.count, FINAL_IF_SLOW)
        while True:
            best = fits.best
            slow = best.gain > SLOW_FALL * before
            exact = quadratic or not best.at.borrowed or before < np.inf
            done = exact and fits.done(best, FINAL_IF_SLOW if slow else final)
            checks = self._separation_checks(best)
            inspection = self._inspection(best, relatives) if quadratic or fits.done(best) else None
            if done and not (checks or self._waiting or inspection):
                if not (waits and self._unfinished()):
                    return
                waits -= 1
            own = Trial(best.ahead(), best.at if quadratic else None)
            answers, inspected = self._round(checks, own, inspection, with_contenders=False)
            if checks:
                self._note_separation(best, answers[1], answers[2 : 1 + len(checks)])
            self._inspected, before = inspected or self._inspected, best.gain

    def _separation_checks(self, best: Candidate) -> list[Trial]:
        """If some columns may separate: the support at the null model, and the fit without each."""
        model, known = best.at.model, self._at_null and self._at_null.model.support
        if self._task.family.quadratic or known == best.support:
            return []
        if not len(loose := separation.undetermined(best.at)):
            return []
        terms = self._task.terms
        owners = np.unique(terms.owners_of(without(loose, terms.fixed)))
        rests = (model.columns[terms.owners_of(model.columns) != owner] for owner in owners)
        return list(map(Trial, [self._task.null_model.on(model.columns), *map(model.on, rests)]))

    def _note_separation(self, best: Candidate, at_null: Evaluated, rests: list[Evaluated]) -> None:
        self._at_null = at_null
        for rest in map(Candidate.of, rests):
            column = min(best.support - rest.support)
            self._removal_costs.setdefault(column, rest.loss - rest.gain - best.loss)

    def _inspection(self, best: Candidate, relatives: Indices) -> Inspection | None:
        """Unless there is nothing to ask, or it is known."""
        if self._inspected and np.array_equal(self._inspected.model.columns, best.at.model.columns):
            return None
        others = without(relatives, best.at.model.columns)
        if not self._task.family.has_outliers:
            return Inspection(best.ahead(), others) if len(others) else None
        inverse = _inverse(best.at) if self._leave_out else None
        expected = self._task.family.expected_errors
        return Inspection(best.ahead(), others, math.sqrt(self.fits.noise), inverse, expected)

    def conclude(self, finished: bool) -> Path:
        fits, task = self.fits, self._task
        fits.choose(task)
        best, model = fits.best, fits.best.at.model
        inverse, seen = _inverse(best.at), self._inspected
        if seen and not np.array_equal(seen.model.columns, model.columns):
            seen = None
        sandwich = None if seen is None or seen.meat is None else inverse @ seen.meat @ inverse
        misfit, tails = fits.value(best.loss, 0), None if seen is None else seen.tails
        assert best.at.hessian is not None
        undetermined = ~np.isin(np.arange(len(inverse)), independent(best.at.hessian))
        separating = separation.columns(best.at, self._at_null)
        dispersion = task.criterion.reported_dispersion(
            task.family, best.at.totals, len(model.columns), fits.inflation
        )
        # Until a model of a fixed size has been fitted, its first value stands in.
        values = tuple(value for miss, value in self._history if miss == self._history[-1][0])
        history = values[:1] * (self.rounds - len(values)) + values
        shown = (c for size, c in fits.by_size.items() if size in self._path or c is best)
        information = None if seen is None else seen.information
        covariance = dispersion * (inverse if information is None else invert(information))
        path = Path(
            path=tuple(map(self._point, shown)),
            chosen=best.ahead() if finished and not separating else model,
            dispersion=dispersion,
            penalty_scale=fits.inflation,
            converged=finished,
            exact=ExactFit(misfit, history[-1], covariance, undetermined, history, sandwich, tails),
            shares=self._shares(inverse),
            loss=best.loss,
            pearson=best.at.totals.pearson,
            null_loss=self._null_loss,
            alternatives=alternatives(best.at, inverse, seen, task.terms, fits.noise)
            if seen
            else {},
            separating=separating,
            overdispersed=fits.inflation > 1,
        )
        own = task.family.log_likelihood(best.loss, task.count, dispersion)
        return path if own is None else path.shifted(-own - task.criterion.perfect - misfit)

    def _shares(self, inverse: Floats) -> Floats:
        """By Wald's statistic or, since that collapses near separation, by trials without each."""
        model, base = self.fits.best.at.model, self.fits.by_size[0]
        tried = [self._removal_costs.get(j, 0.0) for j in model.columns.tolist()]
        groups = self._task.terms.groups_of(model.columns)
        costs = np.maximum(removal_costs(model.coef, inverse, groups), tried)
        np.maximum.at(costs, groups.first, costs)
        costs = costs[groups.first]
        if self._task.k is None:  # or the column would have been dropped
            free = slice(len(self._task.fixed), None)
            costs[free] = np.maximum(
                costs[free], self.fits.penalty * self._task.effective_sizes(groups)[free]
            )
        return np.minimum(costs / (max(base.loss - base.gain, 0) or np.inf), 1.0)

    def _round(
        self,
        entrants: list[Trial],
        best: Trial | None = None,
        query: Query[T] | None = None,
        with_contenders: bool = True,
    ) -> tuple[list[Evaluated], T | None]:
        """The answers for the best model's step, which `best` may replace, and for `entrants`."""
        fits, quadratic = self.fits, self._task.family.quadratic
        contenders = fits.contenders() if with_contenders else []
        moving = list(
            {id(each): each for each in [fits.best, *contenders, *self._unfinished()]}.values()
        )
        steps = [
            Trial(each.ahead(), each.at if quadratic or len(each.step) > SMALL_MODEL else None)
            for each in moving
        ]
        if np.any(fits.best.stretch != 1):  # a stretched step may fail, and cost a round
            self._waiting.append(Trial(replace(fits.best, stretch=1.0).ahead(), steps[0].near))
        trials, self._waiting = [best or steps[0], *steps[1:], *entrants, *self._waiting], []
        models = Evaluation(tuple(t.model for t in trials), tuple(t.near is None for t in trials))
        if query is None:
            answers, scores = self._ask(models), None
        else:
            answers, scores = self._ask(Both(models, query))
        answers = [with_hessian(a, t.near, quadratic) for a, t in zip(answers, trials, strict=True)]
        stepped = [narrowed(answers[0], len(fits.best.step)), *answers[1 : len(moving)]]
        self._enter(moving, stepped, answers[len(moving) :])
        return [answers[0], *answers[len(moving) :]], scores

    def _enter(
        self, moved: Sequence[Candidate], answers: Sequence[Evaluated], entrants: list[Evaluated]
    ) -> None:
        fits = self.fits
        entrants = list(filter(fits.admits, entrants))
        self.tried.update(each.model.support for each in entrants)
        fits.update(moved, answers, entrants)
        ratings = (self._task.rating(fits.criterion(c), k) for k, c in fits.by_size.items())
        self._history.append(min(ratings))
        self._report(fits.size(fits.best), fits.criterion(fits.best))

    def _unfinished(self) -> list[Candidate]:
        on_path = (self.fits.by_size.get(size) for size in sorted(self._path))
        return [each for each in on_path if each and not self._can_be_shown(each)]

    def _can_be_shown(self, fit: Candidate) -> bool:
        fits = self.fits
        height = (fits.criterion(fit) - fits.criterion(fits.best)) / fits.inflation
        return fits.done(fit, SHOWN if self.free else max(SHOWN, SHOWN_SHARE * height))

    def _point(self, fit: Candidate) -> PathFit:
        """A fit that has little left to gain is shown with that gain, unless it would then win."""
        fits, done = self.fits, self._can_be_shown(fit)
        ahead = done and fits.criterion(fit, 1.0) > fits.criterion(fits.best)
        loss = max(fit.loss - fit.gain * ahead, 0.0)
        return PathFit(
            fit.at.model, loss, fits.value(loss, self._task.effective_size(fit.at.model)), done
        )


def _refitted_null(null: Evaluated) -> float:
    """Its loss after a Newton step in the intercepts, which an offset leaves slightly off."""
    assert null.hessian is not None
    curvature = null.hessian.diagonal()
    own = ~stored(null.model.columns) & (curvature > 0)
    return null.totals.loss - 0.5 * float(np.sum(null.gradient[own] ** 2 / curvature[own]))


def _inverse(fit: Evaluated) -> Floats:
    assert fit.hessian is not None
    return invert(fit.hessian)
