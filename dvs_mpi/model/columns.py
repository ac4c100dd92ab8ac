"""Covariates, factors and smooth columns: shards' summaries, and the coding that all agree on."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.labels import (
    DATE,
    ID_NAME,
    LONGEST_CODE,
    MISSING_LEVEL,
    UNIT_NAME,
    is_amount,
    two_spellings,
    without_point,
    written_as_floats,
)
from dvs_mpi._util.names import listed, natural_key, quoted
from dvs_mpi._util.quantiles import Grid, Quantiles
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.families.values import as_numbers
from dvs_mpi.model.coding import Coding
from dvs_mpi.model.kinds import AS_FACTOR, Key, describe
from dvs_mpi.model.shard import Shard

MOST_LEVELS = 1000  # in the model, each is one more sum over every column in a pass
# Text that nobody has called a factor is doubted from this many levels on, if they are this small.
FEW_LEVELS, LEAST_ROWS_A_LEVEL = 12, 5
MANY_LEVELS = 60  # more than there are states or weeks: such text gets a warning
MOST_KNOTS_UNASKED = 15


@dataclass(frozen=True)
class ColumnSummary:
    """One shard's, over the rows that have weight."""

    name: str
    levels: dict[str, float] | None = None  # their weights, in the order in which they first come
    rows: dict[str, int] = field(default_factory=dict)  # by level, for a predictor
    declared: bool = True  # these two as in `Kind`
    from_text_file: bool = False
    first_word: str = ""  # of undeclared text: the place and the cell of the first non-number
    low: float = math.inf
    high: float = -math.inf
    grid: Grid | None = None  # of a smooth column
    is_response: bool = False


Summaries = dict[Key, ColumnSummary]


def summarise_columns(shard: Shard) -> Summaries:
    if not (shard.kinds or shard.covariates):
        return {}
    weights = np.ones(shard.n_rows) if shard.weights is None else shard.weights
    predictors = sorted(key for key in shard.kinds if isinstance(key, int))
    found = shard.values([*predictors, *shard.covariates])
    return {key: _summarise(shard, key, values, weights) for key, values in found}


def _summarise(shard: Shard, key: Key, values: np.ndarray, weights: Floats) -> ColumnSummary:
    kind, used = shard.kinds.get(key), np.flatnonzero(weights > 0)
    name = str(key) if kind is None else kind.name
    what, same = (
        describe(key, name),
        isinstance(key, str) and np.array_equal(values, shard.response),
    )
    if values.dtype.kind != "U" and (kind is None or kind.smooth):
        numbers = as_numbers(values, what.removeprefix("the "), shard)[used]
        low, high = numbers.min(initial=math.inf), numbers.max(initial=-math.inf)
        grid = None if kind is None else Grid.of(numbers, weights[used])
        return ColumnSummary(name, low=low, high=high, grid=grid, is_response=same)
    labels, which = shard.labels(key, values)
    for label, cause in (("", "missing"), ("inf", "infinite"), ("-inf", "infinite")):
        if label in labels and not (label and (kind is None or kind.recoded)):
            row = int(np.argmax(which == labels.index(label)))
            raise InputError(f"{shard.place(row)}: {what} is {cause}")
    if kind is not None and not kind.recoded and (too_long := abs(values) >= LONGEST_CODE).any():
        raise InputError(
            f"{shard.place(int(np.argmax(too_long)))}: {what} has codes too long to tell apart as "
            "numbers; store them as text"
        )
    rows, first = np.bincount(which[used], minlength=len(labels)), np.full(len(labels), len(used))
    np.minimum.at(first, which[used], np.arange(len(used)))
    present = np.flatnonzero(rows)
    rows, first = rows[present], first[present]
    order = np.argsort(first)
    labels = [labels[at] for at in present[order].tolist()]
    totals = np.bincount(which, weights)[present[order[: MOST_LEVELS + 1]]]
    levels = dict(zip(labels, totals.tolist(), strict=False))
    if kind is None:
        return ColumnSummary(name, levels, is_response=same)
    words = (
        f"{shard.place(used[row])}: {what} holds numbers, but here {quoted(label)}"
        for label, row in zip(labels, first[order], strict=True)
        if not is_number(label) and label != MISSING_LEVEL
    )
    counts = dict(zip(levels, rows[order].tolist(), strict=False))
    first_word = "" if kind.declared else next(words, "")
    return ColumnSummary(name, levels, counts, kind.declared, kind.from_text_file, first_word)


