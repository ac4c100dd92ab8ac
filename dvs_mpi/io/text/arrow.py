"""Delimited text: plain blocks through pyarrow's number parser, where that is installed.

pyarrow's own CSV reader has other rules for quotes and missing values, and is slow on wide tables.
So the cells are found here, and it only converts them. Whatever is not plain is left to the other
parsers, which also give every error.
"""

import re
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.io.text.cells import SPACES

LEAST_CHARACTERS = 2**20  # less is parsed sooner than pyarrow is imported
MOST_CHARACTERS = 2**28  # its offsets have 32 bits, and a character up to four bytes
SWAP_MARKS = bytes.maketrans(b",.", b".,")
PLAIN_CELL = re.compile(r'"([^"\\]*)"|([^"]*)')


@cache
def installed() -> Any:
    """The module, or None."""
    try:
        return import_module("pyarrow")
    except ImportError:
        return None


def parse(
    lines: Sequence[str],
    delimiter: str,
    decimal: str,
    width: int,
    numeric: Indices,
    worded: Sequence[int],
) -> tuple[Floats, dict[int, list[str]]] | None:
    """The `numeric` columns' values and the `worded` ones' cells. None unless all is plain."""
    if not LEAST_CHARACTERS <= sum(map(len, lines)) <= MOST_CHARACTERS or not installed():
        return None
    text = "\n".join([*lines, ""]).encode(errors="surrogatepass")
    ends = _cell_ends(text, delimiter, len(lines), width)
    if ends is None:
        return None
    starts = np.append(np.int32(0), ends.ravel()[:-1] + 1).reshape(ends.shape)
    if delimiter == SPACES and np.any(starts == ends):
        return None
    # A quoted cell that holds a delimiter has been cut in two. Among numbers it would fail anyway.
    others = np.delete(np.arange(width), numeric).tolist() if b'"' in text else []
    cells: dict[int, list[str]] = {}
    for column in {*worded, *others}:
        spans = zip(starts[:, column].tolist(), ends[:, column].tolist(), strict=True)
        own = _unquoted([text[start:end].decode(errors="surrogatepass") for start, end in spans])
        if own is None:
            return None
        cells[column] = own
    values = _numbers(text.translate(SWAP_MARKS) if decimal == "," else text, starts, ends, numeric)
    return None if values is None else (values, cells)


def _cell_ends(text: bytes, delimiter: str, n_lines: int, width: int) -> np.ndarray | None:
    """(lines, width), if every line has that many cells."""
    codes = np.frombuffer(text, np.uint8)
    if delimiter == SPACES:  # of all kinds, which need not be ASCII
        is_space = (codes == ord(" ")) | (codes == ord("\t")) | (codes == ord("\n"))
        if not text.isascii() or not np.array_equal(is_space, codes <= ord(" ")):
            return None
        ends = np.flatnonzero(is_space)
    elif len(delimiter.encode()) == 1:
        ends = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n")))
    else:
        return None
    if len(ends) != n_lines * width:
        return None
    line_ends = np.flatnonzero(codes[ends] == ord("\n"))
    if not np.array_equal(line_ends, np.arange(width - 1, len(ends), width)):
        return None
    return ends.astype(np.int32).reshape(n_lines, width)


def _unquoted(cells: list[str]) -> list[str] | None:
    if '"' not in "".join(cells):
        return cells
    matches = [match for cell in cells if (match := PLAIN_CELL.fullmatch(cell))]
    return [match[1] or match[2] or "" for match in matches] if len(matches) == len(cells) else None


def _numbers(text: bytes, starts: np.ndarray, ends: np.ndarray, columns: Indices) -> Floats | None:
    """With NaN for an empty cell and for NA."""
    pyarrow, codes = installed(), np.frombuffer(text, np.uint8)
    lengths = ends - starts
    missing, short = lengths == 0, np.flatnonzero(lengths == len("NA"))
    first = starts.flat[short]
    missing.flat[short] = (codes[first] == ord("N")) & (codes[first + 1] == ord("A"))
    # Arrow sees cells and delimiters by turns, and skips those that are marked as null.
    offsets = np.empty(2 * ends.size + 1, np.int32)
    offsets[:-1:2], offsets[1::2], offsets[-1] = starts.ravel(), ends.ravel(), len(text)
    wanted = np.zeros(ends.shape[1], dtype=bool)
    wanted[columns] = True
    valid = np.packbits((wanted & ~missing).astype("<u2").view(bool), bitorder="little")
    buffers = list(map(pyarrow.py_buffer, (valid, offsets, text)))
    try:
        parsed = pyarrow.Array.from_buffers(pyarrow.string(), len(offsets) - 1, buffers).cast("f8")
    except pyarrow.ArrowInvalid:
        return None
    values = np.frombuffer(parsed.buffers()[1], np.float64, len(parsed))[::2].reshape(ends.shape)
    values, missing = values.take(columns, axis=1), missing.take(columns, axis=1)
    if b"(" in text and np.isnan(values[~missing]).any():  # C reads nan(1), and Python does not
        return None
    values[missing] = np.nan
    return values
