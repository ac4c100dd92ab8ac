"""Choosing a model, as the pilot's rank runs it. `ask` is one round.

`select` fits a pilot and scores all columns in one round, as the paper's Algorithm 1 does. It then
sweeps over the sizes on this rank, refines in further rounds, or does both, as the `_Plan` says.
`--as-published` and `--cv` take courses of their own.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import CACHE_BYTES
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Ask, asking
from dvs_mpi.model.rounds import Delegate
from dvs_mpi.model.score_pass import Gradient, Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS, Settings
from dvs_mpi.solvers import published
from dvs_mpi.solvers.noise.inflation import Inflation, measure_inflation
from dvs_mpi.solvers.noise.review import Review, cautious
from dvs_mpi.solvers.nuisance import Nuisance, nuisance_for
from dvs_mpi.solvers.nuisance.base import Pilot
from dvs_mpi.solvers.one_round.pilot import fit_pilot
from dvs_mpi.solvers.one_round.search import sweep
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.site_scales import UnlikeScale, unlike_scales
from dvs_mpi.solvers.solution import Fit, OnBestSoFar, Refined, Solution
from dvs_mpi.solvers.task import Task, check_kept, make_task

if TYPE_CHECKING:
    from dvs_mpi.solvers.validation.search import Validation

# Refinement evaluates its first moves in the third round. With fewer, the sweep's answer is better.
ROUNDS_TO_REFINE = 3
ROUNDS_FROM_NULL = 20  # with so many allowed, it does not matter where the search starts
BLURRED_SCORES = (
    "some columns differ mostly between the sites, and there are too many sites and columns to "
    "centre them here, so true columns may be missed; centre the columns within each site"
)


@dataclass(frozen=True)
class Selection:
    solution: Solution[Fit]
    task: Task
    pilot_lambda: float | None
    unlike_scales: list[UnlikeScale] = field(default_factory=list)
    inflation: Inflation = field(default_factory=Inflation)
    validation: Validation | None = None


@dataclass(frozen=True)
class _Plan:
    """What the rounds that are allowed are spent on. At least one of the three searches runs."""

    pilot_selects: bool  # otherwise it has only the fixed terms
    sweeps: bool
    refines_locally: bool  # in place of the sweep: the pilot has all rows, so this takes no rounds
    refines_in_rounds: bool
    rounds_left: int  # for that
    wants_refinement: bool  # the user does, even if no rounds are left


def select(
    data: Prepared, settings: Settings, ask: Ask, delegate: Delegate, progress: Progress
) -> Selection:
    if settings.as_published:
        return _as_published(data, settings, ask, progress)
    if settings.cv:
        return _cross_validated(data, settings, ask, delegate, progress)
    task = make_task(data.summary, settings, data.terms)
    task = replace(task, sample=data.pilot, is_wide=data.is_wide)
    nuisance, report = nuisance_for(task, data.summary), progress.best_so_far
    plan = _plan(data, settings, task, nuisance)

    with progress.phase("pilot"):
        query, strength = _pilot(data, settings, task, nuisance, plan)
    scores, scored, null_loss = nuisance.score(ask, query, data.pilot, with_null=plan.sweeps)
    check_kept(scores.hessian_rows[: len(task.fixed), task.fixed], task, data.held_out is not None)

    searched = task if data.summary.dependence is None else cautious(task, scores)
    searches = _Searches(searched, scores, nuisance, Review(task, data.summary))
    start = scores.model
    if plan.sweeps or plan.refines_locally:
        with progress.phase("sweep"):
            if plan.sweeps:
                solution = searches.sweep(data.pilot, scored, null_loss, plan, ask, report)
            else:
                solution = searches.refine_locally(data.pilot, report)
        start = solution.fit.model
    if plan.refines_in_rounds:
        with progress.phase("refine"):
            with_errors = data.held_out is None  # otherwise those rows will give them
            solution = delegate(partial(searches.refine, start, plan.rounds_left, with_errors))
    elif plan.wants_refinement:
        search = replace(solution.search, finished=False, diagnostics=(), size_doubts=())
        solution = Solution(search, solution.fit)

    counts = np.array([site.count for site in data.summary.fitted_sites])
    unlike = unlike_scales(scores, solution.fit.model, counts)
    inflation = Inflation()
    if nuisance.blurs_scores:
        warnings = (*solution.search.warnings, BLURRED_SCORES)
        solution = replace(solution, search=replace(solution.search, warnings=warnings))
    else:
        inflation = measure_inflation(scored, scores.model, solution, task)
    return Selection(solution, task, strength, unlike, inflation)


def _plan(data: Prepared, settings: Settings, task: Task, nuisance: Nuisance) -> _Plan:
    allowed = 0
    if settings.refine:
        allowed = settings.max_rounds or DEFAULT_MAX_ROUNDS
    few_rounds = allowed < ROUNDS_TO_REFINE * nuisance.rounds_per_query + nuisance.rounds_to_report
    sweeps = few_rounds and task.share_beyond(data.pilot.count) > 0
    spent = nuisance.rounds_per_query + (nuisance.rounds_after_sweep if sweeps else 0)
    if 0 < allowed < spent:
        raise InputError(f"--max-rounds must be at least {spent} for the {settings.family} family")
    left = allowed - spent - nuisance.rounds_to_report
    # A pilot saves refinement about one cycle. On wide data, the ranks would wait longer for it.
    from_null = task.is_wide and allowed >= ROUNDS_FROM_NULL and settings.lasso_lambda is None
    return _Plan(
        # Without the sites' intercepts, it would compare rows of different strata.
        pilot_selects=data.summary.site_intercepts and not from_null,
        sweeps=sweeps,
        refines_locally=few_rounds and not sweeps,
        refines_in_rounds=left >= nuisance.rounds_per_query,
        rounds_left=left,
        wants_refinement=settings.refine,
    )


def _pilot(
    data: Prepared, settings: Settings, task: Task, nuisance: Nuisance, plan: _Plan
) -> Pilot:
    """The first round's query, and the Lasso's penalty."""

    def fit(rows: Likelihood) -> Pilot:
        return fit_pilot(rows, task, settings.lasso_lambda, plan.sweeps, plan.pilot_selects)

    query, strength = nuisance.pilot(data.pilot, fit)
    query = replace(query, unseen_sites=data.unseen_sites)
    if not plan.sweeps and len(task.fixed) <= 1:  # it only ranks, and need find no collinear terms
        query = replace(query, precision=task.ranking_precision)
    return query, strength


@dataclass(frozen=True)
class _Searches:
    """The searches from the first round's `scores`, each with its review.

    It holds no rows, since another rank may be sent it to `refine`.
    """

    task: Task  # perhaps with a higher penalty than the review's
    scores: Scores
    nuisance: Nuisance
    review: Review

    def sweep(
        self,
        rows: Likelihood,
        scored: Likelihood,
        null_loss: float | None,
        plan: _Plan,
        ask: Ask,
        report: OnBestSoFar,
    ) -> Solution[Fit]:
        """`rows` are the pilot's, and `scored` the same as the first round saw them."""
        has_dependence = self.review.summary.dependence is not None
        found = sweep(scored, self.scores, self.task, report)
        found = replace(found, fit=replace(found.fit, null_loss=null_loss))
        if not has_dependence:
            found = self.review.on_sample(found, scored)
        found = self.nuisance.after_sweep(ask, found, rows)
        is_misled = found.search.is_misled and not plan.wants_refinement
        if is_misled or (has_dependence and not plan.refines_in_rounds):
            found = self.review.in_one_round(found, ask, self.nuisance)
        return found

    def refine_locally(self, rows: Likelihood, report: OnBestSoFar) -> Solution[Fit]:
        budget = Budget(asking(rows, CACHE_BYTES), DEFAULT_MAX_ROUNDS, free=True)
        found = self._refined(budget, self.scores.model, report)
        return Solution(found.search, found.fit.without_inference())

    def refine(
        self, start: Model, rounds: int, with_errors: bool, ask: Ask, report: OnBestSoFar
    ) -> Refined:
        found = self._refined(Budget(ask, rounds), start, report)
        if with_errors:
            return self.review.with_errors(found, self.nuisance.hiding(ask))
        return found

    def _refined(self, budget: Budget, start: Model, report: OnBestSoFar) -> Refined:
        found = self.nuisance.refine(budget, self.scores, start, self.task, report)
        return self.review.refined(found, self.nuisance, budget)


