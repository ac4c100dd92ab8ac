"""Delimited text: finding the delimiter, the header and the first row from a file's first lines."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.container import RESPONSE_NAMES
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.text.cells import SPACES, Cutter, holds_number, holds_text, plain_number
from dvs_mpi.io.text.lines import RowText, Text, lines_of, skip

DELIMITERS = (",", "\t", ";", "|", SPACES)  # the first wins a tie
SPACES_HANDICAP = 0.5  # spaces also occur inside fields, as in "Sample 12"
SAMPLE_ROWS = 100
SAMPLE_CHARACTERS = 2**20  # wide files give fewer rows, but at least:
LEAST_SAMPLE_ROWS = 20
EDGE_COLUMNS = 30  # the columns examined at each end of a row
# R names a row that is drawn again 12.1, then 12.2, and writes 100000 as 1e+05.
RESAMPLED = re.compile(r"[0-9]+(\.[0-9]+)*|[0-9]e\+[0-9]+")
EXCEL_HINT = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)


@dataclass(frozen=True)
class TextLayout:
    delimiter: str
    width: int = 0  # without blank columns at the end
    header_line: int | None = None
    first_line: int = 1  # of the data
    short_header: bool = False  # as R's write.table leaves it: no name above the row names
    notes: tuple[str, ...] = ()
    second_header: int | None = None  # the line of a first row that looks like a header too


def find_layout(text: Text, options: InputOptions) -> tuple[TextLayout, list[RowText]]:
    """The layout, and the first rows of data."""
    line = options.skip_lines + 1
    with text.open() as stream:
        lines = lines_of(stream)
        skip(lines, line - 1)
        head = _first(lines)
        hint = EXCEL_HINT.fullmatch(head[0]) if head else None
        if hint:
            head, line = head[1:], line + 1
        delimiter = options.delimiter or (hint[1] if hint else _delimiter(text.path, head, options))
        cutter = Cutter(text.path, delimiter)
        records = _first(cutter.records(chain(head, lines), line))
    if not records:
        return TextLayout(delimiter, first_line=line), []
    rows = [cutter.cells(record.text) for record in records]
    header, start = _header_and_start(rows, options)
    first_line = records[start].line if start < len(rows) else records[-1].next_line
    width = _width(rows[start:], [] if header is None else rows[header])
    notes = []
    top = start if header is None else header
    if any(not record.text.startswith("#") for record in records[:top]):
        notes.append(f"{text.path}: the text above line {records[top].line} is taken as a title")
    if header is None:
        return TextLayout(delimiter, width, None, first_line, notes=tuple(notes)), records[start:]

    names, place = (
        _header_cells(rows[header], delimiter),
        f"{text.path}: line {records[header].line}",
    )
    in_quotes = all(record.text.startswith('"') for record in records[start:])
    short = len(names) == width - 1 and (in_quotes or _has_row_names(rows[start:]))
    if len(names) < width and not short:
        raise InputError(
            f"{place}: the header has {len(names)} fields, but the rows below have {width}; "
            "if it is no header, give --skip-lines or --delimiter"
        )
    if options.header is None and sum(map(holds_number, _edges(names))) > len(_edges(names)) / 2:
        notes.append(f"{place} is mostly numbers, but is taken as the header; see --no-header")
    wordy = start < len(rows) - 1 and not any(map(holds_number, _edges(rows[start])))
    second = first_line if wordy and any(map(holds_number, _edges(rows[-1]))) else None
    layout = TextLayout(
        delimiter, width, records[header].line, first_line, short, tuple(notes), second
    )
    return layout, records[start:]


def read_header(text: Text, layout: TextLayout) -> tuple[list[str] | None, Cutter]:
    """The columns' names as they stand in the file, and the cutter for its rows."""
    cutter = Cutter(text.path, layout.delimiter)
    if layout.header_line is None:
        return None, cutter
    with text.open() as stream:
        skip(lines_of(stream), layout.header_line - 1)
        header = next(cutter.records(lines_of(stream), layout.header_line)).text
    names = _header_cells(cutter.cells(header), layout.delimiter)
    if layout.short_header:
        names = ["", *names]
    again = header if any(map(holds_text, names)) and layout.width > 1 else None
    return names[: layout.width], Cutter(text.path, layout.delimiter, again)


def _header_cells(cells: list[str], delimiter: str) -> list[str]:
    """NumPy's savetxt puts `# ` before the header."""
    if cells[0] == "#" and delimiter == SPACES:
        return cells[1:]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _first[T](items: Iterator[T]) -> list[T]:
    taken: list[T] = []
    size = 0
    for item in items:
        taken.append(item)
        size += len(item.text if isinstance(item, RowText) else str(item))
        full = size >= SAMPLE_CHARACTERS and len(taken) >= LEAST_SAMPLE_ROWS
        if full or len(taken) >= SAMPLE_ROWS:
            break
    return taken


