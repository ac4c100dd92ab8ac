"""Pairing the rows of a side file, such as a table of phenotypes, with the rows of the data.

A *key* is a column that may identify the rows of its file. A *pair* is a key of the data ("ours")
with a key of the side file ("theirs"). `keys.py` defines both, and `identifiers.py` says where
keys are looked for. Rows are either *joined* on a pair, whatever their order, or paired *by
position*, the first with the first. The first of these rules that applies decides:

1. Both files have PLINK's sample IDs. Rows are joined on those, and no other key is tried.
2. Some pair has the same distinct values in the same order, and they are not just 1, 2, 3.
   The files are then known to be in one order, and rows are paired by position.
3. Some pair holds the same IDs in another order, or with rows lacking or to spare. Rows are joined
   on the most convincing such pair. Numbers that may be a mere count of the rows give a warning
   or an error, unless their names vouch for them.
4. Both files number their rows, under one name or under names like `id`. Rows are paired by
   position.
5. Nothing links the files. Rows are paired by position, with a warning or an error if there are
   IDs that could not be used, or if the data have been shuffled.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import ROW_NAME_HEADER, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.io.roles.identifiers import (
    MOST_COMPARED,
    id_fields,
    is_table,
    named_as_id,
    readable,
    spare_ids,
)
from dvs_mpi.io.roles.keys import Key, Pair
from dvs_mpi.io.source import Field, Source


@dataclass(frozen=True)
class Join:
    """How the rows of one data file are paired with those of a side file."""

    # For each row of the data, its row in the side file, or -1. None means by position.
    rows: Indices | None = None
    ours: tuple[Field, ...] = ()  # the fields that the data are joined on
    theirs: tuple[Field, ...] = ()  # the side file's IDs, which must not be taken for covariates
    notes: tuple[str, ...] = ()  # warnings for the user


@dataclass(frozen=True)
class Candidates:
    """The pairs to try, and the keys of each file that are clearly IDs, paired or not."""

    pairs: list[Pair]
    our_ids: list[Key]
    their_ids: list[Key]


def join_rows(
    data: Source,
    taken: Container[object],
    side: Source,
    used: set[Field],
    span: slice | None,
    strict: bool,
) -> Join:
    """Pair the rows of `data` with those of `side`, by the rules at the top of this file.

    `taken` and `used` are the fields of `data` and of `side` that hold values, such as the
    response. The predictors are among the `taken`. One side file serves all the data files, so
    `span` says which of its rows would belong to this one by position. It is None if the numbers
    of rows rule that out. With `strict` or without a `span`, a pairing by position that is likely
    to be wrong is an error, and otherwise a warning.
    """
    if "IID" in data.ids and "IID" in side.ids:
        return _by_plink_ids(data, side, span)  # rule 1

    found = _candidates(data, taken, side, used, span)
    join = (
        _by_ids_in_one_order(found.pairs)  # rule 2
        or _by_best_ids(found.pairs)  # rule 3
        or _by_row_numbers(found.pairs)  # rule 4
        or _by_position_alone(data, side, found, span, strict)  # rule 5
    )
    other_ids = (key.fields[0] for key in found.their_ids if key.is_unique)
    return replace(join, theirs=(*join.theirs, *other_ids))


def _by_plink_ids(data: Source, side: Source, span: slice | None) -> Join:
    """Rule 1, as for a .fam file and a .pheno file. The key is those of FID, IID, SID in both."""
    shared = [name for name in data.ids if name in side.ids]
    ours = _key(data, [data.ids[name] for name in shared])
    theirs = _key(side, [side.ids[name] for name in shared])
    pair = Pair(ours, theirs, span, same_name=True)
    if not theirs.written:
        raise InputError(f"{side.path}: there are no rows of data")
    if not pair.n_found:
        raise InputError(f"{side.path}: none of its samples is in {data.path}; {pair.contrast()}")

    # Two families may each have a person 1. Without FID, both would get the same phenotype.
    lacking = [name for name in data.ids if name not in side.ids]
    if lacking and not ours.is_unique:
        full_key = _key(data, list(data.ids.values()))
        if len(full_key.distinct) > len(ours.distinct):
            raise InputError(
                f"{side.path}: it needs a column {', '.join(lacking)}, since IID alone does not "
                f"tell the samples of {data.path} apart"
            )
    return _join_on(pair)


def _by_ids_in_one_order(pairs: list[Pair]) -> Join | None:
    """Rule 2, as when both files list the patients P7, P2, P9 in that order.

    Row numbers do not count here. They agree in any two files, so they cannot outweigh an ID that
    differs.
    """
    for pair in pairs:
        if pair.confirms_order and not pair.ours.counts_rows:
            return Join(theirs=_id_fields_of_side(pair))
    return None


def _by_best_ids(pairs: list[Pair]) -> Join | None:
    """Rule 3, as when the data list P7, P2, P9 and the side file lists P2, P5, P7, P9."""
    if _agreeing_row_numbers(pairs):
        # Both files have `id` = 1, 2, 3. Columns of numbers with different names, such as an age
        # and a score, may overlap by chance, and are too weak to overrule that.
        pairs = [pair for pair in pairs if pair.same_name or pair.ours.is_text]
    usable = [pair for pair in pairs if pair.identifies_rows]
    if not usable:
        return None
    return _join_on(max(usable, key=lambda pair: pair.merit))


def _by_row_numbers(pairs: list[Pair]) -> Join | None:
    """Rule 4, as when `id` is 1, 2, 3 in the data, and 1, 2, 3 or 0, 1, 2 in the side file."""
    renumbered = [
        pair
        for pair in pairs
        if pair.span is not None and pair.both_count_rows and pair.is_no_accident
    ]
    numbered = _agreeing_row_numbers(pairs) or renumbered
    if not numbered:
        return None
    return Join(theirs=numbered[0].theirs.fields)


def _agreeing_row_numbers(pairs: list[Pair]) -> list[Pair]:
    """The pairs that agree and are named alike. After rule 2, they can only be row numbers."""
    return [p for p in pairs if p.confirms_order and (p.same_name or p.is_no_accident)]


def _by_position_alone(
    data: Source, side: Source, found: Candidates, span: slice | None, strict: bool
) -> Join:
    """Rule 5. Two files with no IDs at all, such as X.npy and y.npy, need no warning.

    If their numbers of rows differ, the caller reports that when it takes the values.
    """
    doubt = _strong_doubt(data, side, found)
    if doubt is not None and (strict or span is None):
        raise InputError(doubt)
    if doubt is None and span is not None:
        doubt = _mild_doubt(data, side, found)
    if doubt is None:
        return Join()
    return Join(notes=(f"{doubt}; rows are paired by position, so check their order",))


def _strong_doubt(data: Source, side: Source, found: Candidates) -> str | None:
    """Why pairing by position is likely to be wrong, if it is."""
    # Both files have IDs, which do not match: P1, P2 in one and patient_1, patient_2 in the other.
    for pair in found.pairs:
        if pair.contradicts_order and pair.ours in found.our_ids and pair.theirs in found.their_ids:
            return f"{pair.contrast()}, and they cannot be joined on these"
    if data.shuffled:
        return (
            f"{side.path}: it shares no IDs with the shards, whose rows `shard` has shuffled or "
            "dropped; give the file to `shard`"
        )
    return None


def _mild_doubt(data: Source, side: Source, found: Candidates) -> str | None:
    """Why pairing by position deserves a second look, if it does."""
    # Both files have a column such as `age`, with mostly the same values in another order.
    for pair in found.pairs:
        if pair.contradicts_order and pair.same_name and pair.finds_most_of_ours:
            return pair.contrast()

    # Only one file has IDs, so the order cannot be checked. Of the data's IDs, only those that the
    # format supplies count, such as a .fam file's: a table's own `id` beside y.npy is routine.
    if any(pair.agrees_by_position and pair.theirs.is_clearly_id for pair in found.pairs):
        return None
    if found.their_ids:
        return f"{found.their_ids[0].show(0)}, but {data.path} has no such IDs"
    supplied = [key for key in found.our_ids if key.fields[0] in data.ids.values()]
    if supplied:
        return f"{supplied[0].show(0)}, but {side.path} has no such IDs"
    return None


def _join_on(pair: Pair) -> Join:
    """Look up each row of the data in the side file, for rule 1 or 3."""
    ours, theirs = pair.ours, pair.theirs
    repeat = pair.repeated_row
    if repeat is not None and not pair.agrees_by_position:
        sample = quoted(theirs.written[repeat])
        raise InputError(f"{theirs.vectors[0].place(repeat)}: sample {sample} is listed twice")

    notes: tuple[str, ...] = ()
    if pair.may_be_row_numbers:
        # The data have 3, 1, 2 and the side file 1, 2, 3. Either the data were sorted, and need
        # the join, or both were, and the side file was numbered afresh when it was saved.
        if theirs.counts_rows and pair.span is not None:
            raise InputError(
                f"{pair.contrast()}, which may be an ID or just a count of the rows; name both "
                "columns `id` to join the files on them, or remove one to pair rows by position"
            )
        notes = (f"{pair.contrast()}; rows are joined on these numbers",)

    rows = pair.places
    if pair.agrees_by_position and pair.span is not None:  # right even where an ID is repeated
        rows = np.arange(pair.span.start, pair.span.stop)
    return Join(rows, ours.fields, _id_fields_of_side(pair), notes)


def _id_fields_of_side(pair: Pair) -> tuple[Field, ...]:
    """A measurement in both files, such as a weight of 71.3, may still serve as a covariate."""
    return () if pair.ours.has_fractions else pair.theirs.fields


def _candidates(
    data: Source, taken: Container[object], side: Source, used: set[Field], span: slice | None
) -> Candidates:
    """Fields with one name in both files, and then each possible ID of ours with each of theirs.

    Where two pairs serve a rule equally well, the earlier one is taken.
    """
    same_names = _fields_with_one_name(data, taken, side, used)
    our_fields, their_fields = id_fields(data, taken), id_fields(side, used)
    our_spare = [] if data.ids else spare_ids(data, taken)
    any_names = product(our_fields + our_spare, their_fields + spare_ids(side, used))
    field_pairs = list(dict.fromkeys([*same_names, *any_names]))

    # Reading a key costs a pass over the data. Keys that have no partner are therefore read only
    # if the format supplies IDs, which `_mild_doubt` may have to show.
    our_wanted = [ours for ours, _ in field_pairs]
    our_keys = _readable_keys(data, our_fields + our_wanted if data.ids else our_wanted)
    their_keys = _readable_keys(side, their_fields + [theirs for _, theirs in field_pairs])

    pairs = []
    for our_field, their_field in field_pairs:
        if our_field not in our_keys or their_field not in their_keys:
            continue
        ours, theirs = our_keys[our_field], their_keys[their_field]
        same_name = (our_field, their_field) in same_names
        is_measurement = ours.has_fractions or theirs.has_fractions
        if same_name or not is_measurement:
            pairs.append(Pair(ours, theirs, span, same_name))
    return Candidates(pairs, _clear_ids(our_keys, our_fields), _clear_ids(their_keys, their_fields))


def _fields_with_one_name(
    data: Source, taken: Container[object], side: Source, used: set[Field]
) -> list[tuple[Field, Field]]:
    """The first few, with names like `id` first, and fields that have a role in the data last."""
    their_fields = _fields_by_name(side)
    shared = []
    for name, ours in _fields_by_name(data).items():
        # A header such as `Unnamed: 0` is made up by the writer, and links no two files.
        if name in their_fields and not ROW_NAME_HEADER.fullmatch(name):
            theirs = their_fields[name]
            if theirs not in used:
                shared.append((ours, theirs))
    shared.sort(key=lambda two: (not named_as_id(data.name_of(two[0])), two[0] in taken))
    return shared[:MOST_COMPARED]


def _fields_by_name(source: Source) -> dict[str, Field]:
    """Its arrays and a table's named columns, under their names in lower case."""
    fields: list[Field] = list(source.variables)
    if is_table(source) and source.names:
        fields += range(source.n_columns)
    return {source.name_of(field).casefold(): field for field in fields}


def _key(source: Source, fields: list[Field]) -> Key:
    return Key(source, tuple(fields), source.vectors(fields, verbatim=True))


def _readable_keys(source: Source, fields: list[Field]) -> dict[Field, Key]:
    vectors = readable(source, fields)
    return {field: Key(source, (field,), [vector]) for field, vector in vectors.items()}


def _clear_ids(keys: dict[Field, Key], fields: list[Field]) -> list[Key]:
    return [keys[field] for field in fields if field in keys and keys[field].is_clearly_id]
