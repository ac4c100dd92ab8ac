"""A result as a table, and as text for the terminal."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dvs_mpi._util.text import printable
from dvs_mpi.families import FAMILIES
from dvs_mpi.result import hazard_ratios
from dvs_mpi.result.effects import Effect, Group
from dvs_mpi.result.findings import Findings

MOST_ROWS = 100  # a baseline can select thousands of columns
MOST_ALTERNATIVES = 3
MOST_SITES_SHOWN = 30  # more are matched sets or the like, which nobody reads one by one
DIFFERS_MUCH = 1.3  # between two standard errors; a 95% interval then misses 13% of the time
POISSON_SHAPE = 1e11  # the search for a shape ends a little above

# The printed heading and format of each of the table's columns. Words stand on the left.
FORMATS: dict[str, tuple[str, str]] = {
    "index": ("index", "d"),
    "name": ("name", "s"),
    "group": ("group", "s"),
    "count": ("rows", ",.0f"),
    "importance": ("explains", ".2%"),
    "selection_frequency": ("in folds", ".0%"),
    "score": ("score", ".5g"),
    "coef": ("coef", ".5g"),
    "std_error": ("std error", ".3g"),
    "sandwich_error": ("sandwich", ".3g"),
    "design_effect": ("design effect", ".3g"),
    "hazard_ratio": ("hazard ratio", ".4g"),
    "hazard_interval": ("95% interval", "s"),
    "low": ("2.5%", ".4g"),
    "high": ("97.5%", ".4g"),
    "p_value": ("p-value", ".2g"),
    "group_p_value": ("group's p", ".2g"),
    "winsorized_coef": ("winsorized", ".5g"),
    "chromosome": ("chr", ""),
    "position": ("position", "d"),
    "effect_allele": ("effect", "s"),
    "other_allele": ("other", "s"),
    "frequency": ("frequency", ".3g"),
    "alternatives": ("alternatives (correlation)", "s"),
    "gain": ("gain", ".1f"),
    "needed": ("needed", ".1f"),
    "site": ("site", "s"),
    "n_rows": ("rows", ",d"),
    "dropped": ("dropped", ",d"),
    "mean": ("mean response", ".4g"),
    "events": ("events", ".1%"),
    "intercept": ("intercept", ".5g"),
}

Table = dict[str, list[Any]]


def ranking(result: Findings) -> np.ndarray:
    """Places in `support`, by how much each column explains or, failing that, by what is known."""
    size = result.importance if result.scores is None else result.scores
    if size is None:
        size = np.abs(result.coef / (1 if result.std_errors is None else result.std_errors))
    leads = {index: group.columns[0] for group in result.groups for index in group.columns}
    return np.lexsort((np.array([leads.get(j, j) for j in result.support.tolist()]), -size))


def table(result: Findings) -> Table:
    """A row for each selected column, by `ranking`."""
    low, high = (None, None) if result.intervals is None else result.intervals.T
    homes = {index: group for group in result.groups for index in group.columns}
    groups = [homes.get(j, Group("", ())) for j in result.support.tolist()]
    has_ends = result.hazard_ratios is not None and result.std_errors is not None
    ratios = hazard_ratios.of_columns(result) if has_ends else []
    columns: dict[str, Any] = {
        "index": result.support,
        "name": result.names,
        "group": [group.label for group in groups] if homes else None,
        "importance": result.importance,
        "selection_frequency": result.selection_frequency,
        "score": result.scores,
        "coef": result.coef if result.scores is None else None,
        "hazard_ratio": result.hazard_ratios,
        "hazard_ratio_low": [each.low for each in ratios] if has_ends else None,
        "hazard_ratio_high": [each.high for each in ratios] if has_ends else None,
        "std_error": result.std_errors,
        "sandwich_error": result.sandwich_errors,
        "design_effect": result.design_effects if _allowed_for(result) else None,
        "low": low,
        "high": high,
        "p_value": result.p_values,
        "group_p_value": [g.p_value for g in groups] if homes and low is not None else None,
        "winsorized_coef": result.winsorized_coef,
    }
    for variant in result.variants or ():
        for key, value in asdict(variant).items():
            columns.setdefault(key, []).append(value)
    if result.alternatives is not None:
        columns["alternatives"] = [[result.name_of(j) for j in js] for js in result.alternatives]
    if effects := result.effects_by_index:
        columns["effects"] = [
            {each.knot if each.level is None else each.level: each.coef for each in own} or None
            for own in (effects.get(j, ()) for j in result.support.tolist())
        ]
    order = ranking(result)
    return {key: [each[at] for at in order] for key, each in columns.items() if each is not None}


def _allowed_for(result: Findings) -> str:
    """The clusters and sampling weights of the run, in words."""
    clusters = f"{result.n_clusters:,} clusters" if result.n_clusters else ""
    weights = "the sampling weights" if result.settings.get("sampling_weights") else ""
    return " and ".join(filter(None, [clusters, weights]))


def sandwich_differs(result: Findings) -> np.ndarray:
    if result.sandwich_errors is None or result.std_errors is None:
        return np.zeros(len(result.support), dtype=bool)
    own, sandwich = result.std_errors, result.sandwich_errors
    return (sandwich > DIFFERS_MUCH * own) | (own > DIFFERS_MUCH * sandwich)


def title(result: Findings, where: str = "") -> str:
    settings, name = result.settings, "refined" if result.settings.get("refine") else "one round"
    if settings.get("method", "dvs") != "dvs":
        name = f"{settings['method']} screening"
    elif settings.get("as_published"):
        name = "as published"
    elif settings.get("cv"):
        name = f"{settings['cv']}-fold cross-validation"
    size = f"{result.n_rows:,} rows x {result.n_columns:,} columns"
    return ", ".join(filter(None, [result.family.capitalize(), size, where, name]))


def quality(result: Findings) -> list[str]:
    """How well the model fits: on the rows that chose it, and on held-out ones."""
    family = FAMILIES[result.family]
    measure = "R-squared of the ranks" if family.ranked else "R-squared"
    measure = measure if family.quadratic else "Deviance explained"
    if result.sites and not family.censored:
        measure += " within sites"
    where = " within strata on" if result.sites and family.censored else " on"
    lines = []
    if result.explained is not None:
        about = "about " if result.ebic is None else ""
        figures = f"{about}{result.explained:.3f}{_concordance(result.concordance)}"
        lines.append(f"{measure} {figures}{where} the rows that chose the columns")
    elif result.concordance is not None:
        lines.append(f"Harrell's C {result.concordance:.3f}{where} the rows that chose the columns")
    if result.held_out_explained is not None:
        auc = "" if result.held_out_auc is None else f" and AUC {result.held_out_auc:.3f}"
        figures = f"{result.held_out_explained:.3f}{auc}{_concordance(result.held_out_concordance)}"
        lines.append(f"{measure} {figures}{where} {result.held_out_rows:,.0f} held-out rows")
    if result.cv_path:
        own = (point for point in result.cv_path if point.k >= result.k)
        chosen = (point for point in own if point.ridge == result.ridge)
        null, best = result.cv_path[0], next(chosen, result.cv_path[0])
        loss = "mean squared error" if family.quadratic else "deviance for each row"
        lines.append(
            f"Cross-validated {loss} {best.loss:.4g} (standard error {best.error:.2g}), against "
            f"{null.loss:.4g} without the selected columns"
        )
    return lines


def _concordance(value: float | None) -> str:
    return "" if value is None else f" and Harrell's C {value:.3f}"


def summary(result: Findings) -> str:
    settings = result.settings
    where = _count(settings["shards"], "shard") if "shards" in settings else ""
    if "ranks" in settings:
        where += f" on {_count(settings['ranks'], 'rank')}"
    lines = [title(result, where)]
    if result.classes is not None:
        lines += [printable(f"The event is {result.classes[1]!r}, against {result.classes[0]!r}")]
    if FAMILIES[result.family].censored:
        lines.append(_events(result))
    kept = f", beside {len(result.kept)} kept" if result.kept else ""
    chosen = _count(len(result.support) - len(result.kept), "column")
    terms = f" in {_count(result.k, 'term')}" if result.groups else ""
    lines += ["", f"Selected {chosen}{terms}{kept}", *_selected(result), ""]
    for own in result.effects_by_index.values():
        heading = "Curve of" if own[0].level is None else "Levels of"
        lines += [printable(f"{heading} {own[0].name}"), *_effects(own, result), ""]
    if result.covariates:
        lines += ["Adjusted for", *_effects(result.covariates, result), ""]
    if result.sites:
        lines += ["Sites", *_sites(result), ""]
    lines += [*_runners_up(result), *quality(result), *_notes(result)]
    lines.append(f"{_count(result.rounds, 'round')}, {result.bytes:,} bytes sent by each rank")
    return "\n".join([*lines, *timing(result.timings)])


def _events(result: Findings) -> str:
    parts = [f"{result.n_effective:,.0f} events{' to select on' if result.held_out_rows else ''}"]
    if result.settings.get("ties") == "efron":
        parts.append("Efron's method for ties")
    if result.settings.get("entry"):
        parts.append("each row at risk from its entry time")
    return ", ".join(parts)


def _sites(result: Findings) -> list[str]:
    censored = FAMILIES[result.family].censored
    if len(result.sites) > MOST_SITES_SHOWN:
        sizes = [site.n_rows for site in result.sites]
        low, high = min(sizes), max(sizes)
        rows = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        parts = [f"{len(sizes):,} {'strata' if censored else 'sites'} of {rows} rows"]
        if censored and (idle := sum(not site.mean > 0 for site in result.sites)):
            parts.append(f"{idle:,} without an event")
        if dropped := sum(site.dropped for site in result.sites):
            parts.append(f"{_count(dropped, 'row')} dropped")
        return [f"  {', '.join(parts)}; the result file lists them"]
    sites = [asdict(site) | {"site": site.name, "events": site.mean} for site in result.sites]
    keys = "site", "n_rows", "dropped", *(["events"] if censored else ["mean", "intercept"])
    return _lines({key: [site[key] for site in sites] for key in keys})


def timing(timings: Mapping[str, float]) -> list[str]:
    if "total" not in timings:
        return []
    phases = (f"{name} {took:.2f}" for name, took in timings.items() if name != "total")
    return [f"Time {timings['total']:.2f} s: {', '.join(phases)}"]


def marks_of(result: Findings) -> dict[int, str]:
    """What follows a column's name."""
    marks = {index: " (kept)" for index in result.kept}
    for index, own in result.effects_by_index.items():
        levels = f" ({len(own)} levels, kept)" if index in marks else f" ({len(own)} levels)"
        marks[index] = " (smooth, kept)" if own[0].level is None else levels
    return marks


