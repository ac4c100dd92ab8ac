"""MATLAB's .mat up to version 7, through SciPy. Version 7.3 is HDF5: see `hdf5`."""

import os
import struct
import warnings
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat

from dvs_mpi._util.names import quoted
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.container import Access, Container, ContainerSource
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.matrix import Matrix, as_matrix
from dvs_mpi.matrix.sparse_input import check_structure

EXPORT_ADVICE = "save plain arrays (table2array, double) and cell arrays of text (cellstr)"
HEADER_BYTES = 128  # of a level 5 file; its last two bytes give the byte order
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
TAG_BYTES = 8
MATRIX_TYPE, COMPRESSED_TYPE = 14, 15
DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
# Flags, shape, name and values; a sparse array (class 5) has its indices and pointers too.
ELEMENTS_BY_CLASS = {5: 6, **dict.fromkeys(range(6, 16), 4)}
COMPLEX_FLAG = 0x800  # one more element, the imaginary parts


class MatFile(Container):
    def __init__(self, path: str) -> None:
        self.path = path
        _check_structure(path)
        listing = whosmat(path, appendmat=False)
        self.shapes = {name: shape for name, shape, _ in listing if not name.startswith("__")}

    def array(self, name: str) -> np.ndarray:
        value = self._load(name)
        if hasattr(value, "toarray"):
            if min(value.shape) > 1:
                raise ValueError(f"{name} is a sparse matrix, not one value a row")
            return value.toarray()
        if value.dtype != object:
            return value
        cells = [np.asarray(cell) for cell in value.flat]
        if any(cell.size > 1 or cell.dtype.kind not in "biufU" for cell in cells):
            raise InputError(f"{self.path}: {quoted(name)} has nested cells; {EXPORT_ADVICE}")
        words = [str(cell.item()) if cell.size else "" for cell in cells]
        return np.array(words, dtype=str).reshape(value.shape)

    def matrix(self, name: str, transpose: bool) -> tuple[Matrix, Access]:
        value = self._load(name)
        if value.dtype == object:
            raise InputError(f"{self.path}: {quoted(name)} is a cell array; {EXPORT_ADVICE}")
        return as_matrix(value.T if transpose else value, self.path), Access.COPIED

    def _load(self, name: str) -> Any:
        with warnings.catch_warnings():
            # SciPy only warns of a variable that it cannot read, and returns the message as data.
            warnings.filterwarnings("error", message="Unreadable variable")
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            value = loadmat(self.path, appendmat=False, variable_names=[name])[name]
        if value.dtype.names is not None:
            raise InputError(f"{self.path}: {quoted(name)} is a struct or object; {EXPORT_ADVICE}")
        if hasattr(value, "toarray"):
            check_structure(value)
        return value


def _check_structure(path: str) -> None:
    """Walk a level 5 file's tags. SciPy crashes, instead of raising, where they are wrong."""
    with open(path, "rb") as file:
        header = file.read(HEADER_BYTES)
        if header.startswith(b"MATLAB") and header[-2:] in BYTE_ORDERS:
            _check_elements(file, BYTE_ORDERS[header[-2:]], os.path.getsize(path))


def _check_elements(file: IO[bytes], order: str, end: int) -> int:
    """Up to byte `end`; returns how many there are."""
    count = 0
    while (start := file.tell()) + TAG_BYTES <= end:
        kind, size = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        if kind >> 16:  # the short form, with its size and its data inside the tag
            kind, size = kind & 0xFFFF, 0
        stop = file.tell() + size
        if stop > end or kind not in {*DATA_TYPES, MATRIX_TYPE, COMPRESSED_TYPE}:
            raise ValueError(f"the element at byte {start} is cut short or of no known type")
        if kind == MATRIX_TYPE and size:
            (flags,) = struct.unpack(f"{order}8xI", file.read(TAG_BYTES + 4))
            file.seek(start + TAG_BYTES)
            needed = ELEMENTS_BY_CLASS.get(flags & 0xFF, 0)
            if flags & COMPLEX_FLAG:
                needed += 1  # the imaginary part
            if _check_elements(file, order, stop) < needed:
                raise ValueError(f"the array at byte {start} lacks some of its parts")
        file.seek(stop if kind == COMPRESSED_TYPE else stop + -size % TAG_BYTES)
        count += 1
    return count


def open_container(path: str) -> Container:
    return MatFile(path)


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return ContainerSource(MatFile(path), options)
