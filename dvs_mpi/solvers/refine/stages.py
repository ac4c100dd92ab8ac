"""Refinement as a whole: a search, and where the residuals' tails are heavy, a winsorized one."""

import math
from dataclasses import replace

from dvs_mpi._util.arrays import NO_COLUMNS
from dvs_mpi.model.inspection import Inspection
from dvs_mpi.model.queries import Ask
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers import outliers
from dvs_mpi.solvers.path import Path, Report
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.fitting import fit
from dvs_mpi.solvers.refine.search import score_pass, search
from dvs_mpi.solvers.task import Task

RESCORING = 3  # rounds
FEWEST_TO_WINSORIZE = 3  # rounds: a search's first two, and one for the response as it is


def refine(budget: Budget, scores: Scores, start: Model, task: Task, report: Report) -> Path:
    """Improve on `start`. `scores` are of the pilot.

    A model that lacks some columns leaves heavy tails too. So those at the pilot count only if
    they already sway the scores, and those at the end always do.
    """
    swayed = outliers.call_for_winsorizing(scores, task) and outliers.sway(scores, task)
    if not swayed or budget.left < FEWEST_TO_WINSORIZE:
        path = search(budget, scores, start, task, report)
        assert path.exact is not None
        if not outliers.are_heavy(path.exact.tails, task):
            return path
        if budget.left < RESCORING + FEWEST_TO_WINSORIZE:
            return replace(path, converged=False)
        broad = outliers.broad_part(budget.ask, path.chosen, task, 2 * task.criterion.penalty)
        scores = rescored(budget.ask, broad, path.dispersion, task)
        if not outliers.call_for_winsorizing(scores, task):
            return path
    path = _winsorized_search(budget, scores, task, report)
    # Beyond a parabola, the pilot's error alone can make heavy tails.
    moved = path.chosen.support != scores.model.support or (swayed and not task.family.quadratic)
    if moved and budget.left >= RESCORING + FEWEST_TO_WINSORIZE:
        scores = rescored(budget.ask, path.chosen, path.dispersion, task)
        if not outliers.call_for_winsorizing(scores, task):
            return search(budget, scores, scores.model, task, report)
        path = _winsorized_search(budget, scores, task, report)
    return _as_observed(path, fit(budget, path.chosen, task), scores, task)


def _winsorized_search(budget: Budget, scores: Scores, task: Task, report: Report) -> Path:
    assert scores.outlying is not None
    winsorized = outliers.winsorized_task(scores, task)
    part = budget.restated(scores.outlying.winsorizing, spare=1)
    return search(part, scores.winsorized(), scores.model, winsorized, report)


def rescored(ask: Ask, model: Model, dispersion: float, task: Task) -> Scores:
    """At the model, with limits from its own residuals."""
    tails = ask(Inspection(model, NO_COLUMNS, math.sqrt(dispersion) or 1.0)).tails
    assert tails is not None
    return ask(replace(score_pass(model, task), limits=outliers.limits_for(tails, task)))


def _as_observed(search: Path, fitted: Path, scores: Scores, task: Task) -> Path:
    """The columns and the path of the winsorized search, with the fit to the response itself."""
    assert search.exact is not None and fitted.exact is not None
    account = outliers.account(scores, task, search.chosen)
    scale, effective_size = (
        fitted.penalty_scale * account.penalty_ratio,
        task.effective_size(search.chosen),
    )
    exact = replace(
        search.exact,
        criterion=fitted.exact.misfit + task.criterion.total_penalty(effective_size, scale),
    )
    return replace(search, exact=exact, penalty_scale=scale, winsorized=account).refitted(fitted)
