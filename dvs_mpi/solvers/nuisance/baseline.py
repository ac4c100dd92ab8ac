"""A baseline hazard at each step of a run: held fixed in one round, and profiled out in a search.

The rounds that sum its risk sets are small, since their size does not depend on the number of
columns in the data.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, largest, union
from dvs_mpi.families.cox import placed
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import restate
from dvs_mpi.model.partial_likelihood import Risks
from dvs_mpi.model.queries import Ask, Both, Query, Restated, asking
from dvs_mpi.model.risk_sets import Cells, RiskSums, WithBaseline
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.model.within_strata import ProbeMeans, WithinShares, are_unlike
from dvs_mpi.solvers.nuisance.base import Nuisance, Pilot, refitted
from dvs_mpi.solvers.nuisance.description import Description, concordance, hazards
from dvs_mpi.solvers.nuisance.profiler import Profiler, with_loss
from dvs_mpi.solvers.nuisance.rescaling import FINAL_SCALES, PILOT_SCALES, TermsAlone, scaled
from dvs_mpi.solvers.nuisance.strata import Strata
from dvs_mpi.solvers.numerics.newton import parabola_minimum
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.solution import ExactFit, Fit, OnBestSoFar, Parabola, Refined, Solution
from dvs_mpi.solvers.task import Task

# Ties shrink a coefficient by about (ln cells) / cells, alike for all columns. So a search ties
# neighbouring times, which keeps its sums small. Cells for each site, and for all together:
SEARCH_CELLS = (256, 4096)
ONE_ROUND_CELLS = (512, 8192)
AFTER_SWEEP_CELLS = (512, 2**16)  # these set the size of the coefficients, and the baseline
# Ties hold back a column whose extreme values all have their events in one cell, and bring in false
# columns. That shows if the exact fit moves a coefficient by this share and so many errors.
FAR_SHARE, FAR_ERRORS = 0.2, 2.0
FINE_SEARCH_CELLS = 2**15
ROUNDS_TO_SEARCH_AGAIN = 20
MOST_VALUES = 2**24  # cells times coefficients in the last fit: 128 MB
DRIFT = 0.15  # the share of a column's curvature between risk sets that misleads a sweep
N_LEADING = 20  # columns outside the model that are checked for it


class Baseline(Nuisance):
    rounds_per_query = 2
    rounds_after_sweep = 1

    def __init__(self, task: Task, summary: DataSummary) -> None:
        super().__init__(task, summary)
        self._strata, self._share_an_intercept = Strata(summary), not summary.site_intercepts
        self.rounds_to_report = 1 if len(self._strata.names) == 1 else 2
        # With the first two, the risk sets' means are far from the mean that an intercept takes
        # out. With the last, the review decides the model, and needs the true Hessian.
        centres_scores = (
            self._share_an_intercept or "entry" in summary.roles or summary.dependence is not None
        )
        cells = self._strata.cells(self._strata.cut(*ONE_ROUND_CELLS), task.efron)
        self._profiler, self._centres = Profiler(cells, centres_scores), summary.centres
        self._perfect = 0.0  # the latest `Risks.perfect`, which depends on the cells
        self._after_sweep = np.zeros(0), 0.0  # the chosen model's baseline, and its loss

    @property
    def blurs_scores(self) -> bool:
        within = self._profiler.within
        return self._centres is None and within is not None and are_unlike(within)

    def pilot(self, rows: Likelihood, fit: Callable[[Likelihood], Pilot]) -> Pilot:
        (null,) = asking(rows)(self._profiler.risk_sums([self.task.null_model]))
        rows = restate(rows, self._profiler.cells, WithBaseline(null.baseline))
        for_any_model = replace(placed(rows.response), baseline=None)
        return fit(rows.with_response(for_any_model))

    def score(
        self, ask: Ask, query: ScorePass, rows: Likelihood, with_null: bool
    ) -> tuple[Scores, Likelihood, float | None]:
        models = [scaled(query.model, scale) for scale in PILOT_SCALES]
        multiples, means = self._profiler.risk_sums(models), None
        if self._share_an_intercept and self._centres is None:
            risks, means = ask(Both(multiples, ProbeMeans(len(self._strata.names))))
        else:
            risks = ask(multiples)
        best = int(np.argmin([each.loss for each in risks]))
        baseline = WithBaseline(risks[best].baseline)
        query = replace(query, model=models[best], unseen_sites=NO_COLUMNS)
        score_pass = Restated(self._profiler.cells, Restated(baseline, query))
        if means is None:
            scores = ask(score_pass)
            within = None if self._centres is None else np.append(self._centres.within, 1.0)
        else:
            within, scores = ask(Both(WithinShares(means, rows.width), score_pass))
        self._profiler = replace(self._profiler, within=within)
        scores = self._profiler.within_strata(scores)
        return scores, restate(rows, self._profiler.cells, baseline), risks[0].loss

    def after_sweep(self, ask: Ask, found: Solution[Fit], rows: Likelihood) -> Solution[Fit]:
        """Rescale the coefficients, and restate the losses as partial likelihoods."""
        search, fit = found.search, found.fit
        cut = self._strata.cut(*AFTER_SWEEP_CELLS, graded=True)
        # Strata that share an intercept may be so many that each has only a few cells.
        cells = self._strata.cells(cut, self.task.efron, precise=self._share_an_intercept)
        self._profiler = replace(self._profiler, cells=cells)
        alone = TermsAlone.of(fit.model, self.task.terms, rows)
        risks, alone_risks, c, is_misled = self._last_round(ask, found, rows, alone.models)
        scale, loss = parabola_minimum(FINAL_SCALES, np.array([each.loss for each in risks]))
        blend = [np.interp(scale, FINAL_SCALES, own) for own in np.eye(len(risks))]
        self._after_sweep = np.dot(blend, [each.baseline for each in risks]), loss

        # The sweep's falls in the loss are scaled down to that of the partial likelihood.
        swept = next(p.loss for p in search.path if p.model.support == fit.model.support)
        null, shift, fall = risks[0].loss, loss - swept, search.path[0].loss - swept
        stretch = min(max(null - loss, 0.0) / fall, 1.0) if fall > 0 else 1.0
        null_ratio = stretch * search.path[0].loss / (null or np.inf)
        search = replace(
            search.shifted(shift - risks[0].perfect),
            shares={column: share * null_ratio for column, share in search.shares.items()},
            size_doubts=() if is_misled else tuple(alone.doubts(alone_risks, scale)),
            is_misled=is_misled,
        )
        path = tuple(replace(p, loss=loss + stretch * (p.loss - swept)) for p in search.path)

        model, description = scaled(fit.model, scale), None
        if not self._share_an_intercept:
            breslow = np.dot(blend, [each.breslow for each in risks])
            levels = model.coef[~stored(model.columns)]
            description = Description(c, hazards(self._strata, cut, breslow, levels))
        fit = replace(fit, model=model, loss=loss, null_loss=null, description=description)
        return Solution(replace(search, path=path), fit)

    def _last_round(
        self, ask: Ask, found: Solution[Fit], rows: Likelihood, others: list[Model]
    ) -> tuple[list[Risks], list[Risks], float | None, bool]:
        """The risks at the `FINAL_SCALES` and those of some `others`, Harrell's C, and whether the
        sweep was misled."""
        model, cells, parabola = found.fit.model, self._profiler.cells, found.search.parabola
        assert parabola is not None
        multiples = self._profiler.risk_sums([scaled(model, by) for by in FINAL_SCALES])
        if self._share_an_intercept:  # a review follows, so the others are not needed
            return ask(multiples), [], None, True
        cut = self._strata.cut(*ONE_ROUND_CELLS, graded=True)
        alone = RiskSums.of(self._strata.cells(cut, self.task.efron), others, [False] * len(others))
        parabola = parabola.about(model)
        centres = _site_centres(parabola.on(model.columns)) if len(self._strata.names) > 1 else None
        query = Both(Both(multiples, alone), concordance(self._strata, model, rows, centres))
        if not cells.has_entry:
            risks, c = ask(query)
            return *risks, c, False
        known = parabola.model.columns[stored(parabola.model.columns)]
        best = known[largest(found.search.gains[known], N_LEADING)]
        leading = parabola.on(union(model.columns, best))
        (risks, c), (own,) = ask(Both(query, RiskSums.of(cells, [leading.model], [True])))
        return *risks, c, _any_drifts(leading, own)

    def held_fixed(self, ask: Ask) -> Ask:
        def fixed[T](query: Query[T], /) -> T:
            baseline, loss = self._after_sweep
            answer = ask(Restated(self._profiler.cells, Restated(WithBaseline(baseline), query)))
            return with_loss(answer, loss)

        return fixed

    def refine(
        self, budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
    ) -> Refined:
        """A search in coarse cells, and another in fine ones if the exact fit shows the need."""
        for cut in self._strata.cut(*SEARCH_CELLS), self._strata.finest(FINE_SEARCH_CELLS):
            searched = self._strata.cells(cut, task.efron)
            self._profiler = replace(self._profiler, cells=searched, searched=searched)
            rough = super().refine(self.hidden(budget), scores, start, task, report)
            rough = rough.shifted(-self._perfect)
            if self._finest(rough.fit.model).key == searched.key:
                return rough
            try:
                found = _in_finest_cells(rough, self.fit(budget, rough.fit.model))
            except OutOfRounds:
                return rough.unfinished()
            if not _has_moved_far(found.fit, rough.fit.model):
                break
            if budget.left < ROUNDS_TO_SEARCH_AGAIN:
                return found.unfinished()
            start = found.fit.model
        return found

    def fit(self, budget: Budget, start: Model, leave_out: bool = False) -> ExactFit:
        self._profiler = replace(self._profiler, cells=self._finest(start))
        return super().fit(self.hidden(budget), start, leave_out).shifted(-self._perfect)

    def hidden(self, budget: Budget) -> Budget:
        def ask[T](query: Query[T], /) -> T:
            answer, risks = self._profiler.answer(budget.ask, query)
            if risks:
                self._perfect = risks[0].perfect
            return answer

        return budget.through(ask, self.rounds_per_query)

    def _finest(self, model: Model) -> Cells:
        cut = self._strata.finest(MOST_VALUES // len(model.columns))
        return self._strata.cells(cut, self.task.efron, precise=True)


def _in_finest_cells(rough: Refined, fit: ExactFit) -> Refined:
    """Finer cells add about the same to every model's loss, and so lower each column's share."""
    search, shift = refitted(rough, fit).search, fit.loss - rough.fit.loss
    path = tuple(replace(each, loss=each.loss + shift) for each in search.path)
    ratio = search.path[0].loss / (path[0].loss or np.inf) if path else 1.0
    shares = {column: share * ratio for column, share in search.shares.items()}
    return Solution(replace(search, path=path, shares=shares), fit)


def _has_moved_far(fit: ExactFit, start: Model) -> bool:
    coef, errors = fit.model.coef, np.sqrt(np.abs(fit.covariance.diagonal()))
    is_far = np.abs(coef - start.on(fit.model.columns).coef) > np.maximum(
        FAR_SHARE * np.abs(coef), FAR_ERRORS * errors
    )
    return bool(np.any(is_far & stored(fit.model.columns)))


def _site_centres(parabola: Parabola) -> Floats:
    """Each site's mean of eta without its intercept, from the intercepts' rows of the Hessian."""
    hessian, real = parabola.hessian, stored(parabola.model.columns)
    return hessian[~real] @ (parabola.model.coef * real) / hessian.diagonal()[~real]


def _any_drifts(parabola: Parabola, risks: Risks) -> bool:
    """Whether much of a column's variance is the change in its mean from one risk set to another.

    At a fixed baseline, other such columns are then selected to undo that change.
    """
    assert risks.absorbed is not None
    diagonal, real = parabola.hessian.diagonal(), stored(parabola.model.columns)
    centred = diagonal - np.sum(parabola.hessian[~real] ** 2 / diagonal[~real, None], axis=0)
    return bool(np.any((risks.absorbed.hessian.diagonal() > DRIFT * centred)[real]))
