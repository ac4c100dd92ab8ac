"""Refinement's rounds. Whatever else a round asks, it takes a Newton step for unfinished models."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.model.evaluation import Evaluated, Evaluation
from dvs_mpi.model.queries import Ask, Both, Query
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import independent
from dvs_mpi.solvers.refine.batched_newton import SMALL_MODEL, BatchedNewton, Candidate
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.expansion import Expansion, Trial
from dvs_mpi.solvers.solution import OnBestSoFar
from dvs_mpi.solvers.task import Task

Answers = dict[Trial, Expansion]

# What a Newton step may still gain, in units of the noise, at a point of the path that cannot win.
SHOWN = 0.5  # the predicted loss is then good to about 0.02
SHOWN_SHARE = 0.05  # ... or this share of its height above the best, which no plot shows


@dataclass(frozen=True)
class Agenda:
    """What a round is to evaluate, beside the best model's next step."""

    sizes: Collection[int] = ()  # of the path: their models step until they can be shown
    entrants: Sequence[Trial] = ()  # new models, which compete from then on
    with_contenders: bool = True  # whether models that might yet overtake the best step too
    best_step: Trial | None = None  # in place of the usual one; it may have further columns


def first_round(
    ask: Ask, task: Task, start: Model, columns: Indices
) -> tuple[Expansion, Expansion]:
    """The expansions about the null model, and about `start` on these columns."""
    null, at_start = ask(Evaluation((task.null_model, start.on(columns)), (True, True)))
    return Expansion.of(null), Expansion.of(at_start)


class Fitting:
    """Takes the rounds after the `first_round`, and keeps `fits` up to date with their answers."""

    def __init__(
        self, budget: Budget, task: Task, report: OnBestSoFar, null: Expansion, start: Expansion
    ) -> None:
        self._budget, self._report = budget, report
        self.task = task
        self.null_loss = _refitted_null(null)
        self.fits = BatchedNewton(task.stages[0], null)
        self.tried = {task.null_model.support}  # the supports that have competed
        self._ratings: list[tuple[int, float]] = []  # the best `Task.rating` after each round
        # The pilot's rows cannot always tell that columns are collinear.
        has_full_rank = len(independent(start.hessian)) == len(start.model.columns)
        self._update({}, [start] if has_full_rank else [])

    @property
    def rounds(self) -> int:
        return len(self._ratings)

    @property
    def history(self) -> tuple[float, ...]:
        """The best criterion after each round.

        Until a model of a fixed size has been fitted, its first value stands in.
        """
        final_miss, _ = self._ratings[-1]
        values = tuple(value for miss, value in self._ratings if miss == final_miss)
        return values[:1] * (self.rounds - len(values)) + values

    def step(self, agenda: Agenda) -> Answers:
        """Take one round."""
        steps, entrants = self._plan(agenda)
        evaluated = self._budget.ask(_evaluation([*steps.values(), *entrants]))
        return self._take_in(steps, entrants, evaluated)

    def step_and_ask[T](self, agenda: Agenda, query: Query[T]) -> tuple[Answers, T]:
        """Take one round, which also answers the `query`."""
        steps, entrants = self._plan(agenda)
        evaluated, answer = self._budget.ask(Both(_evaluation([*steps.values(), *entrants]), query))
        return self._take_in(steps, entrants, evaluated), answer

    def unfinished(self, sizes: Collection[int]) -> list[Candidate]:
        """The models of these sizes that cannot be shown yet."""
        on_path = [fit for size, fit in self.fits.by_size.items() if size in sizes]
        return [fit for fit in on_path if not self.can_be_shown(fit)]

    def can_be_shown(self, fit: Candidate) -> bool:
        """Whether it is near enough to its optimum for a point of the path."""
        fits = self.fits
        if self._budget.free:
            return fits.done(fit, SHOWN)
        height = (fits.criterion(fit) - fits.criterion(fits.best)) / fits.overdispersion
        return fits.done(fit, max(SHOWN, SHOWN_SHARE * height))

    def _plan(self, agenda: Agenda) -> tuple[dict[Candidate, Trial], list[Trial]]:
        """The next step of each model that is to move, and the new models."""
        best = self.fits.best
        contenders = self.fits.contenders() if agenda.with_contenders else []
        moving = [best, *contenders, *self.unfinished(agenda.sizes)]
        steps = {fit: self._next_step(fit) for fit in moving}
        entrants = list(agenda.entrants)
        if np.any(best.stretch != 1):  # a stretched step may fail, so try the plain one beside it
            entrants.append(self._next_step(replace(best, stretch=1.0)))
        if agenda.best_step is not None:
            steps[best] = agenda.best_step
        return steps, entrants

    def _next_step(self, fit: Candidate) -> Trial:
        """A quadratic loss has one Hessian everywhere, and a large model's is dear to sum."""
        borrows = self.task.family.quadratic or len(fit.step) > SMALL_MODEL
        return Trial(fit.ahead(), fit.at if borrows else None)

    def _take_in(
        self, steps: dict[Candidate, Trial], entrants: list[Trial], evaluated: list[Evaluated]
    ) -> Answers:
        answers = {
            trial: trial.expansion(answer, self.task.family.quadratic)
            for trial, answer in zip([*steps.values(), *entrants], evaluated, strict=True)
        }
        best, stepped = self.fits.best, {fit: answers[trial] for fit, trial in steps.items()}
        stepped[best] = stepped[best].narrowed(len(best.step))
        self._update(stepped, [answers[trial] for trial in entrants])
        return answers

    def _update(self, stepped: dict[Candidate, Expansion], entrants: list[Expansion]) -> None:
        fits = self.fits
        admitted = [each for each in entrants if fits.admits(each)]
        self.tried.update(each.model.support for each in admitted)
        fits.update(stepped, admitted)
        ratings = (self.task.rating(fits.criterion(fit), k) for k, fit in fits.by_size.items())
        self._ratings.append(min(ratings))
        self._report(fits.size(fits.best), fits.criterion(fits.best))


def _evaluation(trials: list[Trial]) -> Evaluation:
    return Evaluation(tuple(t.model for t in trials), tuple(t.near is None for t in trials))


def _refitted_null(null: Expansion) -> float:
    """Its loss after a Newton step in the intercepts, which an offset leaves slightly off."""
    curvature = null.hessian.diagonal()
    own = ~stored(null.model.columns) & (curvature > 0)
    return null.totals.loss - 0.5 * float(np.sum(null.gradient[own] ** 2 / curvature[own]))
