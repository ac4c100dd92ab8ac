"""The default's pilot: a Lasso on one shard's rows, whose leading columns are refitted."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices, largest, union
from dvs_mpi.matrix import gram
from dvs_mpi.model.likelihood import Likelihood, Table
from dvs_mpi.model.outliers import Limits, Tails
from dvs_mpi.model.queries import answer_locally, asking
from dvs_mpi.model.score_pass import HessianPass, ScorePass
from dvs_mpi.model.terms import Model, intercepts, stored
from dvs_mpi.solvers.noise import outliers
from dvs_mpi.solvers.noise.criterion import Criterion
from dvs_mpi.solvers.numerics.lasso import Lasso
from dvs_mpi.solvers.numerics.linear import invert, removal_costs, solve
from dvs_mpi.solvers.numerics.newton import WithQuadratic, minimise
from dvs_mpi.solvers.numerics.quadratic import Quadratic
from dvs_mpi.solvers.one_round.shortlist import Shortlist, column_scales, first_look, gradient_at
from dvs_mpi.solvers.scores import addition_gains
from dvs_mpi.solvers.task import MOST_ANCHORS, Task

FEWEST_ROWS = 8  # with fewer, nothing can be told from chance
LAMBDA_RATIO = 0.6  # a coarse path will do, since the refit chooses the size
LASSO_TOLERANCE = 1e-2
LASSO_COLUMNS = 4  # at the automatic lambda; the refit finds the rest more cheaply
MANY_COLUMNS = 12  # refinement finds a larger model sooner than the pilot would
MOST_DEGREES = 2 * MOST_ANCHORS  # of a pilot with groups
NEW_CANDIDATES = 30
GROWTH = 10  # columns that one cycle may add
MAX_CYCLES = 6
HOPEFUL_SHARE = 0.7  # of the penalty: with no larger gain in sight, another cycle finds nothing
PATIENCE = 1  # sizes refitted past the best one
REFIT_TOLERANCE = 1e-2
# The refit is pulled toward the null model as if by this much Hessian, spread over its rows.
# That keeps it finite, and modest, where a few rows are separated.
PRIOR_INFORMATION = 1.0
# Small pilots miss strong columns, so the round gets extra anchors: the best
# (EXTRA_ANCHOR_ROWS / n)^2 - 1 of the columns that a pilot of n rows left out. Each anchor adds
# about an eighth of a bare pass to the round, so large pilots have none. A pilot that found
# nothing, or something only just, has probably missed more, and goes by UNSURE_ANCHOR_ROWS.
EXTRA_ANCHOR_ROWS = 360
UNSURE_ANCHOR_ROWS = 1500
CLEAR = 1.5  # times the penalty
MOST_EXTRA_ANCHORS = 32
FEWEST_BEARING_ROWS = 10  # a column that rests on fewer is anchored, but its coefficient is unused
HUBER_STEPS = 3
HUBER_LIMIT = outliers.LIMITS[-1]
LEAST_SITE_INFORMATION = 2.0  # an intercept's curvature: two rows, or two expected events
WHOLE_HESSIAN_COLUMNS = 512  # its triangle is then 1 MB, and costs about as much as 30 anchors


def informative(rows: Likelihood) -> bool:
    response = rows.response
    varies = (np.ptp(each[response.weights > 0]) > 0 for each in (response.values, response.offset))
    return rows.count >= FEWEST_ROWS and any(varies)


def fit_pilot(
    rows: Likelihood, task: Task, strength: float | None, only_round: bool, selects: bool = True
) -> tuple[ScorePass, float | None]:
    """What to ask of all rows, and the Lasso's lambda: `strength`, unless that is None.

    Unless it `selects`, the pilot is the null model, and no column is read.
    """
    sampled = task.share_beyond(rows.count) > 0
    # A few rows would overfit many kept columns. They are anchors anyway, so here they compete.
    terms = replace(task.terms, kept=NO_COLUMNS) if sampled or not selects else task.terms
    if rows.n_sites > 1:
        terms = replace(terms, sites=np.unique(rows.sites[rows.response.weights > 0]))
    degrees = min(task.most_degrees, int(rows.count) // 2, MOST_DEGREES)
    own = replace(
        task, terms=terms, criterion=_local_criterion(rows.count, task), most_degrees=degrees
    )
    model, extra_anchors, found = own.null_model, NO_COLUMNS, 0
    if informative(rows):
        most = MOST_ANCHORS if only_round else MANY_COLUMNS
        most = min(most, task.anchor_room - len(task.fixed), task.largest_choice)
        most = min(most, int(rows.count / math.log(rows.count)))
        selected, winsorized, robust = _null_fit(rows, own)
        runners_up = NO_COLUMNS
        if selects:
            select = _select_on_shortlists if task.is_wide else _select
            selected, runners_up, strength = select(winsorized, robust, selected, strength, most)
        found, extra_anchors = terms.size(selected), selected.columns
        if task.family.has_outliers:  # one gross row anywhere spoils all rows' null model
            broad = outliers.broad_part(asking(rows), selected, own, FEWEST_BEARING_ROWS)
            if only_round and sampled:
                model = _steady_fit(rows, broad, own)
            else:
                model = _robust_fit(rows, broad, own)[0]
        elif stored(selected.columns).any():
            model = selected
        if sampled:
            enough_rows = (
                EXTRA_ANCHOR_ROWS if _stands_clear(rows, selected, own) else UNSURE_ANCHOR_ROWS
            )
            count = min(MOST_EXTRA_ANCHORS, int((enough_rows / rows.count) ** 2) - 1)
            extra_anchors = union(extra_anchors, runners_up[: max(count, 0)])
    query = ScorePass(model, model.columns, limits=_limits(rows, model, task, only_round))
    if rows.n_sites > 1:
        model = _with_all_sites(rows, model, task)
        query = replace(query, n_sites=rows.n_sites)
    elif sampled:
        query = replace(query, ceiling=_ceiling(rows, model, task))
    model = model.on(union(task.fixed, model.columns))
    anchors = terms.whole(union(model.columns, extra_anchors))[: task.anchor_room]
    if only_round and task.terms.n_columns <= WHOLE_HESSIAN_COLUMNS:
        query, anchors = HessianPass(**vars(query), width=rows.width), model.columns
    elif not only_round and found >= MANY_COLUMNS:
        anchors = task.fixed  # a few of many explain little
    return replace(query, model=model, anchors=anchors), strength


def _null_fit(rows: Likelihood, task: Task) -> tuple[Model, Likelihood, Task]:
    """With the rows and the task to select on, which are winsorized if the tails are heavy."""
    null = _refit(rows.table(task.fixed), task.null_model, task)[0]
    if not task.family.has_outliers:
        return null, rows, task
    null, winsorized, tails = _robust_fit(rows, null, task)
    if winsorized is not rows:
        task = outliers.task_within(tails, outliers.limits_at(HUBER_LIMIT, tails, task), task)
    return null, winsorized, task


def _select(
    rows: Likelihood, task: Task, null: Model, strength: float | None, most: int
) -> tuple[Model, Indices, float]:
    """The pilot's model, the best columns that it leaves out, and the Lasso's lambda."""
    lasso = Lasso(rows, null, column_scales(*rows.moments, task))
    strength = _run_lasso(lasso, strength)
    return *_refit_leading(rows, task, null, lasso.leading, most), strength


def _select_on_shortlists(
    rows: Likelihood, task: Task, null: Model, strength: float | None, most: int
) -> tuple[Model, Indices, float]:
    """`_select` in two passes over all columns. The second finds those that the first ones hid."""
    gradient, standardise = first_look(rows, null, task)
    few = Shortlist.beside(null, rows, task, gradient * standardise)
    if not len(few.columns):  # all are constant in these rows
        return null, NO_COLUMNS, strength or 0.0
    model, others, strength = _select(few.rows, few.task, few.inside(null), strength, most)
    if 0 < few.task.terms.size(model) < most:
        model = Model(few.in_data(model.columns), model.coef)
        few = Shortlist.beside(model, rows, task, gradient_at(rows, model) * standardise)
        model, others = _refit_leading(few.rows, few.task, few.inside(model), NO_COLUMNS, most)
    return Model(few.in_data(model.columns), model.coef), few.in_data(others), strength


def _robust_fit(rows: Likelihood, model: Model, task: Task) -> tuple[Model, Likelihood, Tails]:
    """A model's fit, the rows that it is fitted to, and its residuals' tails.

    Where those are heavy, the fit is Huber's and the rows are winsorized.
    """
    table, winsorized = rows.table(model.columns), rows
    for _ in range(HUBER_STEPS):
        eta = table.eta(model.coef)
        tails = Tails.of(task.family.residuals(table.response, eta), table.weights)
        if not outliers.are_heavy(tails, task):
            return (model if winsorized is rows else _refit(table, model, task)[0]), rows, tails
        limits = outliers.limits_at(HUBER_LIMIT, tails, task)
        response = limits.winsorized(task.family, table.response, eta)[0]
        model = _refit(replace(table, response=response), model, task)[0]
        winsorized = rows.with_response(response)
    return model, winsorized, tails


def _steady_fit(rows: Likelihood, model: Model, task: Task) -> Model:
    """`_robust_fit` of the steady members. Each one that leaves shows more of the rows' noise."""
    while True:
        fitted, winsorized, _ = _robust_fit(rows, model, task)
        model = outliers.steady_part(rows, winsorized, fitted, task)
        if len(model.columns) == len(fitted.columns):
            return fitted


