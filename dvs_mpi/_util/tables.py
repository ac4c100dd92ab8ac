"""Tables as CSV and Markdown text."""

import csv
import io
from collections.abc import Mapping, Sequence

CSV_DECIMALS = 6

Row = Mapping[str, object]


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
    return "\n".join(
        f"| {' | '.join(map(str.ljust, line, widths, strict=True))} |" for line in lines
    )
