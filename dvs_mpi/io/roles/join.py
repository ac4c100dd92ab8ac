"""Pairing the rows of a side file with the data's: by ID where both have one, else by position."""

from collections.abc import Container
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import ROW_NAME_HEADER, FeatureNames, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.io.roles.identifiers import (
    MOST_COMPARED,
    id_fields,
    named_as_id,
    readable,
    spare_ids,
)
from dvs_mpi.io.roles.keys import Key, Pair
from dvs_mpi.io.source import Field, Source


@dataclass(frozen=True)
class Join:
    rows: Indices | None = None  # the side file's for each of the data's, or -1. None: by position
    ours: tuple[Field, ...] = ()  # what the data are joined on
    theirs: tuple[Field, ...] = ()  # the side file's IDs
    notes: tuple[str, ...] = ()


def join_rows(
    data: Source,
    taken: Container[object],
    side: Source,
    used: set[Field],
    span: slice | None,
    strict: bool,
) -> Join:
    """`taken` and `used` hold the files' values. `span` is the side file's rows, by position.

    Where IDs cannot be used, there is a warning; or if `strict` and it is likely wrong, an error.
    """
    if "IID" in data.ids and "IID" in side.ids:
        shared = [name for name in data.ids if name in side.ids]
        own, other = (_key(file, *(file.ids[name] for name in shared)) for file in (data, side))
        return _by_plink_ids(Pair(own, other, span, same_name=True))

    named = _shared_fields(data, taken, side, used)
    ours, theirs = id_fields(data, taken), id_fields(side, used)
    our_spare = [] if data.ids else spare_ids(data, taken)
    their_spare = spare_ids(side, used)
    fields = dict.fromkeys([*named, *product(ours + our_spare, theirs + their_spare)])
    our_keys = _keys(data, [*(ours if data.ids else ()), *(field for field, _ in fields)])
    their_keys = _keys(side, [*theirs, *(field for _, field in fields)])
    pairs = [
        Pair(our_keys[a], their_keys[b], span, same_name=(a, b) in named)
        for a, b in fields
        if a in our_keys
        and b in their_keys
        and ((a, b) in named or not (their_keys[b].fractional or our_keys[a].fractional))
    ]
    their_ids = [their_keys[f] for f in theirs if f in their_keys and their_keys[f].is_id]
    join = _by_best_pair(pairs)
    if join is None:
        our_ids = [our_keys[f] for f in ours if f in our_keys and our_keys[f].is_id]
        join = _by_position(data, side, pairs, our_ids, their_ids, span, strict)
    unique = (key.fields[0] for key in their_ids if key.unique)
    return replace(join, theirs=(*join.theirs, *unique))


def _by_plink_ids(pair: Pair) -> Join:
    ours, theirs = pair.ours, pair.theirs
    if not theirs.written:
        raise InputError(f"{theirs.source.path}: there are no rows of data")
    if not pair.n_found:
        raise InputError(
            f"{theirs.source.path}: none of its samples is in {ours.source.path}; {pair.contrast()}"
        )
    if not ours.unique and len(ours.fields) < len(ours.source.ids):
        everyone = _key(ours.source, *ours.source.ids.values())
        if len(everyone.distinct) > len(ours.distinct):
            lacking = ", ".join(name for name in ours.source.ids if name not in theirs.source.ids)
            raise InputError(
                f"{theirs.source.path}: it needs a column {lacking}, since IID alone does not tell "
                f"the samples of {ours.source.path} apart"
            )
    return _joined(pair)


def _by_best_pair(pairs: list[Pair]) -> Join | None:
    agreeing = [pair for pair in pairs if pair.first_difference is None and pair.ours.unique]
    # Row numbers agree in any two files, so they cannot outweigh an ID that differs.
    for pair in agreeing:
        if not pair.ours.counting:
            return Join(theirs=() if pair.ours.fractional else pair.theirs.fields)
    numbered = [pair for pair in agreeing if pair.same_name or pair.declared]
    usable = [
        pair
        for pair in pairs
        if pair.identifies and (not numbered or pair.same_name or pair.ours.numbers is None)
    ]
    if usable:
        return _joined(max(usable, key=lambda pair: pair.merit))
    counted = numbered or [
        pair for pair in pairs if pair.span and pair.renumbered and pair.declared
    ]
    return Join(theirs=counted[0].theirs.fields) if counted else None