def agree_on_columns(
    shards: Sequence[tuple[str, Summaries]], n_rows: int, n_knots: int | None = None
) -> tuple[dict[Key, Coding], list[str]]:
    """From each shard's source and summaries. Also gives warnings."""
    _check_alike(shards)
    source, codings, constant, gaps, warnings = shards[0][0], {}, [], [], []
    for key, first in shards[0][1].items():
        parts, what = [own[key] for _, own in shards], describe(key, first.name)
        if first.levels is None:
            coding = Coding(first.name)
            varies = min(part.low for part in parts) < max(part.high for part in parts)
        elif numbers_the_rows(parts):
            coding, varies = Coding(first.name, ("",), (float(n_rows),)), False
            warnings.append(f"{what} has another label in each row, so it is left out as an ID")
        else:
            coding = _factor(key, parts, n_rows, source)
            levels = coding.levels or ()
            varies = len(levels) > 1
            if MISSING_LEVEL in levels:
                gaps.append(first.name)
            if pair := two_spellings(list(coding.spellings)):
                warnings.append(f"{what} has {listed(pair)}, which are taken as one level")
            if pair := two_spellings(levels):
                warnings.append(f"{what} has {listed(pair)} as two levels")
            if len(levels) > MANY_LEVELS and not all(part.declared for part in parts):
                warnings.append(
                    f"{what} is taken as a factor of {len(levels)} levels; drop it if it holds IDs "
                    f"or free text, or else {AS_FACTOR}"
                )
        if varies and all(part.is_response for part in parts):
            raise InputError(f"{source}: {what} is the response; leave it out")
        if first.grid is not None:
            if not varies:
                raise InputError(f"{source}: --smooth: {what} is constant; leave it out")
            coding = Coding(first.name, knots=_knots(parts, n_knots))
        if not varies and isinstance(key, str):
            constant.append(first.name)
        if varies or coding.levels:  # `predict` must still tell that one level from others
            codings[key] = coding
    if constant:
        warnings.append(f"constant covariates are left out: {listed(constant)}")
    if gaps:
        warnings.append(f"missing values are a level of their own in {listed(gaps)}")
    return codings, warnings


def _check_alike(shards: Sequence[tuple[str, Summaries]]) -> None:
    source, first = shards[0]
    for other, own in shards[1:]:
        for key in sorted(first.keys() | own.keys(), key=str):
            pair = [(source, first.get(key)), (other, own.get(key))]
            (has, ours), (lacks, theirs) = sorted(
                pair, key=lambda p: (not p[1], not _labelled(p[1]))
            )
            assert ours is not None
            what = describe(key, ours.name)
            if theirs is None and isinstance(key, str):
                raise InputError(f"{has} has {what}, but {lacks} does not")
            if _labelled(ours) != _labelled(theirs):
                raise InputError(
                    f"{has}: {what} holds categories, but in {lacks} it holds numbers; if those "
                    f"are categories too, {AS_FACTOR}"
                )
            if theirs is None or (ours.grid is None) != (theirs.grid is None):
                raise InputError(f"{what} is smooth in just one of {has} and {lacks}")


def _labelled(part: ColumnSummary | None) -> bool:
    return part is not None and part.levels is not None


