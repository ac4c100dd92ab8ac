"""The reasons, if any, to think that more rounds would change a one-round answer."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.matrix import gram
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.noise.one_round import Noise, Rating
from dvs_mpi.solvers.numerics.linear import invert
from dvs_mpi.solvers.one_round.pilot import informative
from dvs_mpi.solvers.one_round.surrogate import WorkingSurrogate
from dvs_mpi.solvers.task import Task

# Together, these limits flag about nine in ten inexact answers, and one in ten exact ones.
INFLATION = 3.0  # the noise with the surrogate's error, against the response's own
RATE_INFLATION = 1.5  # the same for a false-discovery rate, which has no room to spare
DISPERSION = 2.5
BULK = 2.0  # the variance of the unselected columns' gradients, against the predicted one
NEARLY_SEPARATED = 1e3  # a coefficient's variance, against that if all rows had equal curvature
# Shares of the penalty. The first of each pair is in the noise as the criterion has it. The second
# has all of the surrogate's error for a selected column, and none of it for the next one.
SELECTED_MARGINS = (1.1, 0.4)
NEXT_MARGINS = (0.9, 1.2)
CROWDED = (
    2.0,
    8,
)  # within so many penalties, so many selected columns show that effects run on below
NEAR_MISSES = 3.0  # times their number by chance; text has 4 to 12 times as many
OUTLYING_CURVATURE = 1.05  # all rows', against that of the winsorized response


def weaknesses(
    rows: Likelihood, surrogate: WorkingSurrogate, model: Model, rating: Rating, noise: Noise
) -> Iterator[str]:
    """In the user's words, the gravest first."""
    task, best, penalty = noise.task, rating.best, noise.task.criterion.penalty
    total, dispersion = rating.noises[best], noise.dispersion(rating.losses[best])
    sample = (
        f"the {rows.shard.n_rows:,} rows of {rows.shard.source} that it learns correlations from"
    )
    own = surrogate.table.loss(surrogate.pilot) + rows.count / task.count * task.least_loss
    if not informative(rows):
        yield f"{sample} say nothing about the response"
    elif noise.pilot_differs(rows.count, own):
        yield f"{sample} differ from the other rows"
    if task.criterion.schedule and total > RATE_INFLATION * dispersion:
        yield f"{sample} leave so much error that the share of false terms may be above --fdr"
    if total > INFLATION * dispersion or rating.losses[best] < -penalty * total:
        yield f"{sample} are too few for so many effects"
    if noise.bulk > BULK:
        yield "many columns that were left out still go with the response"
    if noise.excess(rating.losses[best]) > DISPERSION:
        yield "the response varies much more than the selected columns account for"

    dispersion = noise.refitted(rating.losses[best])
    step = slice(best, best + 2)
    gain = (
        -np.diff(rating.losses[step]).sum()
        / penalty
        / max(np.diff(rating.effective_sizes[step]).sum(), 1)
    )
    can_grow = task.k is None and best < task.largest_choice
    if can_grow and gain > min(NEXT_MARGINS[0] * total, NEXT_MARGINS[1] * dispersion):
        yield "another column was only just left out"
    groups = task.terms.groups_of(surrogate.columns[model.columns])
    free = np.flatnonzero(groups.leads & (model.columns >= len(task.fixed)))
    costs, variances = surrogate.members(model)
    costs, variances = (costs / task.effective_sizes(groups))[free], variances[free]
    if can_grow and np.count_nonzero(costs < CROWDED[0] * penalty * total) >= CROWDED[1]:
        yield "many of the selected columns are weak, so that weaker ones were probably missed"
    margins = np.maximum(SELECTED_MARGINS[0] * total, SELECTED_MARGINS[1] * (total + variances))
    unsure = surrogate.in_data(model).columns[free][
        (costs > penalty * total) & (costs < penalty * margins)
    ]
    if len(unsure):
        others = f" and {len(unsure) - 1} more" if len(unsure) > 1 else ""
        label = task.terms.term_label(int(unsure[0]))
        yield f"the case for column {label}{others} is narrow"


def near_separation(rows: Likelihood, chosen: Model, task: Task) -> Iterator[str]:
    """A weakness of the final coefficients, which can then be any large number."""
    if task.family.has_scale or not informative(rows):
        return
    table = rows.table(chosen.columns)
    curvature = table.weights * table.by_row(chosen.coef)[1]
    even = table.weights * (curvature.sum() / rows.count)
    own, usual = (np.abs(invert(gram(table.x, each)).diagonal()) for each in (curvature, even))
    loose = chosen.columns[(own > NEARLY_SEPARATED * usual) & stored(chosen.columns)]
    if len(loose):
        yield (
            f"column {task.terms.term_label(int(loose[0]))} predicts some rows almost perfectly, "
            "so the size of its coefficient is unsure"
        )


def near_misses(gains: Floats, task: Task) -> Iterator[str]:
    """The weakness on text: a parabola understates a rare column that nearly decides its rows.

    Many more columns than chance would give then have `gains` of over half the penalty.
    """
    half = task.criterion.penalty / 2
    expected, count = len(gains) * math.erfc(math.sqrt(half)), np.count_nonzero(gains > half)
    if task.k is None and not task.family.quadratic and count > NEAR_MISSES * (expected + 1):
        yield f"{count:,} more columns came close, and it may have understated them"


def unsure_rate(turned_away: Sequence[int], task: Task) -> Iterator[str]:
    """Strong rare columns that winsorizing kept out lend their rows' residuals to other columns."""
    if task.criterion.schedule and turned_away and not task.family.quadratic:
        yield "beside so many outlying rows, the share of false terms may be above --fdr"


def outlying_curvature(scores: Scores) -> Iterator[str]:
    """A weakness of the fit to the response itself, where its curvature grows with the response."""
    if scores.totals.variance > OUTLYING_CURVATURE * scores.winsorized().totals.variance:
        yield "outlying rows make its coefficients and its share explained unsure"
