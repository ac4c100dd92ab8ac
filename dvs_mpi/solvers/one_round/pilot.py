"""The default's pilot: a Lasso on rank 0's rows, whose leading columns are refitted."""

import math
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, largest, union
from dvs_mpi.model.likelihood import Likelihood, Table, gram
from dvs_mpi.model.queries import HessianPass, ScorePass, answer_locally
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.criterion import Criterion
from dvs_mpi.solvers.numerics.lasso import Lasso
from dvs_mpi.solvers.numerics.linear import COLLINEAR, solve
from dvs_mpi.solvers.numerics.newton import WithQuadratic, minimise
from dvs_mpi.solvers.numerics.quadratic import Quadratic
from dvs_mpi.solvers.scores import addition_gains
from dvs_mpi.solvers.task import MOST_ANCHORS, Task

FEWEST_ROWS = 8  # with fewer, nothing can be told from chance
LAMBDA_RATIO = 0.6  # a coarse path will do, since the refit chooses the size
LASSO_TOLERANCE = 1e-2
LASSO_COLUMNS = 12  # the automatic lambda is the first on the path with this many columns
NEW_CANDIDATES = 30
# Expanding the loss about a column that is there by chance would bias that column's estimate,
# so such a pilot's columns must beat chance by odds of 100 more. A parabola has no such bias.
CAUTION = math.log(100)
GROWTH = 10  # columns that one cycle may add
MAX_CYCLES = 6
HOPEFUL_SHARE = 0.7  # of the price: with no larger gain in sight, another cycle finds nothing
PATIENCE = 1  # sizes refitted past the best one
REFIT_TOLERANCE = 1e-2
# The refit is pulled toward the null model as if by this much Hessian, spread over its rows.
# That keeps it finite, and modest, where a few rows are separated.
PRIOR_INFORMATION = 1.0
# Small pilots miss strong columns, so the round also anchors (HEDGE_ROWS / n)^2 - 1 runners-up.
# Each anchor adds about a fifth of a bare pass to the round, so large pilots have none.
HEDGE_ROWS = 360
UNSURE_HEDGE_ROWS = 1500
CLEAR = 1.0
MOST_HEDGES = 32
WHOLE_HESSIAN_COLUMNS = 512  # its triangle is then 1 MB, and costs about as much as 30 anchors


def informative(rows: Likelihood) -> bool:
    response = rows.response
    varies = (np.ptp(each[response.weights > 0]) > 0 for each in (response.values, response.offset))
    return rows.count >= FEWEST_ROWS and any(varies)


def column_scales(rows: Likelihood, task: Task) -> Floats:
    """Standard deviations, or root mean squares without an intercept; 0 for constant columns."""
    mean, square = rows.moments
    spread = square - mean**2 if task.terms.intercept else square
    usable = spread > COLLINEAR * square
    usable[task.terms.n_columns :] = False
    return np.sqrt(np.where(usable, spread, 0.0))


def fit_pilot(
    rows: Likelihood, task: Task, strength: float | None, only_round: bool
) -> tuple[ScorePass, float | None]:
    """What to ask of all rows, and the Lasso's lambda: `strength`, unless that is None."""
    partial = task.share_beyond(rows.count) > 0
    # A few rows would overfit many kept columns. They are anchors anyway, so here they compete.
    terms = replace(task.terms, kept=NO_COLUMNS) if partial else task.terms
    own = replace(task, terms=terms, criterion=_local_criterion(rows.count, task))
    model, runners_up = own.null_model, NO_COLUMNS
    if informative(rows):
        null = _refit(rows.table(own.fixed), model, own)[0]
        lasso = Lasso(rows, null, column_scales(rows, own))
        strength = _run_lasso(lasso, strength)
        # Refinement finds a large model sooner than the pilot would.
        most = min(MOST_ANCHORS if only_round else LASSO_COLUMNS, task.anchor_room - len(own.fixed))
        most = min(most, task.largest_choice, int(rows.count / math.log(rows.count)))
        fitted, gains = _refit_leading(rows, own, null, lasso.leading, most)
        if stored(fitted.columns).any():
            model = fitted
        if partial:
            hedge_rows = HEDGE_ROWS if _stands_clear(rows, model, own) else UNSURE_HEDGE_ROWS
            runners_up = largest(gains, min(MOST_HEDGES, int((hedge_rows / rows.count) ** 2) - 1))
    ceiling = _ceiling(rows, model, task) if partial else math.inf
    model = model.on(union(task.fixed, model.columns))
    if only_round and task.terms.n_columns <= WHOLE_HESSIAN_COLUMNS:
        return HessianPass(model, model.columns, ceiling), strength
    if not only_round and own.terms.degrees(model) >= LASSO_COLUMNS:
        return ScorePass(model, task.fixed, ceiling), strength  # a few of many explain little
    return ScorePass(model, union(model.columns, runners_up)[: task.anchor_room], ceiling), strength


