"""Heavy tails: when to select on a winsorized response, and at what penalty.

A column with few non-zero rows gains much from one large residual among them, and one gross row
inflates the noise that every column is measured against. Winsorizing prevents both.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, Mask, largest, union
from dvs_mpi.matrix import gram
from dvs_mpi.model.inspection import Reach
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.outliers import Limits, Tails, Winsorizing
from dvs_mpi.model.outlying_rows import OutlyingRows, Scored
from dvs_mpi.model.queries import Ask
from dvs_mpi.model.score_pass import Outlying, Scores
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import invert, removal_costs
from dvs_mpi.solvers.scores import addition_gains
from dvs_mpi.solvers.solution import Winsorized
from dvs_mpi.solvers.task import Task

LIMITS = (4.0, 3.5, 3.0, 2.5)  # spreads; at the last, three rows do not yet pay for a column
# A response like medical costs is still skewed at those limits. Narrower ones bring it nearer to
# its ranks, as long as they change only a small share of the rows.
NARROW_LIMITS = (2.0, 1.5, 1.0, 0.7, 0.5)
MOST_CHANGED = 0.1
# With more of the information beyond the limits, it is the model that is off and not a few rows,
# and a winsorized response would only confirm that model.
MOST_OUTSIDE = 0.25
# Beside ln p, in Chernoff's exponent. His bound is some eight times too high, so that this allows
# about one false column in twenty runs even if every column has the worst number of rows.
CHANCE = 1.0
SWAYED = 2.0  # the ratio by which outlying rows change a gain, or the noise, where they matter
NARROW = 2.0  # times the penalty: a column with more rows gains little from each of them
RESOLVED = 100.0  # times the loss's rounding: smaller residuals have no tails to speak of
# Where the residuals have no spread, this multiple of the rounding stands in. Rounding is about
# 1e-9 of the response's range, so that the limits then lie within a hundredth of that range.
SPREAD_OVER_ROUNDING = 1e6
# A winsorized response's rounding is the larger of two shares. The first is of the limits' width,
# which is at most 8 spreads, so that it stays far below the noise. The second is of the furthest
# residual, and is a few hundred times the error of one float64 operation on it.
ROUNDING_OF_LIMITS, ROUNDING_OF_REACH = 1e-4, 1e-13


def judged(tails: Tails, task: Task) -> Tails:
    """With the least spread that the family's noise has."""
    return replace(tails, least_spread=math.sqrt(task.family.dispersion_range[0]))


def are_heavy(tails: Tails | None, task: Task) -> bool:
    if tails is None or tails.reach < RESOLVED * math.sqrt(2 * task.least_loss / task.count):
        return False
    return judged(tails, task).heavy


def grossness(tails: Tails | None, task: Task) -> float:
    """The residuals' variance, as a multiple of what it is without a few gross rows."""
    if tails is None or not are_heavy(tails, task):
        return 1.0
    squares = ((tails.values - tails.centre) / judged(tails, task).spread) ** 2
    return float(np.average(squares, weights=tails.weights))


def gross_rows(tails: Tails, change: Winsorizing) -> OutlyingRows:
    """Those that are nearer to the furthest row than to the limits, on a logarithmic scale."""
    limit = (change.limits.high - change.limits.low) / 2
    return OutlyingRows(change, max(math.sqrt(limit * tails.reach) - limit, 0.0))


def limits_at(width: float, tails: Tails, task: Task) -> Limits:
    # Rows that all have one residual say nothing of the spread, but the response's range does.
    spread = judged(tails, task).spread or SPREAD_OVER_ROUNDING * math.sqrt(
        2 * task.least_loss / task.count
    )
    return Limits(tails.centre - width * spread, tails.centre + width * spread)


