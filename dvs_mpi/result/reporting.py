"""From what the solvers found to a `Result`: the data's own units and names."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, union
from dvs_mpi.families.cox import LARGEST_LOG_RISK
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.result import PathPoint, Result, warnings
from dvs_mpi.result.effects import BaselineHazard, RunnerUp, Site
from dvs_mpi.result.estimates import Estimates, groups
from dvs_mpi.result.findings import CvPoint

if TYPE_CHECKING:
    from dvs_mpi._util.progress import Progress
    from dvs_mpi.baselines import aggregate
    from dvs_mpi.model.preparation import Prepared
    from dvs_mpi.model.rounds import Rounds
    from dvs_mpi.model.shard import Dataset
    from dvs_mpi.model.summary import DataSummary
    from dvs_mpi.settings import Settings
    from dvs_mpi.solvers.held_out import HeldOut
    from dvs_mpi.solvers.selection import Selection
    from dvs_mpi.solvers.solution import Fit, Search
    from dvs_mpi.solvers.survival import Survival
    from dvs_mpi.solvers.task import Task
    from dvs_mpi.solvers.validation.search import Validation

PERCENTILES = np.linspace(0, 1, 101).clip(0.005, 0.995)  # the ends would be outliers
LARGEST_LOG = 700.0  # of a stored hazard, which must be finite; a warning starts well below it


def of_baseline(
    selection: aggregate.Selection,
    dataset: Dataset,
    summary: DataSummary,
    settings: Settings,
    progress: Progress,
) -> Result:
    support = selection.support
    return Result(
        **_common(dataset, summary, settings, support, progress, list(selection.warnings)),
        support=support,
        screened=support,
        coef=np.full(len(support), np.nan),
        intercept=np.nan,
        scores=selection.scores[support],
        threshold=selection.threshold,
        rounds=1,
        bytes=selection.bytes,
    )


def of_selection(
    found: Selection,
    tested: HeldOut | None,
    survival: Survival | None,
    data: Prepared,
    settings: Settings,
    rounds: Rounds,
    progress: Progress,
) -> Result:
    search, fit, task = found.solution.search, found.solution.fit, found.task
    count = data.summary.null.events or task.count
    support = _predictors(fit.model.columns, data)
    fits = [f for f in search.path if task.k is None or f.model.support == fit.model.support]
    screened = np.sort(union(support, _predictors(fits[-1].model.columns, data)))
    figures = _selection_figures(search, fit, support, data)
    if not settings.as_published:
        figures["importance"] = _by_term(search.shares, support, data)
    if search.design_effects:
        figures["design_effects"] = _by_term(search.design_effects, support, data)
    figures["runners_up"] = _runners_up(search, fit, task, data)
    if found.validation is not None:
        figures |= _validation_figures(found.validation, support, data)
        in_folds = (_predictors(model.columns, data) for model in found.validation.models)
        screened, fits = np.sort(union(support, *in_folds)), []
    if tested is None:
        covariance = None if fit.exact is None else fit.exact.covariance
        figures |= _estimates(fit.model, covariance, data, support)
    else:
        assert data.held_out is not None
        figures |= _estimates(tested.fit.model, tested.covariance, data.held_out, support, tested)
        figures |= _held_out_figures(tested, data.summary)
        others = _estimates(fit.model, None, data, support)["sites"]
        figures["sites"] = _completed(figures["sites"], others)
    if search.winsorized is not None:
        robust = _estimates(search.winsorized.model, None, data, support)
        figures |= _with_winsorized(figures, robust)
    figures["groups"] = groups(support, data, tested)
    separating = np.array((tested.fit if tested else fit).separating, np.intp)
    if survival is not None:
        figures |= _survival_figures(survival, figures["intercept"], data)
        separating = np.union1d(separating, survival.ordering)
    listed = [[each.index for each in figures["runners_up"]]]
    listed += [figures.get("turned_away", ()), *figures.get("alternatives", ())]
    named = union(screened, *(np.array(each, np.intp) for each in listed))
    notes = warnings.of_run(found, tested, data, settings, rounds.look_up)
    return Result(
        **_common(data.dataset, data.summary, settings, named, progress, notes),
        **figures,
        support=support,
        screened=screened,
        kept=tuple(_predictors(task.terms.kept, data).tolist()),
        path=tuple(
            PathPoint(
                k=task.terms.size(each.model),
                support=tuple(_predictors(each.model.columns, data).tolist()),
                loss=each.loss / count,
                criterion=each.criterion / count,
                converged=bool(each.converged),
            )
            for each in fits
        ),
        rounds=rounds.traffic[0],
        bytes=rounds.traffic[1],
        n_clusters=(data.summary.dependence and data.summary.dependence.n_clusters) or None,
        dispersion=float(fit.dispersion),
        penalty_scale=float(search.penalty_scale),
        shape=(tested.fit if tested else fit).shape,
        inflation=found.inflation.median,
        pilot_lambda=found.pilot_lambda,
        converged=bool(found.solution.converged),
        separating=tuple(
            j for j in data.summary.layout.predictors(separating).tolist() if j in support
        ),
        separating_covariates=tuple(
            name
            for name, places in data.summary.layout.places.items()
            if isinstance(name, str) and np.isin(places, separating).any()
        ),
    )


def _predictors(columns: Indices, data: Prepared) -> Indices:
    """The user's columns in the terms that these of the design's belong to."""
    return np.sort(data.summary.layout.predictors(data.terms.whole(columns[stored(columns)])))


def _by_term(values: dict[int, float], support: Indices, data: Prepared) -> Floats:
    """A term's columns all have its value, but the model may lack the one that stands for it."""
    owners = data.terms.owners_of(np.array(list(values), np.intp))
    return Model(owners, np.array(list(values.values()))).on(data.terms.owners_of(support)).coef


