"""One reader a format, each loaded on first use.

A reader module has `open_source(path, options, scan)`. A text format also has
`scan(path, options)`, the one pass that counts its rows: one rank makes it, and all share its small
result. A format of named arrays also has `open_container(path)`. A format whose files
depend on each other has `combine(files, options)`, which sees all of them before any is opened.
"""

import os
import re
import stat
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.delta_log import LoggedFile
from dvs_mpi.io.engines import partition_of
from dvs_mpi.io.formats.plink_exports import recognise_plink
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector

MODULES = {"csv": "delimited", "mat": "matlab"}  # where not the format's own name
SUFFIXES = {
    "csv": (".csv", ".tsv", ".tab", ".psv"),
    "libsvm": (".libsvm", ".svm", ".svmlight"),
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5", ".hdf", ".h5ad"),
    "parquet": (".parquet", ".pq", ".parq"),
    "plink": (".bed", ".pgen"),
}
TABLES = ("csv", "parquet")
COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_OFFSETS = (0, 512)  # MATLAB's version 7.3 puts a preamble first
SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB 5.0 MAT": "mat",
    b"PAR1\x15": "parquet",
    b"\x6c\x1b": "plink",
}
PICKLE = "pickles are never loaded, since they can run code; save it as .npz, Parquet or CSV"
UNREAD_SUFFIXES = {
    (".pkl", ".pickle", ".joblib", ".pt"): PICKLE,
    (".xlsx", ".xls", ".xlsm", ".ods"): "workbooks are not read; save the sheet as CSV",
    (".rds", ".rda", ".rdata"): "R's own files are not read; export with write.csv()",
    (".feather", ".arrow", ".dta", ".sav", ".sas7bdat"): "export it as Parquet or CSV",
    (".json", ".jsonl", ".arff", ".mtx"): "this format is not read; export it as CSV or .npz",
    (".zip", ".tar", ".tgz", ".7z"): "unpack it first",
    (".bim", ".fam", ".pvar", ".psam", ".pgi"): "name the .bed or .pgen file beside it",
    (".vcf", ".bcf", ".bgen", ".ped", ".traw"): "convert it with `plink2 --make-pgen`",
}


@dataclass(frozen=True)
class File:
    """What any rank needs to open a file."""

    path: str
    format: str
    scan: Any = None
    logged: LoggedFile | None = None  # for a file of a Delta Lake table

    def open(self, options: InputOptions) -> Source:
        with reading(self.path):
            if self.logged is None:
                source = reader(self.format).open_source(self.path, options, self.scan)
            else:
                source = reader("delta").DeltaSource(self.path, self.logged)
        if source.parsed:
            recognise_plink(source)
        # Only tables: a folder such as `n=1000` may hold anything.
        partition = partition_of(self.path) if self.format in TABLES else {}
        for key, value in (self.logged.partition if self.logged else partition).items():
            if key not in (source.names or ()):
                source.partition = [*source.partition, key]
                source.variables[key] = partial(_constant, value, source.n_rows, self.path)
        return source


def _constant(value: str | float, n_rows: int, path: str) -> Vector:
    return Vector(np.full(n_rows, value), path, range(n_rows))


def reader(name: str) -> ModuleType:
    return import_module(f"{__name__}.{MODULES.get(name, name)}")


def inspect(path: str, options: InputOptions, logged: LoggedFile | None = None) -> File:
    with reading(path):
        name = detect(path, options)
        scan = getattr(reader(name), "scan", None)
        return File(path, name, scan and scan(path, options), logged)


def suffix_of(path: str) -> str:
    """In lower case, and looking through compression: `.csv` for `a.CSV.gz`."""
    return os.path.splitext(COMPRESSION_SUFFIX.sub("", path.lower()))[1]


def format_by_suffix(path: str) -> str | None:
    return next((name for name, ends in SUFFIXES.items() if suffix_of(path) in ends), None)


def detect(path: str, options: InputOptions) -> str:
    """A file's format: by its first bytes, or else by its name, or else by its first lines."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise InputError(f"{path}: not a regular file; data are read twice, so save a pipe first")
    with open(path, "rb") as file:
        start = file.read(HDF5_OFFSETS[-1] + len(HDF5_SIGNATURE))
    marked = next((name for mark, name in SIGNATURES.items() if start.startswith(mark)), None)
    if marked is None and any(start.startswith(HDF5_SIGNATURE, at) for at in HDF5_OFFSETS):
        marked = "hdf5"
    if options.format is not None:
        return "hdf5" if (options.format, marked) == ("mat", "hdf5") else options.format
    for suffixes, advice in UNREAD_SUFFIXES.items():
        if suffix_of(path) in suffixes:
            raise InputError(f"{path}: {advice}")
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(f"{path}: {PICKLE}")
    named = format_by_suffix(path)
    if marked is None and named not in (None, "csv", "libsvm") and start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path}: only text formats are read compressed; unpack it first")
    return marked or named or ("libsvm" if reader("libsvm").recognises(path, options) else "csv")
