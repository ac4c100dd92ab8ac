"""Refinement as a whole: a search, and where the residuals' tails are heavy, a winsorized one."""

import math
from dataclasses import replace

from dvs_mpi._util.arrays import NO_COLUMNS, Indices, without
from dvs_mpi.model.inspection import Inspection
from dvs_mpi.model.queries import Ask
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.noise import outliers, overdispersion
from dvs_mpi.solvers.noise.outliers import HeavyTails
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.final_fit import fit
from dvs_mpi.solvers.refine.prospects import score_pass
from dvs_mpi.solvers.refine.search import search
from dvs_mpi.solvers.solution import ExactFit, OnBestSoFar, Refined, Solution
from dvs_mpi.solvers.task import Task

RESCORING = 3  # rounds: for the members' reach, the residuals' tails, and the scores
FEWEST_TO_WINSORIZE = 3  # rounds: a search's first two, and one for the response as it is
COSTLY_SKEW = 1.1  # times the usual penalty; less is not worth another search


def refine(
    budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
) -> Refined:
    """Improve on `start`. `scores` are of the pilot.

    Narrow limits pull the response toward the model that they are set about. So they come last,
    and only where the skew that is left has raised the penalty.
    """
    found = _within_wide_limits(budget, scores, start, task, report)
    wide = found.search.winsorized
    if wide is None:
        return _at_the_scores_noise(budget, found, task, report)
    if wide.penalty_ratio < COSTLY_SKEW:
        return found
    if budget.left < RESCORING + FEWEST_TO_WINSORIZE:
        return found
    dispersion = found.fit.dispersion / wide.noise_ratio
    heavy = HeavyTails.of(rescored(budget.ask, wide.model, dispersion, task, narrow=True), task)
    if heavy is None:
        return found
    again = _winsorized_search(budget, heavy, report)
    if not again.search.finished:
        return found
    return _as_observed(again, fit(budget, again.fit.model, task), heavy)


def _at_the_scores_noise(
    budget: Budget, found: Refined, task: Task, report: OnBestSoFar
) -> Refined:
    """Search again at a higher penalty, if a mild overdispersion would break the chosen rate."""
    if not overdispersion.matters_if_mild(task) or budget.left < RESCORING + FEWEST_TO_WINSORIZE:
        return found
    scores = budget.ask(score_pass(found.fit.model, task))
    excess = overdispersion.unallowed(scores.totals, found.fit.overdispersion, task)
    if excess == 1:
        return found
    again = search(budget, scores, scores.model, task.with_penalty_times(excess), report)
    scale = excess * again.search.penalty_scale
    return Solution(replace(again.search, penalty_scale=scale), again.fit)


def _within_wide_limits(
    budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
) -> Refined:
    """A search on the response itself or, if its tails are heavy, on a winsorized one.

    A model that lacks some columns leaves heavy tails too. So those at the pilot count only if
    they already sway the scores, and those at the end always do.
    """
    heavy = HeavyTails.of(scores, task)
    if heavy and heavy.sway_the_scores() and budget.left >= FEWEST_TO_WINSORIZE:
        # Beyond a parabola, the pilot's error alone can make heavy tails.
        return _refine_winsorized(budget, heavy, report, recheck=not task.family.quadratic)
    plain = search(budget, scores, start, task, report)
    if not outliers.are_heavy(plain.fit.tails, task) and not len(_absorbing(plain, scores, task)):
        return plain
    if budget.left < RESCORING + FEWEST_TO_WINSORIZE:
        return plain.unfinished()
    least_rows = outliers.NARROW * task.criterion.penalty
    broad = outliers.broad_part(budget.ask, plain.fit.model, task, least_rows)
    heavy = HeavyTails.of(rescored(budget.ask, broad, plain.fit.dispersion, task), task)
    return _refine_winsorized(budget, heavy, report, recheck=False) if heavy else plain


def rescored(ask: Ask, model: Model, dispersion: float, task: Task, narrow: bool = False) -> Scores:
    """All columns' scores at the model, with limits for winsorizing from its own residuals."""
    tails = ask(Inspection(model, NO_COLUMNS, math.sqrt(dispersion) or 1.0)).tails
    limits = None if tails is None else outliers.limits_for(tails, task, narrow=narrow)
    return ask(replace(score_pass(model, task), limits=limits))


def _refine_winsorized(
    budget: Budget, heavy: HeavyTails, report: OnBestSoFar, recheck: bool
) -> Refined:
    """Search on the winsorized response, and fit the chosen columns to the response itself.

    If the search ends on other columns than those scored, or if asked to `recheck`, the tails are
    judged once more at the chosen model, rounds permitting. The search is then repeated once: with
    new limits if they are still heavy, and otherwise on the response itself.
    """
    task, found = heavy.task, _winsorized_search(budget, heavy, report)
    has_moved = found.fit.model.support != heavy.scores.model.support
    if (has_moved or recheck) and budget.left >= RESCORING + FEWEST_TO_WINSORIZE:
        model, absorbing = found.fit.model, _absorbing(found, heavy.scores, heavy.winsorized_task)
        model = model.on(without(model.columns, absorbing))
        scores = rescored(budget.ask, model, found.fit.dispersion, task)
        still_heavy = HeavyTails.of(scores, task)
        if still_heavy is None:
            return search(budget, scores, scores.model, task, report)
        heavy, found = still_heavy, _winsorized_search(budget, still_heavy, report)
    return _as_observed(found, fit(budget, found.fit.model, task), heavy)


def _absorbing(found: Refined, scores: Scores, task: Task) -> Indices:
    """The members that hide outlying rows by fitting them."""
    exact = found.fit
    if not exact.dispersion > 0:
        return NO_COLUMNS
    inverse = exact.covariance / exact.dispersion
    return outliers.absorbed(exact.model, inverse, exact.dispersion, scores, task).columns


def _winsorized_search(budget: Budget, heavy: HeavyTails, report: OnBestSoFar) -> Refined:
    """Leaves one round for the fit to the response itself."""
    part = budget.restated(heavy.outlying.winsorizing, spare=1)
    scores = heavy.scores.winsorized()
    return search(part, scores, scores.model, heavy.winsorized_task, report)


def _as_observed(found: Refined, observed: ExactFit, heavy: HeavyTails) -> Refined:
    """The winsorized search, with the fit to the response itself and that fit's EBIC."""
    task, account = heavy.task, heavy.account(found.fit.model)
    scale = observed.overdispersion * account.penalty_ratio
    penalty = task.criterion.total_penalty(task.effective_size(found.fit.model), scale)
    searched = replace(
        found.search, criterion=observed.misfit + penalty, penalty_scale=scale, winsorized=account
    )
    return Solution(searched, observed)
