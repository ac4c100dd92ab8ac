"""Delimited text: cutting lines into rows, rows into cells, and reading numbers in them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.io.text.lines import RowText
from dvs_mpi.io.vectors import MISSING_CELLS

SPACES = " "  # as a delimiter: any run of white space
SWAP_MARKS = str.maketrans(",.", ".,")
# Thousands set apart by commas, apostrophes or spaces of any width. The decimal mark is a point.
GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([,'\u2019 \u00a0\u202f])[0-9]{3}(\1[0-9]{3})*(\.[0-9]*)?"
)
WORD_VALUES = {"true": 1.0, "false": 0.0, **dict.fromkeys([*MISSING_CELLS, "none"], math.nan)}
DOTTED = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")  # decimals, or thousands
BELOW_THOUSAND = re.compile(r"[+-]?[1-9][0-9]{1,2}")
ENDS_IN_BACKSLASH = re.compile(r'\\"([,;|\t]|$)')  # a field such as "C:\"
VOTES_TO_WIN = 200  # for a decimal mark: enough to outvote a column of IDs such as 1.5
PADDING = ' \t\n"\x1a\u00a0\ufeff'  # \x1a ends old DOS files


def plain_number(cell: str, decimal: str) -> str | None:
    """A number as Python writes it, or None if the cell holds none."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if decimal == ",":
        text = text.translate(SWAP_MARKS)
    if is_number(text):
        return text
    grouped = GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else None


def cell_value(cell: str, decimal: str) -> float | None:
    """A predictor's value: NaN if it is missing, and None if it is text."""
    text = plain_number(cell, decimal)
    return WORD_VALUES.get(cell.strip().lower()) if text is None else float(text)


def holds_number(cell: str) -> bool:
    """With either decimal mark. Missing values do not count."""
    values = (cell_value(cell, decimal) for decimal in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def holds_text(cell: str) -> bool:
    return all(cell_value(cell, decimal) is None for decimal in ".,")


def _with_doubled_quotes(text: str) -> str:
    """R's write.table puts a backslash before a quotation mark inside a field."""
    if '\\"' not in text or (ENDS_IN_BACKSLASH.search(text) and not text.count('"') % 2):
        return text
    return text.replace('\\"', '""')


@dataclass(frozen=True)
class Cutter:
    path: str
    delimiter: str
    header_text: str | None = None  # where files were joined end to end, it comes again

    def cells(self, text: str) -> list[str]:
        if '"' in text:
            text = _with_doubled_quotes(text)
            if self.delimiter == SPACES:
                text = text.strip().replace("\t", " ")
            return next(self._reader(iter([text])), [])
        return text.split() if self.delimiter == SPACES else text.rstrip("\n").split(self.delimiter)

    def records(self, lines: Iterator[str], line: int) -> Iterator[RowText]:
        """The rows, without blank ones. Never takes a line beyond the row that it gives."""
        blank = PADDING + self.delimiter
        for text in lines:
            first, line = line, line + 1
            if '"' in text and text.count('"') % 2 and _with_doubled_quotes(text).count('"') % 2:
                parts = self._whole_row(text, lines, first)
                text, line = "".join(parts), first + len(parts)
            text = text.strip("\n\x1a\ufeff")
            if text.lstrip(blank) and text != self.header_text:
                yield RowText(first, line, text)

    def data_records(self, width: int, lines: Iterator[str], line: int) -> Iterator[RowText]:
        """Also without comments: lines that start with # and are not as wide as the table."""
        for record in self.records(lines, line):
            if not record.text.startswith("#") or len(self.cells(record.text)) >= width > 1:
                yield record

    def _whole_row(self, text: str, lines: Iterator[str], line: int) -> list[str]:
        parts = [text]
        unclosed = InputError(f"{self.path}: line {line}: a quotation mark is never closed")

        def feed() -> Iterator[str]:
            yield text
            for more in lines:
                parts.append(more)
                yield more
            raise unclosed

        try:
            next(self._reader(feed()))
        except csv.Error as error:  # its limit on a field's length
            raise unclosed from error
        return parts

    def _reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)


class DecimalPoll:
    """Finds the decimal mark. `0,5` and `1,234.5` settle it, but `1,234` alone could be either."""

    def __init__(self, cutter: Cutter, given: str | None) -> None:
        self.cutter = cutter
        self.mark = given
        self.doubt: tuple[int, str] | None = None
        self.notes: list[str] = []
        self._sample: tuple[RowText, ...] = ()
        self._hint = re.compile(r'\.|"[-+0-9]*,[0-9]' if cutter.delimiter == "," else "[.,]")

    def watch(self, *records: RowText) -> None:
        if self.mark is not None and not self.notes:
            return
        self._sample = self._sample or records
        votes = {".": 0, ",": 0}
        marked = (
            (record.line, cell.strip())
            for record in records
            if self._hint.search(record.text)
            for cell in self.cutter.cells(record.text)
            if "." in cell or "," in cell
        )
        for line, cell in marked:
            fits = [mark for mark in votes if plain_number(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
                if votes[fits[0]] == VOTES_TO_WIN:
                    break
            elif fits and self.doubt is None:
                self.doubt = line, cell
        if self.mark is not None:  # a guess, which a later value may confirm
            self.notes = [] if votes["."] else self.notes
        elif any(votes.values()):
            self.mark = max(votes, key=votes.__getitem__)
        elif self.doubt and "." in self.doubt[1] and self.cutter.delimiter != ";":
            self.mark = "."
            self.notes = self._signs_of_thousands((*self._sample, *records))

    def _signs_of_thousands(self, records: tuple[RowText, ...]) -> list[str]:
        """A column with 2.453 beside 812. Fixed decimals would give 812.000, and free ones 2.45."""
        for column in zip(*(self.cutter.cells(record.text) for record in records), strict=False):
            cells = [cell.strip() for cell in column]
            dotted = next(filter(DOTTED.fullmatch, cells), None)
            whole = next(filter(BELOW_THOUSAND.fullmatch, cells), None)
            if dotted and whole:
                return [
                    f"{self.cutter.path}: '{dotted}' is read as a decimal, but its column also has "
                    f"'{whole}'; give --decimal , if dots mark thousands, or else --decimal ."
                ]
        return []

    def result(self) -> str:
        if self.mark is None and self.doubt is not None:
            line, cell = self.doubt
            raise InputError(
                f"{self.cutter.path}: line {line}: '{cell}' could have decimals or thousands, and "
                "no other value settles it; give --decimal , or --decimal ."
            )
        return self.mark or "."