def _joined(pair: Pair) -> Join:
    ours, theirs, notes = pair.ours, pair.theirs, []
    if pair.repeat is not None and pair.first_difference is not None:
        sample = quoted(theirs.written[pair.repeat])
        raise InputError(f"{theirs.vectors[0].place(pair.repeat)}: sample {sample} is listed twice")
    if not pair.declared and not pair.same_name and (ours.row_numbers or theirs.row_numbers):
        if theirs.counting and pair.span is not None:
            raise InputError(
                f"{pair.contrast()}, which may be an ID or just a count of the rows; name both "
                "columns `id` to join the files on them, or remove one to pair rows by position"
            )
        notes.append(f"{pair.contrast()}; rows are joined on these numbers")
    rows = pair.places
    if pair.first_difference is None and pair.span is not None:
        rows = np.arange(pair.span.start, pair.span.stop)
    return Join(rows, ours.fields, () if ours.fractional else theirs.fields, tuple(notes))


def _by_position(
    data: Source,
    side: Source,
    pairs: list[Pair],
    our_ids: list[Key],
    their_ids: list[Key],
    span: slice | None,
    strict: bool,
) -> Join:
    differing = [p for p in pairs if p.first_difference is not None and not p.renumbered]
    both = [pair for pair in differing if pair.ours in our_ids and pair.theirs in their_ids]
    doubt, likely_wrong = None, True
    if both:
        doubt = f"{both[0].contrast()}, and they cannot be joined on these"
    elif data.shuffled:
        doubt = (
            f"{side.path}: it shares no IDs with the shards, whose rows `shard` has shuffled or "
            "dropped; give the file to `shard`"
        )
    elif span is not None:
        likely_wrong = False
        for pair in differing:
            if pair.same_name and 2 * pair.n_found > len(pair.places):
                doubt = doubt or pair.contrast()
        unmatched = their_ids or [k for k in our_ids if k.fields[0] in data.ids.values()]
        if unmatched and not any(p.first_difference is None and p.theirs.is_id for p in pairs):
            lacking = data if their_ids else side
            doubt = doubt or f"{unmatched[0].show(0)}, but {lacking.path} has no such IDs"
    if doubt is not None and likely_wrong and (strict or span is None):
        raise InputError(doubt)
    paired = f"{doubt}; rows are paired by position, so check their order"
    return Join(notes=() if doubt is None else (paired,))


def _key(source: Source, *fields: Field) -> Key:
    return Key(source, fields, source.vectors(fields, verbatim=True))


def _keys(source: Source, fields: list[Field]) -> dict[Field, Key]:
    return {f: Key(source, (f,), [vector]) for f, vector in readable(source, fields).items()}


def _shared_fields(
    data: Source, taken: Container[object], side: Source, used: set[Field]
) -> list[tuple[Field, Field]]:
    """The fields with one name in both files, likely IDs first."""

    def by_name(source: Source) -> dict[str, Field]:
        listed = source.parsed and source.names and not isinstance(source.names, FeatureNames)
        fields: list[Field] = [*source.variables, *range(source.n_columns if listed else 0)]
        return {source.name_of(field).casefold(): field for field in fields}

    theirs = by_name(side)
    shared = [
        (field, theirs[name])
        for name, field in by_name(data).items()
        if name in theirs and theirs[name] not in used and not ROW_NAME_HEADER.fullmatch(name)
    ]
    shared.sort(key=lambda two: (not named_as_id(data.name_of(two[0])), two[0] in taken))
    return shared[:MOST_COMPARED]
