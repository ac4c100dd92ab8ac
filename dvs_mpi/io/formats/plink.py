"""PLINK 1 genotypes (.bed, .bim, .fam), memory-mapped and left packed.

A predictor counts the .bim file's first allele, as PLINK's own --recode A does.
"""

import os

import numpy as np

from dvs_mpi.errors import InputError
from dvs_mpi.io.container import Access, MatrixSource
from dvs_mpi.io.formats.phenotypes import as_phenotypes, by_sample, read_rows
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector
from dvs_mpi.matrix.genotype import GenotypeMatrix, bytes_for

MAGIC = b"\x6c\x1b\x01"  # the last byte says that variants are stored one after another
FIELDS = 6  # in a line of a .fam or a .bim file


def map_genotypes(path: str, n_samples: int, n_variants: int) -> GenotypeMatrix:
    with open(path, "rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            raise InputError(f"{path}: not a variant-major PLINK .bed; use `plink --make-bed`")
    shape = (n_variants, bytes_for(n_samples))
    needed = len(MAGIC) + shape[0] * shape[1]
    if os.path.getsize(path) != needed:
        raise InputError(
            f"{path}: truncated, or not of these .fam and .bim files: {n_samples} samples and "
            f"{n_variants} variants need {needed:,} bytes, but it has {os.path.getsize(path):,}"
        )
    return GenotypeMatrix(np.memmap(path, np.uint8, "r")[len(MAGIC) :].reshape(shape), n_samples)


class PlinkSource(MatrixSource):
    always_filled = True

    def __init__(self, path: str, options: InputOptions) -> None:
        self.encoding, self.family = options.encoding, options.family
        self.fam, bim = (os.path.splitext(path)[0] + suffix for suffix in (".fam", ".bim"))
        self.samples = read_rows(self.fam, FIELDS, self.encoding)
        variants = read_rows(bim, FIELDS, self.encoding)
        names = [
            name if name != "." else f"{chromosome}:{position}:{second}:{first}"
            for _, (chromosome, name, _, position, first, second) in variants
        ]
        design = map_genotypes(path, len(self.samples), len(names))
        super().__init__(path, design, Access.MAPPED, names)
        self.alleles = [cells[4] for _, cells in variants]
        self.files += [self.fam, bim]
        self.variables = ["phenotype", "FID", "IID"]
        self.defaults = {"response": "phenotype"}
        # Each of these is asked for several times while the data load.
        self._variables: dict[str, Vector] = {}
        self._keyed: dict[tuple[str, str | None], Vector | None] = {}

    def variable(self, name: str) -> Vector:
        if name not in self._variables:
            self._variables[name] = self._from_fam(name)
        return self._variables[name]

    def _from_fam(self, name: str) -> Vector:
        at = {"FID": 0, "IID": 1, "phenotype": 5}[name]
        values = np.array([cells[at] for _, cells in self.samples], dtype=str)
        vector = Vector(values, self.fam, np.array([line for line, _ in self.samples]), "line")
        if name == "phenotype":
            vector = as_phenotypes(vector, self.family)
            if vector.values.dtype.kind == "f" and np.isnan(vector.values).all():
                raise InputError(f"{self.fam}: it has no phenotypes; name a file with --response")
        return vector

    def keyed_vector(self, path: str, column: str | None, role: str) -> Vector | None:
        if (path, column) not in self._keyed:
            self._keyed[path, column] = by_sample(
                path, column, self.samples, self.fam, self.encoding
            )
        vector = self._keyed[path, column]
        return as_phenotypes(vector, self.family) if vector and role == "response" else vector


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return PlinkSource(path, options)
