"""A baseline hazard, which is profiled out of every model: the partial likelihood.

Each query then takes two rounds. The first sums the risk sets, whose size does not depend on the
number of columns in the data.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, union
from dvs_mpi.model.evaluation import Evaluated, Evaluation
from dvs_mpi.model.inspection import Inspected, Inspection, Reach
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import restate
from dvs_mpi.model.meat import ClusterMeat, RowMeat
from dvs_mpi.model.partial_likelihood import Risks
from dvs_mpi.model.queries import Ask, Both, Query, Restated, asking
from dvs_mpi.model.risk_sets import Cells, RiskSums, WithBaseline
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.score_sums import Scatter, ScoreSums
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.model.within_strata import within_shares
from dvs_mpi.solvers.nuisance.base import Nuisance, Pilot, refitted
from dvs_mpi.solvers.nuisance.description import Description, concordance, hazards
from dvs_mpi.solvers.nuisance.strata import Strata
from dvs_mpi.solvers.numerics.newton import parabola_minimum
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.solution import ExactFit, Fit, Refined, Report, Solution
from dvs_mpi.solvers.task import Task

T = TypeVar("T")

# Ties shrink a coefficient by about (ln cells) / cells, alike for all columns. So a search ties
# neighbouring times, which keeps its sums small. Cells for each site, and for all together:
SEARCH_CELLS = (256, 4096)
ONE_ROUND_CELLS = (512, 8192)
MOST_VALUES = 2**24  # cells times coefficients in the last fit: 128 MB
# At a baseline from another model, coefficients keep their direction but not their size. One small
# round finds which of these multiples is best.
PILOT_SCALES = np.array([0, 0.5, 0.8, 1, 1.2, 1.5, 2, 3])
FINAL_SCALES = np.array([0, 0.5, 0.75, 0.9, 1, 1.1, 1.25, 1.45, 1.7, 2, 2.5, 3.2, 4.5])
# Shares of a column's curvature that are left within the risk sets.
LEAST_WITHIN = 1e-3  # below this, the rounding of a rough sum could pass for a score
NONE_WITHIN = 1e-10


class Baseline(Nuisance):
    rounds_per_query = 2
    rounds_after_sweep = 1
    rounds_to_report = 1

    def __init__(self, task: Task, summary: DataSummary) -> None:
        super().__init__(task, summary)
        self._strata, self._share_an_intercept = Strata(summary), not summary.site_intercepts
        # With these, the risk sets' means are far from the mean that an intercept takes out.
        self._centres_scores = self._share_an_intercept or "entry" in summary.roles
        self.rounds_to_score = 4 if self._share_an_intercept else 2
        self._cut = self._strata.cut(*ONE_ROUND_CELLS)
        self._cells = self._strata.cells(self._cut, task.efron)
        self._perfect = 0.0
        self._within: Floats | None = None  # see `within_shares`
        self._after_sweep = np.zeros(0), 0.0  # the chosen model's baseline, and its loss

    def pilot(self, rows: Likelihood, fit: Callable[[Likelihood], Pilot]) -> Pilot:
        (null,) = self._risks(asking(rows), [(self.task.null_model, False)])
        return fit(restate(rows, self._cells, WithBaseline(null.baseline)))

    def score(
        self, ask: Ask, query: ScorePass, rows: Likelihood, with_null: bool
    ) -> tuple[Scores, Likelihood, float | None]:
        if self._share_an_intercept:
            self._within = within_shares(ask, len(self._strata.names))
        models = [_scaled(query.model, scale) for scale in PILOT_SCALES]
        risks = self._risks(ask, [(model, False) for model in models])
        best = int(np.argmin([each.loss for each in risks]))
        baseline = WithBaseline(risks[best].baseline)
        query = replace(query, model=models[best], unseen_sites=NO_COLUMNS)
        scores = self._within_strata(ask(Restated(self._cells, Restated(baseline, query))))
        return scores, restate(rows, self._cells, baseline), risks[0].loss

    def after_sweep(self, ask: Ask, found: Solution[Fit], rows: Likelihood) -> Solution[Fit]:
        """Rescale the coefficients, restate the losses as partial likelihoods, and describe."""
        search, fit = found.search, found.fit
        multiples = self._risk_sums([(_scaled(fit.model, scale), False) for scale in FINAL_SCALES])
        risks, c = ask(Both(multiples, concordance(self._strata, fit.model, rows)))
        scale, loss = parabola_minimum(FINAL_SCALES, np.array([each.loss for each in risks]))
        blend = [np.interp(scale, FINAL_SCALES, own) for own in np.eye(len(risks))]
        self._after_sweep = np.array(blend) @ np.array([each.baseline for each in risks]), loss
        null_ratio = search.path[0].loss / (risks[0].loss or np.inf)
        shift = loss - next(p.loss for p in search.path if p.model.support == fit.model.support)
        search = replace(
            search,
            path=tuple(replace(each, loss=each.loss + shift) for each in search.path),
            shares={column: share * null_ratio for column, share in search.shares.items()},
        )
        model, baseline = _scaled(fit.model, scale), np.dot(blend, [each.breslow for each in risks])
        levels = model.coef[~stored(model.columns)]
        self.described = Description(model, c, hazards(self._strata, self._cut, baseline, levels))
        return Solution(search.shifted(shift - self._perfect), replace(fit, model=model, loss=loss))

    def held_fixed(self, ask: Ask) -> Ask:
        def fixed(query: Query[T], /) -> T:
            baseline, loss = self._after_sweep
            answer = ask(Restated(self._cells, Restated(WithBaseline(baseline), query)))
            if isinstance(answer, Scatter):
                return replace(answer, totals=replace(answer.totals, loss=loss))
            return answer

        return fixed

    def refine(
        self, budget: Budget, scores: Scores, start: Model, task: Task, report: Report
    ) -> Refined:
        self._cells = coarse = self._strata.cells(self._strata.cut(*SEARCH_CELLS), task.efron)
        found = (
            super().refine(self.hidden(budget), scores, start, task, report).shifted(-self._perfect)
        )
        if self._finest(found.fit.model).bounds == coarse.bounds:
            return found
        try:
            return refitted(found, self.fit(budget, found.fit.model))
        except OutOfRounds:
            return found.unfinished()

    def fit(self, budget: Budget, start: Model, leave_out: bool = False) -> ExactFit:
        self._cells = self._finest(start)
        return super().fit(self.hidden(budget), start, leave_out).shifted(-self._perfect)

    def hidden(self, budget: Budget) -> Budget:
        def ask(query: Query[T], /) -> T:
            wanted = list(self._models(query))
            risks = iter(self._risks(budget.ask, wanted) if wanted else ())
            asked, read = self._given(query, risks)
            answer: T = read(budget.ask(Restated(self._cells, asked)))
            return answer

        return budget.through(ask, self.rounds_per_query)

    def _risks(self, ask: Ask, wanted: list[tuple[Model, bool]]) -> list[Risks]:
        risks = ask(self._risk_sums(wanted))
        self._perfect = risks[0].perfect
        return risks

    def _risk_sums(self, wanted: list[tuple[Model, bool]]) -> Query[list[Risks]]:
        (models, hessians), cells = zip(*wanted, strict=True), self._cells
        return Restated(cells, RiskSums(cells.bounds, models, hessians, cells.efron))

    def _finest(self, model: Model) -> Cells:
        cut = self._strata.finest(MOST_VALUES // len(model.columns))
        return self._strata.cells(cut, self.task.efron)

    def _models(self, query: Query[Any]) -> Iterator[tuple[Model, bool]]:
        """Those whose risk sets it needs, and whether for a Hessian."""
        if isinstance(query, Both):
            yield from (*self._models(query.first), *self._models(query.second))
        elif isinstance(query, Evaluation):
            yield from zip(query.models, query.hessians, strict=True)
        elif isinstance(query, Inspection) and len(query.others):
            yield from self._models(_widened(query))
        elif isinstance(query, ScorePass):
            yield query.model, False
        elif isinstance(query, ScoreSums):
            yield query.model, self._centres_scores
        elif isinstance(query, RowMeat | ClusterMeat):
            yield query.model, True

    def _given(
        self, query: Query[Any], risks: Iterator[Risks]
    ) -> tuple[Query[Any], Callable[[Any], Any]]:
        """What to ask in its place, given the `_models`' risk sets, and how to read the answer."""
        if isinstance(query, Both):
            (first, read_first), (second, read_second) = (
                self._given(part, risks) for part in (query.first, query.second)
            )
            return Both(first, second), lambda pair: (read_first(pair[0]), read_second(pair[1]))
        if isinstance(query, Evaluation):
            own = [next(risks) for _ in query.models]
            query = replace(query, baselines=np.array([each.baseline for each in own]))
            return query, lambda answers: list(map(_partial, answers, own))
        if isinstance(query, Inspection) and len(query.others):
            inspection, (wide, read) = query, self._given(_widened(query), risks)
            return wide, lambda answers: _inspected(inspection, Expansion.of(*read(answers)))
        if isinstance(query, ScorePass):
            return Restated(WithBaseline(next(risks).baseline), query), self._within_strata
        if isinstance(query, ScoreSums | RowMeat | ClusterMeat):
            at = next(risks)
            means = None if at.absorbed is None else at.absorbed.risk_means()
            query = Restated(WithBaseline(at.baseline), replace(query, risk_means=means))
        elif not isinstance(query, Reach | Inspection):  # these two do not depend on the baseline
            raise TypeError(f"no baseline hazard is known for {type(query).__name__}")
        return query, lambda answer: answer

    def _within_strata(self, scores: Scores) -> Scores:
        """Scores that rank the columns as if each stratum had an intercept.

        The curvature is too large by the part between the strata, so the gradient is raised to
        match. A column that is constant within them loses both.
        """
        if self._within is None:
            return scores
        within = np.append(self._within[:-1], 1.0)  # the last is the intercept
        varies = within > 0
        return replace(
            scores,
            gradient=scores.gradient * varies / np.sqrt(np.maximum(within, LEAST_WITHIN)),
            hessian_rows=scores.hessian_rows * varies * varies[scores.anchors, None],
            diagonal=scores.diagonal * varies,
        )