def _runners_up(search: Search, fit: Fit, task: Task, data: Prepared) -> tuple[RunnerUp, ...]:
    found, names = [], data.dataset.names
    for column, gain, needed in search.runners_up or search.next_on_path(fit.model, task):
        index = int(_predictors(np.array([column]), data)[0])
        found.append(RunnerUp(index, f"x{index}" if names is None else names[index], gain, needed))
    return tuple(found)


def _selection_figures(
    search: Search, fit: Fit, support: Indices, data: Prepared
) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    layout, model = data.summary.layout, fit.model
    if fit.null_loss:
        figures["explained"] = float(np.clip(1 - fit.loss / fit.null_loss, 0, 1))
    if search.winsorized is not None:
        away = layout.predictors(np.array(search.winsorized.turned_away, np.intp))
        figures["turned_away"] = tuple(away.tolist())
    if (exact := fit.exact) is None:
        return figures
    if exact.sandwich is not None:
        figures["sandwich_errors"] = Estimates(model, exact.sandwich, layout).plain(support)[1]
    pairs = [search.alternatives.get(j, ()) for j in support.tolist()]
    return figures | {
        "alternatives": tuple(tuple(j for j, _ in each) for each in pairs),
        "alternative_correlations": tuple(tuple(r for _, r in each) for each in pairs),
        "log_likelihood": -exact.misfit,
        "deviance": 2 * fit.loss,
        "ebic": search.criterion,
        "ebic_history": search.history,
    }


def _validation_figures(found: Validation, support: Indices, data: Prepared) -> dict[str, Any]:
    chosen = [np.isin(support, _predictors(model.columns, data)) for model in found.models]
    return {
        "ridge": found.ridge,
        "penalty_factors": _by_term(found.multipliers, support, data),
        "cv_path": tuple(CvPoint(*point) for point in found.curve),
        "selection_frequency": np.mean(chosen, axis=0),
    }


def _with_winsorized(estimates: dict[str, Any], robust: dict[str, Any]) -> dict[str, Any]:
    """The fields that show the `robust` estimates beside the others."""
    fields = {"winsorized_coef": robust["coef"], "winsorized_intercept": robust["intercept"]}
    for key in ("effects", "covariates"):
        pairs = zip(estimates[key], robust[key], strict=True)
        fields[key] = tuple(replace(own, winsorized_coef=other.coef) for own, other in pairs)
    return fields


def _held_out_figures(tested: HeldOut, summary: DataSummary) -> dict[str, Any]:
    weighting = summary.dependence.weighting_effect if summary.dependence else 1.0
    return {
        "sandwich_errors": None,
        "held_out_rows": tested.task.count * weighting,
        "held_out_explained": float(tested.explained),
        "held_out_auc": tested.auc,
    }


def _survival_figures(survival: Survival, intercept: float, data: Prepared) -> dict[str, Any]:
    """The baselines are for a linear predictor of 0, in the data's own units."""
    model, origin = survival.model, data.pilot.origin
    shift = intercept + (0.0 if origin is None else float(origin[model.columns] @ model.coef))
    baselines = (
        BaselineHazard(
            each.site if data.sites else None,
            tuple(each.times.tolist()),
            tuple(np.exp(np.minimum(each.logs - shift, LARGEST_LOG)).tolist()),
            each.longest_time,
        )
        for each in survival.hazards
    )
    return {
        "concordance": survival.concordance,
        "held_out_concordance": survival.held_out_concordance,
        "baseline_hazards": tuple(baselines),
    }


