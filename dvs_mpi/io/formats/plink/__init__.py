"""PLINK's filesets. Those with the same people and different variants are one matrix.

A predictor counts the first allele of a .bim file, which is the alternate allele of a .pvar.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import first_repeat, listed, quoted
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.cell_rules import CellRules
from dvs_mpi.io.formats import File
from dvs_mpi.io.formats.plink.calls import index_of, open_calls
from dvs_mpi.io.formats.plink.tables import Samples, read_samples
from dvs_mpi.io.formats.plink.variant_table import joined, read_variants
from dvs_mpi.io.formats.plink_exports import ID_COLUMNS
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.vectors import Vector, is_missing
from dvs_mpi.matrix import Matrix, Rows, as_indices, side_by_side
from dvs_mpi.matrix.decoded import DecodedGenotypes

# What stands beside a .bed, in order of preference. A .pgen prefers them in reverse.
SAMPLE_SUFFIXES = (".fam", ".psam")
VARIANT_SUFFIXES = (".bim", ".bim.zst", ".pvar.zst", ".pvar")
SEXES = {"1": 1.0, "M": 1.0, "2": 2.0, "F": 2.0}


@dataclass(frozen=True)
class Scan:
    people: bytes | None  # a digest
    paths: tuple[str, ...]  # of the filesets that stand side by side
    twin: str | None = None  # an earlier fileset with the same IDs and variants


def scan(path: str, options: InputOptions) -> Scan:
    return Scan(read_samples(_beside(path, SAMPLE_SUFFIXES), options.encoding).digest, (path,))


def combine(files: list[File], options: InputOptions) -> list[File]:
    """One file for each set of people, unless its files repeat their variants too."""
    groups: dict[object, list[File]] = {}
    for file in files:
        groups.setdefault(file.scan.people if file.format == "plink" else file.path, []).append(
            file
        )
    combined = []
    for first, *others in groups.values():
        if others and not _same_variants(first.path, others[0].path, options):
            paths = (first.path, *(file.path for file in others))
            combined.append(replace(first, scan=replace(first.scan, paths=paths)))
        else:
            combined += [first, *(_second_study(file, first.path) for file in others)]
    return sorted(combined, key=lambda file: [each.path for each in files].index(file.path))


def _second_study(file: File, first: str) -> File:
    if os.path.splitext(file.path)[0] == os.path.splitext(first)[0]:
        raise InputError(f"{file.path}: {first} is the same fileset, and would double its rows")
    return replace(file, scan=replace(file.scan, twin=first))


def _same_variants(one: str, other: str, options: InputOptions) -> bool:
    """Two studies may number their people alike."""
    tables = (read_variants(_beside(p, VARIANT_SUFFIXES), options.encoding) for p in (one, other))
    ours, theirs = (_identities(table.variants) for table in tables)
    return set(ours) == set(theirs)


def _identities(variants: Variants) -> Iterator[tuple[str, str, int]]:
    """Their IDs, chromosomes and positions."""
    return zip(*(field.tolist() for field in variants.fields[:3]), strict=True)


def _beside(path: str, suffixes: Sequence[str]) -> str:
    stem, suffix = os.path.splitext(path)
    choices = [stem + end for end in suffixes][:: -1 if suffix.lower() == ".pgen" else 1]
    return next(filter(os.path.lexists, choices), choices[0])


class PlinkSource(Source):
    parsed = False
    always_filled = True
    plink_codes = True
    dtype = np.dtype(np.float32)

    def __init__(self, paths: Sequence[str], options: InputOptions) -> None:
        fams, bims = ([_beside(p, s) for p in paths] for s in (SAMPLE_SUFFIXES, VARIANT_SUFFIXES))
        everyone = [read_samples(fam, options.encoding) for fam in fams]
        tables = [read_variants(bim, options.encoding) for bim in bims]
        samples, variants = everyone[0], joined([table.variants for table in tables])
        super().__init__(paths[0], len(samples.lines), len(variants), variants.names)
        orders = [_order(samples, *each) for each in zip(everyone, fams, strict=True)]
        self.parts = [
            open_calls(path, self.n_rows, table.n_alternates, order)
            for path, table, order in zip(paths, tables, orders, strict=True)
        ]
        self.variants = variants
        self.n_alternates = np.concatenate([table.n_alternates for table in tables])
        self.files = [*paths, *fams, *bims, *filter(None, map(index_of, paths))]
        _refuse_overlap(variants, bims, [len(table.variants) for table in tables])
        self.ignored = np.flatnonzero(variants.positions < 0).tolist()
        if self.ignored:
            self.notes.append(
                f"{bims[0]}: {len(self.ignored):,} variants with a negative position are left "
                f"out, as in PLINK: {listed(variants[at].name for at in self.ignored)}"
            )

        self.variables = {n: partial(samples.vector, n, fams[0]) for n in samples.columns}
        if "SEX" in samples.columns:
            self.variables["SEX"] = partial(_sex, samples, fams[0])
        self.ids = {name: name for name in ID_COLUMNS if name in samples.columns}
        copies = list(zip(everyone, fams, orders, strict=True))
        self.variables |= {name: partial(_agreed, name, copies) for name in samples.phenotypes}
        self.variables.setdefault("phenotype", partial(_only_phenotype, copies))
        self.defaults = {"response": "phenotype"}

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        few = 2 * len(predictors) < self.n_columns  # not worth decoding the others for
        design = side_by_side(*(self._rows(part, rows, few) for part in self.parts))
        values = design.columns(np.array(fields, dtype=np.intp)).T.copy() if fields else ()
        row_ids = range(rows.start, rows.stop) if isinstance(rows, slice) else as_indices(rows)
        yield Excerpt(
            design.take_columns(predictors), dict(zip(fields, values, strict=True)), row_ids
        )

    def read(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Excerpt:
        return next(self.blocks(rows, predictors, fields))

    def _rows(self, part: Matrix, rows: Rows, few: bool) -> Matrix:
        if not isinstance(part, DecodedGenotypes):
            return part.take_rows(rows)
        return part.take_rows(rows) if few else part.held(rows)


def _order(first: Samples, samples: Samples, path: str) -> Indices | None:
    """Where each of the first fileset's people stands in another. None if in the same place."""
    if samples is first or samples.keys == first.keys:
        return None
    if (repeat := first_repeat(samples.keys)) is not None:
        raise InputError(
            f"{path}: its people are in another order than in the first file, and cannot be "
            f"matched by ID because {quoted(repeat)} is listed twice"
        )
    places = {key: at for at, key in enumerate(samples.keys)}
    return np.array([places[key] for key in first.keys], dtype=np.intp)


