"""The layout of a shard folder: its file names, its manifest and its column names."""

import json
import os
from collections.abc import Mapping
from typing import Any

from dvs_mpi._util.names import FeatureNames, Names, clean
from dvs_mpi._util.reading import reading
from dvs_mpi._util.variants import Variant, Variants, name_all_counted_alleles
from dvs_mpi.errors import InputError
from dvs_mpi.model.kinds import Key, Kind
from dvs_mpi.roles import ROLES

MANIFEST = "shards.json"
COLUMNS = "columns.json"
VARIANTS = "variants.json"
BIM = "variants.bim"  # in place of both, beside packed shards
MEANS = "fill_values.npy"
UNFINISHED = ".partial"  # ends the hidden name of a folder that is being written
FOLDER_FILES = (MANIFEST, COLUMNS, VARIANTS, BIM, MEANS)

DENSE = ".X.npy"
PACKED = ".X.packed.npy"  # variants by bytes, coded as in a .bed
SHAPE = ".X.shape.npy"  # of a packed or sparse shard
SPARSE = (".X.data.npy", ".X.indices.npy", ".X.indptr.npy", SHAPE)  # CSR
# NAME.KEY.npy, and the role that it has unless the command line says otherwise.
VECTORS: dict[str, str | None] = {
    "y" if role == "response" else role: role
    for role, spec in ROLES.items()
    if spec.stored and role != "site"
} | {"input_row": None}
SITE = "(site)"  # the sites are stored among the covariates, under this name
COVARIATES, IDS = ".covariates.npz", ".ids.npz"  # each has an array for each name
FACTORS = ".factors.json"
COMPANIONS = (*SPARSE[1:], *(f".{name}.npy" for name in VECTORS), COVARIATES, IDS, FACTORS)
# A folder is written in the first version that has all its files, since older readers ignore them.
FIRST_VERSIONS = {COVARIATES: 2, FACTORS: 3, PACKED: 5} | {
    f".{name}.npy": ROLES[role].stored or 1 for name, role in VECTORS.items() if role
}
FORMAT_VERSION = max(FIRST_VERSIONS.values())


def shard_stem(path: str) -> str | None:
    """NAME, if `path` is the file that stands for a shard."""
    return _stem(path, (DENSE, PACKED, SPARSE[0]))


def companion_stem(path: str) -> str | None:
    """NAME, if `path` is one of a shard's other files."""
    return _stem(path, COMPANIONS)


def _stem(path: str, suffixes: tuple[str, ...]) -> str | None:
    return next((path.removesuffix(end) for end in suffixes if path.endswith(end)), None)


def refuse_unfinished(folder: str) -> None:
    name = os.path.basename(os.path.realpath(folder))
    if name.startswith(".") and name.endswith(UNFINISHED):
        raise InputError(f"{folder}: the command that wrote it did not finish; run it again")


def write_manifest(folder: str, files: list[str]) -> None:
    """List the folder's files, so that a lost one is noticed."""
    needed = (first for end, first in FIRST_VERSIONS.items() for n in files if n.endswith(end))
    version = max(needed, default=1)
    _write(os.path.join(folder, MANIFEST), {"format_version": version, "files": files})


def read_manifest(folder: str) -> list[str] | None:
    """The files that the folder should hold, or None if it has no manifest."""
    path = os.path.join(folder, MANIFEST)
    if not os.path.lexists(path):
        return None
    with reading(path):
        content = _read(path)
        if content["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path}: format version {content['format_version']}, but this dvs_mpi reads "
                f"up to version {FORMAT_VERSION}; upgrade it"
            )
        return [os.path.basename(name) for name in content["files"]]


def write_names(folder: str, names: Names) -> None:
    numbers = names.numbers if isinstance(names, FeatureNames) else None
    content = {"first_feature": numbers.start} if isinstance(numbers, range) else list(names)
    _write(os.path.join(folder, COLUMNS), content)


def read_names(folder: str, n_columns: int, shard: str) -> Names | None:
    path = os.path.join(folder, COLUMNS)
    if not os.path.lexists(path):
        return None
    with reading(path):
        content = _read(path)
        if isinstance(content, dict):
            first = content["first_feature"]
            return FeatureNames(range(first, first + n_columns))
        if len(content) != n_columns:
            raise InputError(
                f"{shard}: it has {n_columns} columns, but {path} names {len(content)}"
            )
        return [clean(str(name)) for name in content]


def write_variants(folder: str, variants: Variants) -> None:
    lists = (field.tolist() for field in variants.fields)
    _write(os.path.join(folder, VARIANTS), dict(zip(Variant._fields, lists, strict=True)))


def read_variants(folder: str, n_columns: int, shard: str) -> Variants | None:
    path = os.path.join(folder, VARIANTS)
    if not os.path.lexists(path):
        return None
    with reading(path):
        content = _read(path)
        for name in Variant._fields:
            if len(content[name]) != n_columns:
                count = len(content[name])
                raise InputError(f"{shard}: it has {n_columns} columns, but {path} lists {count}")
        return name_all_counted_alleles(Variants.of(*(content[name] for name in Variant._fields)))


def write_factors(stem: str, kinds: Mapping[Key, Kind]) -> None:
    _write(stem + FACTORS, {str(at): list(kind.labels.items()) for at, kind in kinds.items()})


def read_factors(stem: str, n_columns: int) -> dict[int, Kind]:
    path, kinds = stem + FACTORS, {}
    with reading(path):
        for at, pairs in dict(_read(path) if os.path.lexists(path) else {}).items():
            if not 0 <= int(at) < n_columns:
                raise InputError(f"{path}: it names column {at}, but the shard has {n_columns}")
            kinds[int(at)] = Kind(
                "", {float(code): str(label) for code, label in pairs}, from_text_file=True
            )
    return kinds


def _read(path: str) -> Any:
    with open(path, "rb") as file:
        return json.load(file)


def _write(path: str, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")


def write_text(path: str, text: str) -> None:
    with open(path, "w", encoding="ascii") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
