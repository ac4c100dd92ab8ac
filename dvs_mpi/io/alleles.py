"""Finding one data set's variants in another, and counting the same alleles there."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.names import listed, quoted
from dvs_mpi._util.variants import UNKNOWN_ALLELES, Multiallelic, Variant, Variants, multiallelic
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.container import MatrixSource
from dvs_mpi.io.formats.plink import PlinkSource
from dvs_mpi.io.source import Source
from dvs_mpi.matrix import Matrix, side_by_side
from dvs_mpi.matrix.decoded import DecodedGenotypes
from dvs_mpi.matrix.genotype import NO_CALL
from dvs_mpi.matrix.recoded import PLOIDY

COMPLEMENT = str.maketrans("ACGT", "TGCA")


@dataclass(frozen=True)
class Match:
    columns: Indices  # the source's column for each wanted variant
    flipped: Mask  # ... and whether the wanted count is 2 minus that column
    unused: Indices  # the candidates that stand for no wanted variant
    notes: list[str]


class _Count(NamedTuple):
    """How an allele is counted: as a column, or as 2 minus it if `flipped`."""

    column: int
    flipped: bool
    summed: Multiallelic | None = None  # the sum of these alternate alleles replaces the column


def match_variants(
    wanted: Variants,
    source: Source,
    candidates: Indices,
    origin: str,
    usual: Indices | None = None,
    by_position: bool = False,
) -> Match:
    """Find the variants of `origin` among the candidate columns: by ID, or by site and alleles.

    A variant that is alike in every respect at its `usual` column is taken there. `by_position`
    says that there is one candidate for each variant, of which only the alleles are compared.

    The reference allele of a multiallelic variant has no column, and its count is 2 minus those
    of all the alternate alleles. Where it is wanted, the source gains a column for their sum.
    """
    found, path = source.variants, source.path
    assert found is not None
    columns = np.full(len(wanted), -1)
    if usual is not None and not by_position:
        columns = np.where(_alike(wanted, found.take(usual)), usual, -1)
    left = np.flatnonzero(columns < 0)
    near = _by_name_and_position(found, candidates, wanted.take(left))
    groups = multiallelic(found, _record_ids(source)) if len(left) else {}

    flipped, absent = np.zeros(len(wanted), dtype=bool), []
    sums: dict[int, Multiallelic] = {}
    doubts: dict[str, list[str]] = defaultdict(list)
    for at in left.tolist():
        variant = wanted[at]
        if by_position:
            named, placed = [int(candidates[at])], []
        else:
            named = near[variant.name]
            placed = [j for j in near[variant.position] if found[j].site == variant.site]
        fits: dict[_Count, tuple[bool, ...]] = {}
        for j in (*named, *placed):
            count = _count(variant, j, found, groups.get(j))
            if count and (by_position or _same_chromosome(variant, found[j])):
                exact = _swapped(variant, found[j]) is not None
                fit = j in placed, exact, j in named, not count.flipped
                fits[count] = max(fit, fits.get(count, fit))
        count = _best(variant, fits, [found[j] for j in named], path, origin)
        if count is None:
            absent.append(variant.name)
            continue
        columns[at], flipped[at] = count.column, count.flipped
        if count.summed is not None:
            sums[at] = count.summed
        for doubt in _doubts(variant, found[count.column], count, by_position):
            doubts[doubt].append(variant.name)
    if absent:
        raise InputError(f"{path}: it lacks {listed(absent)}, which {origin} has")
    repeated = np.flatnonzero(np.bincount(np.delete(columns, list(sums))) > 1)
    if len(repeated):
        one = found[int(repeated[0])]
        raise InputError(
            f"{path}: it has one {quoted(one.name)} ({one}), where {origin} has several variants"
        )
    unused = candidates[~np.isin(candidates, columns)]
    if sums:
        columns[list(sums)] = _add_sums(source, columns[list(sums)], list(sums.values()))
    notes = [
        f"{path}: against {origin}, {doubt.format(f'{len(names):,} ({listed(names)})')}"
        for doubt, names in doubts.items()
    ]
    return Match(columns, flipped, unused, notes)


def _alike(wanted: Variants, found: Variants) -> Mask:
    """Pair by pair. Results of version 0.1 list only the first allele that a split record counts,
    which is enough where all their records are as they were.
    """
    same = np.all([a == b for a, b in zip(wanted.fields, found.fields, strict=True)], axis=0)
    pairs = ((wanted[at], found[at]) for at in np.flatnonzero(~same).tolist())
    return same | all(
        ours == theirs._replace(effect_allele=theirs.alleles[0]) for ours, theirs in pairs
    )


def _by_name_and_position(
    found: Variants, candidates: Indices, wanted: Variants
) -> dict[str | int, list[int]]:
    """The candidates that have each wanted ID, and those at each wanted position."""
    names, positions = set(wanted.names), set(wanted.positions.tolist())
    near: dict[str | int, list[int]] = defaultdict(list)
    own = found.take(candidates)
    for at, name, position in zip(
        candidates.tolist(), own.names, own.positions.tolist(), strict=True
    ):
        if name in names:
            near[name].append(at)
        if position and position in positions:
            near[position].append(at)
    return near


def _record_ids(source: Source) -> list[str] | None:
    """One ID for all the columns of a .pvar's line, which have different names if its ID is `.`."""
    if not isinstance(source, PlinkSource) or source.variants is None:
        return None
    counts = source.n_alternates
    firsts = np.repeat(np.cumsum(counts) - counts, counts)
    return [*source.variants.take(firsts).names, *source.variants.names[len(firsts) :]]


