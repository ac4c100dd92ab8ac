"""NumPy's .npy, memory-mapped: one matrix, or a shard with its companion files."""

import os
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from dvs_mpi._util.reading import check_size, reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.container import Access, Container, ContainerSource, MatrixSource
from dvs_mpi.io.formats.plink.variant_table import read_variants
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector, as_vector
from dvs_mpi.matrix import GenotypeMatrix, Matrix, SparseMatrix, as_matrix
from dvs_mpi.matrix.genotype import bytes_for
from dvs_mpi.matrix.sparse_input import sparse_matrix


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int  # in bytes

    def check(self, source: str, stored_bytes: int) -> None:
        """Refuse objects, and a shape that promises more than is stored."""
        if self.dtype.hasobject:
            raise InputError(
                f"{source}: it holds pickled objects, which are never loaded; save it after "
                ".astype(float), or .astype(str) for words"
            )
        needed = self.length + prod(self.shape) * self.dtype.itemsize
        if stored_bytes < needed:
            raise InputError(
                f"{source}: truncated: its shape {self.shape} needs {needed:,} bytes, "
                f"but it has {stored_bytes:,}"
            )


def read_header(stream: IO[bytes]) -> Header:
    first = npy_format.read_magic(stream) == (1, 0)
    read = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
    return Header(*read(stream), length=stream.tell())


def load(path: str) -> np.ndarray:
    """Memory-map a file."""
    with reading(path):
        with open(path, "rb") as file:
            header = read_header(file)
        size = os.path.getsize(path)
        header.check(path, size)
        if size > header.length + prod(header.shape) * header.dtype.itemsize:
            raise InputError(f"{path}: more bytes follow its array; a .npy file must hold just one")
        return np.load(path, mmap_mode="r" if prod(header.shape) else None, allow_pickle=False)


class NpyFile(Container):
    def __init__(self, path: str) -> None:
        self.path = path
        self.content = load(path)
        self.shapes = {"X": self.content.shape}

    def array(self, name: str) -> np.ndarray:
        return self.content

    def vector(self, name: str) -> Vector:
        return as_vector(self.content, self.path)

    def matrix(self, name: str, transpose: bool) -> tuple[Matrix, Access]:
        return as_matrix(self.content.T if transpose else self.content, self.path), Access.IN_PLACE


class ShardSource(MatrixSource):
    """NAME.X.npy, or its sparse or packed form, with the files beside it."""

    def __init__(self, path: str, stem: str, options: InputOptions) -> None:
        folder = os.path.dirname(path)
        means, bim = (os.path.join(folder, name) for name in (manifest.MEANS, manifest.BIM))
        if path.endswith(manifest.DENSE):
            design, files = ContainerSource(NpyFile(path), options).design, [path]
        elif options.transpose:
            raise InputError(f"{path}: --transpose does not apply to sparse or packed shards")
        elif path.endswith(manifest.PACKED):
            files = [path, stem + manifest.SHAPE]
            design = _packed(path, files[1], means)
        else:
            files = [stem + suffix for suffix in manifest.SPARSE]
            data, indices, indptr, shape = map(load, files)
            check_size(path, *shape.tolist())
            design = SparseMatrix(sparse_matrix(data, indices, indptr, shape))
        names = manifest.read_names(folder, design.n_columns, path)
        super().__init__(path, design, Access.IN_PLACE, names)
        self.variants = manifest.read_variants(folder, design.n_columns, path)
        if path.endswith(manifest.PACKED) and os.path.lexists(bim):
            self.variants = read_variants(bim, None).variants
            self.names = self.variants.names
            if (count := len(self.variants)) != self.n_columns:
                raise InputError(
                    f"{path}: it has {self.n_columns} columns, but {bim} lists {count}"
                )
        stored = {name: f"{stem}.{name}.npy" for name in manifest.VECTORS}
        stored = {name: file for name, file in stored.items() if os.path.lexists(file)}
        self.variables = {name: partial(_vector, file) for name, file in stored.items()}
        self.defaults = {role: n for n, role in manifest.VECTORS.items() if role and n in stored}
        shared = [os.path.join(folder, name) for name in manifest.FOLDER_FILES]
        self.files = [*files, *stored.values(), *filter(os.path.exists, shared)]
        self.kinds = manifest.read_factors(stem, design.n_columns)
        if self.kinds:
            self.files.append(stem + manifest.FACTORS)
        self.covariates = self._add_table(stem + manifest.COVARIATES, "covariates")
        if (site := f"covariates/{manifest.SITE}") in self.covariates:
            self.covariates = [name for name in self.covariates if name != site]
            self.variables[manifest.SITE] = self.variables.pop(site)
            self.defaults["site"] = manifest.SITE
        self.ids = {
            self.name_of(name): name for name in self._add_table(stem + manifest.IDS, "ids")
        }
        if "input_row" in stored and self.n_rows:
            self.shuffled = bool(np.any(np.diff(load(stored["input_row"])) != 1))
        if os.path.exists(means):
            self.fill_values = np.array(load(means), np.float64).reshape(design.n_columns)

    def _add_table(self, path: str, group: str) -> list[str]:
        """Its arrays become the variables `group/NAME`."""
        if not os.path.lexists(path):
            return []
        self.files.append(path)
        with reading(path), np.load(path, allow_pickle=False) as archive:
            names = {f"{group}/{name}": name for name in archive.files}
        self.variables |= {key: partial(_member, path, name) for key, name in names.items()}
        return list(names)


def _packed(path: str, shape_path: str, means_path: str) -> Matrix:
    """With the stored means for its missing calls."""
    packed, shape, means = load(path), load(shape_path).tolist(), load(means_path)
    check_size(path, *shape)
    n_rows, n_columns = shape
    if packed.dtype != np.uint8 or packed.shape != (n_columns, bytes_for(n_rows)):
        raise InputError(
            f"{path}: {n_rows} rows take {n_columns} variants by {bytes_for(n_rows)} bytes, but it "
            f"has the shape {packed.shape} and the type {packed.dtype}"
        )
    if means.shape != (n_columns,):
        raise InputError(f"{means_path}: it has {means.size} values, for {n_columns} variants")
    return GenotypeMatrix(np.ascontiguousarray(packed), n_rows).filled(np.array(means))


def _vector(path: str) -> Vector:
    return as_vector(np.array(load(path)), path)


def _member(path: str, name: str) -> Vector:
    with reading(path), np.load(path, allow_pickle=False) as archive:
        vector = as_vector(archive[name], path)
    return replace(vector, categorical=vector.values.dtype.kind == "U")


def open_container(path: str) -> Container:
    return NpyFile(path)


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    stem = manifest.shard_stem(path)
    if stem is None:
        return ContainerSource(NpyFile(path), options)
    return ShardSource(path, stem, options)
