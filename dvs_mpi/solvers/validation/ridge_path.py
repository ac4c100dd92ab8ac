"""One fold's path: ridge fits of growing size, selected on that fold's training rows alone.

A fit minimises  loss + N ridge / 2 * sum m_j (sd_j coef_j)^2  over its free columns. N and the
standard deviations are those of the training rows, and m are the penalty's multipliers, which a
result calls `penalty_factors`. The path grows in cycles, each of which:

1. scores all columns at the last model, and adds the best to a working set;
2. sums that set's Hessian, and eliminates terms backward on its parabola, by Wald's statistic;
3. fits the wanted sizes on the way down at each ridge, by damped Newton steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, largest, union
from dvs_mpi.model.evaluation import Evaluated, Evaluation
from dvs_mpi.model.queries import Ask
from dvs_mpi.model.score_pass import GradientPass
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import COLLINEAR, removal_costs, solve_definite
from dvs_mpi.solvers.one_round.shortlist import column_variances
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.task import Task
from dvs_mpi.solvers.validation.shared_rounds import ColumnMoments

# A working set has this share more terms than the largest size that is wanted, within these limits.
SPARE_SHARE, SPARE_TERMS = 0.5, (48, 256)
DROPPED_SHARE = 0.25  # of the surplus, at a time; more could drop both of two close relatives
# Of the wanted size: so many may go at a time however small the surplus. Each step updates the
# whole inverse, so a large model cannot afford to drop its last terms one by one.
LAST_DROPPED_SHARE = 1 / 16
OWN_HESSIAN = 96  # a model with more columns borrows its working set's, which is far cheaper
OVERSHOOT = 2.0  # times the last model's objective: a new one may start worse, but not by more
SETTLED = 0.25  # what a Newton step may still gain, in units of the noise
# In rows' worth. It keeps a fixed term finite where a fold has taken all of a level's events.
FIXED_PRIOR = 0.01
# A larger model holds noise beside strong effects, and one ridge cannot suit both. So each of its
# terms gets a multiplier, as in the adaptive ridge. Smaller models predict as well without.
EQUAL_UP_TO = 32  # terms
LARGEST_MULTIPLIER = 1e4  # such a term is as good as absent
# The least ridge under which terms are ranked, in rows' worth. Most of a working set is noise, and
# with few rows a lighter ridge favours pairs of columns whose large coefficients cancel.
RANKING_PRIOR = 150.0


@dataclass
class RidgeFit:
    """Newton's method for one size and one ridge. `trial` is the next model to evaluate."""

    size: int
    ridge: float
    trial: Model
    precision: Floats  # of the normal prior that the penalty stands for
    centre: Floats  # ... and its mean
    multipliers: Floats | float = 1.0  # of the free columns' penalties
    places: Indices = field(default_factory=lambda: NO_COLUMNS)  # in the working set
    best: Evaluated | None = None
    base: Model | None = None  # where the step to the `trial` began
    bound: float = math.inf  # a trial whose objective is above this has gone too far
    is_settled: bool = False

    @property
    def at(self) -> Evaluated:
        assert self.best is not None
        return self.best

    def penalty(self, model: Model) -> float:
        return 0.5 * float(self.precision @ (model.coef - self.centre) ** 2)

    def step_from(self, model: Model, gradient: Floats, hessian: Floats) -> float:
        """Sets the `trial`, and returns what it is expected to gain. Overwrites the `hessian`."""
        gradient = gradient + self.precision * (model.coef - self.centre)
        hessian.flat[:: len(hessian) + 1] += self.precision
        step = solve_definite(hessian, gradient)
        self.base, self.trial = model, Model(model.columns, model.coef - step)
        return 0.5 * float(step @ gradient)

    def retreat(self) -> None:
        base = self.base or self.trial
        self.trial = Model(base.columns, base.coef + (self.trial.coef - base.coef) / 4)


