"""Terms that pass a false-discovery rate's test in one round only because their scores are skewed.

One round rates a column by a parabola, which is the score test. Where a rare column meets rare
events, that is far too hopeful: 2 events where 0.1 were expected have z = 6, but p = 0.005.
Bennett's inequality gives what such a score can really gain. With gradient g and curvature H, let
c be the ratio of the score's third cumulant to its second, and u = |c g| / H. The gain is then

    (H / c^2) ((1 + u) ln(1 + u) - u)    in place of    g^2 / (2 H),

which is the exact likelihood ratio for a Poisson response and a column of zeros and ones.
"""

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi.matrix.base import spans
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import stored
from dvs_mpi.solvers.numerics.linear import COLLINEAR
from dvs_mpi.solvers.scores import partial_out, term_gains
from dvs_mpi.solvers.sizes import WORTH_A_PLACE
from dvs_mpi.solvers.task import Task

# Of a parabola's gain. A smaller shortfall is made up by scores that are skewed the other way.
TRUSTED_SHARE = 0.9
LEAST_SKEW = 0.01  # less is the error of the step below
STEP = 1e-4  # in the linear predictor, for the slope of the curvature


def overrated(rows: Likelihood, scores: Scores, task: Task) -> Indices:
    """The columns of terms that the parabola misjudges, and that would not pass without that.

    `rows` are the pilot's. The EBIC's penalty has room to spare, so there it finds none.
    """
    terms, criterion = task.terms, task.criterion
    if criterion.schedule is None or (skew := _response_skew(rows, scores)) < LEAST_SKEW:
        return NO_COLUMNS
    scores = scores.with_anchors(scores.model.columns)
    gradient, curvature = partial_out(scores)
    gains = term_gains(scores, gradient, curvature, task)[: terms.n_columns]
    gains[terms.whole(scores.model.columns[stored(scores.model.columns)])] = 0
    # Unlike `Task.bounded_noise`, this allows for excess noise in every family, as a rate must.
    gains /= max(scores.totals.score_noise, 1.0)
    least = WORTH_A_PLACE * criterion.next_penalty(_passing(gains, scores, task))
    columns = terms.whole(np.flatnonzero(gains > least))
    if not len(columns):
        return NO_COLUMNS

    batches = [columns[span] for span in spans(len(columns), rows.shard.n_rows)]
    ratios = skew * np.concatenate(
        [_column_skew(rows, scores, each, task.count) for each in batches]
    )
    steps = np.abs(gradient[columns]) / curvature[columns]
    squares, u = steps * np.abs(gradient[columns]), np.maximum(ratios * steps, 1e-3)
    bounded = squares * 2 * ((1 + u) * np.log1p(u) - u) / u**2
    groups = terms.groups_of(columns)
    shares = groups.averaged(bounded) / groups.averaged(squares)
    gains[columns] *= shares
    falls_short = gains[columns] < criterion.next_penalty(_passing(gains, scores, task))
    return columns[falls_short & (shares < TRUSTED_SHARE)]


def _passing(gains: Floats, scores: Scores, task: Task) -> int:
    """The size of the best model, if each term gained what it does alone."""
    known = task.terms.size(scores.model)
    ordered = np.sort(gains[task.terms.groups.leads])[::-1][: task.largest_choice]
    sizes = known + np.arange(len(ordered) + 1)
    penalties = task.criterion.total_penalty(task.criterion.effective_size(sizes, sizes), 1.0)
    return int(sizes[np.argmin(penalties - np.append(0.0, np.cumsum(ordered)))])


def _response_skew(rows: Likelihood, scores: Scores) -> float:
    """A row's third cumulant over its second: 1 for counts, and |1 - 2 mean| for a binomial.

    A family's secant curvature allows for some or all of that already, and only the rest counts.
    """
    table = rows.table(scores.model.columns)
    residual, curvature = table.by_row(scores.model.coef)
    secant = table.family.secant(table.response, residual, curvature)
    moved = table.family.derivatives(table.response, table.eta(scores.model.coef) + STEP)[1]
    spread, misses = float(table.weights @ curvature), float(table.weights @ np.abs(residual))
    if not spread or not misses:
        return float(not table.family.quadratic)
    skew = float(table.weights @ np.abs(moved - curvature)) / STEP / spread
    # A secant that is right to the third order differs by a third of the skew times the residual.
    return max(skew - 3 * float(table.weights @ np.abs(secant - curvature)) / misses, 0.0)


def _column_skew(rows: Likelihood, scores: Scores, columns: Indices, count: float) -> Floats:
    """The size of each column's third central moment over its second: about 1 for a few ones.

    A column that is constant in the pilot's rows is taken to have one other value, which all
    rows' sums then give.
    """
    table = rows.table(columns)
    weights = table.weights / (rows.count or 1.0)
    mean = weights @ table.x
    x = table.x - mean
    second, third = weights @ x**2, weights @ (x * x * x)
    varies = second > COLLINEAR * mean**2

    total = scores.totals.variance
    sums = scores.hessian_rows[~stored(scores.anchors)][:, columns].sum(axis=0)
    squares = np.maximum(scores.diagonal[columns] - 2 * mean * sums + mean**2 * total, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        in_one_row = np.sqrt(squares * count / total)  # the largest that it can be
        other = np.fmin(squares / np.abs(sums - mean * total), in_one_row)
        return np.where(varies, np.abs(third) / second, other)