def _selected(result: Findings) -> list[str]:
    shown, order = table(result), ranking(result)
    shown.pop("effects", None)
    marks = marks_of(result)
    shown["name"] = [
        name + marks.get(index, "")
        for name, index in zip(shown["name"], shown["index"], strict=True)
    ]
    _keep_where(shown, "sandwich_error", lambda at: sandwich_differs(result)[order[at]])
    if "alternatives" in shown:
        shown["alternatives"] = [_alternatives(result, at) for at in order]
        _keep_where(shown, "alternatives", shown["alternatives"].__getitem__)
    if result.hazard_ratios is not None:
        ratios = hazard_ratios.of_columns(result)
        shown = _with_ratios(shown, [ratios[at] for at in order])
    last = {}
    has_intercept = result.settings.get("intercept", True) and result.hazard_ratios is None
    if result.scores is None and has_intercept and not result.sites:
        last = {"name": "(intercept)", "coef": result.intercept}
        last |= {"std_error": result.intercept_std_error}
        last |= {"winsorized_coef": result.winsorized_intercept}
    return _lines(shown, last) if len(order) or last else []


def _runners_up(result: Findings) -> list[str]:
    lines = []
    if result.runners_up:
        rows = [asdict(each) for each in result.runners_up]
        shown = {key: [row[key] for row in rows] for key in rows[0]}
        lines += ["Runners-up, with their gains in log-likelihood", *_lines(shown), ""]
    if result.cv_path and result.k == 0 and result.settings.get("k") is None:
        lines += ["No column improved the prediction.", ""]
    elif result.k == 0 and result.settings.get("k") is None and result.scores is None:
        lines += [f"No column gained enough. {_what_to_try(result.settings)}", ""]
    return lines


