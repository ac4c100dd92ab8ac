"""The simulation study's tables, beside the published figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean, median
from typing import Any

from dvs_mpi._util.tables import Row, csv_text, markdown_table
from dvs_mpi.study.cases import CASES, PAPER_COLUMNS, PAPER_ROWS
from dvs_mpi.study.cells import Cell, estimate_fields, with_error
from dvs_mpi.study.methods import DEFAULT, METHODS
from dvs_mpi.study.metrics import CRITERIA, Estimate, average, criteria, estimate
from dvs_mpi.study.published import CREDIT, Figures, impossible, published

HEADLINE = ("sc", "cf")
LEGEND = (
    "SC: every true column is kept. CF: exactly the true columns are kept. AMS: average model "
    "size. PSR: share of the true columns kept. FDR: share of the kept columns that are false. "
    "T: replications. Rounds: the median. Monte Carlo standard errors are in parentheses.\n\n"
    f"Published figures are from {CREDIT}. By their definitions PSR >= SC and FDR <= 1 - CF; "
    '"impossible" names the bounds that a published row breaks beyond rounding.'
)


@dataclass(frozen=True)
class _Line:
    cell: Cell
    measured: dict[str, Estimate]
    rounds: float
    paper: Figures | None


def simulation_report(
    study: Mapping[str, Any], cells: Sequence[Cell]
) -> tuple[list[str], dict[str, str]]:
    """The Markdown page's blocks, and the CSV files by name."""
    lines = [_measure(cell) for cell in cells]
    by_method = [[line for line in lines if line.cell.method == method] for method in METHODS]
    by_method = [group for group in by_method if group]
    page = [LEGEND]
    if (study["rows"], study["columns"]) != (PAPER_ROWS, PAPER_COLUMNS):
        page.append(
            f"**The published figures are for N = {PAPER_ROWS} and p = {PAPER_COLUMNS}, so they "
            "are not comparable with this run.**"
        )
    page += ["## Means over the cells", markdown_table([_summary_row(g) for g in by_method])]
    page += _shortfalls([line for line in lines if line.cell.method == DEFAULT])
    for name, group in groupby(lines, lambda line: line.cell.case):
        page += [f"## Case {name} ({CASES[name].family})", markdown_table([*map(_row, group)])]
    files = {
        "results.csv": csv_text([_fields(line) for line in lines]),
        "summary.csv": csv_text([_summary_fields(group) for group in by_method]),
    }
    return page, files


def _measure(cell: Cell) -> _Line:
    true = CASES[cell.case].support.tolist()
    terms = [criteria(record.support, true) for record in cell.records]
    return _Line(
        cell,
        {name: estimate([term[name] for term in terms]) for name in CRITERIA},
        median(record.rounds for record in cell.records),
        published(cell.method, cell.case, cell.shards),
    )


def _fields(line: _Line) -> Row:
    cell, paper = line.cell, line.paper
    fields: dict[str, object] = {
        "case": cell.case,
        "family": CASES[cell.case].family,
        "shards": cell.shards,
        "method": cell.method,
        "replications": len(cell.records),
    }
    for name in CRITERIA:
        fields |= estimate_fields(name, line.measured[name])
    fields["median_rounds"] = float(line.rounds)
    fields |= {f"published_{name}": paper and paper[name] for name in CRITERIA}
    return fields | {"published_impossible": paper and " ".join(impossible(paper))}


def _row(line: _Line) -> Row:
    cell, paper = line.cell, line.paper or {}
    return {
        "m": cell.shards,
        "method": cell.method,
        "T": len(cell.records),
        **{name.upper(): with_error(line.measured[name]) for name in CRITERIA},
        "rounds": f"{line.rounds:g}",
        "published SC, CF, AMS, PSR, FDR": ", ".join(f"{value:.2f}" for value in paper.values()),
        "impossible": ", ".join(f"`{bound}`" for bound in impossible(paper)) if paper else "",
    }


def _means(lines: Sequence[_Line], name: str) -> tuple[Estimate, float | None]:
    """The measured and the published mean, the latter only if the paper has all these cells."""
    figures = [line.paper[name] for line in lines if line.paper]
    paper = fmean(figures) if len(figures) == len(lines) else None
    return average([line.measured[name] for line in lines]), paper


def _coverage(lines: Sequence[_Line]) -> dict[str, object]:
    return {
        "method": lines[0].cell.method,
        "cells": len(lines),
        "least_replications": min(len(line.cell.records) for line in lines),
    }


def _summary_fields(lines: Sequence[_Line]) -> Row:
    fields = _coverage(lines)
    for name in HEADLINE:
        measured, paper = _means(lines, name)
        fields |= {**estimate_fields(name, measured), f"published_{name}": paper}
    return fields


def _summary_row(lines: Sequence[_Line]) -> Row:
    row = {name.replace("_", " "): value for name, value in _coverage(lines).items()}
    for name in HEADLINE:
        measured, paper = _means(lines, name)
        row[name.upper()] = with_error(measured, 3)
        row[f"published {name.upper()}"] = "" if paper is None else f"{paper:.3f}"
    return row


def _beats(measured: float, paper: float) -> bool:
    return measured > paper or measured == 1


def _shortfalls(lines: Sequence[_Line]) -> list[str]:
    if not any(line.paper for line in lines):
        return []
    rows = [
        {
            "case": line.cell.case,
            "m": line.cell.shards,
            "criterion": name.upper(),
            "default": with_error(line.measured[name]),
            "published": f"{line.paper[name]:.2f}",
        }
        for line in lines
        for name in HEADLINE
        if line.paper and not _beats(line.measured[name].mean, line.paper[name])
    ]
    return [
        "## Where the default does not beat the published figure",
        "A tie does not beat it, except at 1, which cannot be beaten.",
        markdown_table(rows) if rows else "In no cell.",
    ]