def limits_for(tails: Tails, task: Task, sample: bool = False, narrow: bool = False) -> Limits:
    """The widest that cost nothing: where outlying rows are very few, meeting them is evidence.

    The `sample` of a pilot may have missed some, so its limits are narrower. With `narrow`, the
    `NARROW_LIMITS` are tried too.
    """
    choices = [limits_at(width, tails, task) for width in (LIMITS[1:] if sample else LIMITS)]
    if narrow:
        further = (limits_at(width, tails, task) for width in NARROW_LIMITS)
        choices += [each for each in further if tails.share_beyond(each) <= MOST_CHANGED]
    for limits in choices:
        if not are_heavy(tails, task) or _penalty(tails, limits, task) <= task.criterion.penalty:
            break
    return limits


def _penalty(tails: Tails, limits: Limits, task: Task) -> float:
    evidence = math.log(task.terms.n_columns) + CHANCE
    factor = judged(tails, task).variance_factor(limits.low, limits.high, evidence)
    return task.criterion.for_skew(evidence, factor).penalty


def task_within(tails: Tails, limits: Limits, task: Task) -> Task:
    """The task for the winsorized response, which is bounded but may still be skewed."""
    criterion, penalty = task.criterion, _penalty(tails, limits, task)
    # A gross row also inflates what counts as rounding.
    criterion = criterion.resolving(
        max(ROUNDING_OF_LIMITS * (limits.high - limits.low), ROUNDING_OF_REACH * tails.reach)
    )
    criterion = replace(criterion, penalty=max(criterion.penalty, penalty))
    least_loss = min(task.least_loss, 0.5 * task.count * criterion.dispersions[0])
    return replace(task, criterion=criterion, least_loss=least_loss)


@dataclass(frozen=True)
class HeavyTails:
    """A score pass whose residuals call for winsorizing."""

    scores: Scores
    outlying: Outlying
    task: Task

    @staticmethod
    def of(scores: Scores, task: Task) -> HeavyTails | None:
        outlying = scores.outlying
        if outlying and are_heavy(outlying.tails, task) and outlying.share <= MOST_OUTSIDE:
            return HeavyTails(scores, outlying, task)
        return None

    @property
    def winsorized_task(self) -> Task:
        return task_within(self.outlying.tails, self.outlying.winsorizing.limits, self.task)

    def sway_the_scores(self) -> bool:
        """Whether outlying rows already show in what the scores would select."""
        return self._noise_ratio() > SWAYED or len(self._turned_away(SWAYED)) > 0

    def account(self, chosen: Model, absorbing: Indices = NO_COLUMNS) -> Winsorized:
        """What winsorizing did, for a model that was `chosen` on the winsorized response."""
        suspects = union(self.task.terms.owners_of(absorbing), self._turned_away(1.0))
        away = [j for j in suspects.tolist() if j not in chosen.support]
        change, columns = self.outlying.winsorizing, self.task.terms.whole(np.array(away, np.intp))
        return Winsorized(
            chosen,
            self._noise_ratio(),
            self.winsorized_task.criterion.penalty / self.task.criterion.penalty,
            change,
            partial(task_within, self.outlying.tails, change.limits),
            tuple(away),
            OutlyingRows(change, swayed=self._scored(columns)),
            gross_rows(self.outlying.tails, change),
        )

    def _scored(self, columns: Indices) -> Scored:
        scores, total = self.scores.winsorized(), self.scores.totals.variance
        means = _column_sums(scores, columns) / total
        variances = (scores.diagonal[columns] - total * means**2) * _noise(scores, self.task)
        return Scored(columns, means, np.sqrt(np.where(variances > 0, variances, np.inf)))

    def _noise_ratio(self) -> float:
        return _noise(self.scores, self.task) / _noise(self.scores.winsorized(), self.task)

    def _turned_away(self, ratio: float) -> Indices:
        """Terms that beat the penalty only with the outlying rows, at `ratio` times the gain."""
        task = self.task
        plain, winsorized = _gains(self.scores, task), _gains(self.scores.winsorized(), task)
        falls_short = winsorized < np.minimum(plain / ratio, self.winsorized_task.criterion.penalty)
        away = largest(plain * ((plain > task.criterion.penalty) & falls_short), len(plain))
        return union(task.terms.owners_of(away))


