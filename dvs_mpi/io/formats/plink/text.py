"""Cutting PLINK's text tables into columns, as PLINK does: at any run of spaces and tabs."""

import re
import unicodedata
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.text.cells import SPACES, Cutter
from dvs_mpi.io.text.lines import Text, decoded

LINE_END = "\0"  # stands in for one while a whole file is split at once
WORD = re.compile(r"[^ \t]+")


@dataclass(frozen=True)
class Columns:
    cells: list[Any]  # each a list of words, or an array
    lines: range | Indices  # each row's
    first_longer: int | None = None  # the first line that has further fields, which are left out


@dataclass(frozen=True)
class TextTable:
    path: str
    header: list[str] | None  # without its leading #
    body: str  # from the first row on
    first_line: int
    notes: Sequence[str] = ()

    @staticmethod
    def read(path: str, encoding: str | None, mark: str, most: int = -1) -> TextTable:
        """The header is the line that has the name `mark`, if only comments come before it.

        `most` limits the characters that are read.
        """

        def whole(text: Text) -> tuple[str, list[str]]:
            with text.open() as stream:
                return unicodedata.normalize("NFC", stream.read(most)), text.notes

        with reading(path):
            text, notes = decoded(path, encoding, whole)
        header, number, start = None, 1, 0
        while start < len(text):
            end = text.find("\n", start) + 1 or len(text)
            line = text[start:end].strip("\n")
            if header is None and _is_header(line, mark):
                header = line.lstrip(" ").removeprefix("#")
            elif line.strip() and not line.lstrip().startswith("#"):
                break
            number, start = number + 1, end
        body = text[start:].rstrip("\n\x1a")
        width = len(_cells(path, _first_line(body), None))
        names = None if header is None else _cells(path, header, width)
        while names and not names[-1]:
            names.pop()
        return TextTable(path, names, body, number, notes)

    @property
    def first_row(self) -> list[str]:
        return _cells(self.path, _first_line(self.body), None)

    def columns(self, width: int, numeric: Container[int] = ()) -> Columns:
        """The `numeric` ones come out as float64 if they all can, and others as words."""
        body = self.body
        if '"' not in body and not (" " in body and "\t" in body):
            n_rows = body.count("\n") + 1
            lines = range(self.first_line, self.first_line + n_rows)
            kinds = ["f8" if at in numeric else "O" for at in range(width)]
            if "f8" in kinds:
                with suppress(ValueError):
                    table = np.loadtxt(body.split("\n"), ",".join(kinds), comments=None, ndmin=1)
                    if len(table) == n_rows:
                        return Columns([table[f"f{at}"] for at in range(width)], lines)
            words = f"{body}\n".replace("\n", f" {LINE_END} ").split()
            step = width + 1
            if len(words) == n_rows * step and set(words[width::step]) == {LINE_END}:
                return Columns([words[at::step] for at in range(width)], lines)
        rows, numbers, longer = [], [], None
        for number, line in enumerate(body.split("\n"), self.first_line):
            if line.strip():
                row = _cells(self.path, line, width)
                if len(row) < width:
                    raise InputError(f"{self.path}: line {number}: {len(row)} fields, not {width}")
                longer = longer or (number if any(row[width:]) else None)
                rows.append(row)
                numbers.append(number)
        return Columns(
            [[row[at] for row in rows] for at in range(width)],
            np.array(numbers, dtype=np.intp),
            longer,
        )


def _first_line(text: str) -> str:
    """Without copying the others, as `partition` would."""
    end = text.find("\n")
    return text if end < 0 else text[:end]


def _is_header(line: str, mark: str) -> bool:
    words = line.upper().replace('"', "").split()
    if words and words[0].startswith("#"):  # a comment too may mention the name
        first = " ".join(words).removeprefix("#").split()[:2]
        return first[:1] == [mark] or first == ["FID", mark]
    return mark in words


def _cells(path: str, line: str, width: int | None) -> list[str]:
    """Where tabs alone give `width` cells, they may be empty or hold spaces."""
    delimiter = "\t" if line.count("\t") + 1 == width and len(line.split()) != width else SPACES
    if delimiter == "\t" and line.endswith("\t") and len(line.split()) > line.count("\t"):
        delimiter = SPACES
    if '"' in line and line.count('"') % 2 == 0:
        cells = Cutter(path, delimiter).cells(line)
    else:
        cells = WORD.findall(line) if delimiter == SPACES else line.split(delimiter)
    return [cell.strip() for cell in cells]
