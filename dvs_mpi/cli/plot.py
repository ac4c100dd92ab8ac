"""`plot`: a result's criterion against k, how much each column explains, and its curves."""

import argparse
from dataclasses import astuple
from typing import Any

import numpy as np

from dvs_mpi._util.atomic import check_writable
from dvs_mpi._util.figures import new_figure, save_figure
from dvs_mpi._util.text import printable
from dvs_mpi.cli.plot_forest import (
    LONGEST_LABEL,
    column_label,
    draw_forest,
    forest_height,
    forest_rows,
)
from dvs_mpi.cli.plot_several import draw_several
from dvs_mpi.families import FAMILIES
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result
from dvs_mpi.result.effects import Effect, numeric_term
from dvs_mpi.result.several import load_any
from dvs_mpi.result.text import (
    figure,
    marks_of,
    quality,
    ranking,
    sandwich_differs,
    shortened,
    title,
)

MOST_BARS = 25
FEWEST_PLACES = 6  # so that two or three bars are not drawn as slabs
PANEL_HEIGHT = 3.0
MOST_FACTORS = 6
MOST_TICKS = 32
PANEL_LETTERS = 34  # that fit side by side below a panel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a file written by `screen --out`")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    def work() -> None:
        check_writable(args.out)
        found = load_any(args.result)
        save_figure(draw(found) if isinstance(found, Result) else draw_several(found), args.out)
        print(f"Wrote {printable(args.out)}")

    comm.from_root(work)