def _count(
    variant: Variant, column: int, found: Variants, group: Multiallelic | None
) -> _Count | None:
    """How to count the variant's effect allele, from a column or from the others of its group."""
    if group is None:
        swapped = _swapped(variant, found[column])
        return None if swapped is None else _Count(column, swapped)
    spellings = [group.reference, *group.alternates]
    if not _case_matters(variant.alleles, spellings):
        by_case = {allele.upper(): allele for allele in spellings}
        effect, other = (by_case.get(allele.upper(), allele) for allele in variant.alleles)
    else:
        effect, other = variant.alleles
    # A split record that counts its reference allele counts all but its other allele.
    all_but = "," in variant.effect_allele or effect in UNKNOWN_ALLELES
    if all_but:
        effect, other = other, effect
    if effect not in spellings or other not in (*spellings, *UNKNOWN_ALLELES):
        return None
    if effect == group.reference:
        return _Count(
            group.alternates.get(other, min(group.alternates.values())), not all_but, group
        )
    column = group.alternates[effect]
    counts_it = found[column].effect_allele == effect
    return _Count(column, counts_it == all_but)


def _best(
    variant: Variant,
    fits: dict[_Count, tuple[bool, ...]],
    named: list[Variant],
    path: str,
    origin: str,
) -> _Count | None:
    best = [count for count, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"{path}: {len(best)} variants fit {quoted(variant.name)} ({variant}) of {origin} "
            "equally well; remove the duplicates, as `plink2 --rm-dup` does"
        )
    if named and not best:
        opposite = {allele.upper().translate(COMPLEMENT) for allele in variant.alleles}
        has = {allele.upper() for other in named for allele in other.alleles}
        mirrored = opposite <= has and opposite != set(map(str.upper, variant.alleles))
        advice = "; it may be on the other strand" if mirrored else ""
        raise InputError(
            f"{path}: the variant {quoted(variant.name)} is {' and '.join(map(str, named[:3]))}, "
            f"but in {origin} it is {variant}{advice}"
        )
    return best[0] if best else None


def _same_chromosome(one: Variant, other: Variant) -> bool:
    """0 is an unknown one, and the ends of X go by several names."""
    codes = {one.site[0], other.site[0]}
    return len(codes) == 1 or "0" in codes or codes <= {"23", "25", "PAR1", "PAR2"}


