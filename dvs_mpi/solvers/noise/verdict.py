"""Writing what the review found into the search's solution."""

from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.dependence import Dependence
from dvs_mpi.model.score_sums import ByCluster, Scatter
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.noise.stepwise import Stepwise
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.solution import RUNNERS_UP, Fit, PathFit, Solution
from dvs_mpi.solvers.task import Task

ORDINARY_COLUMNS = 20  # in a working set, at even steps, to show a usual column's design effect
STALE_SPREAD = 4.0  # between the quartiles of two gains' ratio; unrelated gains have 34
FEWEST_CLUSTERS = 20  # with fewer, cluster-robust errors are well known to be too small
FEWEST_EFFECTIVE = 10.0  # clusters, where their sizes differ
FEWEST_BEARING = 4.0  # units in effect; with two, a sandwich test rejects nearly half of all nulls
UNEVEN_WEIGHTS = 20.0  # Kish's design effect; surveys seldom have more than 5


def annotated[AnyFit: Fit](
    found: Solution[AnyFit], search: Stepwise, task: Task, dependence: Dependence | None
) -> Solution[AnyFit]:
    """With the design effects and the runners-up."""
    now, columns = search.now, search.columns
    reported = now.effects.measured * (dependence.weighting_effect if dependence else 1.0)
    searched = replace(
        found.search,
        design_effects=dict(zip(columns.tolist(), reported.tolist(), strict=True)),
        usual_design_effect=_usual_effect(search, found.search.gains, task)
        if search.both_ways
        else 1.0,
        runners_up=tuple(
            (int(columns[at]), float(now.evidence[at]), float(now.needed[at]))
            for at in search.candidates(RUNNERS_UP)
        ),
    )
    return replace(found, search=searched)


def _usual_effect(search: Stepwise, gains: Floats, task: Task) -> float | None:
    """`Search.usual_design_effect`, for these `gains`. None if they are quite another model's.

    Columns with large design effects crowd the top of the working set, so only its weakest count.
    The median score of a mixture of columns goes with the geometric mean of their variances.
    """
    places = search.candidates(len(search.columns))
    places = places[stored(search.columns[places])]
    places = places[gains[search.columns[places]] > 0]
    if not len(places):
        return None
    before = gains[search.columns[places]]
    after = search.now.gains / task.effective_sizes(task.terms.groups_of(search.columns))
    ratios = before * search.noise / after[places]
    low, unit, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    if high > STALE_SPREAD * low:
        return None
    effects = search.now.effects.measured[places[np.argsort(before)[:ORDINARY_COLUMNS]]]
    return float(unit * np.exp(np.log(effects).mean()))


def moved(found: Solution[Fit], search: Stepwise, task: Task, loss: float) -> Solution[Fit]:
    """A sweep's solution at the search's model. `loss` is that at the centre of its parabola."""
    fit, model, winsorized = found.fit, search.model, found.search.winsorized
    if winsorized is not None:
        # The coefficients keep their distance from the winsorized ones, as far as they can.
        hessian, kept = search.parabola.hessian, np.isin(search.columns, model.columns)
        gap = fit.model.on(search.columns).coef - winsorized.model.on(search.columns).coef
        winsorized, loss = replace(winsorized, model=model), fit.loss
        model = Model(
            model.columns, model.coef + solve(hessian[kept][:, kept], hessian[kept] @ gap)
        )
    loss = max(loss + search.rise, 0.0)
    ratio = loss / fit.loss if fit.loss > 0 else 1.0
    fit = replace(
        fit,
        model=model,
        loss=loss,
        dispersion=fit.dispersion * (ratio if task.family.has_scale else 1.0),
        pearson=None if fit.pearson is None else fit.pearson * ratio,
        description=None,
    )
    return with_path(Solution(replace(found.search, winsorized=winsorized), fit), search, task)


def with_path[AnyFit: Fit](
    found: Solution[AnyFit], search: Stepwise, task: Task
) -> Solution[AnyFit]:
    """With the path, the criterion and the shares of the search's model, which is its fit's."""
    before, fit, winsorized = found.search, found.fit, found.search.winsorized
    scale = before.penalty_scale / (winsorized.penalty_ratio if winsorized else 1.0)
    misfit = task.criterion.misfit(fit.loss)
    if (exact := fit.exact) is not None:
        scale, misfit = exact.overdispersion, exact.misfit
    penalty_ratio = 1.0
    if winsorized is not None:
        penalty_ratio = winsorized.task_for(task).criterion.penalty / task.criterion.penalty
        winsorized = replace(winsorized, penalty_ratio=penalty_ratio)
    value = misfit + task.criterion.total_penalty(
        task.effective_size(fit.model), scale * penalty_ratio
    )

    # The parabola is stretched to meet the loss of the fixed terms, which the search has fitted.
    steps, null_loss, size = search.path(), before.path[0].loss, len(fit.model.columns)
    loss = fit.loss if winsorized is None else max(null_loss - steps[0].rise, 0.0)
    stretch = max(null_loss - loss, 0.0) / steps[0].rise if steps[0].rise > 0 else 1.0
    path = tuple(
        PathFit(
            each.model,
            max(loss + each.rise * (stretch if len(each.model.columns) < size else 1.0), 0.0),
            value + scale * each.loss_of_evidence,
            converged=True,
        )
        for each in steps
    )
    # No term explains more than the whole model, though a parabola may say so.
    gains = np.minimum(search.now.gains, max(null_loss - loss, 0.0))
    shares = gains / (max(null_loss, 0.0) or np.inf)
    shares = Model(search.columns, shares).on(fit.model.columns).coef
    searched = replace(
        before,
        path=path,
        criterion=value,
        history=(value,) if before.was_refined else (),
        penalty_scale=scale * penalty_ratio,
        shares=dict(zip(fit.model.columns.tolist(), shares.tolist(), strict=True)),
        winsorized=winsorized,
    )
    return replace(found, search=searched)


def thin_columns(scatter: Scatter, model: Model) -> tuple[int, ...]:
    """`Search.thin`. A fit leaves so few units hardly any residual to measure their noise by."""
    columns = scatter.model.columns
    is_thin = (scatter.units.n_units < FEWEST_BEARING) & np.isin(columns, model.columns)
    return tuple(columns[is_thin & stored(columns)].tolist())


def too_few_units(scatter: Scatter, dependence: Dependence) -> tuple[str, ...]:
    """Warnings that the clusters, or the rows that have much weight, are too few."""
    warnings = []
    if dependence.weighting_effect > UNEVEN_WEIGHTS:
        effective = dependence.count / dependence.weighting_effect
        warnings.append(
            f"the sampling weights are so uneven that {dependence.count:,.0f} rows count as "
            f"{effective:,.0f}; check the largest weights, or trim them"
        )
    if isinstance(scatter.units, ByCluster):
        sizes, harm = scatter.units.sizes, "true columns may be missed, and errors may be too small"
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if len(sizes) < FEWEST_CLUSTERS:
            warnings.append(
                f"there are only {len(sizes)} clusters to select on, too few to measure how they "
                f"differ: {harm}. For effects within the clusters, give their labels to --site too"
            )
        elif effective < FEWEST_EFFECTIVE:
            warnings.append(
                f"a few clusters hold most of the rows, so that all count as only {effective:.1f}, "
                f"too few to measure how they differ: {harm}"
            )
    return tuple(warnings)
