"""The picture of several results: a grid of models by columns, coloured by sign."""

from typing import Any

import numpy as np

from dvs_mpi._util.figures import new_figure
from dvs_mpi._util.names import listed
from dvs_mpi.result import overview
from dvs_mpi.result.several import Results
from dvs_mpi.result.text import shortened

MOST_MODELS, MOST_COLUMNS = 60, 75
CELL_INCHES = 0.19  # room for a label of 8 points
LONGEST_LABEL = 30
DOT_AREAS = (22, 130)  # square points, for the least and the most that a column explains
# Each kind has a shape as well as a colour, for print and for colour-blind readers.
KINDS = (
    ("positive effect", "^", "C0"),
    ("negative effect", "v", "C1"),
    ("factor or curve", "s", "C7"),
)


def draw_several(results: Results) -> Any:
    shown = dict(list(results.items())[:MOST_MODELS])
    names, signs, sizes = overview.grid(shown, MOST_COLUMNS)
    size = max(4 + CELL_INCHES * len(names), 8), 2.8 + CELL_INCHES * 1.2 * max(len(shown), 4)
    page = new_figure(size)
    axes = page.subplots()
    low, high = DOT_AREAS
    areas = low + (high - low) * np.sqrt(
        np.nan_to_num(sizes).clip(0) / (np.nanmax(sizes, initial=0) or 1)
    )
    for (label, marker, colour), cells in zip(
        KINDS, (signs > 0, signs < 0, np.isnan(signs)), strict=True
    ):
        if cells.any():
            rows, columns = np.nonzero(cells)
            axes.scatter(
                columns, rows, areas[cells], color=colour, marker=marker, label=label, linewidths=0
            )
    keys = [f"{shortened(str(key), LONGEST_LABEL)} ({result.k})" for key, result in shown.items()]
    axes.set_yticks(range(len(keys)), keys, fontsize=9, parse_math=False)
    labels = [shortened(name, LONGEST_LABEL) for name in names]
    axes.set_xticks(range(len(names)), labels, fontsize=8, rotation=90, parse_math=False)
    axes.set(xlim=(-0.7, max(len(names), 1) - 0.3), ylim=(len(keys) - 0.4, -0.6), axisbelow=True)
    axes.set_ylabel(f"{'class' if results.each_class else 'response'} (k)")
    axes.grid(color="0.92")
    if names:
        heading = "A larger mark explains more of the deviance, beside the model's other columns"
        page.legend(loc="outside lower center", ncols=3, frameon=False, title=heading)
    else:
        axes.text(0.5, 0.5, "No column was selected", ha="center", transform=axes.transAxes)
    cuts = []
    if len(shown) < len(results):
        cuts.append(f"the first {len(shown)} models")
    if len(names) < len(results.support):
        cuts.append(f"the {len(names)} leading columns of {len(results.support):,}")
    lines = [overview.title(results, results.each_class)]
    lines += [f"Shown are {' and '.join(cuts)}"] if cuts else []
    lines += [f"No model for {listed(list(map(str, results.failed)))}"] if results.failed else []
    page.suptitle("\n".join(lines), fontsize=11, parse_math=False)
    return page