def _factor(key: Key, parts: Sequence[ColumnSummary], n_rows: int, source: str) -> Coding:
    """A predictor's levels go by their weight and then as they come, so labels change nothing."""
    weights, name = Counter[str](), parts[0].name
    labels = [*{label: None for part in parts for label in part.levels or ()}]
    labels = [label for label in labels if label != MISSING_LEVEL]
    spellings = {}
    if any(part.from_text_file for part in parts) and written_as_floats(labels):
        spellings = {label: without_point(label) for label in labels}
    for part in parts:
        for label, weight in (part.levels or {}).items():
            weights.update({spellings.get(label, label): weight})
    if not all(part.declared for part in parts):
        _check_text(parts, f"{source}: {describe(key, name)}")
    if isinstance(key, str):
        levels = sorted(weights, key=natural_key)
    else:  # rounded, since sums of weights differ in their last bits with the shards
        levels = sorted(weights, key=lambda level: -float(f"{weights[level]:.9g}"))
    if len(levels) > min(MOST_LEVELS, max(n_rows // 2, 2)):
        option = " (--drop)" if isinstance(key, int) else ""
        raise InputError(
            f"{source}: {describe(key, name)} has {_how_many(levels, n_rows)}; leave out IDs and "
            f"free text{option}"
        )
    counts = tuple(weights[level] for level in levels)
    return Coding(name, tuple(levels), counts, spellings=spellings)


def numbers_the_rows(parts: Sequence[ColumnSummary]) -> bool:
    """Whether a predictor is named as an ID, and no label comes twice. It can explain nothing."""
    if not (ID_NAME.fullmatch(parts[0].name) or UNIT_NAME.fullmatch(parts[0].name)):
        return False
    n_labels = len({label for part in parts for label in part.rows})
    return n_labels == sum(sum(part.rows.values()) for part in parts) > FEW_LEVELS


def _check_text(parts: Sequence[ColumnSummary], column: str) -> None:
    """Refuse numbers with a typo, dates, IDs and free text."""
    rows, name = Counter[str](), parts[0].name
    for part in parts:
        rows.update({} if part.declared else part.rows)
    del rows[MISSING_LEVEL]
    labels, total = list(rows), rows.total()
    advice = f"leave it out (--drop), or if it holds categories, {AS_FACTOR}"
    amounts = [rows[label] for label in labels if is_amount(label)]
    if 2 * sum(amounts) > total or 2 * len(amounts) > len(labels):
        word = next(filter(None, (part.first_word for part in parts)), "")
        if not word or not any(map(is_number, labels)):
            word = f"{column} holds numbers as text, such as {listed(labels[:3])}"
        raise InputError(f"{word}; correct it, {advice}")
    if 2 * sum(bool(DATE.fullmatch(label)) for label in labels) > len(labels):
        raise InputError(
            f"{column} holds dates or times, such as {quoted(labels[0])}; make them numbers, "
            + advice
        )
    named = ID_NAME.fullmatch(name) or UNIT_NAME.fullmatch(name)
    once = sum(count == 1 for count in rows.values())
    thin = LEAST_ROWS_A_LEVEL * len(labels) > total or 2 * once > len(labels)
    if FEW_LEVELS < len(labels) <= MOST_LEVELS and (named or thin):
        raise InputError(
            f"{column} looks like IDs or free text: {_how_many(labels, total)}; {advice}"
        )


def _how_many(levels: Sequence[str], n_rows: int) -> str:
    if len(levels) > MOST_LEVELS:
        return f"over {MOST_LEVELS:,} levels, such as {listed(levels[:3])}"
    return f"{len(levels)} levels in {n_rows:,} rows, such as {listed(levels[:3])}"


def _knots(parts: Sequence[ColumnSummary], count: int | None) -> tuple[float, ...]:
    """At both ends and at even quantiles. Rows that share a value, such as 0, earn it one knot."""
    merged = Grid.merged([part.grid for part in parts if part.grid]).cells
    values, weights = merged.values, merged.weights
    if count is None:  # odd, so that one is the median; the fifth root is the usual rate
        each_side = max(int((weights.sum() - weights.max()) ** 0.2), 1)
        count = min(2 * each_side + 1, MOST_KNOTS_UNASKED)
    if len(values) > count:
        for _ in range(count):
            weights = np.minimum(weights, weights.sum() / count)
        values = Quantiles(values, weights).at(np.linspace(0, 1, count))
    return tuple(np.unique([*values[:-1], max(part.high for part in parts)]).tolist())