class RidgePath:
    """Each method's `ask` is a round on this path's training rows."""

    def __init__(
        self, task: Task, moments: ColumnMoments, curvature: float, noise: float, most_steps: int
    ) -> None:
        """`curvature` is a row's mean at the null model, and `noise` the dispersion there."""
        self._task, self._most_steps = task, most_steps
        self._curvature, self._noise = curvature, noise
        self.count = moments.n_rows
        self._variances = column_variances(moments.mean, moments.square, task)

    def fit_null(self, ask: Ask) -> RidgeFit:
        fit = self._new_fit(0, 0.0, self._task.null_model)
        self._newton(ask, [fit], None, self._most_steps, SETTLED)
        return fit

    def grow(
        self, ask: Ask, start: RidgeFit, sizes: Sequence[int], ridges: Sequence[float], guide: float
    ) -> list[RidgeFit]:
        """A fit for each size and ridge. The terms are ranked under the ridge `guide`."""
        model = start.at.model
        working = union(model.columns, self._entrants(ask, model, max(sizes)))
        block = Expansion.of(*ask(Evaluation((model.on(working),), (True,))))
        fits = []
        for size, places, ranked in self._eliminated(block, sizes, guide):
            multipliers = self._multipliers(Model(working[places], ranked), size)
            origin, hessian = _on(block.model, places), block.hessian[np.ix_(places, places)]
            lost = np.delete(np.arange(len(working)), places)
            gradient = block.gradient[places]
            gradient -= block.hessian[np.ix_(places, lost)] @ block.model.coef[lost]
            for ridge in ridges:
                fits.append(fit := self._new_fit(size, ridge, origin, multipliers))
                fit.places = places
                fit.step_from(origin, gradient, hessian.copy())
                if not self._task.family.quadratic:  # the parabola may be far off
                    fit.bound = OVERSHOOT * (block.totals.loss + fit.penalty(origin))
        self._newton(ask, fits, block, self._most_steps, SETTLED)
        return fits

    def finish(self, ask: Ask, fit: RidgeFit, most_steps: int) -> tuple[RidgeFit, Floats]:
        """The exact fit, without the fixed terms' prior. Also gives each term's removal cost."""
        exact = self._new_fit(fit.size, fit.ridge, fit.at.model, fit.multipliers)
        exact.precision[: len(self._task.fixed)] *= COLLINEAR
        self._newton(ask, [exact], None, most_steps, COLLINEAR)
        model, hessian = exact.at.model, Expansion.of(exact.at).hessian + np.diag(exact.precision)
        groups = self._task.terms.groups_of(model.columns)
        return exact, removal_costs(model.coef, solve_definite(hessian, None), groups)

    def _new_fit(
        self, size: int, ridge: float, model: Model, multipliers: Floats | float = 1.0
    ) -> RidgeFit:
        columns, n_fixed = model.columns, len(self._task.fixed)
        variances = np.where(stored(columns), self._variances[columns], 0.0)
        precision = np.where(variances > 0, variances, 1.0)
        precision[:n_fixed] *= FIXED_PRIOR * self._curvature
        precision[n_fixed:] *= self.count * ridge * multipliers
        return RidgeFit(
            size, ridge, model, precision, self._task.null_model.on(columns).coef, multipliers
        )

    def _multipliers(self, ranked: Model, size: int) -> Floats:
        """For each free column: the mean squared standardised coefficient, over its term's."""
        n_fixed = len(self._task.fixed)
        columns, coef = ranked.columns[n_fixed:], ranked.coef[n_fixed:]
        squares = self._task.terms.groups_of(columns).averaged(coef**2 * self._variances[columns])
        if size <= EQUAL_UP_TO or not squares.any():
            return np.ones(len(squares))
        return 1 / np.maximum(squares / squares.mean(), 1 / LARGEST_MULTIPLIER)

    def _entrants(self, ask: Ask, model: Model, size: int) -> Indices:
        """The terms with the largest standardised gradients, as the Lasso would take them."""
        terms = self._task.terms
        scores = ask(GradientPass(model, NO_COLUMNS, precision=self._task.ranking_precision))
        variances = np.where(self._variances > 0, self._variances, np.inf)[: terms.n_columns]
        squares = scores.gradient[: terms.n_columns] ** 2 / variances
        if terms.owners is not None:
            squares = terms.groups.averaged(squares) * terms.groups.leads
        squares[model.columns[stored(model.columns)]] = 0
        spare = int(np.clip(SPARE_SHARE * size, *SPARE_TERMS))
        leads = largest(squares, size + spare - terms.size(model))
        if terms.owners is not None:  # wide terms must not make the Hessian too large
            widths = terms.groups.widths[leads]
            leads = leads[
                np.cumsum(widths) - widths < self._task.most_degrees - terms.degrees(model)
            ]
        return terms.whole(leads)

    def _eliminated(
        self, block: Expansion, sizes: Sequence[int], ridge: float
    ) -> Iterator[tuple[int, Indices, Floats]]:
        """For each size from the largest down, the places of the terms that remain."""
        terms, n_fixed = self._task.terms, len(self._task.fixed)
        ridge = max(ridge, RANKING_PRIOR * self._curvature / self.count)
        prior = self._new_fit(0, ridge, block.model)
        hessian = block.hessian + np.diag(prior.precision)
        inverse = solve_definite(hessian, None)
        coef = block.model.coef
        coef = coef - inverse @ (block.gradient + prior.precision * (coef - prior.centre))
        places = np.arange(len(coef))
        for size in sorted(sizes, reverse=True):
            while True:
                groups = terms.groups_of(block.model.columns[places])
                leads = n_fixed + np.flatnonzero(groups.leads[n_fixed:])
                if (surplus := len(leads) - size) <= 0:
                    break
                costs = (removal_costs(coef, inverse, groups) / groups.widths)[leads]
                count = max(
                    int(DROPPED_SHARE * surplus), min(surplus, int(LAST_DROPPED_SHARE * size)), 1
                )
                # Of two that tie but for rounding, the later goes.
                weakest = np.lexsort((-leads, costs.astype(np.float32)))[:count]
                out = np.isin(groups.first, leads[weakest])
                cross = inverse[np.ix_(out, ~out)]
                slopes = solve_definite(inverse[np.ix_(out, out)], cross)
                coef, inverse = coef[~out] - coef[out] @ slopes, inverse[np.ix_(~out, ~out)]
                inverse -= cross.T @ slopes
                places = places[~out]
            yield size, places, coef

    def _newton(
        self, ask: Ask, fits: list[RidgeFit], block: Expansion | None, most: int, enough: float
    ) -> None:
        """Each fit ends with the best model that was evaluated."""
        is_exact = block is not None and self._task.family.quadratic  # its first step was
        for step in range(most):
            if not (moving := [fit for fit in fits if not fit.is_settled]):
                return
            is_last = is_exact or step == most - 1
            own = (block is None or (len(f.places) <= OWN_HESSIAN and not is_last) for f in moving)
            answers = ask(Evaluation(tuple(fit.trial for fit in moving), tuple(own)))
            for fit, answer in zip(moving, answers, strict=True):
                objective = answer.totals.loss + fit.penalty(answer.model)
                is_needed = fit.best is None and (is_last or fit.base is None)
                if not (objective <= fit.bound or is_needed):
                    fit.retreat()
                    continue
                before, fit.best, fit.bound = fit.best, answer, objective * (1 + COLLINEAR)
                if is_exact or (is_last and block is not None):
                    fit.is_settled = is_exact
                    continue
                hessian = _hessian(fit, before, block)
                gain = fit.step_from(answer.model, answer.gradient, hessian)
                fit.is_settled = gain <= enough * self._noise


def _on(model: Model, places: Indices) -> Model:
    return Model(model.columns[places], model.coef[places])


def _hessian(fit: RidgeFit, before: Evaluated | None, block: Expansion | None) -> Floats:
    """Its own, or the working set's, stretched to match the change in the gradient."""
    now = fit.at
    if now.hessian is not None or block is None:
        return Expansion.of(now).hessian.copy()
    hessian = block.hessian[np.ix_(fit.places, fit.places)]
    stretch = now.totals.variance / block.totals.variance
    if before is not None:
        moved = now.model.coef - before.model.coef
        seen, expected = moved @ (now.gradient - before.gradient), moved @ hessian @ moved
        stretch = float(seen / expected) if seen > 0 and expected > 0 else stretch
    hessian *= stretch
    return hessian
