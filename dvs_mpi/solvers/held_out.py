"""Inference on the rows that took no part in the selection."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, union
from dvs_mpi.errors import InputError
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.inspection import Concordance, Inspection, Reach
from dvs_mpi.model.outliers import Winsorizing
from dvs_mpi.model.outlying_rows import OutlyingRows
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Ask, Both
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, intercepts, stored
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS, Settings
from dvs_mpi.solvers.noise import outliers
from dvs_mpi.solvers.noise.covariance import Sandwich, for_tests
from dvs_mpi.solvers.nuisance import nuisance_for
from dvs_mpi.solvers.numerics.linear import independent, solve
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.solution import ExactFit, Fit, Solution
from dvs_mpi.solvers.task import Task, make_task

LEVEL = 0.95
MODEL_ROWS = 15.0  # the model's variance counts as this many rows beside a column's own


@dataclass(frozen=True)
class HeldOut:
    """The covariance is over the columns of `fit.model`; NaN where these rows cannot tell."""

    fit: ExactFit
    task: Task
    covariance: Floats
    explained: float  # of these rows' deviance, by the coefficients from the other rows
    auc: float | None
    noise_ratio: float  # of the noise in these rows to what it is without a few gross ones
    degrees: Floats  # of freedom, for each coefficient's test
    gross_rows: OutlyingRows | None  # how to find those, if the tails are heavy
    n_clusters: int = 0

    def test(self, coef: Floats, errors: Floats, degrees: Floats) -> tuple[Floats, Floats]:
        """The p-value and the interval of each estimate."""
        from scipy.special import stdtr, stdtrit

        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * stdtr(degrees, -np.abs(coef / errors))
        reach = stdtrit(degrees, (1 + LEVEL) / 2) * errors
        return p_values, coef[:, None] + np.outer(reach, [-1, 1])

    def joint_test(self, columns: Indices) -> float:
        """The p-value of Wald's F for all of these that the rows can estimate."""
        from scipy.special import fdtrc

        model, variances = self.fit.model, self.covariance.diagonal()
        own = np.flatnonzero(np.isin(model.columns, columns) & (variances > 0))
        if not len(own):
            return math.nan
        statistic = model.coef[own] @ solve(self.covariance[np.ix_(own, own)], model.coef[own])
        degrees = float(self.degrees[own].mean())
        if self.n_clusters:  # the whole covariance is then estimated, as in Hotelling's test
            statistic, degrees = statistic * (1 - (len(own) - 1) / degrees), degrees - len(own) + 1
        return float(fdtrc(len(own), degrees, abs(statistic) / len(own)))

    @property
    def unknown(self) -> Indices:
        """The columns that these rows cannot estimate."""
        return self.fit.model.columns[self.fit.undetermined]

    @property
    def untestable(self) -> Indices:
        """Those whose estimate rests on one cluster, so that its error cannot be measured."""
        columns = self.fit.model.columns
        return columns[np.isnan(self.degrees) & ~self.fit.undetermined & stored(columns)]


