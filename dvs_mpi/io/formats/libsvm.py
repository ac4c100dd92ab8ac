"""LIBSVM and SVMlight text, through scikit-learn: `label index:value ...`, zeros left out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import islice
from types import ModuleType

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import FeatureNames, is_everything
from dvs_mpi._util.reading import MAX_COLUMNS
from dvs_mpi.errors import InputError, require
from dvs_mpi.io.formats import File
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import LABEL, Excerpt, Source
from dvs_mpi.io.text.lines import LineIndex, RowText, Text, build_index, decoded, lines_of, skip
from dvs_mpi.matrix import BLOCK_VALUES, Block, Rows, SparseMatrix, as_indices

PAIR = re.compile(r"(?:^|\s)([0-9]+):")
WHOLE_LINE = re.compile(r"([^\s:]+\s+)?(qid:\S+\s+)?[0-9]+:[^\s:,;]+(\s+[0-9]+:|$)")
LINES_PROBED = 50
LONGEST_INDEX = 30  # digits; Python refuses to convert very long numbers


@dataclass(frozen=True)
class LibsvmOutline:
    """What one pass over the file finds, which every rank needs to read its own rows."""

    index: LineIndex
    features: range  # the indices that are columns


def records(lines: Iterator[str], line: int) -> Iterator[RowText]:
    for number, text in enumerate(lines, line):
        content = text.partition("#")[0].strip(" \t\n\x1a\ufeff")
        if content:
            yield RowText(number, number + 1, content)


def recognises(path: str, options: InputOptions) -> bool:
    """Whether the first row with more than a label has `index:value` pairs."""

    def look(text: Text) -> bool:
        with text.open() as stream:
            skip(lines_of(stream), options.skip_lines)
            for record in islice(records(lines_of(stream), 1), LINES_PROBED):
                if WHOLE_LINE.match(record.text):
                    return True
                if len(record.text.split(maxsplit=1)) > 1 or "," in record.text:
                    return False
        return False

    return decoded(path, options.encoding, look)


def scan(path: str, options: InputOptions) -> LibsvmOutline:
    """Indices rise along a line, so its first and last pairs bound them."""
    _parser()
    lowest, highest = 1 if options.index_base is None else options.index_base, -1

    def watch(record: RowText) -> None:
        nonlocal lowest, highest
        first = PAIR.search(record.text)
        last = PAIR.match(record.text.rsplit(maxsplit=1)[-1])
        for digits in (pair[1] for pair in (first, last) if pair):
            place = f"{path}: line {record.line}"
            if len(digits) > LONGEST_INDEX or int(digits) > MAX_COLUMNS:
                raise InputError(
                    f"{place}: feature index {digits[:LONGEST_INDEX]} is past the limit of "
                    f"{MAX_COLUMNS:,} columns"
                )
            if options.index_base == 1 and int(digits) == 0:
                raise InputError(f"{place}: feature index 0, but --index-base is 1")
            lowest, highest = min(lowest, int(digits)), max(highest, int(digits))

    first_line = options.skip_lines + 1
    index = decoded(path, options.encoding, lambda t: build_index(t, first_line, records, watch))
    return LibsvmOutline(index, range(lowest, max(highest + 1, lowest)))


def combine(files: list[File], options: InputOptions) -> list[File]:
    """A file does not state its width, so every LIBSVM file takes the widest range of them all."""
    ranges = [file.scan.features for file in files if file.format == "libsvm"]
    features = range(min(r.start for r in ranges), max(r.stop for r in ranges))
    return [
        replace(file, scan=replace(file.scan, features=features))
        if file.format == "libsvm"
        else file
        for file in files
    ]


class LibsvmSource(Source):
    row_word = "line"
    labelled = True
    sparse = True

    def __init__(self, scan: LibsvmOutline, base_given: bool) -> None:
        super().__init__(scan.index.text.path, scan.index.n_rows, 0, None)
        self.index = scan.index
        self.base_given = base_given
        self.cover(scan.features)

    def cover(self, features: range) -> None:
        """Set which indices are columns. It must include all that the file uses."""
        self.features = features
        self.n_columns = len(features)
        self.names = FeatureNames(features)

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        everything = is_everything(predictors, self.n_columns)
        for batch in self.index.batches(as_indices(rows), records, BLOCK_VALUES):
            labels, pairs = zip(*(_split_label(record.text) for record in batch), strict=True)
            try:
                matrix = self._parse(pairs)
            except (ValueError, OverflowError) as error:
                raise self._locate(batch, error) from error
            values = {
                field: np.array(labels) if field == LABEL else matrix[:, [field]].toarray()[:, 0]
                for field in fields
            }
            design = SparseMatrix(matrix if everything else matrix[:, predictors])
            yield Excerpt(design, values, np.array([record.line for record in batch]))

    def _parse(self, pairs: Sequence[str]) -> Block:
        from scipy.sparse import csr_array

        # The labels are kept apart, since they may be words or absent.
        content = BytesIO("".join(f"0 {line}\n" for line in pairs).encode())
        read = _parser().load_svmlight_file(content, zero_based=True)[0]
        indices = (read.indices - self.features.start).astype(np.int32)
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.n_columns:
            raise ValueError("a feature index is out of order or malformed")
        arrays = (read.data, indices, read.indptr.astype(np.int32))
        return csr_array(arrays, shape=(len(pairs), self.n_columns))

    def _locate(self, batch: list[RowText], error: Exception) -> InputError:
        """Halve the batch down to its first bad line."""
        while len(batch) > 1:
            half = batch[: len(batch) // 2]
            try:
                self._parse([_split_label(record.text)[1] for record in half])
                batch = batch[len(half) :]
            except (ValueError, OverflowError) as earlier:
                batch, error = half, earlier
        return InputError(
            f"{self.path}: line {batch[0].line}: expected `label index:value ...` with rising "
            f"indices ({error})"
        )


def _split_label(text: str) -> tuple[str, str]:
    label = text.split(maxsplit=1)[0]
    return ("", text) if ":" in label else (label, text[len(label) :])


def _parser() -> ModuleType:
    return require("sklearn.datasets", "libsvm", "reading LIBSVM files")


def open_source(path: str, options: InputOptions, scan: LibsvmOutline) -> Source:
    return LibsvmSource(scan, options.index_base is not None)