def _refuse_overlap(variants: Variants, paths: list[str], sizes: list[int]) -> None:
    if len(paths) == 1:
        return
    _, which, counts = np.unique(variants.positions, return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(counts[which] > 1)
    variants, homes = variants.take(repeated), np.repeat(np.arange(len(sizes)), sizes)[repeated]
    if len(set(variants.names)) == len(variants):
        return
    seen: dict[object, int] = {}
    for at, home in enumerate(homes.tolist()):
        variant = variants[at]
        alleles = tuple(sorted(allele.upper() for allele in variant.alleles))
        first = seen.setdefault((variant.name, variant.site, alleles), home)
        if first != home:
            raise InputError(
                f"{paths[home]}: the variant {quoted(variant.name)} is in {paths[first]} too; "
                "files of the same people must hold different variants"
            )


def _sex(samples: Samples, path: str) -> Vector:
    """1 for male and 2 for female. Anything else, such as 0, is unknown."""
    codes = [SEXES.get(cell.upper(), np.nan) for cell in samples.columns["SEX"]]
    return replace(samples.vector("SEX", path), values=np.array(codes))


Copies = list[tuple[Samples, str, Indices | None]]  # each fileset's table, path and order


def _agreed(name: str, copies: Copies) -> Vector:
    """A phenotype, from the first fileset that has any. The others may lack it, but not differ."""
    found: list[tuple[Vector, np.ndarray]] = []
    for at, (samples, path, order) in enumerate(copies):
        if name in samples.columns and not (at and samples is copies[at - 1][0]):
            vector = samples.vector(name, path)
            vector = vector if order is None else vector.take(order)
            values = CellRules().for_plink().numbers_or_words(vector.values, truth=False)
            if not (is_missing(values) | (values == 0)).all():  # what stands for no phenotypes
                found.append((vector, values))
    if not found:
        raise InputError(f"{copies[0][1]}: it has no phenotypes; name a file with --response")
    (first, ours), *others = found
    for vector, theirs in others:
        if (differs := ours.astype(str) != theirs.astype(str)).any():
            at = int(np.argmax(differs))
            raise InputError(
                f"{vector.place(at)}: the phenotype is {quoted(vector.values[at])}, but in "
                f"{first.source} it is {quoted(first.values[at])}; name a file with --response"
            )
    return first


def _only_phenotype(copies: Copies) -> Vector:
    names = copies[0][0].phenotypes
    if len(names) > 1:
        raise InputError(f"{copies[0][1]}: it holds {listed(names)}; choose one with --response")
    return _agreed(names[0] if names else "", copies)


def open_source(path: str, options: InputOptions, scan: Scan) -> Source:
    source = PlinkSource(scan.paths, options)
    if scan.twin is not None:
        source.notes.append(
            f"{path}: it has the sample IDs and the variants of {scan.twin}, and is taken to hold "
            "other people"
        )
    return source