def _stands_clear(rows: Likelihood, model: Model, task: Task) -> bool:
    """Whether the model has columns, and none so weak that it was found by luck."""
    table = rows.table(model.columns)
    hessian = table.derivatives(model.coef)[1]
    costs = 0.5 * model.coef**2 / np.abs(solve(hessian, np.eye(len(hessian))).diagonal())
    costs = costs[len(task.fixed) :] / task.criterion.noise(table.loss(model.coef))
    return bool(len(costs)) and costs.min() > CLEAR * task.criterion.price


def _run_lasso(lasso: Lasso, given: float | None) -> float:
    strength = lasso.largest_lambda
    for strength in lasso.path(LAMBDA_RATIO, given, LASSO_TOLERANCE):  # noqa: B007
        if given is None and len(lasso.leading) >= LASSO_COLUMNS:
            break
    return given or strength


def _refit_leading(
    rows: Likelihood, task: Task, model: Model, leading: Indices, most: int
) -> tuple[Model, Floats]:
    """The best subset of the leading columns, and of others that its residuals then call for.

    Also returns what each column would add to it, unless it has the `most` that it may.
    """
    value = task.criterion.value(rows.table(model.columns).loss(model.coef), 0)
    new = leading
    for cycle in range(MAX_CYCLES):
        start = model.on(union(model.columns, np.sort(new)))
        size = task.terms.degrees(model)
        better = _best_size(rows.table(start.columns), start, size, most, value, task)
        if cycle and better is None:
            break
        model, value = better or (model, value)
        if task.terms.degrees(model) == most:
            return model, np.zeros(0)
        scores = answer_locally(ScorePass(model, model.columns), rows)
        gains, price = addition_gains(scores), task.criterion.price
        noise = task.criterion.noise(scores.totals.loss)
        if gains.max() < HOPEFUL_SHARE * price * noise:
            break
        new = union(leading[: LASSO_COLUMNS * (cycle == 0)], largest(gains, NEW_CANDIDATES))
    return model, gains


def _best_size(
    table: Table, start: Model, size: int, most: int, to_beat: float, task: Task
) -> tuple[Model, float] | None:
    """Refit the quadratic model's best subset, and larger ones while the EBIC falls."""
    n_fixed, loss = len(task.fixed), table.loss(start.coef)
    quadratic = Quadratic(start.coef, loss, *table.derivatives(start.coef), n_fixed)
    subsets = quadratic.subsets(np.arange(n_fixed + size))

    def rating(gain: float, k: int) -> float:
        return task.criterion.value(max(quadratic.loss(gain), 0), k)

    chosen = subsets.search(rating, 0, min(most, size + GROWTH))
    best, misses = None, 0
    for k in range(max(1, min(chosen - 1, size + 1)), len(subsets.found)):
        proposal = subsets.found[k].model
        used = proposal.columns
        if k == size and used.max() < n_fixed + size:
            continue
        narrow = table.with_columns(table.x[:, used])
        guesses = [
            proposal.coef,
            start.coef[used],
            *([best[0].on(start.columns[used]).coef] if best else []),
        ]
        model, loss = _refit(
            narrow, Model(start.columns[used], min(guesses, key=narrow.loss)), task
        )
        value = task.criterion.value(loss, k)
        if value < to_beat - REFIT_TOLERANCE:
            best, to_beat, misses = (model, value), value, 0
        elif k > chosen and (misses := misses + 1) >= PATIENCE:
            break
    return best


def _refit(table: Table, start: Model, task: Task) -> tuple[Model, float]:
    if task.family.quadratic:
        gradient, hessian = table.derivatives(start.coef)
        coef = start.coef - solve(hessian, gradient)
    else:
        prior = PRIOR_INFORMATION * gram(table.x, table.weights / table.weights.sum())
        centre = task.null_model.on(start.columns).coef
        guarded = WithQuadratic(table, prior, np.zeros_like(centre), centre)
        coef = minimise(guarded, start.coef, REFIT_TOLERANCE)[0]
    return Model(start.columns, coef), table.loss(coef)


def _local_criterion(count: float, task: Task) -> Criterion:
    """For the pilot's rows: strict about p, and with any dispersion that the family can have."""
    caution = CAUTION if task.share_beyond(count) and not task.family.quadratic else 0.0
    price = 0.5 * math.log(max(count, 1.0)) + math.log(task.terms.n_columns) + caution
    return Criterion(count, price, (task.criterion.dispersions[0], task.family.dispersion_range[1]))


def _ceiling(rows: Likelihood, model: Model, task: Task) -> float:
    if not stored(model.columns).any():
        return math.inf
    table = rows.table(model.columns)
    return float(table.eta(model.coef)[table.weights > 0].max()) + task.family.trusted_margin