def _what_to_try(settings: Mapping[str, Any]) -> str:
    rate = "--fdr 0.1 accepts weaker columns, of which about a tenth are false"
    tries = ["a larger --fdr accepts weaker columns" if settings.get("fdr") else rate]
    if not settings.get("refine") and settings.get("shards", 1) > 1:
        tries.append("--refine uses the rows in full")
    tries.append("--k 10 takes the best ten, whatever they gain")
    return "What to try:\n" + "\n".join(f"  {each}" for each in tries)


def _keep_where(shown: Table, key: str, wanted: Callable[[int], Any]) -> None:
    """Blank the other cells of a column, and drop it if all are."""
    if key in shown:
        shown[key] = [value if wanted(at) else None for at, value in enumerate(shown[key])]
        if all(value is None for value in shown[key]):
            del shown[key]


def _alternatives(result: Findings, at: int) -> str:
    assert result.alternatives is not None and result.alternative_correlations is not None
    pairs = zip(result.alternatives[at], result.alternative_correlations[at], strict=True)
    words = [f"{result.name_of(index)} ({correlation:.2f})" for index, correlation in pairs]
    more = len(words) - MOST_ALTERNATIVES
    shown = ", ".join(words[:MOST_ALTERNATIVES])
    return f"{shown} and {more} more" if more > 0 else shown


