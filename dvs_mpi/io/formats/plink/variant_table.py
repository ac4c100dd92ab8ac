"""PLINK's tables of variants (.bim, .pvar).

Every rank opens the table, but a run names only a few of its millions of variants. So a plain table
is checked as bytes, and a line is cut into words only when its variant is asked for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import LazyNames, quoted
from dvs_mpi._util.text import is_number
from dvs_mpi._util.variants import Variants, name_all_counted_alleles
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.plink.text import TextTable

BIM = ("CHROM", "ID", "CM", "POS", "ALT", "REF")
WANTED = ("ID", "CHROM", "POS", "ALT", "REF")  # in the order of `Variant`
MOST_DIGITS = 10  # of a position in a plain table: PLINK's own limit
CHECKED_BYTES = 2**20  # at a time, within the cache


@dataclass(frozen=True)
class VariantTable:
    """A variant with several alternate alleles has an entry in `variants` for each."""

    variants: Variants
    n_alternates: Indices  # for each line of the file


def read_variants(path: str, encoding: str | None) -> VariantTable:
    table = TextTable.read(path, encoding, "CHROM")
    if (plain := _PlainTable.of(table)) is not None:
        every = np.arange(len(plain.positions))
        return VariantTable(_LazyVariants((plain,), every), np.ones_like(every))
    variants, counts = _parsed(table)
    return VariantTable(name_all_counted_alleles(variants), counts)


def joined(parts: Sequence[Variants]) -> Variants:
    """Whole tables, one after another."""
    tables = [table for part in parts if isinstance(part, _LazyVariants) for table in part.tables]
    if len(tables) < len(parts):
        return Variants.joined(parts)
    return _LazyVariants(tuple(tables), np.arange(sum(map(len, parts))))


def bim_text(variants: Variants) -> str | None:
    """None if it would not be read back as these very variants."""
    rows = zip(*(field.tolist() for field in variants.fields), strict=True)
    text = "\n".join(f"{c}\t{name}\t0\t{at}\t{one}\t{other}" for name, c, at, one, other in rows)
    table = TextTable("", None, text, 1)
    is_read = (
        len(table.first_row) == len(BIM) and not text.startswith("#") and _PlainTable.of(table)
    )
    return text + "\n" if is_read else None


def _layout(table: TextTable) -> tuple[list[int], int]:
    """Where the `WANTED` fields are, and how many fields a line must have."""
    n_fields = len(table.first_row)
    names = table.header or [name for name in BIM if name != "CM" or n_fields != len(BIM) - 1]
    if absent := set(WANTED) - set(names):
        raise InputError(f"{table.path}: its header names no column {min(absent)}")
    wanted = [names.index(name) for name in WANTED]
    # All fields are quicker to cut than those that matter.
    return wanted, len(names) if table.header is None or n_fields == len(names) else max(wanted) + 1


def _parsed(table: TextTable) -> tuple[Variants, Indices]:
    """With the number of alternate alleles on each line."""
    wanted, width = _layout(table)
    columns = table.columns(width)
    ids, chromosomes, numbers, alternates, references = (columns.cells[at] for at in wanted)
    positions = _positions(table.path, numbers, columns.lines)
    fields: list[Any] = [ids, chromosomes, positions, alternates, references]
    counts = np.ones(len(ids), dtype=np.intp)
    if "," in "".join(alternates):
        counts += [cell.count(",") for cell in alternates]
        fields = [np.repeat(np.array(field, dtype=object), counts) for field in fields]
        fields[3] = ",".join(alternates).split(",")
    variants = Variants.of(*fields)
    for at in np.flatnonzero(variants.fields[0] == ".").tolist():
        _, chromosome, position, effect, other = variants[at]
        variants.fields[0][at] = f"{chromosome}:{position}:{other}:{effect}"
    return variants, counts


def _positions(path: str, cells: list[str], lines: range | Indices) -> Indices:
    try:
        return np.array(cells, dtype=np.int64)
    except ValueError, OverflowError:  # R writes 100000 as 1e+05
        for cell, line in zip(cells, lines, strict=True):
            if not is_number(cell) or not abs(float(cell)) < 2**63:
                problem = f"the position {quoted(cell)} is not a number"
                raise InputError(f"{path}: line {line}: {problem}") from None
        return np.array(cells, dtype=np.float64).astype(np.int64)


@dataclass(frozen=True)
class _PlainTable:
    """In ASCII, with one variant on each line, and one tab or space between all its fields."""

    table: TextTable
    starts: Indices  # of the lines, and then past the end
    positions: Indices

    @staticmethod
    def of(table: TextTable) -> _PlainTable | None:
        body, (wanted, width) = table.body, _layout(table)
        if not body.isascii() or '"' in body or (" " in body and "\t" in body):
            return None
        starts, positions = [np.zeros(1, np.intp)], []
        while (start := int(starts[-1][-1])) < len(body):
            stop = body.find("\n", start + CHECKED_BYTES)
            text = body[start : len(body) if stop < 0 else stop].encode()
            if (found := _lines_and_positions(text + b"\n", width, wanted)) is None:
                return None
            starts.append(start + found[0])
            positions.append(found[1])
        return _PlainTable(table, *map(np.concatenate, (starts, positions))) if body else None

    @cached_property
    def _id_field(self) -> int:
        return _layout(self.table)[0][WANTED.index("ID")]

    def name(self, line: int) -> str:
        """Cut straight from the text, since a run may ask for thousands, one at a time."""
        name = self.table.body[self.starts[line] : self.starts[line + 1]].split()[self._id_field]
        return self.parse(np.array([line]))[0].name if name == "." else name

    def parse(self, lines: Indices) -> Variants:
        """Each by itself, as if no other variant shared its site."""
        spans = zip(self.starts[lines].tolist(), self.starts[lines + 1].tolist(), strict=True)
        body = "\n".join(self.table.body[start : stop - 1] for start, stop in spans)
        return _parsed(replace(self.table, body=body))[0]

    def variants(self, lines: Indices) -> Variants:
        if 2 * len(lines) > len(self.positions):
            return name_all_counted_alleles(_parsed(self.table)[0]).take(lines)
        related = np.flatnonzero(np.isin(self.positions, self.positions[lines]))
        return name_all_counted_alleles(self.parse(related)).take(np.searchsorted(related, lines))


def _lines_and_positions(
    text: bytes, width: int, wanted: list[int]
) -> tuple[Indices, Indices] | None:
    """Where each next line starts, and each one's position. None unless the text is plain."""
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(codes <= ord(" "))
    if len(ends) % width or not ends[0] or np.any(np.diff(ends) == 1):
        return None
    gaps = codes[ends].reshape(-1, width)
    if np.any(gaps[:, -1] != ord("\n")) or not np.isin(gaps[:, :-1], list(b" \t")).all():
        return None
    commas = np.flatnonzero(codes == ord(","))
    if np.any(np.searchsorted(ends, commas) % width == wanted[WANTED.index("ALT")]):
        return None
    at = wanted[WANTED.index("POS")]
    before, after = np.append(-1, ends)[at:-1:width], ends[at::width]
    n_digits, positions = after - before - 1, np.zeros(len(after), np.int64)
    if n_digits.max() > MOST_DIGITS:
        return None
    for place in range(n_digits.max(), 0, -1):
        digits = (codes.take(after - place, mode="clip") - np.uint8(ord("0"))) * (place <= n_digits)
        if digits.max() > 9:
            return None
        positions = 10 * positions + digits
    return ends[width - 1 :: width] + 1, positions