def estimate(
    ask: Ask, found: Solution[Fit], selected_on: DataSummary, held_out: Prepared, settings: Settings
) -> HeldOut:
    """`ask` reaches the `held_out` rows."""
    budget = Budget(ask, DEFAULT_MAX_ROUNDS)
    task = make_task(held_out.summary, settings, held_out.terms)
    selected = _for_sites(found.fit.model, selected_on, held_out.summary)
    robust = _for_sites(found.robust, selected_on, held_out.summary)
    nuisance = nuisance_for(task, held_out.summary)
    selected = _with_unseen_levels(nuisance.hidden(budget).ask, selected, task)
    degrees = task.count - len(selected.columns)
    if degrees < 2:
        raise InputError(
            f"--hold-out leaves {task.count:g} rows to test on, too few for the model's "
            f"{len(selected.columns)} coefficients; hold out more, or lower --max-k"
        )
    fitted = nuisance.fit(budget, selected, leave_out=True)
    plain = nuisance.hiding(ask)  # the fit may have used up the budget
    first = Both(Evaluation((selected,), (False,)), Reach(selected.columns))
    # A gross count would bend these rows' own fit until it no longer stood out.
    unit = (math.sqrt(found.fit.dispersion) or 1.0) if task.family.has_outliers else None
    ((predicted,), (_, rows)), seen = plain(Both(first, Inspection(robust, NO_COLUMNS, unit)))
    auc = plain(Concordance(selected, task.null_eta.mean())) if task.family.labelled else None
    sandwich = _covariance(plain, fitted, rows, held_out.summary)
    covariance, unknown = (
        sandwich.covariance.copy(),
        fitted.undetermined | np.isnan(sandwich.degrees),
    )
    np.fill_diagonal(covariance, np.where(unknown, np.nan, np.abs(covariance.diagonal())))
    fitted = replace(fitted, model=_anchored(fitted, selected))
    explained = 1 - predicted.totals.loss / fitted.null_loss if fitted.null_loss else np.nan
    noise_ratio, gross = outliers.grossness(seen.tails, task), None
    if seen.tails is not None and noise_ratio > 1:
        change = Winsorizing(robust, outliers.limits_for(seen.tails, task))
        gross = replace(outliers.gross_rows(seen.tails, change), shape=fitted.shape or math.inf)
    own_degrees = np.minimum(sandwich.degrees, degrees)
    return HeldOut(
        fitted,
        task,
        covariance,
        explained,
        auc,
        noise_ratio,
        own_degrees,
        gross,
        sandwich.n_clusters,
    )


def _covariance(ask: Ask, fit: ExactFit, rows: Floats, summary: DataSummary) -> Sandwich:
    """`rows` has, for each column, how many rows in effect make up its variance."""
    found, sandwich = Sandwich(fit.covariance, np.full(len(rows), np.inf)), fit.sandwich
    if summary.dependence is not None:
        robust = for_tests(ask, fit.model, summary.dependence, summary.has_trials)
        if robust.n_clusters:
            return robust
        sandwich = robust.covariance
    if sandwich is None:
        return found
    # The sandwich allows for noise of unequal variance. But where a column rests on few rows, it is
    # too small whenever they miss the noise's long tail, so it is pulled toward the model's.
    own, pulled = (np.sqrt(each / (rows + MODEL_ROWS)) for each in (rows, MODEL_ROWS))
    blend = np.outer(pulled, pulled) * fit.covariance + np.outer(own, own) * sandwich
    return replace(found, covariance=blend)


def _with_unseen_levels(ask: Ask, model: Model, task: Task) -> Model:
    """And whichever columns of its terms only the selecting rows found redundant."""
    whole = model.on(task.terms.whole(model.columns))
    if len(whole.columns) == len(model.columns):
        return model
    (fit,) = ask(Evaluation((whole,), (True,)))
    return model.on(union(model.columns, whole.columns[independent(Expansion.of(fit).hessian)]))


def _anchored(fit: ExactFit, selected: Model) -> Model:
    """The fit that is as good, and has the `selected` coefficients where these rows cannot tell."""
    model, free = fit.model, fit.undetermined
    if not free.any():
        return model
    drift = (model.coef - selected.on(model.columns).coef)[free]
    slopes = fit.covariance[:, free]
    return Model(model.columns, model.coef - slopes @ solve(slopes[free], drift))


def _for_sites(model: Model, fitted: DataSummary, wanted: DataSummary) -> Model:
    """With an intercept for each `wanted` site: its own if it was `fitted`, or else their mean."""
    if not (first := len(fitted.fitted_sites)):
        return model
    known = dict(zip((site.name for site in fitted.fitted_sites), model.coef, strict=False))
    levels = [known.get(site.name, model.coef[:first].mean()) for site in wanted.fitted_sites]
    columns = np.concatenate([intercepts(np.arange(len(levels))), model.columns[first:]])
    return Model(columns, np.concatenate([levels, model.coef[first:]]))
