"""The paper's Algorithm 1, as the pilot's rank runs it. `ask` is one round."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.model.evaluation import Evaluation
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
from dvs_mpi.solvers.nuisance.description import Description
from dvs_mpi.solvers.one_round.pilot import fit_pilot
from dvs_mpi.solvers.one_round.search import sweep
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.site_scales import UnlikeScale, unlike_scales
from dvs_mpi.solvers.solution import Fit, Refined, Report, Solution
from dvs_mpi.solvers.task import Task, check_kept, make_task

if TYPE_CHECKING:
    from dvs_mpi.solvers.validation.search import Validation

# Refinement evaluates its first moves in the third round. With fewer, the sweep's answer is better.
ROUNDS_TO_REFINE = 3
ROUNDS_FROM_NULL = 20  # with so many allowed, it does not matter where the search starts


@dataclass(frozen=True)
class Selection:
    solution: Solution[Fit]
    task: Task
    pilot_lambda: float | None
    unlike_scales: list[UnlikeScale] = field(default_factory=list)
    inflation: Inflation = field(default_factory=Inflation)
    validation: "Validation | None" = None
    described: Description | None = None  # a Cox model that a sweep chose


def select(
    data: Prepared, settings: Settings, ask: Ask, delegate: Delegate, progress: Progress
) -> Selection:
    if settings.as_published:
        return _as_published(data, settings, ask, progress)
    if settings.cv:
        return _cross_validated(data, settings, ask, delegate, progress)
    rows, task = data.pilot, make_task(data.summary, settings, data.terms)
    task = replace(task, sample=rows, is_wide=data.is_wide)
    allowed = (settings.max_rounds or DEFAULT_MAX_ROUNDS) if settings.refine else 0
    nuisance, report = nuisance_for(task, data.summary), progress.best_so_far
    few_rounds = allowed < ROUNDS_TO_REFINE * nuisance.rounds_per_query + nuisance.rounds_to_report
    sweeps = few_rounds and task.share_beyond(rows.count) > 0
    spent = nuisance.rounds_per_query + (nuisance.rounds_after_sweep if sweeps else 0)
    if 0 < allowed < spent:
        raise InputError(f"--max-rounds must be at least {spent} for the {settings.family} family")

    # A pilot saves refinement about one cycle. On wide data, the ranks would wait longer for it.
    selects = not task.is_wide or allowed < ROUNDS_FROM_NULL or settings.lasso_lambda is not None
    selects &= data.summary.site_intercepts  # otherwise it would compare rows of different strata
    with progress.phase("pilot"):
        query, strength = nuisance.pilot(
            rows, lambda own: fit_pilot(own, task, settings.lasso_lambda, sweeps, selects)
        )
    query = replace(query, unseen_sites=data.unseen_sites)
    if not sweeps and len(task.fixed) <= 1:  # it only ranks, and no collinear terms need finding
        query = replace(query, precision=task.ranking_precision)
    scores, scored, null_loss = nuisance.score(ask, query, rows, with_null=sweeps)
    n_fixed, held_out = len(task.fixed), data.held_out is not None
    check_kept(scores.hessian_rows[:n_fixed, task.fixed], task, held_out)

    review, told = Review(task, data.summary), data.summary.dependence is not None
    searched = cautious(task, scores) if told else task

    refine = partial(_refine, review, nuisance, scores, searched)
    solution: Solution[Fit] | None = None
    left = allowed - spent - nuisance.rounds_to_report
    refines = left >= nuisance.rounds_per_query
    if sweeps:
        with progress.phase("sweep"):
            solution, parabola = sweep(scored, scores, searched, report)
            solution = replace(solution, fit=replace(solution.fit, null_loss=null_loss))
            if not told:
                solution = review.on_sample(solution, parabola, scored)
            solution = nuisance.after_sweep(ask, solution, rows)
            if (told and not refines) or (nuisance.misleads_sweep and not settings.refine):
                solution = review.in_one_round(solution, ask, nuisance)
    elif few_rounds:  # the pilot has all rows, so that refining takes no communication
        with progress.phase("sweep"):
            budget = Budget(asking(rows, CACHE_BYTES), DEFAULT_MAX_ROUNDS, free=True)
            local = refine(budget, scores.model, report)
            solution = Solution(local.search, local.fit.without_inference())
    if solution is None or refines:
        with progress.phase("refine"):
            start = scores.model if solution is None else solution.fit.model
            errors = None if held_out else (review, nuisance)
            solution = delegate(partial(_refine_in_rounds, refine, start, left, errors))
    elif settings.refine:
        solution = Solution(replace(solution.search, finished=False, diagnostics=()), solution.fit)
    counts = np.array([site.count for site in data.summary.fitted_sites])
    unlike = unlike_scales(scores, solution.fit.model, counts)
    inflation = measure_inflation(scored, scores.model, solution, task)
    return Selection(solution, task, strength, unlike, inflation, described=nuisance.described)


def _refine(
    review: Review,
    nuisance: Nuisance,
    scores: Scores,
    task: Task,
    budget: Budget,
    start: Model,
    report: Report,
) -> Refined:
    return review.refined(nuisance.refine(budget, scores, start, task, report), nuisance, budget)


def _refine_in_rounds(
    refine: Callable[[Budget, Model, Report], Refined],
    start: Model,
    rounds: int,
    errors: tuple[Review, Nuisance] | None,
    ask: Ask,
    report: Report,
) -> Refined:
    """With the standard errors, unless `errors` is None because held-out rows will give them."""
    solution = refine(Budget(ask, rounds), start, report)
    if errors is None:
        return solution
    review, nuisance = errors
    return review.with_errors(solution, nuisance.hiding(ask))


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
