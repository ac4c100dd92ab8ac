"""Whether the unselected columns' scores are larger than chance allows, as on dependent rows.

The *inflation* is their median square over its expected value, which genetics calls genomic
inflation. It makes a warning and not a correction, since many weak effects raise it too.

The median is noisy, and blind to a minority of columns. So the warning goes by the mean of the
largest squares, for each of `SHARES`. What chance allows depends on how the columns correlate and
how rare they are. It is simulated, on a sample of the pilot's rows and columns, but only where the
scores do not plainly look like those of independent normal columns.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import COLLINEAR, whitener
from dvs_mpi.solvers.solution import Fit, Search, Solution
from dvs_mpi.solvers.task import MOST_ANCHORS, Task

NORMAL_MEDIAN = 0.4549  # of a squared standard normal
SHARES = np.array([1.0, 0.1, 0.02])
NORMAL_MEANS = np.array([1.0, 4.393, 7.200])  # of those shares of its largest values
# Lower ratios to these bring in few false columns, and the approximations of one round reach them.
CLEARLY_HIGH = np.array([1.25, 1.3, 1.4])
# With clusters, the largest scores are those of large design effects, which the run has allowed
# for. So only the median counts, whose divisor comes from few columns and can be off by half.
HIGH_WITH_CLUSTERS = 2.0
FEWEST_IN_SHARE = 10  # a missed effect and its neighbours could fill a smaller one
FEWEST_TERMS = 30  # the median of fewer is often off by a factor of two
MOST_TERMS = 2**16  # that are looked at; the median is then right within 1%
LIKE_NORMAL = 1.25  # the median is within this factor of what the mean implies

# The simulation then takes a few milliseconds. Chance beats all of its draws once in 100 times.
DRAWS = 100
SAMPLED_ROWS = 400  # or `ROWS_PER_COEFFICIENT` for each of the model's
SAMPLED_COLUMNS = 1000
ROWS_PER_COEFFICIENT = 4
POOLED_RESIDUALS = 2**13  # enough to hold a rare class's rows
PULLED_IN = 0.01  # of the residuals on each side, about as winsorizing does

# Where clusters are few, this many columns that are constant within them, and this share of their
# number, fit away the inflation that brought them in.
FEWEST_CONSTANT = 4
SHARE_OF_CLUSTERS = 0.1
FEWEST_CLUSTERS = 10  # columns with fewer values are more likely one category, coded in many ways


@dataclass(frozen=True)
class Inflation:
    median: float | None = None  # None if the columns are too few to tell
    # If clearly high: a share of the largest squares, and their mean over its expected value.
    excess: tuple[float, float] | None = None
    # Numbers of selected columns, and of the few groups of rows in which all those are constant.
    constant: tuple[int, int] | None = None


def measure_inflation(
    rows: Likelihood, pilot: Model, found: Solution[Fit], task: Task
) -> Inflation:
    """`rows` are the pilot's, with the response that the model `pilot` was scored on."""
    search, model = found.search, found.fit.model
    rng = np.random.default_rng(0)
    n_rows = rows.shard.n_rows
    wanted = max(SAMPLED_ROWS, ROWS_PER_COEFFICIENT * len(model.columns))
    sample = rows.take(np.sort(rng.choice(n_rows, min(wanted, n_rows), replace=False)))
    constant = _constant_within_few(sample, model, task)
    if search.usual_design_effect is None:
        return Inflation(constant=constant)
    columns, squares = _squared_scores(search.gains / search.usual_design_effect, task)
    if len(columns) < FEWEST_TERMS:
        return Inflation(constant=constant)

    # A column beyond its penalty is left out only by a fixed size, and counts as no more.
    ceiling = 2 * task.criterion.penalty
    median, means = _summarised(squares, ceiling)
    limits = np.where(SHARES * len(squares) >= FEWEST_IN_SHARE, CLEARLY_HIGH, np.inf)
    if not search.was_refined:  # one round's estimate of its own error is rough where that is large
        limits *= math.sqrt(max(search.penalty_scale, 1))
    ratio = float(median) / NORMAL_MEDIAN
    has_clusters = rows.shard.cluster is not None
    is_normal = 1 / LIKE_NORMAL < ratio / means[0] < LIKE_NORMAL
    # Refinement scores a large model's other columns against their whole variance.
    unadjusted = search.was_refined and (task.terms.degrees(model) > MOST_ANCHORS or task.probes)
    is_low = ratio < HIGH_WITH_CLUSTERS if has_clusters else np.all(means < limits * NORMAL_MEANS)
    if is_normal and is_low and not unadjusted:
        return Inflation(ratio, None, constant)

    if rows.shard.design.sparse:  # a few hundred rows would miss most of the columns
        sample = rows.take(np.arange(min(n_rows, POOLED_RESIDUALS)))
    columns = np.sort(rng.choice(columns, min(SAMPLED_COLUMNS, len(columns)), replace=False))
    pool = _residual_pool(rows, pilot, search, task.count / max(sample.count, 1), rng)
    draws = _simulated(
        sample,
        columns,
        model,
        pool[rng.integers(0, len(pool), (DRAWS, sample.shard.n_rows))],
        unadjusted,
    )
    if draws.shape[1] < FEWEST_TERMS:
        return Inflation(ratio if is_normal else None, None, constant)
    null_medians, null_means = _summarised(draws, ceiling)
    expected = null_means.mean(axis=0)
    high = (means > limits * expected) & (means > null_means.max(axis=0))
    at = int(np.argmax(high))
    excess = (float(SHARES[at]), float(means[at] / expected[at])) if high.any() else None
    usual = float(null_medians.mean())
    if has_clusters:
        is_high = usual > 0 and median > max(HIGH_WITH_CLUSTERS * usual, null_medians.max())
        excess = (1.0, float(median) / usual) if is_high else None
    return Inflation(float(median) / usual if usual > 0 else None, excess, constant)


