"""NumPy's .npz, and SciPy's sparse matrices in it. Row-major arrays are read as streams."""

import zipfile
from math import prod
from typing import IO, Any

import numpy as np

from dvs_mpi._util.names import quoted
from dvs_mpi._util.reading import check_size
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.container import Access, Container, ContainerSource
from dvs_mpi.io.formats.npy import Header, read_header
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.matrix import Matrix, as_matrix
from dvs_mpi.matrix.sparse_input import checked_csr, sparse_matrix
from dvs_mpi.matrix.stored import StoredMatrix, StoredRows

SPARSE_MEMBERS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}
SKIP_BYTES = 2**22


class Member:
    """A C-ordered array in the archive, sliced along axis 0. Going back starts it again."""

    def __init__(self, archive: zipfile.ZipFile, name: str, header: Header) -> None:
        self.archive, self.name, self.start = archive, f"{name}.npy", header.length
        self.shape, self.dtype = header.shape, header.dtype
        self.stream: IO[bytes] = archive.open(self.name)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *others = key if isinstance(key, tuple) else (key,)
        shape = (rows.stop - rows.start, *self.shape[1:])
        if not prod(shape):
            return np.empty(shape, self.dtype)
        row_bytes = prod(self.shape[1:]) * self.dtype.itemsize
        target = self.start + rows.start * row_bytes
        if self.stream.tell() > target:
            self.stream = self.archive.open(self.name)
        # Reading, unlike seeking, keeps the checksum, which is tested at the member's end.
        while self.stream.read(min(target - self.stream.tell(), SKIP_BYTES)):
            pass
        block = np.frombuffer(self.stream.read(shape[0] * row_bytes), self.dtype).reshape(shape)
        return block[(slice(None), *others)]


class NpzFile(Container):
    def __init__(self, path: str) -> None:
        self.path = path
        self.archive = zipfile.ZipFile(path)
        self.headers: dict[str, Header] = {}
        for member in self.archive.namelist():
            if member.endswith(".npy"):
                with self.archive.open(member) as stream:
                    self.headers[member.removesuffix(".npy")] = read_header(stream)
        if not self.headers:
            raise InputError(f"{path}: a zip archive with no NumPy arrays; unpack it first")
        self.shapes = {name: header.shape for name, header in self.headers.items()}
        self.sparse = {"format", "shape", "data"} <= set(self.headers)
        if self.sparse:
            others = {name: self.shapes[name] for name in self.shapes if name not in SPARSE_MEMBERS}
            self.shapes = {**others, "X": tuple(self.array("shape").tolist())}
            self.shapes.pop("_is_array", None)

    def array(self, name: str) -> np.ndarray:
        self._header(name)
        with self.archive.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def matrix(self, name: str, transpose: bool) -> tuple[Matrix, Access]:
        if self.sparse and name == "X":
            return self._sparse_matrix(transpose), Access.COPIED
        if not transpose and not self._header(name).fortran_order:
            return StoredMatrix(self.path, self._member(name), by_column=False), Access.COPIED
        whole = self.array(name)
        return as_matrix(whole.T if transpose else whole, self.path), Access.COPIED

    def _sparse_matrix(self, transpose: bool) -> Matrix:
        layout, shape = self.array("format").astype(str).item(), self.shapes["X"]
        check_size(self.path, *shape)
        if layout == ("csc" if transpose else "csr"):
            streams = (self._member("data"), self._member("indices"))
            size = shape[::-1] if transpose else shape
            return StoredRows(self.path, *streams, self.array("indptr"), size)
        if layout in ("csr", "csc"):
            data, indices, indptr = map(self.array, ("data", "indices", "indptr"))
            matrix = sparse_matrix(data, indices, indptr, shape, layout)
        else:
            from scipy.sparse import load_npz

            matrix = checked_csr(load_npz(self.path))  # before it is transposed
        return as_matrix(matrix.T if transpose else matrix, self.path)

    def _member(self, name: str) -> Member:
        return Member(self.archive, name, self._header(name))

    def _header(self, name: str) -> Header:
        stored = self.archive.getinfo(f"{name}.npy").file_size
        self.headers[name].check(f"{self.path}, array {quoted(name)}", stored)
        return self.headers[name]


def open_container(path: str) -> Container:
    return NpzFile(path)


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return ContainerSource(NpzFile(path), options)
