"""A shape that is estimated with the coefficients, as the negative binomial's is.

The two are orthogonal, so columns are compared at one shape, which is updated between searches.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import restate
from dvs_mpi.model.queries import Ask, Both, Query, Restated, asking, restating
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.shape import JointDerivatives, Perfect, ShapeProfile, WithShape
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.nuisance.base import Nuisance, Pilot, refitted
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.newton import parabola_minimum
from dvs_mpi.solvers.refine import driver
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.refine.final_fit import FINAL
from dvs_mpi.solvers.refine.prospects import score_pass
from dvs_mpi.solvers.solution import ExactFit, Fit, OnBestSoFar, Refined, Search, Solution
from dvs_mpi.solvers.task import Task

# The last stands for no extra variance at all.
SHAPES = np.r_[np.geomspace(1e-4, 1e4, 17), 1e5, 1e6, 1e8, 1e10, 1e12]
FLAT = 1e-3  # a likelihood that gains less than this from a finite shape has none
GROSS = 50.0  # times a mean; at a shape of 0.1, one count in 5,000 is larger
# In the logarithm of a usual row's variance: a change that calls for another pilot, or search.
PILOT_CHANGE = 0.3
SEARCH_CHANGE = 0.08
MOST_SEARCHES = 5  # two or three settle the shape; the last fit is exact in any case
MOST_STEPS = 40  # each changes the log shape by at most 1, so this crosses all of `SHAPES`
SLACK = 1e-3  # rounding in the log-likelihood, of which the gamma functions have much


class Shape(Nuisance):
    def __init__(self, task: Task, summary: DataSummary) -> None:
        super().__init__(task, summary)
        self._shape = float(SHAPES[-1])
        # The log-likelihood of a loss of zero, for the rows that were last asked. It depends on the
        # shape, so the first round at a new one sums it.
        self._perfect, self._knows_perfect = 0.0, False

    def pilot(self, rows: Likelihood, fit: Callable[[Likelihood], Pilot]) -> Pilot:
        self._update(asking(rows), self.task.null_model)
        pilot = fit(self._of(rows))
        if self._update(asking(rows), pilot[0].model) > PILOT_CHANGE:
            pilot = fit(self._of(rows))
        return pilot

    def score(
        self, ask: Ask, query: ScorePass, rows: Likelihood, with_null: bool
    ) -> tuple[Scores, Likelihood, float | None]:
        return super().score(
            restating(ask, WithShape(self._shape)), query, self._of(rows), with_null
        )

    def after_sweep(self, ask: Ask, found: Solution[Fit], rows: Likelihood) -> Solution[Fit]:
        shape, mean = _best_shape(asking(rows), found.robust, GROSS)
        return Solution(
            self._noted(found.search), replace(found.fit, shape=shape if mean else None)
        )

    def held_fixed(self, ask: Ask) -> Ask:
        return restating(ask, WithShape(self._shape))

    def refine(
        self, budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
    ) -> Refined:
        found = self._search(budget, scores, start, task, report)
        try:
            for _ in range(MOST_SEARCHES - 1):
                start = found.robust
                if not found.converged or self._update(budget.ask, start) <= SEARCH_CHANGE:
                    break
                ask = self.hidden(budget).ask
                if found.search.winsorized is None:
                    scores = ask(score_pass(start, self.task))
                else:
                    scores = driver.rescored(ask, start, 1.0, self.task)
                found = self._search(budget, scores, start, task, report)
            return refitted(found, self.fit(budget, found.fit.model))
        except OutOfRounds:
            return found.unfinished()

    def fit(self, budget: Budget, start: Model, leave_out: bool = False) -> ExactFit:
        self._set(_best_shape(budget.ask, start)[0])
        hessian = None
        if self._shape < SHAPES[-1]:
            start, hessian = self._fit_jointly(budget.ask, start)
        fit = super().fit(self.hidden(budget), start, leave_out)
        fit = replace(fit.shifted(self._shift), shape=self._shape)
        if hessian is None:
            return fit
        slopes, left = _partialled(hessian)
        covariance = fit.covariance + fit.dispersion * np.outer(slopes, slopes) / left
        return replace(fit, covariance=covariance)

    def settle_at_null(self, ask: Ask) -> int:
        self._update(ask, self.task.null_model)
        return 1

    def hidden(self, budget: Budget) -> Budget:
        def ask[T](query: Query[T], /) -> T:
            if self._knows_perfect:
                return budget.ask(Restated(WithShape(self._shape), query))
            both = Both(Perfect(), query)
            self._perfect, answer = budget.ask(Restated(WithShape(self._shape), both))
            self._knows_perfect = True
            return answer

        return budget.through(ask)

    def _search(
        self, budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
    ) -> Refined:
        self._knows_perfect = False
        found = (
            super().refine(self.hidden(budget), scores, start, task, report).shifted(self._shift)
        )
        return Solution(self._noted(found.search), replace(found.fit, shape=self._shape))

    def _noted(self, search: Search) -> Search:
        """With the shape at which it winsorized, if it did."""
        return replace(
            search, winsorized=search.winsorized and search.winsorized.at_shape(self._shape)
        )

    @property
    def _shift(self) -> float:
        """What the criterion's negative log-likelihood lacks at this shape."""
        return self.task.criterion.perfect - self._perfect

    def _of(self, rows: Likelihood) -> Likelihood:
        return restate(rows, WithShape(self._shape))

    def _set(self, shape: float) -> None:
        self._shape, self._knows_perfect = shape, False

    def _update(self, ask: Ask, model: Model) -> float:
        """Returns how much that changes the variance."""
        before, (shape, mean) = self._shape, _best_shape(ask, model, GROSS)
        self._set(shape)
        return abs(math.log1p(mean / before) - math.log1p(mean / shape))

    def _fit_jointly(self, ask: Ask, model: Model) -> tuple[Model, Floats | None]:
        """By Newton's method. Also gives the Hessian, unless the shape's best is infinite."""
        point, step = np.append(model.coef, math.log(self._shape)), np.zeros(len(model.coef) + 1)
        lowest, hessian = math.inf, None
        for _ in range(MOST_STEPS):
            trial = point + step
            value, gradient, own = ask(
                JointDerivatives(Model(model.columns, trial[:-1]), math.exp(trial[-1]))
            )
            if not value < lowest + SLACK:
                step /= 4
                continue
            point, lowest, hessian = trial, value, own
            slopes, left = _partialled(own)
            pull = gradient[-1] - slopes @ gradient[:-1]
            change = -pull / max(abs(left), abs(pull), np.finfo(float).tiny)  # at most 1
            step = np.append(-solve(own[:-1, :-1], gradient[:-1]) - slopes * change, change)
            if -0.5 * gradient @ step <= FINAL * self.task.count:
                if abs(change) < SEARCH_CHANGE:
                    point = point + step
                break
        self._set(min(math.exp(point[-1]), float(SHAPES[-1])))
        curved = hessian is not None and _partialled(hessian)[1] > FLAT
        return Model(model.columns, point[:-1]), hessian if curved else None


def _best_shape(ask: Ask, model: Model, gross: float = math.inf) -> tuple[float, float]:
    """And the response's mean."""
    values, mean = ask(ShapeProfile(model, SHAPES, gross))
    if not (mean and values[-1] - values.min() > FLAT):
        return float(SHAPES[-1]), mean
    return math.exp(parabola_minimum(np.log(SHAPES), values)[0]), mean


def _partialled(hessian: Floats) -> tuple[Floats, float]:
    """The shape's slopes on the coefficients, and the curvature that they leave it."""
    slopes = solve(hessian[:-1, :-1], hessian[:-1, -1])
    return slopes, float(hessian[-1, -1] - slopes @ hessian[:-1, -1])