def _squared_scores(gains: Floats, task: Task) -> tuple[Indices, Floats]:
    """The first columns of the unselected terms, and their squared scores.

    A wider term's chi-squared is put on the scale of one degree of freedom, by the cube root of
    Wilson and Hilferty.
    """
    terms, scored = task.terms, gains > 0
    columns = np.flatnonzero(scored if terms.owners is None else scored & terms.groups.leads)
    columns = columns[:: len(columns) // MOST_TERMS + 1]
    squares = 2 * gains[columns]
    if terms.owners is not None:
        widths = terms.groups.widths[columns]
        roots = np.cbrt(squares * task.criterion.effective_size(1, widths) / widths)
        squares = np.maximum(7 / 9 + np.sqrt(widths) * (roots - 1 + 2 / (9 * widths)), 0) ** 3
    return columns, squares


def _summarised(squares: Floats, ceiling: float) -> tuple[Floats, Floats]:
    """Along the last axis: the median, and the mean of each of `SHARES`."""
    falling, count = np.sort(squares)[..., ::-1], squares.shape[-1]
    sizes = np.ceil(SHARES * count).astype(np.intp)
    sums = np.minimum(falling, ceiling).cumsum(axis=-1)
    return falling[..., count // 2], sums[..., sizes - 1] / sizes


def _residual_pool(
    rows: Likelihood, pilot: Model, search: Search, stands_for: float, rng: np.random.Generator
) -> Floats:
    """Values to draw a sampled row's residual from: sums over as many rows as it `stands_for`."""
    table = rows.table(pilot.columns)
    residuals = table.by_row(pilot.coef)[0] * np.sqrt(table.weights)
    if search.winsorized is not None and len(residuals):
        residuals = residuals.clip(*np.quantile(residuals, [PULLED_IN, 1 - PULLED_IN]))
    if not (len(residuals) and 0 < residuals.std() < np.inf):
        return rng.standard_normal(POOLED_RESIDUALS)
    pool = rng.choice((residuals - residuals.mean()) / residuals.std(), POOLED_RESIDUALS)
    for _ in range(round(math.log2(max(stands_for, 1)))):
        pool = (pool + rng.permutation(pool)) / math.sqrt(2)
    return pool


def _simulated(
    sample: Likelihood, columns: Indices, model: Model, noise: Floats, unadjusted: bool
) -> Floats:
    """(draws, columns): squared scores of `noise` beside the model, for the columns that vary."""
    n_rows = sample.shard.n_rows
    if n_rows < FEWEST_TERMS:
        return np.zeros((len(noise), 0))
    fits = 2 * len(model.columns) <= n_rows
    own = sample.table(model.columns).x if fits else np.ones((n_rows, 1))
    basis = whitener(own.T @ own) @ own.T
    noise -= (noise @ basis.T) @ basis
    spread = np.linalg.norm(noise, axis=1, keepdims=True) / math.sqrt(n_rows - len(basis))
    noise /= np.where(spread > 0, spread, 1)

    design = sample.shard.design.take_columns(columns)
    x: Any = design.read(slice(0, n_rows)).astype(np.float64)
    if not design.sparse and sample.origin is not None:
        x -= sample.origin[columns]
    whole = np.ones(n_rows) @ (x.power(2) if design.sparse else x * x)
    left = whole - ((basis @ x) ** 2).sum(axis=0)
    varies = left > COLLINEAR * whole
    if unadjusted:
        left = (whole - (np.ones(n_rows) @ x) ** 2 / n_rows) * (1 - len(basis) / n_rows)
    return (noise @ x)[:, varies] ** 2 / left[varies]


def _constant_within_few(sample: Likelihood, model: Model, task: Task) -> tuple[int, int] | None:
    """`Inflation.constant`. Such columns are those whose ties split the rows in the same way."""
    members = model.columns[len(task.fixed) :]
    members = members[task.terms.groups_of(members).widths == 1]
    if len(members) < FEWEST_CONSTANT:
        return None
    splits: Counter[tuple[int, bytes]] = Counter()
    for column in sample.shard.design.columns(members).T:
        _, first, which = np.unique(column, return_index=True, return_inverse=True)
        if FEWEST_CLUSTERS <= len(first) <= len(column) / 2:
            splits[len(first), first[which].tobytes()] += 1
    for (n_clusters, _), count in splits.most_common():
        if count >= max(FEWEST_CONSTANT, SHARE_OF_CLUSTERS * n_clusters):
            return count, n_clusters
    return None