def _limits(rows: Likelihood, model: Model, task: Task, only_round: bool) -> Limits | None:
    if not task.family.has_outliers or not rows.count:
        return None
    table = rows.table(model.columns)
    residuals = task.family.residuals(table.response, table.eta(model.coef))
    return outliers.limits_for(
        Tails.of(residuals, table.weights), task, sample=True, narrow=only_round
    )


def _with_all_sites(rows: Likelihood, model: Model, task: Task) -> Model:
    """A site of which the pilot has seen little is taken to have the pilot's column means."""
    table, sites = rows.table(model.columns), task.terms.sites
    slopes = float(table.weights @ (table.x @ (model.coef * stored(model.columns)))) / rows.count
    information = np.bincount(rows.sites, table.weights * table.by_row(model.coef)[1], len(sites))
    model = model.on(union(intercepts(sites), model.columns))
    unsure = np.flatnonzero(information < LEAST_SITE_INFORMATION)
    model.coef[unsure] = task.null_eta[unsure] - slopes
    return model


def _stands_clear(rows: Likelihood, model: Model, task: Task) -> bool:
    """Whether the model has columns, and none so weak that it was found by luck."""
    table = rows.table(model.columns)
    hessian = table.derivatives(model.coef)[1]
    groups = task.terms.groups_of(model.columns)
    costs = removal_costs(model.coef, invert(hessian), groups) / task.effective_sizes(groups)
    costs = costs[len(task.fixed) :] / task.criterion.noise(table.loss(model.coef))
    return bool(len(costs) and costs.min() > CLEAR * task.criterion.penalty)


