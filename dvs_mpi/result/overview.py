"""Several results at a glance: which model has which columns, and with what sign."""

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.names import listed
from dvs_mpi.result import text
from dvs_mpi.result.findings import Findings

MOST_MODELS = 100
MOST_NAMED = 12  # of a model's columns
MOST_WARNINGS = 20
# How the counts of missing values begin. They come last, since each response may have its own, and
# they would then crowd out the other warnings.
ROUTINE = ("dropped ", "filled ")
LINE_WIDTH = 100
LONGEST_NAME = 28

Models = Mapping[Any, Findings]


class Grid(NamedTuple):
    """Models by columns."""

    names: list[str]
    signs: Floats  # 1 or -1; NaN for a term without one sign, and 0 if the model lacks it
    sizes: Floats  # the share that only this column explains; 1 where that is not known


def grid(models: Models, most_columns: int) -> Grid:
    """Every model's leading column, then every model's second, and so on while there is room.

    A column stands with the first model that has it so high, which makes the grid a staircase.
    """
    ranked = [result.support[text.ranking(result)].tolist() for result in models.values()]
    order = sorted((rank, at, j) for at, own in enumerate(ranked) for rank, j in enumerate(own))
    homes: dict[int, tuple[int, int]] = {}
    for rank, at, index in order:
        if len(homes) < most_columns:
            homes.setdefault(index, (at, rank))
    shown, results = sorted(homes, key=homes.__getitem__), list(models.values())
    signs, sizes = np.zeros((2, len(models), len(shown)))
    for at, result in enumerate(results):
        has = np.isin(shown, result.support)
        places = np.searchsorted(result.support, np.array(shown, np.intp)[has])
        signs[at, has] = np.sign(result.coef[places])
        sizes[at, has] = 1 if result.importance is None else result.importance[places]
    return Grid([results[homes[j][0]].name_of(j) for j in shown], signs, sizes)


def title(models: Models, each_class: bool) -> str:
    widest = max(models.values(), key=lambda result: result.n_rows)
    what = "classes, each against the rest" if each_class else "responses"
    if len(models) == 1:
        what = "class against the rest" if each_class else "response"
    return text.title(widest, f"{len(models):,} {what}")


def summary(models: Models, each_class: bool, rounds: int, timings: Mapping[str, float]) -> str:
    shown = list(models.items())[:MOST_MODELS]
    cells = {
        "class" if each_class else "response": [
            text.shortened(str(key), LONGEST_NAME) for key, _ in shown
        ],
        "rows": [f"{result.n_rows:,}" for _, result in shown],
        "k": [str(result.k) for _, result in shown],
        "explained": [_explained(result) for _, result in shown],
    }
    columns = [
        text.aligned([heading, *own], left=at == 0)
        for at, (heading, own) in enumerate(cells.items())
        if any(own)
    ]
    head, *starts = ("  " + "  ".join(row) + "  " for row in zip(*columns, strict=True))
    lines = [title(models, each_class), "", f"{head}columns with their signs, the strongest first"]
    for start, (_, result) in zip(starts, shown, strict=True):
        wrapped = textwrap.wrap(
            _signed_names(result) or "none",
            max(LINE_WIDTH - len(start), LINE_WIDTH // 2),
            break_long_words=False,
            break_on_hyphens=False,
        )
        lines += [start + wrapped[0], *(" " * len(start) + line for line in wrapped[1:])]
    if len(models) > len(shown):
        lines.append(f"  and {len(models) - len(shown):,} more, which the result file lists")
    union = {index for result in models.values() for index in result.support.tolist()}
    lines += ["", f"Distinct columns: {len(union):,}. Rounds for all the models together: {rounds}"]
    return "\n".join([*lines, *text.timing(timings)])


def warnings(models: Models, failed: Mapping[Any, str]) -> tuple[str, ...]:
    """A failure is never left out."""
    causes, notes = dict[str, list[str]](), dict[str, list[str]]()
    for key, cause in failed.items():
        causes.setdefault(cause, []).append(str(key))
    for key, result in models.items():
        for note in result.warnings:
            notes.setdefault(note, []).append(str(key))
    lines = [
        note if len(notes[note]) == len(models) > 1 else f"{listed(notes[note])}: {note}"
        for note in sorted(notes, key=lambda note: note.startswith(ROUTINE))
    ]
    if len(lines) > MOST_WARNINGS:
        lines[MOST_WARNINGS:] = [f"{len(lines) - MOST_WARNINGS:,} more warnings are in the results"]
    return (*(f"no model for {listed(keys)}: {cause}" for cause, keys in causes.items()), *lines)


def _explained(result: Findings) -> str:
    share = result.explained if result.held_out_explained is None else result.held_out_explained
    return "" if share is None else f"{share:.3f}"


def _signed_names(result: Findings) -> str:
    order = text.ranking(result).tolist()
    signs = ["" if np.isnan(coef) else "+" if coef > 0 else "-" for coef in result.coef]
    words = [
        signs[at] + text.shortened(result.name_of(result.support[at]), LONGEST_NAME)
        for at in order[:MOST_NAMED]
    ]
    more = len(order) - len(words)
    return "  ".join(words + ([f"and {more:,} more"] if more else []))