def _later[T](items: Sequence[T]) -> Sequence[T]:
    """The second half of the sample, which is past any title and header."""
    return items[len(items) // 2 :]


def _edges[T](cells: Sequence[T]) -> list[T]:
    return [*cells[:EDGE_COLUMNS], *cells[EDGE_COLUMNS:][-EDGE_COLUMNS:]]


def _usual_length(rows: Iterable[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda length: (counts[length], length), default=0)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _delimiter(path: str, head: list[str], options: InputOptions) -> str:
    """The one that sets the most digits free as numbers."""
    lines = [line for line in head if line.strip()]

    def score(delimiter: str) -> float:
        rows = [Cutter(path, delimiter).cells(line) for line in _later(lines)]
        if _usual_length(rows) < 2:
            return -1
        numbers = (cell for row in rows for cell in _edges(row) if holds_number(cell))
        digits = sum(character.isdigit() for cell in numbers for character in cell)
        return digits if delimiter != SPACES else digits * SPACES_HANDICAP or -1

    # One column with decimal commas looks like two, except for its header.
    lone = all(plain_number(line, ",") is not None for line in lines[1:])
    if lines and lone and ("," not in lines[0] or options.decimal == ","):
        return ";"
    return max(DELIMITERS, key=score)


def _width(data: list[list[str]], header: list[str]) -> int:
    length = _usual_length(_later(data))
    filled = max((len(_trimmed(row)) for row in data if len(row) == length), default=0)
    named = len(_trimmed(header))
    if header[:1] == ["#"] and len(header) > length:  # the mark of a comment names no column
        named -= 1
    return max(filled, named)


def _header_and_start(rows: list[list[str]], options: InputOptions) -> tuple[int | None, int]:
    """Which of the first rows is the header, if any, and which starts the data."""
    if options.header is not None:
        return (0, 1) if options.header else (None, 0)
    length = _usual_length(_later(rows))
    body = [row for row in _later(rows) if len(row) == length]
    numeric = [
        at
        for at in _edges(range(length))
        if sum(holds_number(row[at]) for row in body) > sum(holds_text(row[at]) for row in body)
    ]
    if not numeric:
        headed = len(rows) == 1 or _is_header(rows[0], rows[1:], options) or _names_factors(rows)
        return (0, 1) if headed else (None, 0)

    def count(test: Callable[[str], bool], row: list[str]) -> int:
        return sum(test(row[at]) for at in numeric if at < len(row))

    def first(test: Callable[[list[str]], bool]) -> int:
        return next((at for at, row in enumerate(rows) if test(row)), len(rows))

    surely_data = first(lambda row: count(holds_number, row) > len(numeric) / 2)
    # A header names most columns, whereas a title fills a cell or two.
    least = max(max(len(_trimmed(row)) for row in body) / 2, min(2, length - 1))
    texts = {
        at: count(holds_text, row)
        for at, row in enumerate(rows[:surely_data])
        if sum(map(bool, row)) >= least
    }
    if any(texts.values()):
        header = max(texts, key=texts.__getitem__)
        return header, header + 1
    start = min(surely_data, first(lambda row: len(row) == length and not count(holds_text, row)))
    if start < len(rows) and (
        count(holds_text, rows[start]) or _is_header(rows[start], rows[start + 1 :], options)
    ):
        return start, start + 1
    return None, start


def _is_header(row: list[str], below: list[list[str]], options: InputOptions) -> bool:
    """For a row with no text above the numbers, as where columns are named 0, 1, 2 or by year."""
    wanted = {word.lower() for word in (*RESPONSE_NAMES, *options.roles.values(), *options.drop)}
    for at, cell in enumerate(row):
        word = cell.strip().lower()
        if word in wanted and holds_text(word):
            column = (other[at].strip().lower() for other in below if at < len(other))
            if word not in column:
                return True
    if len(row) > 2 and row == [str(at) for at in range(len(row))]:  # pandas' default names
        return True
    corner = not row[0].strip() or len(row) == _usual_length(below) - 1
    return corner and _has_row_names(below, counting=True)


def _names_factors(rows: list[list[str]]) -> bool:
    """In a table of words: whether the first row's never come again, though most others do."""
    columns = _edges(list(zip(*rows, strict=False)))
    repeating = [column for column in columns if 2 * len(set(column)) <= len(column)]
    return len(repeating) > 1 and not any(column[0] in column[1:] for column in repeating)


def _has_row_names(rows: list[list[str]], counting: bool = False) -> bool:
    """Whether the first column could name the rows. If `counting`, numbers must run 1, 2, 3."""
    first = [row[0].strip() for row in rows]
    if len(set(first)) < len(first) or not first:
        return False
    if not counting and all(map(RESAMPLED.fullmatch, first)):
        return any(name.isdecimal() or name.count(".") > 1 for name in first)
    if all(name.isdecimal() for name in first):
        numbers = list(map(int, first))
        return not counting or (numbers[0] < 2 and numbers == sorted(numbers))
    return any(map(holds_text, first))