class _LazyVariants(Variants):
    """Some lines of plain tables, which are numbered one after another."""

    def __init__(self, tables: tuple[_PlainTable, ...], lines: Indices) -> None:
        self.tables, self._lines = tables, lines
        self._firsts = np.cumsum([0, *(len(table.positions) for table in tables)])

    @cached_property
    def fields(self) -> tuple[np.ndarray, ...]:  # type: ignore[override]
        homes = np.searchsorted(self._firsts, self._lines, side="right") - 1
        parts = [Variants.of(*[[]] * len(WANTED))] + [
            self.tables[at].variants(self._lines[homes == at] - self._firsts[at])
            for at in np.flatnonzero(np.bincount(homes)).tolist()
        ]
        return Variants.joined(parts).take(np.argsort(np.argsort(homes, kind="stable"))).fields

    @property
    def names(self) -> Sequence[str]:
        return _Names(self)

    @cached_property
    def positions(self) -> np.ndarray:
        return np.concatenate([table.positions for table in self.tables])[self._lines]

    def __len__(self) -> int:
        return len(self._lines)

    def take(self, index: Indices) -> Variants:
        if "fields" in vars(self):
            return super().take(index)
        return _LazyVariants(self.tables, self._lines[index])

    def name(self, at: int) -> str:
        home = int(np.searchsorted(self._firsts, self._lines[at], side="right")) - 1
        return self.tables[home].name(self._lines[at] - self._firsts[home])

    def digest(self) -> bytes:
        """Of the text. Tables that spell the same variants differently are then matched in full."""
        digest = sha256(self._lines.tobytes())
        for plain in self.tables:
            digest.update(f"{plain.table.header}\n{plain.table.body}\0".encode())
        return digest.digest()


class _Names(LazyNames):
    def __init__(self, variants: _LazyVariants) -> None:
        self._variants = variants

    def __len__(self) -> int:
        return len(self._variants)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice) or "fields" in vars(self._variants):
            found = self._variants.fields[0][at]
            return found if isinstance(found, str) else found.tolist()
        return self._variants.name(at)

    def __iter__(self) -> Iterator[str]:
        return iter(self._variants.fields[0].tolist())

    def take(self, index: Indices) -> Sequence[str]:
        return self._variants.take(index).names

    def may_have(self, name: str) -> bool:
        texts = (plain.table.body for plain in self._variants.tables)
        is_made_up = name.count(":") >= 3  # for a variant without an ID
        return is_made_up or any(name.casefold() in text.lower() for text in texts)

    def digest(self) -> bytes:
        return self._variants.digest()