def _cross_validated(
    data: Prepared, settings: Settings, ask: Ask, delegate: Delegate, progress: Progress
) -> Selection:
    from dvs_mpi.solvers.validation.search import cross_validate
    from dvs_mpi.solvers.validation.shared_rounds import training_moments

    task = make_task(data.summary, settings, data.terms)
    nuisance = nuisance_for(task, data.summary)
    with progress.phase("cross-validation"):
        # This comes first, since the first round is where a bad value must show.
        moments = training_moments(ask, settings.cv or 0, task.width)
        spent = 1 + nuisance.settle_at_null(ask) + nuisance.rounds_per_query
        spent += nuisance.rounds_to_report
        query = Evaluation((task.null_model,), (True,))
        null = Expansion.of(*nuisance.hiding(ask)(query))
        check_kept(null.hessian, task)
        search = partial(cross_validate, task, nuisance, moments, null, settings, spent)
        solution, validation = delegate(search)
    return Selection(solution, task, None, validation=validation)


def _as_published(data: Prepared, settings: Settings, ask: Ask, progress: Progress) -> Selection:
    rows, task = data.pilot, make_task(data.summary, settings, data.terms)
    with progress.phase("pilot"):
        lasso, strength = published.fit_pilot(rows, task, settings.lasso_lambda)
    loss, gradient = ask(Gradient(lasso))
    with progress.phase("sweep"):
        return Selection(published.sweep(rows, lasso, loss, gradient, task), task, strength)
