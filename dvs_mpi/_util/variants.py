"""Genetic variants, and the columns that together make up a multiallelic one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Indices

UNKNOWN_ALLELES = ("0", ".")  # of a variant at which all samples are alike
CHROMOSOME_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "M": "26", "MT": "26"}  # PLINK's


class Variant(NamedTuple):
    """A predictor counts the effect allele.

    Where a multiallelic variant is split into biallelic records, each record's reference allele
    stands for the other records' alleles too. A column that counts it lists them all, as "A,C".
    """

    name: str
    chromosome: str
    position: int
    effect_allele: str
    other_allele: str

    @property
    def site(self) -> tuple[str, int]:
        """Alike for chrX, X and 23."""
        code = self.chromosome.upper().removeprefix("CHR")
        return CHROMOSOME_NUMBERS.get(code, code), self.position

    @property
    def alleles(self) -> tuple[str, str]:
        """The two that its record names."""
        return self.effect_allele.partition(",")[0], self.other_allele

    def __str__(self) -> str:
        return f"{self.effect_allele}/{self.other_allele} at {self.chromosome}:{self.position}"


class Variants:
    """Each field of `Variant` as an array, since there can be millions."""

    def __init__(self, fields: tuple[np.ndarray, ...]) -> None:
        self.fields = fields

    @staticmethod
    def of(*columns: Sequence) -> Variants:
        kinds = (np.int64 if name == "position" else object for name in Variant._fields)
        return Variants(tuple(map(np.array, columns, kinds, strict=True)))

    @staticmethod
    def joined(parts: Sequence[Variants]) -> Variants:
        return Variants(tuple(map(np.concatenate, zip(*(p.fields for p in parts), strict=True))))

    @property
    def names(self) -> Sequence[str]:
        return self.fields[0].tolist()

    @property
    def positions(self) -> np.ndarray:
        return self.fields[2]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, at: int) -> Variant:
        return Variant(*(field.item(at) for field in self.fields))

    def take(self, index: Indices) -> Variants:
        return Variants(tuple(field[index] for field in self.fields))

    def digest(self) -> bytes:
        words = ("\n".join(field.tolist()) for field in self.fields if field.dtype == object)
        return sha256("\t".join(words).encode() + self.positions.tobytes()).digest()


@dataclass(frozen=True, eq=False)
class Multiallelic:
    """The columns of one variant. Each sets an alternate allele against the shared reference."""

    reference: str
    alternates: dict[str, int]  # the column of each


def multiallelic(variants: Variants, ids: Sequence[str] | None = None) -> dict[int, Multiallelic]:
    """For each column that is part of a multiallelic variant, that variant.

    Columns at one site belong together if they have the same ID and reference allele. So do
    substitutions that share one allele, whatever their IDs, since a chromosome carries only one of
    them. An insertion with an ID of its own can occur beside a substitution, and stays apart.
    `ids` stand in for the columns' names.
    """
    ids = list(variants.names) if ids is None else ids
    found: dict[int, Multiallelic] = {}
    for columns in _shared_sites(variants, ids):
        alleles = {at: variants[at].alleles for at in columns}
        by_id: dict[tuple[str, str], list[int]] = defaultdict(list)
        for at in columns:
            by_id[ids[at], alleles[at][1]].append(at)
        groups = list(by_id.values())
        substitutions = [g for g in groups if any(_is_substitution(*alleles[at]) for at in g)]
        groups.append([at for group in substitutions for at in group])
        for group in groups:
            variant = _as_one({at: alleles[at] for at in group}) if len(group) > 1 else None
            if variant is not None:
                found |= dict.fromkeys(group, variant)
    return found


def name_all_counted_alleles(variants: Variants) -> Variants:
    """Complete, in place, the effect allele of each split record that counts its reference."""
    for at, group in multiallelic(variants).items():
        if variants[at].effect_allele == group.reference:
            others = sorted(allele for allele, column in group.alternates.items() if column != at)
            variants.fields[3][at] = ",".join([group.reference, *others])
    return variants


def _shared_sites(variants: Variants, ids: Sequence[str]) -> list[list[int]]:
    """The columns of each site that has more than one. An ID stands in for a position of 0."""
    chromosomes, positions = variants.fields[1].tolist(), variants.positions
    numbers = {name: at for at, name in enumerate(set(chromosomes))}
    codes = np.fromiter(map(numbers.__getitem__, chromosomes), np.int64, len(chromosomes))
    keys = np.where(positions > 0, codes << 40 | positions, -1 - np.arange(len(positions)))
    unplaced = np.flatnonzero(positions == 0).tolist()
    first_with_id: dict[str, int] = {}
    keys[unplaced] = [-1 - first_with_id.setdefault(ids[at], at) for at in unplaced]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=0, append=0))
    shared = np.flatnonzero(np.diff(starts) > 1)
    return [order[starts[at] : starts[at + 1]].tolist() for at in shared]


def _is_substitution(one: str, other: str) -> bool:
    return len(one) == len(other) and one not in UNKNOWN_ALLELES and other not in UNKNOWN_ALLELES


def _as_one(pairs: dict[int, tuple[str, str]]) -> Multiallelic | None:
    """None unless all the columns share one allele, and each has another of its own."""
    shared = set.intersection(*map(set, pairs.values()))
    if len(shared) != 1:
        return None
    reference = shared.pop()
    alternates = {b if a == reference else a: at for at, (a, b) in pairs.items()}
    return Multiallelic(reference, alternates) if len(alternates) == len(pairs) else None
