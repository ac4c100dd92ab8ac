"""The real-data study's tables: model sizes, held-out AUC and how often columns are selected."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from dvs_mpi._util.tables import Row, csv_text, markdown_table
from dvs_mpi._util.text import for_csv, for_markdown
from dvs_mpi.study.cells import Cell, estimate_fields, with_error
from dvs_mpi.study.metrics import Estimate, estimate

LISTED_COLUMNS = 20  # on the page, for each method; the CSV file has them all
FREQUENCY_HEADER = ("shards", "method", "index", "name", "times", "share")
LEGEND = (
    "Each replication partitions the rows at random into m shards. T: replications. AMS: average "
    "model size. Rounds: the median. Monte Carlo standard errors are in parentheses."
)
AUC_LEGEND = "AUC: of a logistic refit on the selected columns, on the held-out rows."


def real_data_report(
    study: Mapping[str, Any], cells: Sequence[Cell]
) -> tuple[list[str], dict[str, str]]:
    """The Markdown page's blocks, and the CSV files by name."""
    names = {
        index: name
        for cell in cells
        for record in cell.records
        for index, name in zip(record.support, record.names or (), strict=True)
    }
    page = [LEGEND if study["hold_out"] is None else f"{LEGEND} {AUC_LEGEND}"]
    page += ["## Model sizes", markdown_table([_row(cell) for cell in cells])]
    for method in dict.fromkeys(cell.method for cell in cells):
        page += _most_selected([cell for cell in cells if cell.method == method], names)
    frequencies = [row for cell in cells for row in _frequencies(cell, names)]
    files = {
        "results.csv": csv_text([_fields(cell) for cell in cells]),
        "columns.csv": csv_text(frequencies, FREQUENCY_HEADER),
    }
    return page, files


def _measure(cell: Cell) -> tuple[list[int], Estimate | None, float]:
    """The model sizes, the AUC and the median rounds."""
    aucs = [record.auc for record in cell.records if record.auc is not None]
    sizes = [len(record.support) for record in cell.records]
    return sizes, estimate(aucs) if aucs else None, median(r.rounds for r in cell.records)


def _fields(cell: Cell) -> Row:
    sizes, auc, rounds = _measure(cell)
    return {
        "shards": cell.shards,
        "method": cell.method,
        "replications": len(sizes),
        **estimate_fields("ams", estimate(sizes)),
        "smallest": min(sizes),
        "largest": max(sizes),
        **estimate_fields("auc", auc),
        "median_rounds": float(rounds),
    }


def _row(cell: Cell) -> Row:
    sizes, auc, rounds = _measure(cell)
    return {
        "m": cell.shards,
        "method": cell.method,
        "T": len(sizes),
        "AMS": with_error(estimate(sizes)),
        "sizes": f"{min(sizes)} to {max(sizes)}",
        **({} if auc is None else {"AUC": with_error(auc, 3)}),
        "rounds": f"{rounds:g}",
    }


def _times_selected(*cells: Cell) -> dict[int, int]:
    """By column, the most frequent first."""
    counts = Counter(index for cell in cells for r in cell.records for index in r.support)
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def _frequencies(cell: Cell, names: Mapping[int, str]) -> list[Row]:
    rows = (
        (cell.shards, cell.method, index, for_csv(names[index]), times, times / len(cell.records))
        for index, times in _times_selected(cell).items()
    )
    return [dict(zip(FREQUENCY_HEADER, row, strict=True)) for row in rows]


def _most_selected(cells: Sequence[Cell], names: Mapping[int, str]) -> list[str]:
    heading = f"## Columns selected by {cells[0].method}"
    ranked = list(_times_selected(*cells))
    if not ranked:
        return [heading, "None."]
    rows: list[dict[str, object]] = [
        {"index": index, "name": for_markdown(names[index])} for index in ranked[:LISTED_COLUMNS]
    ]
    for cell in cells:
        times = _times_selected(cell)
        for index, row in zip(ranked, rows, strict=False):
            row[f"m = {cell.shards}"] = f"{times.get(index, 0) / len(cell.records):.2f}"
    caption = f"The share of replications, for the {len(rows)} most frequent of {len(ranked)}."
    return [heading, caption, markdown_table(rows)]
