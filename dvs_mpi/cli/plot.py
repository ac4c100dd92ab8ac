"""`plot`: a result's criterion against k, and how much each column explains."""

import argparse
from typing import Any

import numpy as np

from dvs_mpi._util.atomic import check_writable
from dvs_mpi._util.figures import new_figure, save_figure
from dvs_mpi._util.text import printable
from dvs_mpi.families import FAMILIES
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result
from dvs_mpi.result.text import figure, quality, ranking, sandwich_differs, title

MOST_BARS = 25
FEWEST_PLACES = 6  # so that two or three bars are not drawn as slabs
LONGEST_LABEL = 36


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a file written by `screen --out`")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    def work() -> None:
        check_writable(args.out)
        save_figure(draw(Result.load(args.result)), args.out)
        print(f"Wrote {printable(args.out)}")

    comm.from_root(work)


def draw(result: Result) -> Any:
    count = len(result.support)
    left = [_draw_criterion] * (len(result.path) > 1) + [_draw_ranks] * (count > MOST_BARS)
    page = new_figure((12 if left else 8, max(4.4, 2.0 + 0.23 * min(count, MOST_BARS))))
    page.suptitle("\n".join([title(result), *quality(result)]), fontsize=11)
    grid = page.add_gridspec(max(len(left), 1), 1 + bool(left), width_ratios=[4, 5][not left :])
    for at, panel in enumerate(left):
        panel(page.add_subplot(grid[at, 0]), result)
    _draw_columns(page.add_subplot(grid[:, -1]), result)
    return page


def _draw_criterion(axes: Any, result: Result) -> None:
    sizes = np.array([point.k for point in result.path])
    values = np.array([point.criterion for point in result.path])
    values = (values - np.nanmin(values)) * (result.n_effective or result.n_rows)
    rough = np.array([not point.converged for point in result.path])
    chosen = len(result.support) - len(result.kept)
    axes.plot(sizes, values, "o-", markersize=4)
    if rough.any():
        axes.plot(sizes[rough], values[rough], "oC0", markerfacecolor="w", label="fit not finished")
    axes.axvline(chosen, color="C3", linestyle="--", label=f"chosen: k = {chosen}")
    axes.set_yscale("symlog", linthresh=10)
    axes.set(title="Choosing the number of columns", xlabel="k", ylim=(-1, None))
    axes.set_ylabel("EBIC above its minimum")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend()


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
    bars = axes.barh(places, sizes[shown], 0.7, color=np.where(result.coef[shown] < 0, "C1", "C0"))
    labels = [_label(result, index) for index in result.support[shown].tolist()]
    axes.set_yticks(places, labels, parse_math=False)
    if result.scores is None:
        estimates = axes.secondary_yaxis("right")
        estimates.set_yticks(places, [_estimate(result, at) for at in shown], fontsize=9)
        estimates.tick_params(length=0)
        outcome = "response" if result.hazard_ratios is None else "hazard"
        measure += f"\nblue raises the {outcome}, and orange lowers it\n{_legend(result)}"
    for bar in np.array(bars, dtype=object)[np.isin(result.support[shown], result.separating)]:
        bar.set(hatch="//", alpha=0.5)
    some = len(shown) < len(result.support)
    axes.set_title(f"The {len(shown)} leading columns" if some else "Selected columns")
    axes.set(xlabel=measure, ylim=(max(len(shown), FEWEST_PLACES) - 0.4, -0.6))


def _sizes(result: Result) -> tuple[np.ndarray, str]:
    """What `ranking` goes by, and its name."""
    if result.scores is not None:
        return result.scores, "score"
    if result.importance is not None:
        whole = "variance" if FAMILIES[result.family].quadratic else "deviance"
        return 100 * result.importance, f"% of the {whole} that only this column explains"
    if result.std_errors is not None:
        return np.abs(result.coef / result.std_errors), "|coefficient| / standard error"
    return np.abs(result.coef), "|coefficient|"


def _estimate(result: Result, at: int) -> str:
    if result.support[at] in result.separating:
        return f"{'+-'[int(result.coef[at] < 0)]}, separates"
    coef = figure(result.coef[at], "+.3g")
    if result.intervals is not None and np.isnan(result.intervals[at]).any():
        return f"{coef} (not tested)"
    if result.intervals is not None:
        return f"{coef} ({', '.join(figure(end, '.3g') for end in result.intervals[at])})"
    if result.std_errors is None:
        return coef
    errors = result.sandwich_errors if sandwich_differs(result)[at] else result.std_errors
    assert errors is not None
    return f"{coef} ({figure(errors[at], '.2g')}{'*' * (errors is not result.std_errors)})"


def _legend(result: Result) -> str:
    if result.intervals is not None:
        return "right: coefficient (95% interval), from held-out rows"
    if result.std_errors is not None:
        starred = "; *sandwich" * bool(sandwich_differs(result).any())
        return f"right: coefficient (unadjusted standard error{starred})"
    return "right: coefficient"


def _label(result: Result, index: int) -> str:
    name = printable(result.name_of(index))
    if len(name) > LONGEST_LABEL:
        name = f"{name[: LONGEST_LABEL // 2]}...{name[-LONGEST_LABEL // 3 :]}"
    return (
        name
        + f" [{index}]" * (result.column_names is not None)
        + " (kept)" * (index in result.kept)
    )
