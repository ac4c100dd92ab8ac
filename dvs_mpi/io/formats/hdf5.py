"""HDF5, through h5py. That includes MATLAB's version 7.3, which stores every array transposed."""

from typing import Any

import numpy as np

from dvs_mpi._util.names import quoted
from dvs_mpi.errors import InputError, require
from dvs_mpi.io.formats import reader
from dvs_mpi.io.formats.container import Access, Container, ContainerSource
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import with_codes
from dvs_mpi.matrix import Matrix, as_matrix
from dvs_mpi.matrix.sparse_input import sparse_matrix
from dvs_mpi.matrix.stored import StoredMatrix, StoredRows

CHUNK_CACHE_BYTES = 2**26  # so that a chunk that straddles two blocks is decompressed once
SPARSE_MEMBERS = ("data", "indices", "indptr", "shape")
MISSING_ATTRIBUTES = ("_FillValue", "missing_value")  # netCDF's, which other writers use too


class Hdf5File(Container):
    def __init__(self, path: str, file: Any) -> None:
        self.h5py, self.path, self.file = _h5py(), path, file
        self.shapes = {}
        self.list_arrays()

    def list_arrays(self) -> None:
        self._list(self.file, "", {self.file["/"]})

    def item(self, name: str) -> Any:
        return self.file[name]

    def missing_codes(self, name: str) -> tuple[float, ...]:
        attributes = self.item(name).attrs
        stated = (np.ravel(attributes[key]) for key in MISSING_ATTRIBUTES if key in attributes)
        return tuple(
            float(c) for each in stated if each.dtype.kind in "iuf" for c in each if c == c
        )

    def _list(self, group: Any, prefix: str, above: set[Any]) -> None:
        for key, item in group.items():
            name = prefix + key
            if item is None or key.startswith("#") or item in above:  # MATLAB's own: #refs#
                continue
            if "pandas_type" in item.attrs:
                raise InputError(f"{self.path}: a pandas store is not read; use to_parquet()")
            if isinstance(item, self.h5py.Dataset):
                shape = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape or ()
                self.shapes[name] = shape[::-1] if _matlab_class(item) else shape
            elif not isinstance(item, self.h5py.Group):
                continue
            elif "MATLAB_sparse" in item.attrs:
                self.shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif "indptr" in item and (shape := sparse_shape(item)) is not None:
                self.shapes[name] = shape
                rest = {key: item[key] for key in item if key not in SPARSE_MEMBERS}
                self._list(rest, f"{name}/", {*above, item})  # such as 10x's features
            elif "codes" in item and "categories" in item:
                self.shapes[name] = item["codes"].shape
            else:
                self._list(item, f"{name}/", {*above, item})

    def array(self, name: str) -> np.ndarray:
        item = self.item(name)
        if isinstance(item, self.h5py.Dataset):
            values, codes = self._values(item), self.missing_codes(name)
            return with_codes(values, codes) if codes else values
        if "codes" in item:  # pandas' categories, where the code -1 is a missing value
            return np.append(self._values(item["categories"]).astype(str), "")[item["codes"][()]]
        if min(self.shapes[name]) > 1:
            raise InputError(f"{self.path}: {quoted(name)} is a matrix, not one value a row")
        return self._sparse(name).toarray()

    def _values(self, dataset: Any) -> np.ndarray:
        kind = self._checked_class(dataset)
        if dataset.attrs.get("MATLAB_empty"):
            return np.array([""] if kind == "char" else [])
        if self.h5py.check_string_dtype(dataset.dtype):
            return np.array(dataset.asstr("utf-8", "replace")[()], dtype=str)
        values = np.asarray(dataset[()])
        if kind == "char":  # UTF-16 code units, a string in each column
            return np.array([text.astype("<u2").tobytes().decode("utf-16-le") for text in values.T])
        if kind == "cell":
            cells = [self._values(self.file[reference]).item() for reference in values.flat]
            return np.array(list(map(str, cells)), dtype=str).reshape(values.shape)
        return values

    def matrix(self, name: str, transpose: bool) -> tuple[Matrix, Access]:
        item = self.item(name)
        if isinstance(item, self.h5py.Dataset):
            kind = self._checked_class(item)
            if kind in ("char", "cell"):
                raise InputError(f"{self.path}: {quoted(name)} is a {kind} array, not numbers")
            if item.attrs.get("MATLAB_empty"):
                return as_matrix(np.empty((0, 0))), Access.IN_PLACE
            transposed = transpose != bool(kind)
            mapped = self._mapped(item)
            if mapped is None:
                return StoredMatrix(self.path, item, by_column=transposed), Access.IN_PLACE
            return as_matrix(mapped.T if transposed else mapped, self.path), Access.IN_PLACE
        if "indptr" in item and self._layout(name) == ("csc" if transpose else "csr"):
            shape = self.shape_as_read(name, transpose)
            rows = StoredRows(self.path, item["data"], item["indices"], item["indptr"][()], shape)
            return rows, Access.COPIED
        whole = self._sparse(name)
        return as_matrix(whole.T if transpose else whole, self.path), Access.COPIED

    def _mapped(self, dataset: Any) -> np.ndarray | None:
        """A dataset that is one plain run of numbers in this file can be memory-mapped."""
        offset = dataset.id.get_offset()
        plain = dataset.dtype.kind in "iuf" and dataset.id.get_storage_size() == dataset.nbytes
        if offset is None or not plain or not dataset.size or dataset.file != self.file:
            return None
        same_type = dataset.id.get_type() == self.h5py.h5t.py_create(dataset.dtype)
        if not same_type or offset % dataset.dtype.alignment:
            return None
        return np.memmap(self.path, dataset.dtype, "r", offset, dataset.shape)

    def _sparse(self, name: str) -> Any:
        group, shape = self.item(name), self.shapes[name]
        if "MATLAB_sparse" not in group.attrs:
            data, indices, indptr = (group[key][()] for key in ("data", "indices", "indptr"))
            return sparse_matrix(data, indices, indptr, shape, self._layout(name))
        indptr = group["jc"][()].astype(np.int64)
        # MATLAB leaves these two out of an all-zero matrix, and may pad them otherwise.
        data, indices = (group.get(key, np.empty(0))[: indptr[-1]] for key in ("data", "ir"))
        return sparse_matrix(data, indices.astype(np.int64), indptr, shape, "csc")

    def _layout(self, name: str) -> str:
        """As AnnData and h5sparse state it, or else as the number of pointers shows."""
        group = self.item(name)
        stated = as_text(group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "")))
        if stated[:3] in ("csr", "csc"):
            return stated[:3]
        return "csr" if len(group["indptr"]) == self.shapes[name][0] + 1 else "csc"

    def _checked_class(self, dataset: Any) -> str:
        kind = _matlab_class(dataset)
        if "MATLAB_object_decode" in dataset.attrs:
            raise InputError(
                f"{self.path}: {quoted(dataset.name[1:])} is a MATLAB {kind}; save plain arrays "
                "(table2array, double) and cell arrays of text (cellstr)"
            )
        return kind


def _matlab_class(item: Any) -> str:
    return as_text(item.attrs.get("MATLAB_class", ""))


def sparse_shape(group: Any) -> tuple[int, ...] | None:
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape", group.get("shape")))
    return None if shape is None else tuple(map(int, shape))


def as_text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _h5py() -> Any:
    return require("h5py", "hdf5", "reading HDF5, AnnData and MATLAB v7.3 files")


def open_container(path: str) -> Container:
    # Many cluster file systems have no locks, and readers need none.
    file = _h5py().File(path, "r", locking=False, rdcc_nbytes=CHUNK_CACHE_BYTES)
    anndata = reader("anndata")
    return anndata.AnnDataFile(path, file) if anndata.recognises(file) else Hdf5File(path, file)


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return ContainerSource(open_container(path), options)