def _estimates(
    model: Model,
    covariance: Floats | None,
    data: Prepared,
    support: Indices,
    tested: HeldOut | None = None,
) -> dict[str, Any]:
    """The coefficients and their standard errors, in the data's own units."""
    n_intercepts, origin = int((~stored(model.columns)).sum()), data.pilot.origin
    # Each intercept in the data's units is a combination of the model's coefficients.
    contrasts = np.eye(n_intercepts, len(model.columns))
    if origin is not None:
        contrasts[:, n_intercepts:] = -origin[model.columns[n_intercepts:]]

    def combined(contrast: Floats) -> tuple[float, float | None]:
        used = np.flatnonzero(contrast)
        value, contrast = float(contrast @ model.coef), contrast[used]
        if covariance is None or not len(used):
            return value, None
        return value, float(np.sqrt(abs(contrast @ covariance[np.ix_(used, used)] @ contrast)))

    fitted = data.summary.fitted_sites
    counts = np.array([site.count for site in fitted] or [1.0] * n_intercepts)
    intercept, error = combined(counts / counts.sum() @ contrasts)
    levels = dict(zip((site.name for site in fitted), map(combined, contrasts), strict=False))
    if data.pilot.family.censored:  # the baseline has the level, so that hazards are relative
        slopes = stored(model.columns)
        shift = (
            0.0 if origin is None else -float(origin[model.columns[slopes]] @ model.coef[slopes])
        )
        intercept, error = shift if abs(shift) > LARGEST_LOG_RISK else 0.0, None
        levels = {site.name: (intercept, None) for site in data.sites}
    return {
        **Estimates(model, covariance, data.summary.layout, tested).fields(support),
        "intercept": intercept,
        "intercept_std_error": error,
        "sites": _sites(data, levels),
    }


def _sites(data: Prepared, levels: dict[str, tuple[float, float | None]]) -> tuple[Site, ...]:
    sites, dropped = [], dict(data.dataset.dropped)
    for site in data.sites:
        level = levels.get(site.name, (np.nan if site.fitted else site.eta, None))
        sites.append(Site(site.name, site.n_rows, dropped.pop(site.name, 0), site.mean, *level))
    return (*sites, *(Site(name, 0, count, np.nan, np.nan) for name, count in dropped.items()))


def _completed(sites: tuple[Site, ...], others: tuple[Site, ...]) -> tuple[Site, ...]:
    """A site that has no intercept stands among the rest as it does in the `others`' fit."""
    pairs = list(zip(sites, others, strict=True))
    gaps = np.array([site.intercept - other.intercept for site, other in pairs])
    if not (both := np.isfinite(gaps)).any():
        return sites
    gap = float(np.average(gaps[both], weights=np.array([site.n_rows for site in sites])[both]))
    return tuple(
        replace(site, intercept=other.intercept + gap) if np.isnan(site.intercept) else site
        for site, other in pairs
    )


def _common(
    dataset: Dataset,
    summary: DataSummary,
    settings: Settings,
    named: Indices,
    progress: Progress,
    notes: list[str],
) -> dict[str, Any]:
    names, classes, ranked = dataset.names, summary.null.classes, summary.null.quantiles
    return {
        "family": settings.family,
        "n_rows": summary.n_rows,
        "n_columns": summary.n_predictors,
        "n_effective": summary.null.events or summary.count,
        "kernel": summary.kernel,
        "quantiles": () if ranked is None else tuple(ranked.at(PERCENTILES).tolist()),
        "column_names": None if names is None else {j: names[j] for j in named.tolist()},
        "classes": classes and (classes[0].value, classes[1].value),
        "settings": {
            **asdict(settings),
            **{name: list(getattr(settings, name)) for name in ("keep", "factors", "smooth")},
            "shards": summary.n_shards,
            "weights": summary.weighted,
            "offset": summary.has_offset,
            **{role: True for role in ("sampling_weights", "entry") if role in summary.roles},
            **({"other_causes": True} if summary.other_causes else {}),
            **({"units": dict(summary.units)} if summary.units else {}),
        },
        "timings": {**progress.timings, "total": progress.elapsed},
        "warnings": (*dataset.warnings, *summary.warnings, *notes),
    }
