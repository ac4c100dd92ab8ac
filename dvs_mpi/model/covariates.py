"""Covariates: ranks agree on their levels, and they join the design as its last columns."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from dvs_mpi._util.names import listed, natural_key, quoted
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.families.values import as_numbers
from dvs_mpi.matrix import DenseMatrix, side_by_side
from dvs_mpi.model.shard import Shard

MOST_LEVELS = 1000  # each is one more sum over every column in a pass


@dataclass(frozen=True)
class Covariate:
    """A column of numbers, or an indicator for each of its `levels` but the first."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def labels(self) -> list[str]:
        """Of its columns."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[1:]]

    def columns(self, values: np.ndarray) -> np.ndarray:
        if self.levels is None:
            return values[:, None]
        return values[:, None] == np.array(self.levels[1:], dtype=str)


@dataclass(frozen=True)
class CovariateSummary:
    """One shard's, over the rows that have weight."""

    levels: tuple[str, ...] | None
    low: float = math.inf
    high: float = -math.inf
    is_response: bool = False


def summarise_covariates(shard: Shard) -> dict[str, CovariateSummary]:
    used = slice(None) if shard.weights is None else shard.weights > 0
    summaries = {}
    for name, values in shard.covariates.items():
        same = np.array_equal(values, shard.response)
        if values.dtype.kind == "U":
            for row in np.flatnonzero(values == "")[:1]:
                raise InputError(f"{shard.place(row)}: the covariate {quoted(name)} is missing")
            levels = sorted(set(values[used].tolist()))[: MOST_LEVELS + 1]
            summaries[name] = CovariateSummary(tuple(levels), is_response=same)
        else:
            numbers = as_numbers(values, f"covariate {quoted(name)}", shard)[used]
            ends = numbers.min(initial=math.inf), numbers.max(initial=-math.inf)
            summaries[name] = CovariateSummary(None, *ends, same)
    return summaries


def agree_on_covariates(
    shards: Sequence[tuple[str, dict[str, CovariateSummary]]], n_rows: int
) -> tuple[tuple[Covariate, ...], list[str]]:
    """From each shard's source and summaries. Also gives warnings."""
    source, first = shards[0]
    for other, own in shards:
        for name in sorted(first.keys() ^ own.keys()):
            has, lacks = (source, other) if name in first else (other, source)
            raise InputError(f"{has} has the covariate {quoted(name)}, but {lacks} does not")
        for name in first:
            if (own[name].levels is None) != (first[name].levels is None):
                numbers, words = (other, source) if own[name].levels is None else (source, other)
                raise InputError(
                    f"{words}: the covariate {quoted(name)} holds categories, but in {numbers} it "
                    "holds numbers"
                )
    covariates, constant, warnings = [], [], []
    for name in first:
        parts = [own[name] for _, own in shards]
        levels = sorted({level for part in parts for level in part.levels or ()}, key=natural_key)
        if len(levels) > min(MOST_LEVELS, max(n_rows // 2, 2)):
            count = f"over {MOST_LEVELS:,}" if len(levels) > MOST_LEVELS else len(levels)
            raise InputError(
                f"{source}: the covariate {quoted(name)} has {count} levels in {n_rows:,} rows, "
                f"such as {listed(levels[:3])}; leave out IDs and free text"
            )
        varies = len(levels) > 1 or min(p.low for p in parts) < max(p.high for p in parts)
        if varies and all(part.is_response for part in parts):
            raise InputError(
                f"{source}: the covariate {quoted(name)} is the response; leave it out"
            )
        warnings += _spelling_warnings(name, levels)
        constant += [] if varies else [name]
        if varies or levels:  # `predict` must still tell that one level from others
            covariates.append(Covariate(name, tuple(levels) or None))
    warnings += [f"constant covariates are left out: {listed(constant)}"] if constant else []
    return tuple(covariates), warnings


def _spelling_warnings(name: str, levels: list[str]) -> list[str]:
    spellings: dict[str, str] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if (other := spellings.setdefault(plain, level)) != level:
            return [f"the covariate {quoted(name)} has {listed([other, level])} as two levels"]
    return []


def with_covariates(shard: Shard, covariates: Sequence[Covariate]) -> Shard:
    """The predictors are not copied, and indicators take a byte a value."""
    if not shard.n_rows or not shard.covariates:
        return shard
    blocks = [each.columns(shard.covariates[each.name]) for each in covariates if each.labels]
    runs = (np.hstack(list(run)) for _, run in groupby(blocks, key=lambda block: block.dtype))
    return replace(shard, design=side_by_side(shard.design, *map(DenseMatrix, runs)), covariates={})


def first_typo(words: np.ndarray) -> int | None:
    """In a column of text that is mostly numbers, the first cell that is none. '' is missing."""
    distinct, counts = np.unique(words[words != ""], return_counts=True)
    plain = np.array([is_number(word) for word in distinct.tolist()], dtype=bool)
    numeric = [is_number(word.replace(",", ".")) for word in distinct.tolist()]
    if plain.all() or 2 * counts[numeric].sum() <= counts.sum():
        return None
    return int(np.argmax(np.isin(words, distinct[~plain])))
