"""MATLAB's .mat up to version 7, through SciPy. Version 7.3 is HDF5: see `hdf5`."""

import warnings
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from dvs_mpi.errors import InputError
from dvs_mpi.glm.design import Design, as_design
from dvs_mpi.io.container import Access, Container, ContainerSource
from dvs_mpi.io.names import quoted
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source

EXPORT_ADVICE = "save plain arrays (table2array, double) and cell arrays of text (cellstr)"


class MatFile(Container):
    def __init__(self, path: str) -> None:
        self.path = path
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

    def matrix(self, name: str, transpose: bool) -> tuple[Design, Access]:
        value = self._load(name)
        if value.dtype == object:
            raise InputError(f"{self.path}: {quoted(name)} is a cell array; {EXPORT_ADVICE}")
        return as_design(value.T if transpose else value, self.path), Access.COPIED

    def _load(self, name: str) -> Any:
        with warnings.catch_warnings():
            # SciPy only warns of a variable that it cannot read, and returns the message as data.
            warnings.filterwarnings("error", message="Unreadable variable")
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            value = loadmat(self.path, appendmat=False, variable_names=[name])[name]
        if value.dtype.names is not None:
            raise InputError(f"{self.path}: {quoted(name)} is a struct or object; {EXPORT_ADVICE}")
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        return value


def open_container(path: str) -> Container:
    return MatFile(path)


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return ContainerSource(MatFile(path), options)
