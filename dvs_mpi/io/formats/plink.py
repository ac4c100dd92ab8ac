"""PLINK 1 genotypes (.bed, .bim, .fam), through bed-reader, and PLINK's phenotype files.

A predictor counts the .bim file's first allele, as PLINK's own --recode A does.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dvs_mpi.errors import InputError, require
from dvs_mpi.io.checks import reading
from dvs_mpi.io.container import Access, MatrixSource
from dvs_mpi.io.designs import Store
from dvs_mpi.io.formats import format_by_suffix
from dvs_mpi.io.formats.cells import SPACES, Cutter
from dvs_mpi.io.formats.lines import Text, decoded, lines_of
from dvs_mpi.io.names import listed, matches, quoted, suggestion
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector, numbers_if_possible

MAGIC = b"\x6c\x1b\x01"  # the last byte says that variants are stored one after another
SAMPLES_PER_BYTE = 4
FIELDS = 6  # in a line of a .fam or a .bim file
MISSING_PHENOTYPE = -9

Row = tuple[int, list[str]]  # a line's number and its cells


class Genotypes:
    """The .bed file as it is stored, variants by samples. A missing genotype is NaN."""

    dtype = np.dtype(np.float32)

    def __init__(self, path: str, n_samples: int, n_variants: int) -> None:
        bed_reader = require("bed_reader", "plink", "reading PLINK files")
        with open(path, "rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise InputError(f"{path}: not a variant-major PLINK .bed; use `plink --make-bed`")
        needed = len(MAGIC) + n_variants * -(-n_samples // SAMPLES_PER_BYTE)
        if os.path.getsize(path) != needed:
            raise InputError(
                f"{path}: truncated, or not of these .fam and .bim files: {n_samples} samples and "
                f"{n_variants} variants need {needed:,} bytes, but it has {os.path.getsize(path):,}"
            )
        self.shape = (n_variants, n_samples)
        # An absolute path, since bed-reader takes some names for URLs.
        self.bed = bed_reader.open_bed(Path(path).absolute(), n_samples, n_variants, num_threads=1)

    def __getitem__(self, key: Any) -> np.ndarray:
        variants, samples = (np.arange(span.start, span.stop) for span in key)
        return self.bed.read((samples, variants), dtype="float32", order="F").T


class PlinkSource(MatrixSource):
    always_filled = True

    def __init__(self, path: str, options: InputOptions) -> None:
        self.encoding = options.encoding
        self.fam, bim = (os.path.splitext(path)[0] + suffix for suffix in (".fam", ".bim"))
        self.samples = self._rows(self.fam, FIELDS)
        variants = self._rows(bim, FIELDS)
        names = [
            name if name != "." else f"{chromosome}:{position}:{second}:{first}"
            for _, (chromosome, name, _, position, first, second) in variants
        ]
        store = Store(path, Genotypes(path, len(self.samples), len(names)), by_column=True)
        super().__init__(path, store.design(), Access.ON_DEMAND, names)
        self.alleles = [cells[4] for _, cells in variants]
        self.files += [self.fam, bim]
        self.variables = ["phenotype", "FID", "IID"]
        self.defaults = {"response": "phenotype"}

    def variable(self, name: str) -> Vector:
        at = {"FID": 0, "IID": 1, "phenotype": 5}[name]
        values = np.array([cells[at] for _, cells in self.samples], dtype=str)
        if name == "phenotype":
            values = _phenotypes(values)
            if values.dtype.kind == "f" and np.isnan(values).all():
                raise InputError(f"{self.fam}: it has no phenotypes; name a file with --response")
        return Vector(values, self.fam, np.array([line for line, _ in self.samples]), "line")

    def keyed_vector(self, path: str, column: str | None, role: str) -> Vector | None:
        """From a file whose lines start with FID and IID, or with IID under that header."""
        if format_by_suffix(path) not in (None, "csv"):
            return None
        rows = self._rows(path, None)
        if not rows or len(rows[0][1]) == 1:
            return None  # one value a line, in the order of the .fam file
        header = [cell.lstrip("#") for cell in rows[0][1]]
        keys = slice(1, 2) if header[0].upper() == "IID" else slice(0, 2)
        n_keys = keys.stop - keys.start
        if header[n_keys - 1].upper() == "IID":
            rows = rows[1:]
        else:
            header = ["FID", "IID", *(f"PHENO{at}" for at in range(1, len(header) - 1))]
        at = n_keys + _chosen(path, header[n_keys:], column)
        by_id: dict[tuple[str, ...], Row] = {}
        for line, cells in rows:
            if by_id.setdefault(tuple(cells[:n_keys]), (line, cells))[0] != line:
                sample = quoted(" ".join(cells[:n_keys]))
                raise InputError(f"{path}: line {line}: sample {sample} is listed twice")
        ids = [tuple(cells[keys]) for _, cells in self.samples]
        if not any(key in by_id for key in ids):
            raise InputError(
                f"{path}: none of its samples is in {self.fam}; lines must start with FID and IID"
            )
        values = np.array([by_id[key][1][at] if key in by_id else "" for key in ids], dtype=str)
        places = np.array([quoted(" ".join(key)) for key in ids])
        return Vector(_phenotypes(values) if role == "response" else values, path, places, "sample")

    def _rows(self, path: str, width: int | None) -> list[Row]:
        """A table of `width` columns, or of as many as its first line has."""
        with reading(path):
            rows = decoded(path, self.encoding, lambda text: list(_cut(text, width is None)))
        for line, cells in rows:
            if len(cells) != (width or len(rows[0][1])):
                expected = width or len(rows[0][1])
                raise InputError(f"{path}: line {line}: {len(cells)} fields, not {expected}")
        return rows


def _cut(text: Text, any_delimiter: bool) -> Iterator[Row]:
    cutter = None
    with text.open() as stream:
        for number, line in enumerate(lines_of(stream), 1):
            if line.strip():
                if cutter is None:
                    marks = [mark for mark in "\t," if any_delimiter and mark in line]
                    whole = marks and not (marks[0] == "\t" and " " in line.strip())
                    cutter = Cutter(text.path, marks[0] if whole else SPACES)
                yield number, [cell.strip() for cell in cutter.cells(line)]


def _chosen(path: str, names: list[str], wanted: str | None) -> int:
    if not names:
        raise InputError(f"{path}: expected FID, IID and a value on each line")
    if wanted is None and len(names) > 1:
        raise InputError(f"{path}: it holds {listed(names)}; choose one as {path}:NAME")
    found = [0] if wanted is None else matches(names, wanted)
    if len(found) != 1:
        raise InputError(f"{path}: no single column {quoted(str(wanted))}; {suggestion(names, '')}")
    return found[0]


def _phenotypes(texts: np.ndarray) -> np.ndarray:
    """PLINK's conventions: -9 is missing, and so is 0 among controls (1) and cases (2)."""
    values = numbers_if_possible(texts)
    if values.dtype.kind == "U":
        return np.where(values == str(MISSING_PHENOTYPE), "", values)
    values[values == MISSING_PHENOTYPE] = np.nan
    seen = set(values[~np.isnan(values)].tolist())
    if seen <= {0, 1, 2} and seen != {0, 1}:  # 0 and 1 alone are PLINK's other coding, --1
        values[values == 0] = np.nan
    return values


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return PlinkSource(path, options)