def _with_ratios(shown: Table, ratios: Sequence[hazard_ratios.HazardRatio]) -> Table:
    """The only interval is then the hazard ratio's, and stands right beside it."""
    shown = shown | {"hazard_ratio": [each.ratio for each in ratios]}
    has_errors = any(error is not None for error in shown.get("std_error", ()))
    if has_errors or any(each.separates for each in ratios):
        shown["hazard_interval"] = [interval_in_words(each) for each in ratios]
    return {key: shown[key] for key in FORMATS if key in shown and key not in ("low", "high")}


def interval_in_words(ratio: hazard_ratios.HazardRatio) -> str:
    if math.isnan(ratio.low):
        return "separates" if ratio.separates else ""
    return " to ".join(figure(end, "#.4g").removesuffix(".") for end in (ratio.low, ratio.high))


def _effects(effects: Sequence[Effect], result: Findings) -> list[str]:
    shown: Table = {
        "name": [each.label for each in effects],
        **{key: [getattr(each, key) for each in effects] for key in ("count", "coef")},
        "std_error": [each.std_error for each in effects],
        "low": [each.interval and each.interval[0] for each in effects],
        "high": [each.interval and each.interval[1] for each in effects],
        "p_value": [each.p_value for each in effects],
        "winsorized_coef": [each.winsorized_coef for each in effects],
    }
    if FAMILIES[result.family].censored:
        shown = _with_ratios(shown, [hazard_ratios.of_effect(each, result) for each in effects])
    return _lines(shown)