def _scaled(model: Model, scale: float) -> Model:
    return Model(model.columns, scale * model.coef)


def _widened(query: Inspection) -> Evaluation:
    """Whether a column could replace a member takes the true Hessian of both."""
    return Evaluation((query.model.on(union(query.model.columns, query.others)),), (True,))


def _partial(answer: Evaluated, risks: Risks) -> Evaluated:
    """From the Poisson model's answer to the partial likelihood's."""
    answer = replace(answer, totals=replace(answer.totals, loss=risks.loss))
    if risks.absorbed is None:
        return answer
    fixed, model = Expansion.of(answer).hessian, answer.model
    # A column that is constant within every risk set would be left with only its rounding. One
    # with a coefficient may instead have come to separate.
    varies = fixed.diagonal() * (1 - NONE_WITHIN) > risks.absorbed.diagonal
    used = varies | (model.coef != 0) | ~stored(model.columns)
    hessian = (fixed - risks.absorbed.hessian) * used * used[:, None]
    return replace(answer, gradient=answer.gradient * used, hessian=hessian)


def _inspected(query: Inspection, wide: Expansion) -> Inspected:
    k = len(query.model.columns)
    related = wide.hessian[k:, :k], wide.hessian.diagonal()[k:], wide.gradient[k:]
    return Inspected(query.model, query.others, *related)
