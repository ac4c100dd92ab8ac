"""Genetic variants, and finding those of one data set in another."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.names import listed, quoted
from dvs_mpi.errors import InputError

UNKNOWN_ALLELES = ("0", ".")  # of a variant at which all samples are alike
CHROMOSOME_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "M": "26", "MT": "26"}  # PLINK's
COMPLEMENT = str.maketrans("ACGT", "TGCA")


class Variant(NamedTuple):
    """A predictor counts the effect allele."""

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
        return self.effect_allele.upper(), self.other_allele.upper()

    def __str__(self) -> str:
        return f"{self.effect_allele}/{self.other_allele} at {self.chromosome}:{self.position}"


@dataclass(frozen=True)
class Variants:
    """Each field of `Variant` as an array, since there can be millions."""

    fields: tuple[np.ndarray, ...]

    @staticmethod
    def of(*columns: Sequence) -> "Variants":
        kinds = (np.int64 if name == "position" else object for name in Variant._fields)
        return Variants(tuple(map(np.array, columns, kinds)))

    @staticmethod
    def joined(parts: Sequence["Variants"]) -> "Variants":
        return Variants(tuple(map(np.concatenate, zip(*(p.fields for p in parts), strict=True))))

    @property
    def names(self) -> list[str]:
        return self.fields[0].tolist()

    @property
    def positions(self) -> np.ndarray:
        return self.fields[2]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, at: int) -> Variant:
        return Variant(*(field.item(at) for field in self.fields))

    def take(self, index: Indices) -> "Variants":
        return Variants(tuple(field[index] for field in self.fields))

    def digest(self) -> bytes:
        words = ("\n".join(field.tolist()) for field in self.fields if field.dtype == object)
        return sha256("\t".join(words).encode() + self.positions.tobytes()).digest()


@dataclass(frozen=True)
class Match:
    columns: Indices  # where each wanted variant stands
    flipped: Mask  # ... and whether its other allele is counted there
    notes: list[str]


def match_variants(
    wanted: Variants, found: Variants, path: str, origin: str, usual: Indices | None = None
) -> Match:
    """Find the variants of `origin` in the file `path`: by ID, or else by position and alleles.

    A variant that is alike in every respect at its `usual` column is taken there.
    """
    columns = np.full(len(wanted), -1)
    if usual is not None:
        same = [a == b[usual] for a, b in zip(wanted.fields, found.fields, strict=True)]
        columns = np.where(np.all(same, axis=0), usual, -1)
    left = np.flatnonzero(columns < 0)
    names, positions = set(wanted.take(left).names), set(wanted.positions[left].tolist())
    near: dict[str | int, list[int]] = defaultdict(list)
    for at, (name, position) in enumerate(zip(found.names, found.positions.tolist(), strict=True)):
        if name in names:
            near[name].append(at)
        if position and position in positions:
            near[position].append(at)

    flipped, absent = np.zeros(len(wanted), dtype=bool), []
    doubts: dict[str, list[str]] = defaultdict(list)
    for at in left.tolist():
        variant = wanted[at]
        named = {j: found[j] for j in near[variant.name]}
        placed = {j: found[j] for j in near[variant.position] if found[j].site == variant.site}
        column = _choose(variant, named, placed, path, origin)
        if column is None:
            absent.append(variant.name)
            continue
        columns[at], flipped[at] = column, _swapped(variant, found[column])
        for doubt in _doubts(variant, found[column], bool(flipped[at])):
            doubts[doubt].append(variant.name)
    if absent:
        raise InputError(f"{path}: it lacks {listed(absent)}, which {origin} has")
    for column in np.flatnonzero(np.bincount(columns) > 1)[:1].tolist():
        raise InputError(
            f"{path}: it has one {quoted(found[column].name)} ({found[column]}), where {origin} "
            "has several variants"
        )
    notes = [
        f"{path}: against {origin}, {doubt.format(f'{len(names):,} ({listed(names)})')}"
        for doubt, names in doubts.items()
    ]
    return Match(columns, flipped, notes)


def _choose(
    variant: Variant, named: dict[int, Variant], placed: dict[int, Variant], path: str, origin: str
) -> int | None:
    """Among those with its ID and those at its site, the one with its alleles that fits best."""
    fits = {
        column: (column in placed, column in named, _swapped(variant, other) is False)
        for column, other in {**named, **placed}.items()
        if _swapped(variant, other) is not None and _same_chromosome(variant, other)
    }
    best = [column for column, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"{path}: {len(best)} variants fit {quoted(variant.name)} ({variant}) of {origin} "
            "equally well; remove the duplicates, as `plink2 --rm-dup` does"
        )
    if named and not best:
        other = next(iter(named.values()))
        opposite = {allele.translate(COMPLEMENT) for allele in other.alleles}
        advice = "; it may be on the other strand" * (opposite == set(variant.alleles))
        raise InputError(
            f"{path}: the variant {quoted(variant.name)} is {other}, but in {origin} it is "
            f"{variant}{advice}"
        )
    return best[0] if best else None


def _same_chromosome(one: Variant, other: Variant) -> bool:
    """0 is an unknown one, and the ends of X go by several names."""
    codes = {one.site[0], other.site[0]}
    return len(codes) == 1 or "0" in codes or codes <= {"23", "25", "PAR1", "PAR2"}


def _swapped(one: Variant, other: Variant) -> bool | None:
    """Whether they count opposite alleles; None if their alleles differ."""
    for swapped, alleles in ((False, other.alleles), (True, other.alleles[::-1])):
        known = [
            ours == theirs
            for ours, theirs in zip(one.alleles, alleles, strict=True)
            if ours not in UNKNOWN_ALLELES and theirs not in UNKNOWN_ALLELES
        ]
        if all(known) and (known or one.alleles == alleles):
            return swapped
    return None


def _doubts(variant: Variant, match: Variant, swapped: bool) -> list[str]:
    effect, other = variant.alleles
    made_name = variant.name.startswith(f"{variant.chromosome}:{variant.position}:")
    doubts = {
        "variants with swapped alleles were aligned: {}": swapped,
        "the swap may instead be a change of strand in A/T and C/G variants: {}": (
            swapped and effect == other.translate(COMPLEMENT)
        ),
        "variants at another position were matched by ID: {}": variant.site != match.site,
        "variants with another ID were matched by position and alleles: {}": (
            variant.name != match.name and not made_name
        ),
    }
    return [doubt for doubt, applies in doubts.items() if applies]
