"""The default's coefficients and figures of fit, as far as the pilot's rows confirm them.

Far from the pilot the surrogate can promise any loss, even one below zero. The pilot's rows are the
only ones on which the promise can be tested without another round.
"""

import math

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.likelihood import Table
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.one_round.surrogate import WorkingSurrogate
from dvs_mpi.solvers.task import Task

# Of the loss at the pilot. A parabola that misses by less moves the share explained by as little.
TRUSTED_REMAINDER = 0.15
STEPS = (1.0, 0.75, 0.5, 0.25, 0.1)  # of the way from trusted coefficients to doubtful ones
PARTS = 16  # of the pilot's rows; their sums give the standard error of the total
STANDARD_ERRORS = 2.0  # the pilot's rows then overrule one true loss in 40, and only slightly
DISPERSION_SLACK = 1.5  # a few hundred skewed rows give Pearson's statistic to within this factor


def confirmed_fit(surrogate: WorkingSurrogate, start: Model, task: Task) -> tuple[Model, float]:
    """The final coefficients on the columns of `start`, and their loss on all rows."""
    smooth = surrogate.on(start.columns)
    if task.family.quadratic:
        model = surrogate.finish(start)
        loss = smooth.loss(model.coef)
        if surrogate.is_exact_at(surrogate.spread(model)):
            return model, loss
    else:
        null = Model(surrogate.fixed, task.null_model.coef).on(start.columns)
        start = _tamed(surrogate, null, start)
        model = _tamed(surrogate, start, surrogate.finish(start))
        promised, (remainder, error) = smooth.loss(model.coef), _remainder(surrogate, model)
        # A loss below the surrogate's least counts only as far as the pilot's rows are sure of it.
        least, loss = min(promised, smooth.loss(start.coef)), promised + remainder
        loss = float(np.clip(least, loss, loss + STANDARD_ERRORS * error))
    return model, max(loss, _least_loss(surrogate, model))


def confirmed_dispersion(
    surrogate: WorkingSurrogate, model: Model, loss: float, estimate: float, task: Task
) -> float:
    """The `estimate`, held near the `loss` times the pilot's rows' ratio of Pearson's to theirs."""
    family, table, coef = task.family, surrogate.table, surrogate.spread(model)
    if family.quadratic or not family.has_outliers or not (own := table.loss(coef)) > 0:
        return estimate
    pearson = family.totals(table.response, own, *table.by_row(coef))[-1]
    seen = pearson / own * loss / task.count
    held = float(np.clip(estimate, seen / DISPERSION_SLACK, seen * DISPERSION_SLACK))
    return max(held, task.criterion.dispersion(loss))


def _tamed(surrogate: WorkingSurrogate, trusted: Model, doubtful: Model) -> Model:
    """Pulled back while the parabola fails, and the pilot's rows also fit worse than before."""
    to_beat = surrogate.table.loss(surrogate.spread(trusted))
    for step in STEPS:
        model = Model(trusted.columns, (1 - step) * trusted.coef + step * doubtful.coef)
        if surrogate.table.loss(surrogate.spread(model)) <= to_beat:
            return model
        if abs(_remainder(surrogate, model)[0]) <= TRUSTED_REMAINDER * surrogate.pilot_loss:
            return model
    return trusted


def _remainder(surrogate: WorkingSurrogate, model: Model) -> tuple[float, float]:
    """What the other rows' parabola leaves out if they are like the pilot's, and its error."""
    table, pilot, share = surrogate.table, surrogate.pilot, surrogate.other_share
    before, after = table.eta(pilot), table.eta(surrogate.spread(model))
    residual, curvature = table.by_row(pilot)
    curvature, step = table.family.secant(table.response, residual, curvature), after - before
    rise = table.weights * step * (residual + 0.5 * curvature * step)
    parabola = _losses(table, before) + np.bincount(np.arange(len(rise)) % PARTS, rise, PARTS)
    return _total((_losses(table, after) - parabola) * (share / (1 - share) if share < 1 else 0))


def _least_loss(surrogate: WorkingSurrogate, model: Model) -> float:
    """The lowest loss on all rows that the pilot's rows make plausible.

    They set no upper bound, since they may lack the few rows that hold most of the loss.
    """
    table = surrogate.table
    own, error = _total(_losses(table, table.eta(surrogate.spread(model))))
    if not (at_pilot := table.loss(surrogate.pilot)):
        return own
    # The pilot's rows may be noisier than the others, and then stand for less than their number.
    multiple = min(1 / (1 - surrogate.other_share), surrogate.pilot_loss / at_pilot)
    return max(own, (own - STANDARD_ERRORS * error) * multiple)


def _losses(table: Table, eta: Floats) -> Floats:
    parts = (slice(first, None, PARTS) for first in range(PARTS))
    return np.array([table.family.loss(table.response.take(rows), eta[rows]) for rows in parts])


def _total(parts: Floats) -> tuple[float, float]:
    """With its standard error."""
    return float(parts.sum()), math.sqrt(PARTS) * float(parts.std(ddof=1))