def broad_part(ask: Ask, model: Model, task: Task, least_rows: float) -> Model:
    """Without the members whose variance lies in a few rows: they may be fitting outliers."""
    means, rows = ask(Reach(model.columns))
    return _without(model, rows < least_rows, means, task)


def steady_part(rows: Likelihood, tamed: Likelihood, model: Model, task: Task) -> Model:
    """Without the members that lie in noisy rows, and do not pay their penalty at that noise.

    Winsorizing would pull those rows toward what such a member predicts, and so confirm it.
    `tamed` has the winsorized response of the `rows`, to which the model is fitted.
    """
    table = tamed.table(model.columns)
    weights, (residuals, curvatures) = table.weights, table.by_row(model.coef)
    squares, curvatures = weights * residuals**2, weights * curvatures
    # In Huber's sandwich, only the rows within the limits have curvature.
    within = tamed.response.values == rows.response.values
    variances = squares @ (table.x @ invert(gram(table.x, curvatures * within))) ** 2
    usual = invert(gram(table.x, curvatures)).diagonal() * squares.sum()
    is_noisy = variances * curvatures.sum() > SWAYED * usual
    is_weak = model.coef**2 < 2 * task.criterion.penalty * variances
    return _without(model, is_noisy & is_weak, weights @ table.x / weights.sum(), task)


def _without(model: Model, leaving: Mask, means: Floats, task: Task) -> Model:
    """Fixed terms stay, and the intercepts take over the mean effect of the columns that leave."""
    leaving = leaving & (np.arange(len(leaving)) >= len(task.fixed))
    coef = model.coef.copy()
    coef[~stored(model.columns)] += means[leaving] @ model.coef[leaving]
    return Model(model.columns[~leaving], coef[~leaving])


def absorbed(model: Model, inverse: Floats, noise: float, scores: Scores, task: Task) -> Model:
    """The parts of a model's coefficients that only fit outlying rows.

    A rare level or another rare indicator fits its rows exactly, so that their residuals do not
    show. Winsorizing would cut its coefficient at the widest limits. These are the excesses over
    those limits, in the terms that need them to pay their penalty. `inverse` is the Hessian's.
    """
    total, squares = scores.totals.variance, scores.diagonal[model.columns]
    if task.k is not None or not (task.family.has_outliers and total > 0):
        return Model(NO_COLUMNS, np.zeros(0))
    curvature, penalty = total / task.count, task.criterion.next_penalty(task.terms.size(model))
    is_indicator = np.isclose(_column_sums(scores, model.columns), squares, rtol=1e-9, atol=0)
    is_rare = is_indicator & (squares < NARROW * task.criterion.penalty * curvature)
    is_rare[: len(task.fixed)] = False
    limit = np.where(is_rare, LIMITS[0] * math.sqrt(noise / curvature), np.inf)
    # On a log link, a very negative coefficient fits zeros or small amounts, which are no outliers.
    within = np.clip(model.coef, -limit if task.family.quadratic else -np.inf, limit)
    groups = task.terms.groups_of(model.columns)
    costs = removal_costs(within, inverse, groups) / task.effective_sizes(groups)
    beyond = (within != model.coef) & (costs < penalty * noise)
    return Model(model.columns[beyond], (model.coef - within)[beyond])


def _column_sums(scores: Scores, columns: Indices) -> Floats:
    """Weighted by the rows' curvatures. They are zero in a model without an intercept."""
    return scores.hessian_rows[~stored(scores.anchors)][:, columns].sum(axis=0)


def _noise(scores: Scores, task: Task) -> float:
    return task.bounded_noise(scores.totals.score_noise)


def _gains(scores: Scores, task: Task) -> Floats:
    """Given the model alone, and in units of the noise."""
    gains = addition_gains(scores.with_anchors(scores.model.columns), task)
    gains[task.terms.whole(scores.model.columns)] = 0
    return gains / _noise(scores, task)
