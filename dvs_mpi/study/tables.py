"""Tables as CSV and Markdown text."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from dvs_mpi.study.checkpoints import Record
from dvs_mpi.study.methods import METHODS
from dvs_mpi.study.metrics import Estimate

CSV_DECIMALS = 6

Row = Mapping[str, object]


@dataclass(frozen=True)
class Cell:
    """One method's records for one case and number of shards."""

    case: str
    shards: int
    method: str
    records: Sequence[Record]


def cells_of(records: Sequence[Record]) -> list[Cell]:
    """By case, then shards, then method."""

    def key(record: Record) -> tuple[str, int, int]:
        return record.replication.case, record.replication.shards, METHODS.index(record.method)

    return [
        Cell(case, shards, METHODS[method], list(group))
        for (case, shards, method), group in groupby(sorted(records, key=key), key)
    ]


def estimate_fields(name: str, value: Estimate | None) -> dict[str, float | None]:
    """An estimate as two CSV fields."""
    mean, error = (None, None) if value is None else (value.mean, value.error)
    return {name: mean, f"{name}_se": error}


def with_error(value: Estimate, decimals: int = 2) -> str:
    error = "" if value.error is None else f" ({value.error:.{decimals}f})"
    return f"{value.mean:.{decimals}f}{error}"


def csv_text(rows: Sequence[Row], header: Sequence[str] = ()) -> str:
    """Headed by default by the rows' keys. Text from data files must have been made inert."""
    header = header or list(rows[0])
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        values = (row[name] for name in header)
        writer.writerow(round(v, CSV_DECIMALS) if isinstance(v, float) else v for v in values)
    return out.getvalue()


def markdown_table(rows: Sequence[Row]) -> str:
    """Headed by the rows' keys, and padded so that it reads well in a terminal too."""
    lines = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