def _case_matters(*variants: tuple[str, ...] | list[str]) -> bool:
    """Whether case may be all that tells two alleles apart, as D and d of `plink --simulate`.

    Where each variant shows only one allele, that cannot be ruled out unless they are bases.
    """
    known = [set(alleles) - set(UNKNOWN_ALLELES) for alleles in variants]
    if any(len({allele.upper() for allele in alleles}) < len(alleles) for alleles in known):
        return True
    bases = all(set(allele.upper()) <= set("ACGT") for alleles in known for allele in alleles)
    return not bases and all(len(alleles) == 1 for alleles in known)


def _swapped(one: Variant, other: Variant) -> bool | None:
    """Whether they count opposite alleles; None if their alleles differ."""
    ours, theirs = list(one.alleles), list(other.alleles)
    if not _case_matters(ours, theirs):
        ours, theirs = [a.upper() for a in ours], [a.upper() for a in theirs]
    for swapped, alleles in ((False, theirs), (True, theirs[::-1])):
        known = [
            a == b
            for a, b in zip(ours, alleles, strict=True)
            if a not in UNKNOWN_ALLELES and b not in UNKNOWN_ALLELES
        ]
        if all(known) and (known or ours == alleles):
            return swapped
    return None


def _doubts(variant: Variant, match: Variant, count: _Count, by_position: bool) -> list[str]:
    effect, other = (allele.upper() for allele in variant.alleles)
    made_name = variant.name.startswith(f"{variant.chromosome}:{variant.position}:")
    doubts = {
        "variants with swapped alleles were aligned: {}": count.flipped,
        "the swap may instead be a change of strand in A/T and C/G variants: {}": (
            count.flipped and effect != other and effect == other.translate(COMPLEMENT)
        ),
        "the reference allele of multiallelic variants was counted from all their others: {}": (
            count.summed is not None
        ),
        "variants at another position were matched by ID: {}": (
            variant.site != match.site and not by_position
        ),
        "variants with another ID were matched by position and alleles: {}": (
            variant.name != match.name and not made_name and not by_position
        ),
    }
    return [doubt for doubt, applies in doubts.items() if applies]


def _add_sums(source: Source, like: Indices, groups: list[Multiallelic]) -> Indices:
    """Give the source a column for each group's sum, named as those `like` it, and say where."""
    assert isinstance(source, PlinkSource | MatrixSource) and source.variants is not None
    found = source.variants
    terms = [
        {at: found[at].effect_allele != allele for allele, at in group.alternates.items()}
        for group in groups
    ]
    stored = side_by_side(*source.parts) if isinstance(source, PlinkSource) else source.design
    sums = DecodedGenotypes(partial(_decode_sums, stored, terms), source.n_rows, len(terms))
    if isinstance(source, PlinkSource):
        source.parts.append(sums)
    else:
        source.design = side_by_side(stored, sums)
    if source.fill_values is not None:
        means = [_sum(source.fill_values[list(each)], each) for each in terms]
        source.fill_values = np.append(source.fill_values, means)
    added = found.take(like)
    added.positions[:] = -1  # they belong to no site
    source.variants = Variants.joined([found, added])
    source.names = [*(source.names or found.names), *added.names]
    source.n_columns += len(terms)
    return np.arange(source.n_columns - len(terms), source.n_columns)


def _decode_sums(
    stored: Matrix, terms: list[dict[int, bool]], index: Indices, samples: Indices
) -> np.ndarray:
    sums = [_sum(stored.columns(np.array(list(terms[at])), samples), terms[at]) for at in index]
    return np.nan_to_num(np.array(sums, np.float32), nan=NO_CALL)


def _sum(values: np.ndarray, flipped: dict[int, bool]) -> np.ndarray:
    """Split records can contradict each other, and then exceed two copies."""
    counts = np.where(list(flipped.values()), PLOIDY - values, values)
    return np.minimum(counts.sum(axis=-1), PLOIDY)
