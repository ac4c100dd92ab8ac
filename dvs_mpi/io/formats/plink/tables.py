"""PLINK's tables of people: samples (.fam, .psam), phenotypes and covariates."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import digest
from dvs_mpi._util.reading import reading
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.plink.text import Columns, TextTable
from dvs_mpi.io.formats.plink_exports import ID_COLUMNS, recognise_plink
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.vectors import Vector, pick
from dvs_mpi.matrix import DenseMatrix, Rows, as_indices

FAM = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
DECIMAL_COMMA = re.compile(r"\t[-+]?[0-9]+,[0-9]+(\t|$)", re.MULTILINE)  # a spreadsheet's table
HEAD_CHARACTERS = 2**16  # enough to find a header, in a table of any size
ID_TITLE = re.compile("id|fam", re.IGNORECASE)


@dataclass(frozen=True)
class Samples:
    columns: dict[str, list[str]]
    lines: range | Indices

    @cached_property
    def keys(self) -> list[str]:
        families = self.columns.get("FID") or ["0"] * len(self.lines)
        parts = (families, *filter(None, map(self.columns.get, ID_COLUMNS[1:])))
        return list(map(" ".join, zip(*parts, strict=True)))

    @cached_property
    def digest(self) -> bytes | None:
        """Alike for the same people in any order."""
        return digest(sorted(self.keys))

    @property
    def phenotypes(self) -> list[str]:
        return [name for name in self.columns if name not in (*ID_COLUMNS, *FAM[:-1])]

    def vector(self, name: str, path: str) -> Vector:
        return Vector(np.array(self.columns[name], dtype=str), path, self.lines, "line")


_last_samples: dict[tuple[bytes, str | None], Samples] = {}


def read_samples(path: str, encoding: str | None) -> Samples:
    """The last file's are remembered, since each chromosome's file repeats them."""
    with reading(path), open(path, "rb") as file:
        key = file.read(), encoding
    if key not in _last_samples:
        _last_samples.clear()
        _last_samples[key] = _samples(TextTable.read(path, encoding, "IID"))
    return _last_samples[key]


def _samples(table: TextTable) -> Samples:
    # Five fields lack the phenotype. Fewer are too few, and more are left out.
    names = table.header or FAM[: max(len(table.first_row), len(FAM) - 1)]
    columns = table.columns(len(names))
    names = [name.upper() if name.upper() in (*ID_COLUMNS, *FAM) else name for name in names]
    return Samples(dict(zip(names, columns.cells, strict=True)), columns.lines)


class PhenotypeSource(Source):
    """A phenotype or covariate file. Its columns have no names if it has no header."""

    row_word = "line"

    def __init__(self, path: str, names: list[str] | None, columns: Columns) -> None:
        super().__init__(path, len(columns.lines), len(columns.cells), names)
        self.cells, self.lines = columns.cells, columns.lines
        if names and not names[0]:
            self.ignored = [0]
        recognise_plink(self)
        if columns.first_longer is not None:
            self.notes.append(
                f"{path}: line {columns.first_longer}: fields beyond the first {self.n_columns} "
                "are left out"
            )

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        rows = as_indices(rows)
        cells = {at: self._column(at)[rows] for at in fields}
        yield Excerpt(DenseMatrix(np.empty((len(rows), 0))), cells, pick(self.lines, rows))

    def _column(self, at: int) -> np.ndarray:
        cells = self.cells[at]
        return cells if getattr(cells, "dtype", None) == np.float64 else np.array(cells, dtype=str)


def read_phenotypes(path: str, encoding: str | None, people: set[str]) -> Source | None:
    """None unless it is such a file: one that names IID, or has `people` in its second column."""
    if not people and not TextTable.read(path, encoding, "IID", HEAD_CHARACTERS).header:
        return None
    table = TextTable.read(path, encoding, "IID")
    source = _with_header(table, people) if table.header else _without_header(table, people)
    if source is not None:
        source.notes += table.notes
    return source


def _with_header(table: TextTable, people: set[str]) -> Source | None:
    path, names, first = table.path, table.header or [], table.first_row
    if "," in table.body and DECIMAL_COMMA.search(table.body):
        return None
    if "IID" not in map(str.upper, names) or "," in names[0] or ";" in names[0]:
        return None
    columns = table.columns(len(names), _measurements(first, names))
    if len(first) == len(names) + 1:  # R writes no name above its row names
        at = [name.upper() for name in names].index("IID")
        with suppress(InputError):
            wider = table.columns(len(first))
            known = [len(people.intersection(c)) for c in (columns.cells[at], wider.cells[at + 1])]
            if known[1] >= known[0]:
                return PhenotypeSource(path, ["", *names], wider)
    return PhenotypeSource(path, names, columns)


def _measurements(row: list[str], names: Sequence[str]) -> set[int]:
    """The columns that start with a number, and are no IDs."""
    ids = {at for at, name in enumerate(names) if name.upper().endswith("ID")}
    return {at for at, cell in enumerate(row) if is_number(cell)} - ids


def _without_header(table: TextTable, people: set[str]) -> Source | None:
    """Lines start with FID and IID. To PLINK, a header such as `ID1 ID2 bmi` is one more line."""
    first = table.first_row
    if not people or len(first) < 3 or "," in first[0]:
        return None
    rows = [line.replace('"', "").split(maxsplit=2)[:2] for line in table.body.split("\n")]
    titled = first[1] not in people and not any(map(is_number, first))
    ours = lists_people(rows, people)
    if titled:
        ours &= all(map(ID_TITLE.search, first[:2])) and table.body[0] != "\t"
    else:  # one that lists none of them is still such a file, and is refused as one
        ours |= not any(map(is_number, first[:2])) and is_number(first[-1])
    if not ours:
        return None
    names = [*FAM[:2], *first[2:]] if titled else None
    source = PhenotypeSource(
        table.path, names, table.columns(len(first), _measurements(first, FAM[:2]))
    )
    source.ids, source.plink_codes = {"FID": 0, "IID": 1}, True
    return source


def lists_people(rows: Sequence[Sequence[str]], people: set[str]) -> bool:
    """Whether the second column holds them, and not just numbers of which some are IDs too."""
    found = people.intersection(row[1] for row in rows if len(row) > 1)
    return 2 * len(found) > min(len(rows), len(people)) or not all(map(is_number, found))