def _run_lasso(lasso: Lasso, given: float | None) -> float:
    strength = lasso.largest_lambda
    for strength in lasso.path(LAMBDA_RATIO, given, LASSO_TOLERANCE):  # noqa: B007
        if given is None and len(lasso.leading) >= LASSO_COLUMNS:
            break
    return given or strength


def _refit_leading(
    rows: Likelihood, task: Task, model: Model, leading: Indices, most: int
) -> tuple[Model, Indices]:
    """The best subset of the leading columns, and of others that its residuals then call for.

    Also returns the columns that would add most to it, unless it has the `most` that it may.
    """
    loss = rows.table(model.columns).loss(model.coef)
    value = task.criterion.value(loss, task.effective_size(model))
    new = leading
    for cycle in range(MAX_CYCLES):
        start = model.on(task.terms.whole(union(model.columns, np.sort(new))))
        better = _best_size(rows.table(start.columns), start, model, most, value, task)
        if cycle and better is None:
            break
        model, value = better or (model, value)
        if task.terms.size(model) == most:
            return model, NO_COLUMNS
        scores = answer_locally(ScorePass(model, model.columns), rows)
        gains, penalty = addition_gains(scores, task), task.criterion.penalty
        noise = task.criterion.noise(scores.totals.loss)
        if gains.max() < HOPEFUL_SHARE * penalty * noise:
            break
        new = largest(gains, NEW_CANDIDATES)
        if cycle == 0:
            new = union(leading[:MANY_COLUMNS], new)
    return model, largest(gains, MOST_EXTRA_ANCHORS)


def _best_size(
    table: Table, start: Model, known: Model, most: int, to_beat: float, task: Task
) -> tuple[Model, float] | None:
    """Refit the quadratic model's best subset, and larger ones while the EBIC falls."""
    n_fixed, loss = len(task.fixed), table.loss(start.coef)
    quadratic = Quadratic(start.coef, loss, *table.derivatives(start.coef), n_fixed)
    size, width, criterion = task.terms.size(known), len(known.columns), task.criterion
    groups = task.terms.groups_of(start.columns)
    penalty = partial(criterion.penalty_at, scale=criterion.further)
    subsets = quadratic.subsets(np.arange(width), groups, penalty, task.most_degrees)

    def rating(gain: float, k: int, degrees: int) -> float:
        return criterion.value(max(quadratic.loss(gain), 0), criterion.effective_size(k, degrees))

    chosen = subsets.search(rating, 0, min(most, size + GROWTH))
    best, misses = None, 0
    for k in range(max(1, min(chosen - 1, size + 1)), len(subsets.found)):
        proposal = subsets.found[k].model
        used = proposal.columns
        if k == size and used.max() < width:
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
        value = criterion.value(loss, task.effective_size(model))
        if value < to_beat - REFIT_TOLERANCE:
            best, to_beat, misses = (model, value), value, 0
        elif k > chosen:
            misses += 1
            if misses >= PATIENCE:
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
        noise = min(task.criterion.noise(table.loss(start.coef)), 1)
        coef = minimise(guarded, start.coef, REFIT_TOLERANCE * noise)[0]
    return Model(start.columns, coef), table.loss(coef)


def _local_criterion(count: float, task: Task) -> Criterion:
    """For the pilot's rows: strict about p, and with any dispersion that the family can have."""
    penalty = 0.5 * math.log(max(count, 1.0)) + math.log(task.terms.n_columns)
    return replace(
        Criterion.with_penalty(count, penalty),
        dispersions=(task.criterion.dispersions[0], task.family.dispersion_range[1]),
        dispersion_slope=task.criterion.dispersion_slope,
        fits_scale=task.criterion.fits_scale,
    )


def _ceiling(rows: Likelihood, model: Model, task: Task) -> float:
    if not stored(model.columns).any():
        return math.inf
    table = rows.table(model.columns)
    return float(table.eta(model.coef)[table.weights > 0].max()) + task.family.trusted_margin
