"""A Cox model's forest plot: each hazard ratio with its interval, on a logarithmic axis."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dvs_mpi.result import Result, hazard_ratios
from dvs_mpi.result.effects import Effect, by_name
from dvs_mpi.result.hazard_ratios import HazardRatio
from dvs_mpi.result.text import figure, interval_in_words, ranking, shortened

MOST_COLUMN_ROWS, MOST_COVARIATE_ROWS = 40, 20
MOST_LEVELS = 12  # of one factor
LONGEST_LABEL = 36
ROW_INCHES, MARGIN_INCHES = 0.22, 1.3
FURTHEST = 100.0  # the axis ends at this ratio or its inverse, lest one row squeeze the others
NEAREST = 1.1


class Row(NamedTuple):
    label: str
    ratio: HazardRatio | None = None
    words: str = ""  # on the right
    colour: str = "C0"
    is_heading: bool = False


def column_label(result: Result, index: int) -> str:
    name = shortened(result.name_of(index), LONGEST_LABEL)
    return name if result.column_names is None else f"{name} [{index}]"


def forest_rows(result: Result) -> list[Row]:
    """The leading columns and then the covariates, with a factor's levels below its name."""
    effects, ratios, columns = result.effects_by_index, hazard_ratios.of_columns(result), []
    for at in ranking(result).tolist():
        index = int(result.support[at])
        name = column_label(result, index)
        if index in result.kept:
            name += " (kept)"
        p_value = None if result.p_values is None else result.p_values[at]
        rows = [Row(name, ratios[at], _in_words(ratios[at], p_value))]
        if index in effects:
            rows = _of_effects(name, effects[index], result)
            rows[0] = _with_words(rows[0], _test_in_words(p_value))
        if result.selection_frequency is not None:
            rows[0] = _with_words(rows[0], f"in {result.selection_frequency[at]:.0%} of the folds")
        columns.append(rows)
    covariates = [
        _of_effects(shortened(name, LONGEST_LABEL), own, result)
        for name, own in by_name(result.covariates).items()
    ]
    rows = _leading(columns, MOST_COLUMN_ROWS)
    if covariates:
        adjusted = _leading(covariates, MOST_COVARIATE_ROWS)
        rows.append(Row("Adjusted for:", is_heading=True))
        rows += [row._replace(colour="0.35") for row in adjusted]
    return rows if any(row.ratio for row in rows) else []


def forest_height(rows: Sequence[Row]) -> float:
    return MARGIN_INCHES + ROW_INCHES * len(rows)


def draw_forest(axes: Any, rows: Sequence[Row], result: Result) -> None:
    left, right = _limits([row.ratio for row in rows if row.ratio])
    for place, row in enumerate(rows):
        if row.ratio is None:
            continue
        ratio, low, high, separates = row.ratio
        if not math.isnan(low):
            axes.plot(np.clip([low, high], left, right), [place, place], color=row.colour)
        if separates:
            ratio = low = high = 0 if ratio < 1 else math.inf
        if left <= ratio <= right:
            face = "w" if row.words == "reference" else row.colour
            axes.plot(ratio, place, "s", color=row.colour, markerfacecolor=face, markersize=5)
        for beyond, end, arrow in (
            (min(ratio, low) < left, left, "<"),
            (max(ratio, high) > right, right, ">"),
        ):
            if beyond:
                axes.plot(end, place, arrow, color=row.colour, markersize=5, clip_on=False)
    axes.axvline(1, color="0.5", linewidth=0.8, zorder=0)
    axes.set(xscale="log", xlim=(left, right), ylim=(len(rows) - 0.4, -0.6), title="Hazard ratios")
    axes.set_xlabel(f"hazard ratio for one unit more, or against the reference{_source(result)}")
    ticks = _ticks(left, right)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.grid(axis="y", color="0.93")
    places = range(len(rows))
    axes.set_yticks(places, [row.label for row in rows], parse_math=False, fontsize=9)
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.is_heading else "normal")
    estimates = axes.secondary_yaxis("right")
    estimates.set_yticks(places, [row.words for row in rows], fontsize=9)
    for each in (axes, estimates):
        each.tick_params("y", length=0, pad=6)


def _of_effects(name: str, effects: Sequence[Effect], result: Result) -> list[Row]:
    """Of a numeric covariate, a factor or a curve."""
    if effects[0].knot is not None:
        return [Row(name, words="a curve, drawn below")]
    rows = []
    for effect in effects:
        ratio = hazard_ratios.of_effect(effect, result)
        if effect.level is None:
            return [Row(name, ratio, _in_words(ratio, effect.p_value))]
        is_reference = effect.coef == 0 and effect.std_error is None
        words = "reference" if is_reference else _in_words(ratio, effect.p_value)
        label = "=".join(
            shortened(each, LONGEST_LABEL // 2) for each in (effect.name, effect.level)
        )
        rows.append(Row(label, ratio, words))
    rows.sort(key=lambda row: row.words != "reference")
    return [Row(name, is_heading=True), *_leading([[row] for row in rows], MOST_LEVELS, "levels")]


def _leading(terms: Sequence[list[Row]], most: int, noun: str = "terms") -> list[Row]:
    """Whole terms, until there are so many rows."""
    rows: list[Row] = []
    for at, own in enumerate(terms):
        if len(rows) >= most and at < len(terms) - 1:
            return [*rows, Row("...", words=f"and {len(terms) - at:,} more {noun}")]
        rows += own
    return rows


def _in_words(ratio: HazardRatio, p_value: float | None) -> str:
    if ratio.separates:
        return "separates: no finite estimate"
    words = figure(ratio.ratio, ".4g")
    if interval := interval_in_words(ratio):
        words += f" ({interval})"
    return ", ".join(filter(None, [words, _test_in_words(p_value)]))


def _test_in_words(p_value: float | None) -> str:
    if p_value is None:
        return ""
    return "not tested" if math.isnan(p_value) else f"p = {p_value:.2g}"


def _with_words(row: Row, words: str) -> Row:
    return row._replace(words=", ".join(filter(None, [row.words, words])))


def _source(result: Result) -> str:
    if result.intervals is not None:
        return "\nwith 95% intervals from the held-out rows"
    if result.std_errors is not None:
        return "\nwith 95% intervals, which are not adjusted for selection"
    if result.ridge:
        return "\nshrunken by a ridge, so no intervals apply"
    return "" if result.cv_path else "\n--refine or --hold-out gives intervals"


def _limits(ratios: Sequence[HazardRatio]) -> tuple[float, float]:
    """They include 1, with a margin on the logarithmic scale."""
    ends = [end for each in ratios if not each.separates for end in each[:3]]
    known = np.clip([1 / NEAREST, NEAREST, *ends], 1 / FURTHEST, FURTHEST)
    low, high = float(np.nanmin(known)), float(np.nanmax(known))
    margin = (high / low) ** 0.05
    return low / margin, high * margin


def _ticks(left: float, right: float) -> list[float]:
    """Round ratios, as many as have room."""
    span = right / left
    steps = [1.0] if span > 500 else [1, 2, 5] if span > 12 else [1, 1.5, 2, 3, 5, 7]
    if span < 3:
        steps = [1, 1.1, 1.2, 1.5, 2, 2.5, 4, 5, 6, 7, 8, 9]
    if span < 1.5:
        steps = [1, 1.05, 1.1, 1.2, 1.3, 1.4, 7, 8, 9, 9.5]
    ticks = (step * 10.0**power for power in range(-2, 3) for step in steps)
    return [tick for tick in ticks if left <= tick <= right]
