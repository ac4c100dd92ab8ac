"""`plot`: a result's criterion against k, and its coefficients."""

import argparse
from typing import Any

import numpy as np

from dvs_mpi._util.atomic import check_writable
from dvs_mpi._util.figures import new_figure, save_figure
from dvs_mpi._util.text import printable
from dvs_mpi.cli.summary import setting_name
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result

MOST_BARS = 40
LONGEST_LABEL = 36
Z_95 = 1.96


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
    bars = min(len(result.support), MOST_BARS)
    has_path = len(result.path) > 1
    figure = new_figure((11.5 if has_path else 7, max(4.2, 1.6 + 0.22 * bars)))
    size = f"{result.n_rows:,} rows x {result.n_columns:,} columns"
    figure.suptitle(f"{result.family.capitalize()}, {size}, {setting_name(result)}")
    panels = figure.subplots(1, 1 + has_path, squeeze=False)[0]
    if has_path:
        _draw_criterion(panels[0], result)
    _draw_values(panels[-1], result)
    return figure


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
    axes.set(title="Criterion", xlabel="k", ylabel="EBIC above its minimum", ylim=(-1, None))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend()


def _draw_values(axes: Any, result: Result) -> None:
    values = result.coef if result.scores is None else result.scores
    title = "Coefficients" if result.scores is None else "Scores"
    if not len(values):
        axes.text(0.5, 0.5, "No column was selected", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    shown = np.argsort(-np.abs(values), kind="stable")[:MOST_BARS][::-1]
    if len(values) > MOST_BARS:
        title += f": the largest {MOST_BARS} of {len(values):,}"
    values, places = values[shown], np.arange(len(shown))
    separated = np.isin(result.support[shown], result.separating)
    reach = np.abs(values[~separated]).max(initial=0) * 1.3 or np.inf
    lengths = np.where(separated, np.clip(values, -reach, reach), values)
    bars = axes.barh(places, lengths, color=np.where(values > 0, "C0", "C1"))
    note = "in each column's own units" if result.scores is None else ""
    if result.std_errors is not None:
        sound, errors = ~separated, result.std_errors[shown]
        axes.errorbar(
            values[sound], places[sound], xerr=Z_95 * errors[sound], fmt="none", color="k"
        )
        note += "\nlines: 95% intervals, not adjusted for selection"
    for at in np.flatnonzero(separated):
        bars[at].set(hatch="//", alpha=0.45)
    if separated.any():
        note += "\nhatched: separates the response, so its size is arbitrary"
    labels = [_label(result, index) for index in result.support[shown].tolist()]
    axes.set_yticks(places, labels, parse_math=False)
    axes.axvline(0, color="k", linewidth=0.8)
    axes.set(title=title, xlabel=note, ylim=(-0.7, len(shown) - 0.3))


def _label(result: Result, index: int) -> str:
    name = printable(result.name_of(index))
    if len(name) > LONGEST_LABEL:
        name = f"{name[: LONGEST_LABEL // 2]}...{name[-LONGEST_LABEL // 3 :]}"
    return (
        name
        + f" [{index}]" * (result.column_names is not None)
        + " (kept)" * (index in result.kept)
    )
