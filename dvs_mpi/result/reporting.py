"""From what the solvers found to a `Result`: the data's own units, names and warnings."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from dvs_mpi._util.arrays import Indices, union
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.result import PathPoint, Result
from dvs_mpi.result.effects import CovariateEffect
from dvs_mpi.settings import MOST_COLUMNS

if TYPE_CHECKING:
    from dvs_mpi._util.progress import Progress
    from dvs_mpi.baselines.aggregate import Selection
    from dvs_mpi.model.preparation import Prepared
    from dvs_mpi.model.shard import Dataset
    from dvs_mpi.model.summary import DataSummary
    from dvs_mpi.settings import Settings
    from dvs_mpi.solvers.path import Path
    from dvs_mpi.solvers.task import Task


def of_baseline(
    selection: Selection,
    dataset: Dataset,
    summary: DataSummary,
    settings: Settings,
    progress: Progress,
) -> Result:
    support = selection.support
    return Result(
        **_common(dataset, summary, settings, support, progress, list(selection.warnings)),
        support=support,
        coef=np.full(len(support), np.nan),
        intercept=np.nan,
        scores=selection.scores[support],
        threshold=selection.threshold,
        rounds=1,
        bytes=selection.bytes,
    )


def of_path(
    path: Path,
    task: Task,
    data: Prepared,
    settings: Settings,
    strength: float | None,
    traffic: tuple[int, int],
    progress: Progress,
) -> Result:
    model = path.chosen
    order = np.argsort(model.columns)[int(settings.intercept) :]
    support = model.columns[order]
    # The intercept in the data's units is this combination of the model's coefficients.
    contrast = (~stored(model.columns)).astype(np.float64)
    if (origin := data.pilot.origin) is not None:
        contrast[order] = -origin[support]
    order, adjusting = np.split(order, [np.searchsorted(support, task.terms.n_predictors)])
    support = model.columns[order]
    fits = [f for f in path.path if task.k is None or f.model.support == model.support]
    screened = np.sort(union(support, _support(fits[-1].model, task)))
    warnings = _warnings(path, task, settings)
    return Result(
        **_common(data.dataset, data.summary, settings, screened, progress, warnings),
        **_exact_figures(path, order, contrast if settings.intercept else None),
        support=support,
        coef=model.coef[order],
        intercept=float(contrast @ model.coef),
        kept=tuple(j for j in task.terms.kept.tolist() if j < task.terms.n_predictors),
        covariates=_effects(data.summary, path, adjusting),
        path=tuple(
            PathPoint(
                k=task.terms.degrees(each.model),
                support=tuple(_support(each.model, task).tolist()),
                loss=each.loss / task.count,
                criterion=each.criterion / task.count,
                converged=bool(each.converged),
            )
            for each in fits
        ),
        rounds=traffic[0],
        bytes=traffic[1],
        dispersion=float(path.dispersion),
        penalty_scale=float(path.penalty_scale),
        pilot_lambda=strength,
        converged=bool(path.converged),
        separating=tuple(j for j in path.separating if j < task.terms.n_predictors),
    )


def _support(model: Model, task: Task) -> Indices:
    columns = model.columns[stored(model.columns)]
    return np.sort(columns[columns < task.terms.n_predictors])


def _effects(summary: DataSummary, path: Path, places: Indices) -> tuple[CovariateEffect, ...]:
    """`places` are those of the covariates' columns in the chosen model."""
    effects, left, exact = [], iter(places.tolist()), path.exact
    for each in summary.covariates:
        if each.levels is not None:
            effects.append(CovariateEffect(each.name, each.levels[0], 0.0))
        for level in [None] if each.levels is None else each.levels[1:]:
            at = next(left)
            error = None if exact is None else float(np.sqrt(abs(exact.covariance[at, at])))
            effects.append(CovariateEffect(each.name, level, float(path.chosen.coef[at]), error))
    return tuple(effects)


def _common(
    dataset: Dataset,
    summary: DataSummary,
    settings: Settings,
    screened: Indices,
    progress: Progress,
    warnings: list[str],
) -> dict[str, Any]:
    names, classes = dataset.names, summary.null.classes
    return {
        "family": settings.family,
        "n_rows": summary.n_rows,
        "n_columns": summary.n_predictors,
        "n_effective": summary.count,
        "kernel": summary.kernel,
        "screened": screened,
        "column_names": None if names is None else {j: names[j] for j in screened.tolist()},
        "classes": classes and (classes[0].value, classes[1].value),
        "settings": {
            **asdict(settings),
            "keep": list(settings.keep),
            "shards": summary.n_shards,
            "weights": summary.weighted,
            "offset": summary.has_offset,
        },
        "timings": {**progress.timings, "total": progress.elapsed},
        "warnings": (*dataset.warnings, *summary.warnings, *warnings),
    }


def _exact_figures(path: Path, order: Indices, contrast: np.ndarray | None) -> dict[str, Any]:
    if (exact := path.exact) is None:
        return {}
    error = (
        None if contrast is None else float(np.sqrt(abs(contrast @ exact.covariance @ contrast)))
    )
    return {
        "std_errors": np.sqrt(np.abs(exact.covariance.diagonal()[order])),
        "intercept_std_error": error,
        "log_likelihood": -exact.misfit,
        "deviance": 2 * exact.loss,
        "ebic": exact.history[-1],
        "ebic_history": exact.history,
    }


def _warnings(path: Path, task: Task, settings: Settings) -> list[str]:
    warnings = [*path.warnings, *_size_warnings(path, task, settings)]
    if path.diagnostics:
        warnings.append(
            f"this one-round answer is weak: {'; '.join(path.diagnostics)}. Try --refine"
        )
    if path.separating:
        columns = ", ".join(task.terms.label(j) for j in path.separating)
        warnings.append(
            f"separation: columns {columns} predict some rows perfectly, so the likelihood has no "
            "finite maximum; their coefficients and standard errors are arbitrary in size"
        )
    if path.overdispersed:
        warnings.append(
            f"the counts are overdispersed: the penalty is scaled by {path.penalty_scale:.3g}, "
            f"and standard errors by the root of Pearson's dispersion, {path.dispersion:.3g}"
        )
    if not path.converged and settings.refine:
        warnings.append("refinement reached --max-rounds; this is the best model so far")
    elif not path.converged:
        warnings.append("the fit at the chosen size did not converge")
    return warnings


def _size_warnings(path: Path, task: Task, settings: Settings) -> list[str]:
    size = task.terms.degrees(path.chosen)
    if task.k is not None:
        short = f"k is {settings.k}, but these rows and columns allow only {size}"
        return [short] if size < settings.largest_k else []
    if size == (settings.largest_k if settings.as_published else settings.max_k):
        return [f"the chosen k, {size}, is at --max-k; raise it to see whether more columns belong"]
    if size == task.largest_choice == MOST_COLUMNS:
        return [f"the chosen k, {size}, is where the search ends by default; raise --max-k"]
    if size == task.largest_choice < task.terms.n_free:
        return [f"the chosen k, {size}, is the most that a sweep over {task.count:g} rows allows"]
    return []
