"""Text files: decoding them, and finding any row without reading all that precede it."""

import codecs
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module
from itertools import islice
from typing import IO, NamedTuple

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError

COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ\x00": "lzma",
    b"\x28\xb5\x2f\xfd": "compression.zstd",
}
BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Code pages agree on digits and delimiters, so a wrong one changes only how names are spelled.
GUESSED_ENCODINGS = ("utf-8", "cp1252", "latin-1")
PROBE_BYTES = 1024
MARK_CHARACTERS = 2**20  # the least text between two remembered positions
MOST_MARKS = 512  # bounds the index that ranks share; beyond it the spacing doubles
BATCH_CHARACTERS = 2**22  # text parsed at a time


class RowText(NamedTuple):
    """One row's text. A quoted field can take it over several lines."""

    line: int  # its first, counted from 1
    next_line: int
    text: str


Splitter = Callable[[Iterator[str], int], Iterator[RowText]]  # from lines and the first's number


class Mark(NamedTuple):
    """A place from which reading can resume."""

    row: int
    line: int
    position: int  # from the text stream's `tell`


@dataclass(frozen=True)
class Text:
    path: str
    encoding: str
    guessed: bool = False

    def open(self) -> IO[str]:
        return _opener(self.path)(self.path, "rt", encoding=self.encoding)

    @property
    def notes(self) -> list[str]:
        if not self.guessed:
            return []
        return [
            f"{self.path}: not UTF-8, so it is read as {self.encoding}; if names or labels look "
            "wrong, give --encoding"
        ]


@dataclass(frozen=True)
class LineIndex:
    text: Text
    n_rows: int
    marks: tuple[Mark, ...]

    def batches(self, rows: Indices, split: Splitter, most: int) -> Iterator[list[RowText]]:
        """The increasing `rows`, at most `most` and a bounded amount of text at a time."""
        batch: list[RowText] = []
        size = 0
        for record in self._records(rows, split):
            batch.append(record)
            size += len(record.text)
            if len(batch) >= most or size >= BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _records(self, rows: Indices, split: Splitter) -> Iterator[RowText]:
        starts = [mark.row for mark in self.marks]
        records: Iterator[RowText] = iter(())
        at = -1
        with reading(self.text.path), self.text.open() as stream:
            for row in map(int, rows):
                if row != at:
                    mark = self.marks[bisect_right(starts, row) - 1]
                    if mark.row > at:
                        stream.seek(mark.position)
                        records, at = split(lines_of(stream), mark.line), mark.row
                record = next(islice(records, row - at, None), None)
                if record is None:
                    raise InputError(f"{self.text.path}: it changed while it was being read")
                at = row + 1
                yield record


def lines_of(stream: IO[str]) -> Iterator[str]:
    """Unlike iterating over the stream, this leaves `tell` usable."""
    return iter(stream.readline, "")


def build_index(
    text: Text, first_line: int, split: Splitter, watch: Callable[[RowText], None]
) -> LineIndex:
    """One pass, which shows `watch` every row from `first_line` on."""
    with text.open() as stream:
        skip(lines_of(stream), first_line - 1)
        marks = [Mark(0, first_line, stream.tell())]
        n_rows, since_mark, spacing = 0, 0, MARK_CHARACTERS
        for record in split(lines_of(stream), first_line):
            watch(record)
            n_rows += 1
            since_mark += len(record.text)
            if since_mark >= spacing:
                marks.append(Mark(n_rows, record.next_line, stream.tell()))
                since_mark = 0
                if len(marks) > MOST_MARKS:
                    marks, spacing = marks[::2], 2 * spacing
    return LineIndex(text, n_rows, tuple(marks))


def skip(lines: Iterable[str], count: int) -> None:
    for _ in islice(lines, count):
        pass


def decoded[T](path: str, encoding: str | None, work: Callable[[Text], T]) -> T:
    """Run `work` on the file as text: in its marked encoding, or the given, or a guessed one."""
    known = _marked_encoding(path, encoding) or encoding
    for name in [known] if known else GUESSED_ENCODINGS:
        try:
            return work(Text(path, name, guessed=not known and name != "utf-8"))
        except UnicodeError as error:
            failure = error
    raise InputError(f"{path}: not valid {name} ({failure}); it is cut short, or needs --encoding")


def _marked_encoding(path: str, given: str | None) -> str | None:
    with _opener(path)(path, "rb") as file:
        start = file.read(PROBE_BYTES)
    for mark, name in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if given is not None or b"\0" not in start:
        return None
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise InputError(f"{path}: neither text nor a known binary format; is it corrupt?")


def _opener(path: str) -> Callable[..., IO]:
    with open(path, "rb") as file:
        start = file.read(max(map(len, COMPRESSIONS)))
    for mark, module in COMPRESSIONS.items():
        if start.startswith(mark):
            try:
                return import_module(module).open
            except ImportError:
                cause = f"this Python was built without {module}, which unpacks it"
                raise InputError(f"{path}: {cause}; unpack the file first") from None
    return open