def _notes(result: Findings) -> list[str]:
    notes = []
    if allowed := _allowed_for(result):
        what = "allows" if result.std_errors is None else "and the standard errors allow"
        notes.append(f"The selection {what} for {allowed}")
    if result.p_values is not None:
        notes.append("Coefficients, intervals and p-values come from the held-out rows alone")
    elif result.std_errors is not None:
        what = "Standard errors" + ("" if result.hazard_ratios is None else " and intervals")
        notes.append(f"{what} are not adjusted for selection; --hold-out gives valid ones")
    if result.importance is not None and result.groups:
        notes.append("Each column of a group shows the share that the whole group explains")
    if result.importance is not None and result.k and (result.kept or result.covariates):
        notes.append("Each column's share is of what the kept columns and covariates leave")
    if result.settings.get("other_causes"):
        notes.append("Other causes count as censoring, so the hazards are cause-specific")
    if result.concordance is not None and not result.baseline_hazards:
        notes.append("In a matched case-control study, these hazard ratios are odds ratios")
    if result.ridge:
        notes.append(
            f"A ridge of {result.ridge:.3g} shrinks the estimates: no standard errors apply"
        )
        notes.append("The columns were chosen to predict, and many of them may have no effect")
    if sandwich_differs(result).any():
        notes.append("Where a sandwich error is shown, the noise's variance differs between rows")
    if result.winsorized_coef is not None:
        notes.append("The residuals have heavy tails, so columns were chosen with those winsorized")
    if rate := result.settings.get("fdr"):
        notes.append(f"The size was chosen for a false-discovery rate of {rate:g}")
    if result.ebic is not None:
        fit = f"Log-likelihood {result.log_likelihood:.2f}, deviance {result.deviance:.6g}"
        notes.append(fit if rate else f"{fit}, EBIC {result.ebic:.2f}")
    if result.inflation is not None:
        notes.append(f"Inflation of the unselected columns' scores {result.inflation:.2f}")
    family = FAMILIES[result.family]
    if family.ranked and result.scores is None:
        notes.append("Coefficients are changes in the response's rank, which runs from 0 to 1")
    elif family.has_scale and result.dispersion and not result.settings.get("as_published"):
        name = "Noise variance" if family.quadratic else "Dispersion"
        notes.append(f"{name} {result.dispersion:.4g}")
    if result.shape is not None and result.shape >= POISSON_SHAPE:
        notes.append(
            "The shape is as good as infinite: the counts vary no more than Poisson counts"
        )
    elif result.shape is not None:
        about = "about " if result.std_errors is None else ""
        notes.append(f"Shape {about}{result.shape:.4g}: the variance is mean + mean^2 / shape")
    return notes


def _lines(shown: Table, last: dict[str, Any] | None = None) -> list[str]:
    """Aligned, with at most `MOST_ROWS` and then the `last` one. Blank columns are left out."""
    columns, more = [], len(next(iter(shown.values()))) - MOST_ROWS
    for key, values in shown.items():
        heading, form = FORMATS[key]
        values = [*values[:MOST_ROWS], *([last.get(key)] if last else [])]
        if any(cells := [_cell(value, form) for value in values]):
            columns.append(aligned([heading, *cells], form == "s"))
    lines = [("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True)]
    if more > 0:
        lines.append(f"  and {more} more, which the result file lists")
    return lines


def shortened(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}...{text[-most // 3 :]}"


def aligned(cells: Sequence[str], left: bool) -> list[str]:
    width = max(map(len, cells))
    return [cell.ljust(width) if left else cell.rjust(width) for cell in cells]


def _cell(value: Any, form: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return figure(value, form) if form.endswith("g") else printable(format(value, form))


def figure(value: float, form: str) -> str:
    """In a `g` format, but with thousands and millions written out."""
    text = format(value, form)
    if "e+0" not in text:
        return text
    return format(float(text), "+.0f" if form.startswith("+") else ".0f")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
