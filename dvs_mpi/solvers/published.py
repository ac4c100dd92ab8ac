"""The paper's pilot, surrogate and EBIC, on standardised columns with an optional intercept."""

import math

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.noise.criterion import Criterion
from dvs_mpi.solvers.numerics.diht import diht
from dvs_mpi.solvers.numerics.lasso import Lasso
from dvs_mpi.solvers.numerics.newton import WithQuadratic
from dvs_mpi.solvers.one_round.shortlist import column_scales
from dvs_mpi.solvers.solution import Fit, PathFit, Search, Solution
from dvs_mpi.solvers.task import Task

LAMBDA_RATIO = 0.85
PATH_TOLERANCE = 1e-3  # enough to compare lambdas; the chosen one is solved in full
PATIENCE = 5  # lambdas tried past the best BIC
MOST_PILOT_COLUMNS = 100
PLAIN_STEPS = 10  # by then the step parameter and the support have as a rule settled
TOLERANCE = 1e-10  # of the mean loss
UNBOUNDED = 100.0  # no loss is negative; a surrogate this many times below zero has no minimum
VARIANCE_RANGE = (0.5, 2.0)  # outside it, the paper's unit noise variance is plainly wrong


def fit_pilot(rows: Likelihood, task: Task, strength: float | None) -> tuple[Model, float]:
    """The Lasso at `strength`, or at the lambda with the best BIC; and that lambda."""
    response, count = rows.shard.response, rows.count
    if np.ptp(response) == 0:
        raise InputError(
            f"{rows.shard.source}: the response is constant in the pilot's {count:g} rows, so the "
            "paper's pilot does not exist; shuffle the rows, or use --refine in place of "
            "--as-published"
        )
    null = task.terms.constant(
        np.array([task.family.null_eta(*task.family.null_sums(rows.response))])
    )
    scale = column_scales(*rows.moments, task)
    lasso = Lasso(rows, null, scale)
    if strength is None:
        strength, start = _best_bic(lasso, count)
        lasso.restart(start)
    else:
        for _ in lasso.path(LAMBDA_RATIO**3, strength, PATH_TOLERANCE):
            pass
    if strength > 0:
        lasso.solve(strength)
    return lasso.model, strength


def _best_bic(lasso: Lasso, count: float) -> tuple[float, Model]:
    bic = Criterion(count, 0.5 * math.log(count))
    best, chosen, misses = bic.value(lasso.loss, 0), (lasso.largest_lambda, lasso.model), 0
    for strength in lasso.path(LAMBDA_RATIO, tolerance=PATH_TOLERANCE):
        size = len(lasso.leading)
        if size > min(count / 2, MOST_PILOT_COLUMNS):
            break
        value = bic.value(lasso.loss, size)
        if value < best:
            best, chosen, misses = value, (strength, lasso.model), 0
        else:
            misses += 1
            if misses > PATIENCE:
                break
    return chosen


class PaperSurrogate:
    """N times `L1(b) - <b, grad L1(pilot) - grad L(pilot)>`, shifted to equal N L at the pilot.

    A column that is constant in the pilot's rows would make it unbounded, and is barred.
    """

    def __init__(
        self, rows: Likelihood, pilot: Model, loss: float, gradient: Floats, task: Task
    ) -> None:
        self._rows = rows
        self._share = task.count / rows.count
        self.fixed = task.fixed
        table = rows.table(pilot.columns)
        self._correction = gradient - self._share * rows.sums(table.residual(pilot.coef)[None])[0]
        self._constant = (
            loss
            - self._share * table.loss(pilot.coef)
            - float(self._correction[pilot.columns] @ pilot.coef)
        )
        variance = table.by_row(pilot.coef)[1].mean()
        scale = column_scales(*rows.moments, task)
        self.curvature = np.where(scale > 0, task.count * variance * scale**2, np.inf)
        self.curvature[task.fixed] = task.count * variance
        self.absorb = np.tile(rows.moments[0], (len(task.fixed), 1))
        self.tolerance = TOLERANCE * (loss + task.least_loss)
        self.floor = -UNBOUNDED * (loss + task.count)

    def on(self, columns: Indices) -> WithQuadratic:
        zero = np.zeros(len(columns))
        table, slope = self._rows.table(columns), self._correction[columns]
        return WithQuadratic(table, np.diag(zero), slope, zero, self._constant, self._share)

    def gradient(self, model: Model) -> Floats:
        residual = self._rows.table(model.columns).residual(model.coef)
        return self._share * self._rows.sums(residual[None])[0] + self._correction


def sweep(
    rows: Likelihood, pilot: Model, loss: float, gradient: Floats, task: Task
) -> Solution[Fit]:
    """DIHT from the pilot for each k from 1, and the k with the lowest EBIC."""
    surrogate = PaperSurrogate(rows, pilot, loss, gradient, task)
    usable = int(np.isfinite(surrogate.curvature).sum()) - len(task.fixed)
    largest = min(task.largest_k, usable)
    path = []
    for k in range(min(1, largest) if task.k is None else largest, largest + 1):
        fit = diht(surrogate, pilot, k, PLAIN_STEPS)
        path.append(PathFit(fit.model, fit.loss, task.criterion.value(fit.loss, k), fit.converged))
    chosen = min(path, key=lambda each: each.criterion)

    warnings = []
    if usable < task.terms.n_columns:
        warnings.append(
            f"{task.terms.n_columns - usable} columns are constant in the first shard, and the "
            "paper's method cannot select them; the default setting can"
        )
    if failed := sum(not each.converged for each in path):
        warnings.append(
            f"the loss that the paper's method fits has no minimum at {failed} of {len(path)} "
            "sizes; use fewer shards, or the default setting"
        )
    variance = 2 * loss / task.count
    if task.family.has_scale and not VARIANCE_RANGE[0] < variance < VARIANCE_RANGE[1]:
        warnings.append(
            "the paper's EBIC takes the noise variance as 1, but the residuals have "
            f"variance {variance:.3g}; the default setting estimates it"
        )
    return Solution(
        Search(path=tuple(path), criterion=chosen.criterion, warnings=tuple(warnings)),
        Fit(model=chosen.model, loss=chosen.loss, converged=chosen.converged),
    )
