"""The end of refinement: the best model's last Newton steps, and what is reported of it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, without
from dvs_mpi.model.inspection import Inspected, Inspection
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import independent, invert, removal_costs
from dvs_mpi.solvers.refine.alternatives import alternatives
from dvs_mpi.solvers.refine.batched_newton import SLOW_FALL, Candidate
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.refine.expansion import Expansion, Trial
from dvs_mpi.solvers.refine.fitting import Agenda, Fitting, first_round
from dvs_mpi.solvers.refine.separation import SeparationCheck, separating_columns
from dvs_mpi.solvers.solution import ExactFit, PathFit, Refined, Search, Solution
from dvs_mpi.solvers.task import Task

# Tolerances on what a Newton step would still gain, in units of the noise.
FINAL = 2e-12  # for each row: the Hessian is then within about 1e-6 of the optimum's
FINAL_IF_SLOW = 1e-6  # what is left then lies along coefficients that have no optimum
# Even under separation, a fit with so little left to gain gets there in so many steps. One that
# does not is creeping along the edge where Cox's hazards are clipped, and would take every round.
NEARLY_FINAL, MOST_LAST_STEPS = 0.05, 16


def fit(budget: Budget, start: Model, task: Task, leave_out: bool = False) -> ExactFit:
    """Fit one model's columns, with no search.

    With `leave_out`, the sandwich takes each residual as it would be without its own row.
    """
    terms = replace(task.terms, kept=start.columns[stored(start.columns)])
    task = replace(task, terms=terms, k=None)
    null, at_start = first_round(budget.ask, task, start, start.columns)
    final = FinalFit(Fitting(budget, task, _report_nothing, null, at_start), leave_out)
    try:
        final.run()
    except OutOfRounds:
        return final.solution((), {}, finished=False).fit
    return final.solution((), {}, finished=True).fit


def _report_nothing(size: int, criterion: float) -> None:
    pass


class FinalFit:
    """Remembers what it has learnt of the best model, since a search may end more than once."""

    def __init__(self, fitting: Fitting, leave_out: bool = False) -> None:
        self._fitting, self._fits, self._task = fitting, fitting.fits, fitting.task
        self._leave_out = leave_out
        self._inspected: Inspected | None = None
        self._at_null: Expansion | None = None  # the null model, on columns that may separate
        self._separation_costs: dict[int, float] = {}  # of removing each of those

    def run(
        self,
        sizes: Collection[int] = (),
        entrants: Sequence[Trial] = (),
        relatives: Indices = NO_COLUMNS,
        waits: int = 0,
    ) -> None:
        """Take the best model to its optimum, and inspect it there beside its `relatives`.

        The `entrants` and the models of the path's `sizes` are fitted in the same rounds. Once the
        best model is done, they may take `waits` more.
        """
        last_gain, last_steps = math.inf, 0
        while True:
            best = self._fits.best
            check, inspection = self._separation_check(best), self._inspection(best, relatives)
            last_steps = last_steps + 1 if self._fits.done(best, NEARLY_FINAL) else 0
            is_done = self._has_converged(best, last_gain) or last_steps > MOST_LAST_STEPS
            if is_done and not (check or inspection or entrants):
                if not (waits and self._fitting.unfinished(sizes)):
                    return
                waits -= 1
            own_step = Trial(best.ahead(), best.at if self._task.family.quadratic else None)
            trials = [*check.trials, *entrants] if check else entrants
            agenda = Agenda(sizes, trials, with_contenders=False, best_step=own_step)
            if inspection:
                answers, self._inspected = self._fitting.step_and_ask(agenda, inspection)
            else:
                answers = self._fitting.step(agenda)
            if check:
                self._at_null = answers[check.at_null]
                self._separation_costs = check.removal_costs(answers)
            entrants, last_gain = (), best.gain

    def solution(
        self, sizes: Collection[int], tried_costs: dict[int, float], finished: bool
    ) -> Refined:
        """The best model so far, with the path's `sizes`.

        `tried_costs` has, by column, the cost of each removal that the search tried exactly.
        """
        fits, task, history = self._fits, self._task, self._fitting.history
        fits.choose(task)
        best = fits.best
        inverse, seen = invert(best.at.hessian), self._inspection_of(best)
        shown = [fit for size, fit in fits.by_size.items() if size in sizes or fit is best]
        search = Search(
            path=tuple(map(self._point, shown)),
            criterion=history[-1],
            history=history,
            penalty_scale=fits.overdispersion,
            finished=finished,
            shares=self._shares(inverse, self._separation_costs | tried_costs),
            alternatives=alternatives(best.at, inverse, seen, task.terms, fits.noise)
            if seen
            else {},
        )
        exact = self._exact_fit(inverse, seen, finished)
        # Some families' own likelihood differs from the one that the search compares models by.
        own = task.family.log_likelihood(best.loss, task.count, exact.dispersion)
        if own is None:
            return Solution(search, exact)
        return Solution(search, exact).shifted(-own - task.criterion.perfect - exact.misfit)

    def _has_converged(self, best: Candidate, last_gain: float) -> bool:
        """The covariance needs the model's own Hessian, which every round of `run` sums.

        A quadratic family is the exception, since its borrowed Hessian is exact.
        """
        is_first_round = last_gain == math.inf
        if is_first_round and best.at.borrowed and not self._task.family.quadratic:
            return False
        if best.gain > SLOW_FALL * last_gain:
            return self._fits.done(best, FINAL_IF_SLOW)
        return self._fits.done(best, min(FINAL * self._task.count, FINAL_IF_SLOW))

    def _separation_check(self, best: Candidate) -> SeparationCheck | None:
        """None if no column may separate, or if this support has been checked."""
        is_checked = self._at_null is not None and self._at_null.model.support == best.support
        if is_checked or self._task.family.quadratic:
            return None
        return SeparationCheck.of(best, self._task)

    def _inspection(self, best: Candidate, relatives: Indices) -> Inspection | None:
        """None if the model is still far from its optimum, or there is nothing new to ask."""
        family = self._task.family
        if self._inspection_of(best) or not (family.quadratic or self._fits.done(best)):
            return None
        others = without(relatives, best.at.model.columns)
        if not family.has_outliers:
            return Inspection(best.ahead(), others) if len(others) else None
        inverse = invert(best.at.hessian) if self._leave_out else None
        unit = math.sqrt(self._fits.noise)
        return Inspection(best.ahead(), others, unit, inverse, family.expected_errors)

    def _inspection_of(self, fit: Candidate) -> Inspected | None:
        """The last inspection, if it was of this model's columns."""
        seen = self._inspected
        return seen if seen and np.array_equal(seen.model.columns, fit.at.model.columns) else None

    def _exact_fit(self, inverse: Floats, seen: Inspected | None, finished: bool) -> ExactFit:
        """`inverse` is that of the best model's Hessian H.

        The covariance is the dispersion times the inverse of H, or of its expected value. The
        sandwich is inverse(H) M inverse(H), where M sums the outer products of the rows' gradients.
        Only an inspection for a family that `has_outliers` gives M. Neither covariance allows for
        the columns' having been selected on these rows.
        """
        fits, task, best = self._fits, self._task, self._fits.best
        width = len(best.at.model.columns)
        separating = separating_columns(best.at, self._at_null)
        dispersion = task.criterion.reported_dispersion(best.at.totals, width, fits.overdispersion)
        unscaled, sandwich = inverse, None
        if seen and seen.information is not None:
            unscaled = invert(seen.information)
        if seen and seen.meat is not None:
            sandwich = inverse @ seen.meat @ inverse
        return ExactFit(
            model=best.ahead() if finished and not separating else best.at.model,
            loss=best.loss,
            converged=finished,
            dispersion=dispersion,
            pearson=best.at.totals.pearson,
            null_loss=self._fitting.null_loss,
            separating=separating,
            overdispersed=fits.overdispersion > 1,
            misfit=fits.value(best.loss, 0),
            overdispersion=fits.overdispersion,
            covariance=dispersion * unscaled,
            undetermined=~np.isin(np.arange(width), independent(best.at.hessian)),
            sandwich=sandwich,
            tails=seen.tails if seen else None,
        )

    def _shares(self, inverse: Floats, tried_costs: dict[int, float]) -> dict[int, float]:
        """What removing each column's term would cost, as a share of the fixed terms' loss.

        It goes by Wald's statistic or, since that collapses near separation, by the tried cost.
        """
        task, model, null = self._task, self._fits.best.at.model, self._fits.by_size[0]
        columns, groups = model.columns.tolist(), task.terms.groups_of(model.columns)
        tried = [tried_costs.get(j, 0.0) for j in columns]
        costs = np.maximum(removal_costs(model.coef, inverse, groups), tried)
        np.maximum.at(costs, groups.first, costs)  # a term's columns all get their largest
        costs = costs[groups.first]
        if task.k is None:  # a member is worth its penalty, or it would have been dropped
            free = slice(len(task.fixed), None)
            penalties = self._fits.penalty * task.effective_sizes(groups)
            costs[free] = np.maximum(costs[free], penalties[free])
        null_loss = max(null.loss - null.gain, 0)
        # No term explains more than the whole model, though Wald's statistic may say so.
        shares = np.clip(costs, 0, max(null_loss - self._fits.best.loss, 0)) / (null_loss or np.inf)
        return dict(zip(columns, shares.tolist(), strict=True))

    def _point(self, fit: Candidate) -> PathFit:
        """A fit that has little left to gain is shown with that gain, unless it would then win."""
        fits, loss, done = self._fits, fit.loss, self._fitting.can_be_shown(fit)
        if done and fits.criterion(fit, optimism=1.0) > fits.criterion(fits.best):
            loss -= fit.gain
        loss, model = max(loss, 0.0), fit.at.model
        return PathFit(model, loss, fits.value(loss, self._task.effective_size(model)), done)