def draw(result: Result) -> Any:
    count = len(result.support)
    left = [_draw_criterion] if len(result.path) > 1 else []
    if result.cv_path:
        left = [_draw_validation]
    elif count > MOST_BARS:
        left.append(_draw_ranks)
    height, panels = max(4.4, 2.0 + 0.23 * min(count, MOST_BARS)), _panels(result)
    across = 3 if left else 2
    down = -(-len(panels) // across)
    forest = [] if result.hazard_ratios is None else forest_rows(result)
    heights = [height]
    if forest:
        heights.append(forest_height(forest))
    if panels:
        heights.append(PANEL_HEIGHT * down)
    page = new_figure((12 if left else 10 if forest else 8, sum(heights)))
    page.suptitle("\n".join([title(result), *quality(result)]), fontsize=11)
    parts = page.subfigures(len(heights), height_ratios=heights) if forest or panels else [page]
    top, bottom = parts[0], parts[-1]
    if forest:
        draw_forest(parts[1].add_subplot(), forest, result)
    if panels:
        scale = "linear predictor" if result.hazard_ratios is None else "log hazard ratio"
        for at, effects in enumerate(panels, 1):
            _draw_effects(bottom.add_subplot(down, min(across, len(panels)), at), effects, scale)
    widths = [4, 5] if left else [5]
    grid = top.add_gridspec(max(len(left), 1), len(widths), width_ratios=widths)
    for at, panel in enumerate(left):
        panel(top.add_subplot(grid[at, 0]), result)
    _draw_columns(top.add_subplot(grid[:, -1]), result)
    return page


def _panels(result: Result) -> list[list[Effect]]:
    """Every curve, and the leading factors unless a forest plot has them."""
    effects, factors = result.effects_by_index, result.factors
    smooth = dict.fromkeys(each.name for each in result.covariates if each.knot is not None)
    leading = [j for j in result.support[ranking(result)].tolist() if j in factors][:MOST_FACTORS]
    if result.hazard_ratios is not None:
        leading = []
    return [
        *(own for j, own in effects.items() if j not in factors),
        *([each for each in result.covariates if each.name == name] for name in smooth),
        *(effects[j] for j in leading),
    ]


def _draw_effects(axes: Any, effects: list[Effect], scale: str) -> None:
    """A curve with its knots, or a factor's levels."""
    if effects[0].knot is None:
        places = np.arange(len(effects), dtype=np.float64)
        step = -(-len(effects) // MOST_TICKS)
        labels = [shortened(each.level or "", LONGEST_LABEL // 2) for each in effects[::step]]
        upright = len(labels) * (max(map(len, labels)) + 1) > PANEL_LETTERS
        axes.set_xticks(places[::step], labels, parse_math=False, rotation=90 * upright)
        axes.tick_params("x", labelsize=7 if len(labels) > MOST_TICKS / 2 else 10)
        axes.set_xlim(-0.5, len(effects) - 0.5)
    else:
        places = np.array([each.knot for each in effects])
        x = np.interp(np.linspace(0, len(places) - 1, 400), np.arange(len(places)), places)
        axes.plot(x, numeric_term(effects, x))
        axes.locator_params("x", nbins=4)
    coef = np.array([each.coef for each in effects])
    reach = [e.interval[1] - e.coef if e.interval else 2 * (e.std_error or 0) for e in effects]
    axes.errorbar(places, coef, reach, fmt="oC0", markersize=4)
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    bars = "95% interval" if any(e.interval for e in effects) else "2 standard errors"
    axes.set_title(shortened(effects[0].name, LONGEST_LABEL), parse_math=False)
    axes.set_ylabel(f"{scale}\n(bars: {bars})" if any(reach) else scale)


def _draw_criterion(axes: Any, result: Result) -> None:
    sizes = np.array([point.k for point in result.path])
    values = np.array([point.criterion for point in result.path])
    values = (values - np.nanmin(values)) * (result.n_effective or result.n_rows)
    rough = np.array([not point.converged for point in result.path])
    chosen = result.k
    axes.plot(sizes, values, "o-", markersize=4)
    if rough.any():
        axes.plot(sizes[rough], values[rough], "oC0", markerfacecolor="w", label="fit not finished")
    rate = result.settings.get("fdr")
    why = f" for a false-discovery rate of {rate:g}" if rate else ""
    axes.axvline(chosen, color="C3", linestyle="--", label=f"chosen{why}: k = {chosen}")
    axes.set_yscale("symlog", linthresh=10)
    axes.set(title="Choosing the number of columns", xlabel="k")
    axes.set_ylim(-1, 1.3 * max(float(values[np.isfinite(values)].max(initial=0)), 1.0))
    axes.set_ylabel(f"{'Criterion' if rate else 'EBIC'} above its minimum\n(logarithmic beyond 10)")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend()


def _draw_validation(axes: Any, result: Result) -> None:
    """Every size and ridge as a dot, and each size's best ridge with its standard error."""
    points = [point for point in result.cv_path if np.isfinite([point.loss, point.error]).all()]
    best = {point.k: point for point in sorted(points, key=lambda point: -point.loss)}
    sizes, _, losses, errors = np.array([astuple(best[k]) for k in sorted(best)]).T
    others = [point.k for point in points], [point.loss for point in points]
    axes.plot(*others, ".", color="0.75", markersize=3, label="other ridges")
    label = "best ridge, with its standard error"
    axes.errorbar(sizes, losses, errors, fmt="o-", markersize=3, elinewidth=0.7, label=label)
    ridge = f", ridge {result.ridge:.3g}" if result.ridge else ""
    axes.axvline(result.k, color="C3", linestyle="--", label=f"chosen: k = {result.k}{ridge}")
    low, high = (
        (losses - errors).min(),
        min((losses + errors).max(), 2 * losses[0] - losses.min() + errors[0]),
    )
    axes.set_xscale("symlog", linthresh=2, linscale=0.4, base=2 if sizes[-1] <= 256 else 4)
    axes.set(xlim=(-0.3, 1.3 * max(sizes[-1], 1)), xlabel="k")
    if high > low:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.25 * (high - low))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    loss = "mean squared error" if FAMILIES[result.family].quadratic else "deviance for each row"
    axes.set(title="Choosing the size and the ridge", ylabel=f"held-out {loss}")
    axes.legend(loc="upper right", fontsize=9)


def _draw_ranks(axes: Any, result: Result) -> None:
    sizes, measure = _sizes(result)
    axes.plot(np.arange(1, len(sizes) + 1), sizes[ranking(result)])
    axes.set(title=f"All {len(sizes):,} columns", xlabel="rank", ylim=(0, None))
    axes.set_ylabel(measure.partition(" that")[0])


def _draw_columns(axes: Any, result: Result) -> None:
    if not len(result.support):
        axes.text(0.5, 0.5, "No column was selected", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    shown, (sizes, measure) = ranking(result)[:MOST_BARS], _sizes(result)
    places = np.arange(len(shown))
    colours = np.where(result.coef[shown] < 0, "C1", "C0")
    colours[np.isin(result.support[shown], list(result.effects_by_index))] = "C7"
    bars = axes.barh(places, sizes[shown], 0.7, color=colours)
    marks = marks_of(result) | {
        index: f" in group {shortened(group.label, LONGEST_LABEL // 2)}"
        for group in result.groups
        for index in group.columns
    }
    labels = [column_label(result, j) + marks.get(j, "") for j in result.support[shown].tolist()]
    axes.set_yticks(places, labels, parse_math=False)
    notes = [_meaning_of_colours(colours, result)]
    if result.hazard_ratios is None and result.scores is None:  # a forest plot has the estimates
        estimates = axes.secondary_yaxis("right")
        estimates.set_yticks(places, [_estimate(result, at) for at in shown], fontsize=9)
        estimates.tick_params(length=0)
        if (colours != "C7").any():
            notes.append(_legend(result))
    if result.column_names is not None:
        axes.set_ylabel("name [index]")
    for bar in np.array(bars, dtype=object)[np.isin(result.support[shown], result.separating)]:
        bar.set(hatch="//", alpha=0.5)
    some = len(shown) < len(result.support)
    axes.set_title(f"The {len(shown)} leading columns" if some else "Selected columns")
    axes.set_xlabel("\n".join(filter(None, [measure, *notes])))
    axes.set_ylim(max(len(shown), FEWEST_PLACES) - 0.4, -0.6)


def _meaning_of_colours(colours: np.ndarray, result: Result) -> str:
    lines = []
    if result.scores is None and (colours != "C7").any():
        what = "response" if result.hazard_ratios is None else "hazard"
        lines.append(f"blue raises the {what}, and orange lowers it")
    if (colours == "C7").any():
        lines.append("grey is a factor or a curve, which has no one sign")
    return "\n".join(lines)


def _sizes(result: Result) -> tuple[np.ndarray, str]:
    """What `ranking` goes by, and its name."""
    if result.scores is not None:
        return result.scores, "score"
    if result.importance is not None:
        whole = "variance" if FAMILIES[result.family].quadratic else "deviance"
        term = "column or its group" if result.groups else "column"
        measure = f"% of the {whole} that only this {term} explains"
        if result.kept or result.covariates:
            measure += f"\n(of the {whole} that the kept columns and covariates leave)"
        return 100 * result.importance, measure
    if result.std_errors is not None:
        return np.abs(result.coef / result.std_errors), "|coefficient| / standard error"
    return np.abs(result.coef), "|coefficient|"


def _estimate(result: Result, at: int) -> str:
    if result.support[at] in result.effects_by_index:
        return "" if result.p_values is None else f"p = {result.p_values[at]:.2g}"
    if result.support[at] in result.separating:
        return f"{'+-'[int(result.coef[at] < 0)]}, separates"
    shown = np.array([result.coef[at], *(() if result.intervals is None else result.intervals[at])])
    coef = figure(shown[0], "+.3g")
    if np.isnan(shown[1:]).any():
        return f"{coef} (not tested)"
    if result.intervals is not None:
        return f"{coef} ({', '.join(figure(end, '.3g') for end in shown[1:])})"
    if result.selection_frequency is not None:
        return f"{coef} ({result.selection_frequency[at]:.0%})"
    if result.std_errors is None:
        return coef
    errors = result.sandwich_errors if sandwich_differs(result)[at] else result.std_errors
    assert errors is not None
    if np.isnan(errors[at]):  # the rest of its group makes it redundant
        return coef
    star = "" if errors is result.std_errors else "*"
    return f"{coef} ({figure(errors[at], '.2g')}{star})"


def _legend(result: Result) -> str:
    what = "right: coefficient"
    if result.intervals is not None:
        return f"{what} (95% interval), from held-out rows"
    if result.selection_frequency is not None:
        return f"{what}, shrunken (share of the folds that chose it)"
    if result.std_errors is not None:
        starred = "; *sandwich" if sandwich_differs(result).any() else ""
        return f"{what} (unadjusted standard error{starred})"
    return what
