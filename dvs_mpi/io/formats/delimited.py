"""CSV, TSV and other delimited text. pyarrow or NumPy parses clean blocks, and `csv` the rest."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import ROW_NAME_HEADER, clean, quoted
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.text import arrow
from dvs_mpi.io.text.cells import SPACES, SWAP_MARKS, DecimalPoll, cell_value, plain_number
from dvs_mpi.io.text.layout import TextLayout, find_layout, read_header
from dvs_mpi.io.text.lines import LineIndex, RowText, Text, build_index, decoded
from dvs_mpi.io.text.summary_rows import SummaryRows
from dvs_mpi.io.text.words import WordPoll
from dvs_mpi.io.vectors import MISSING_CELLS
from dvs_mpi.matrix import BLOCK_VALUES, DenseMatrix, Rows, as_indices

Parsed = tuple[Floats, dict[int, list[str]]]  # the predictors, and the fields' and factors' cells

AS_NAN = {form: "nan" for word in MISSING_CELLS for form in (word, word.upper())}


@dataclass(frozen=True)
class TableOutline:
    """What one pass over the file finds, which every rank needs to read its own rows."""

    layout: TextLayout
    index: LineIndex
    decimal: str
    worded: frozenset[int]


def scan(path: str, options: InputOptions) -> TableOutline:
    def work(text: Text) -> TableOutline:
        layout, first_rows = find_layout(text, options)
        cutter = read_header(text, layout)[1]
        poll = DecimalPoll(cutter, options.decimal)
        poll.watch(*first_rows)
        summaries, words = SummaryRows(cutter), WordPoll(cutter, options.cell_rules().words)

        def watch(record: RowText) -> None:
            poll.watch(record)
            words.watch(record)
            if layout.width > 1:
                summaries.watch(record)

        split = partial(cutter.data_records, layout.width)
        index = build_index(text, layout.first_line, split, watch)
        left_out, notes = summaries.result()
        return TableOutline(
            replace(layout, notes=(*layout.notes, *notes, *poll.notes)),
            replace(index, n_rows=index.n_rows - left_out),
            poll.result(),
            words.result(layout.width, index.n_rows - left_out),
        )

    return decoded(path, options.encoding, work)


class DelimitedSource(Source):
    row_word = "line"
    has_words = True

    def __init__(self, scan: TableOutline) -> None:
        text, layout = scan.index.text, scan.layout
        header, self.cutter = read_header(text, layout)
        names = None if header is None else [clean(name) for name in header]
        super().__init__(text.path, scan.index.n_rows, layout.width, names)
        self.index = scan.index
        self.decimal, self.worded = scan.decimal, scan.worded
        self.notes += [*text.notes, *layout.notes]
        if layout.second_header is not None:
            self.header_advice = (
                f" (if line {layout.second_header} holds the columns' names, give "
                f"--skip-lines {layout.second_header - 1})"
            )
        if names is not None:
            self._set_row_names_aside(names)

    def _set_row_names_aside(self, names: list[str]) -> None:
        count = 0
        while count < len(names) - 1 and ROW_NAME_HEADER.fullmatch(names[count]):
            count += 1
        self.ignored = range(count)
        self.row_name_column = count - 1 if count else None
        names[count:] = [name or f"column_{at}" for at, name in enumerate(names[count:], count)]

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        split = partial(self.cutter.data_records, self.n_columns)
        most = max(1, BLOCK_VALUES // max(self.n_columns, 1))
        for batch in self.index.batches(as_indices(rows), split, most):
            with reading(self.path):
                parsed = self._by_arrow(batch, predictors, fields)
                parsed = parsed or self._parse_block(batch, predictors, fields)
                values, cells = parsed or self._parse_rows(batch, predictors, fields)
            for at, column in self._coded(predictors).items():
                values[:, at] = self.coders[column].codes(cells[column])
            texts = {field: self._field(field, cells[field]) for field in fields}
            yield Excerpt(DenseMatrix(values), texts, np.array([record.line for record in batch]))

    def spelled(self, cell: str) -> str:
        return plain_number(cell, self.decimal) or cell

    def _field(self, column: int, cells: list[str]) -> np.ndarray:
        if column in self.verbatim:
            return np.array([cell.strip() for cell in cells])
        if self.decimal == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                np.array(cells, dtype=np.float64)
                return np.array([cell.strip() for cell in cells])
        return np.array(list(map(self.spelled, cells)))

    def _by_arrow(
        self, batch: list[RowText], predictors: Indices, fields: Sequence[int]
    ) -> Parsed | None:
        coded, delimiter = self._coded(predictors), self.cutter.delimiter
        if self.decimal == "," and delimiter in ",.":
            return None
        lines, numeric = [record.text for record in batch], np.delete(predictors, list(coded))
        worded = [*fields, *coded.values()]
        parsed = arrow.parse(lines, delimiter, self.decimal, self.n_columns, numeric, worded)
        if parsed is None or not coded:
            return parsed
        values = np.zeros((len(batch), len(predictors)))
        values[:, np.delete(np.arange(len(predictors)), list(coded))] = parsed[0]
        return values, parsed[1]

    def _parse_block(
        self, batch: list[RowText], predictors: Indices, fields: Sequence[int]
    ) -> Parsed | None:
        """By NumPy. None if any predictor is not a plain number, or few columns are wanted."""
        delimiter, swap = self.cutter.delimiter, self.decimal == ","
        if 2 * len(predictors) < self.n_columns or (swap and delimiter in ",."):
            return None
        coded = self._coded(predictors)
        others = [*np.delete(np.arange(self.n_columns), predictors).tolist(), *coded.values()]
        cells: dict[int, list[str]] = {column: [] for column in others}
        if not set(fields) <= set(others):
            return None

        def keeper(column: int) -> Callable[[str], float]:
            def keep(cell: str) -> float:
                cells[column].append(cell.translate(SWAP_MARKS) if swap else cell)
                return 0.0

            return keep

        lines = (record.text.rstrip(delimiter) for record in batch)
        try:
            values = np.loadtxt(
                [line.translate(SWAP_MARKS) if swap else line for line in lines],
                delimiter=None if delimiter == SPACES else delimiter,
                converters={column: keeper(column) for column in others},
                quotechar='"',
                comments=None,
                encoding=None,
                ndmin=2,
            )
        except ValueError:
            return None
        # NumPy, unlike `csv`, takes a quotation mark after a space as text.
        stray_quote = any('"' in "".join(cells[column]) for column in (*fields, *coded.values()))
        if stray_quote or values.shape != (len(batch), self.n_columns):
            return None
        return values.take(predictors, axis=1), cells

    def _coded(self, predictors: Indices) -> dict[int, int]:
        """The factors' columns, by their places among the predictors."""
        places = np.flatnonzero(np.isin(predictors, list(self.coders))) if self.coders else ()
        return {int(at): int(predictors[at]) for at in places}

    def _parse_rows(
        self, batch: list[RowText], predictors: Indices, fields: Sequence[int]
    ) -> Parsed:
        values = np.empty((len(batch), len(predictors)))
        coded = self._coded(predictors)
        kept: dict[int, list[str]] = {field: [] for field in (*fields, *coded.values())}
        columns = predictors.tolist()
        for row, record in enumerate(batch):
            cells = self.cutter.cells(record.text)
            if len(cells) < self.n_columns or "".join(cells[self.n_columns :]).strip():
                raise InputError(
                    f"{self.path}: line {record.line}: {len(cells)} fields, but the table has "
                    f"{self.n_columns}; the line starts {quoted(record.text)}"
                )
            for field, column in kept.items():
                column.append(cells[field])
            for at in coded.values():
                cells[at] = "0"
            values[row] = self._numbers([cells[at] for at in columns], columns, record.line)
        return values, kept

    def _numbers(self, cells: list[str], columns: list[int], line: int) -> list[float]:
        if self.decimal == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                return [float(AS_NAN.get(cell, cell)) for cell in cells]
        values = []
        for cell, column in zip(cells, columns, strict=True):
            value = np.nan if cell.strip() in self.rules.words else cell_value(cell, self.decimal)
            if value is None:
                why = ""
                if plain_number(cell, "." if self.decimal == "," else ",") is not None:
                    why = f" (the file's decimal mark is '{self.decimal}'; see --decimal)"
                raise self.text_predictor(f"{self.path}: line {line}", column, cell.strip(), why)
            values.append(value)
        return values


def open_source(path: str, options: InputOptions, scan: TableOutline) -> Source:
    return DelimitedSource(scan)
