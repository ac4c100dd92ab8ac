"""The default's pilot: a Lasso on rank 0's rows, whose leading columns are refitted."""

import math
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, largest, union
from dvs_mpi.model.likelihood import Likelihood, Table, gram
from dvs_mpi.model.queries import ScorePass, answer_locally
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.criterion import Criterion
from dvs_mpi.solvers.numerics.lasso import Lasso
from dvs_mpi.solvers.numerics.linear import COLLINEAR, solve
from dvs_mpi.solvers.numerics.newton import WithQuadratic, minimise
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.scores import addition_gains
from dvs_mpi.solvers.task import Task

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
PATIENCE = 2  # sizes refitted past the best one
REFIT_TOLERANCE = 1e-3
# The refit is pulled toward the null model as if by this much Hessian, spread over its rows.
# That keeps it finite, and modest, where a few rows are separated.
PRIOR_INFORMATION = 1.0
# Small pilots miss strong columns, so the round also anchors (HEDGE_ROWS / n)^2 - 1 runners-up.
# Each anchor adds about a fifth of a bare pass to the round, so large pilots have none.
HEDGE_ROWS = 360
MOST_HEDGES = 32


def informative(rows: Likelihood) -> bool:
    response = rows.response
    varies = (np.ptp(each[response.weights > 0]) > 0 for each in (response.values, response.offset))
    return rows.count >= FEWEST_ROWS and any(varies)


def column_scales(rows: Likelihood, task: Task) -> Floats:
    """Standard deviations, or root mean squares without an intercept; 0 for constant columns."""
    mean, square = rows.moments
    spread = square - mean**2 if task.terms.intercept else square
    usable = spread > task.collinear * square
    usable[task.terms.n_columns :] = False
    return np.sqrt(np.where(usable, spread, 0.0))


def fit_pilot(
    rows: Likelihood, task: Task, strength: float | None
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
        fitted, gains = _refit_leading(rows, own, null, lasso.leading)
        if stored(fitted.columns).any():
            model = fitted
        if partial:
            runners_up = largest(gains, min(MOST_HEDGES, int((HEDGE_ROWS / rows.count) ** 2) - 1))
    ceiling = _ceiling(rows, model, task) if partial else math.inf
    model = model.on(union(task.fixed, model.columns))
    return ScorePass(model, union(model.columns, runners_up)[: task.anchor_room], ceiling), strength


def _run_lasso(lasso: Lasso, given: float | None) -> float:
    strength = lasso.largest_lambda
    for strength in lasso.path(LAMBDA_RATIO, given, LASSO_TOLERANCE):  # noqa: B007
        if given is None and len(lasso.leading) >= LASSO_COLUMNS:
            break
    return given or strength


def _refit_leading(
    rows: Likelihood, task: Task, model: Model, leading: Indices
) -> tuple[Model, Floats]:
    """The best subset of the leading columns, and of others that its residuals then call for.

    Also returns what each column would add to it.
    """
    count = rows.count
    most = min(task.largest_k, int(count / math.log(count)), task.anchor_room - len(task.fixed))
    value = task.criterion.value(rows.table(model.columns).loss(model.coef), 0)
    for cycle in range(MAX_CYCLES):
        if cycle or not len(leading):
            gains = addition_gains(
                answer_locally(ScorePass(model, model.columns), rows), task.collinear
            )
            leading = union(leading, largest(gains, NEW_CANDIDATES))
        start = model.on(union(model.columns, np.sort(leading)))
        size = task.terms.degrees(model)
        better = _best_size(rows.table(start.columns), start, size, most, value, task)
        if cycle == MAX_CYCLES - 1 or (better is None and cycle):
            break
        model, value = better or (model, value)
        leading = NO_COLUMNS if cycle else leading[:LASSO_COLUMNS]
    return model, gains


def _best_size(
    table: Table, start: Model, size: int, most: int, to_beat: float, task: Task
) -> tuple[Model, float] | None:
    """Refit the quadratic model's best subsets, near `size` and upward, while the EBIC falls."""
    n_fixed = len(task.fixed)
    gradient, hessian = table.derivatives(start.coef)
    subsets = Subsets(hessian, hessian @ start.coef - gradient, n_fixed, COLLINEAR)
    subsets.include(np.arange(n_fixed, n_fixed + size))
    current = set(start.columns[: n_fixed + size].tolist())
    best, misses = None, 0
    for k, proposal in enumerate(subsets.path(min(most, size + GROWTH))):
        used = proposal.columns
        if k < max(1, size - PATIENCE) or set(start.columns[used].tolist()) == current:
            continue
        narrow = table.with_columns(table.x[:, used])
        guess = min(proposal.coef, start.coef[used], key=narrow.loss)
        model, loss = _refit(narrow, Model(start.columns[used], guess), task)
        value = task.criterion.value(loss, k)
        if value < to_beat - REFIT_TOLERANCE:
            best, to_beat, misses = (model, value), value, 0
        elif k > size and (misses := misses + 1) > PATIENCE:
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
