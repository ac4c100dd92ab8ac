"""Checking each shard's rows, and the few facts about them on which all ranks must agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Mask
from dvs_mpi.errors import InputError
from dvs_mpi.families.base import FAMILIES
from dvs_mpi.families.labels import Label, agree_on_classes, code_labels, find_labels
from dvs_mpi.model.checks import LARGEST_VALUE
from dvs_mpi.model.shard import Shard

USUAL_WEIGHT = 10.0  # a mean weight further than this from 1 may not be a count of rows
LARGEST_COUNT = 1e30
LARGEST_LOG_OFFSET = 80.0  # an offset past this is an exposure that lacks its logarithm


@dataclass(frozen=True)
class ShardSummary:
    """One shard in a few numbers."""

    source: str
    n_rows: int
    n_columns: int
    single: bool  # float32
    weighted: bool
    has_offset: bool
    count: float
    labels: tuple[Label, ...]  # binomial only
    total: float  # of the response, weighted
    low: float  # of the response; a Gaussian one less its offset
    high: float
    exposure: float  # the weighted sum of exp(offset) for counts, else of the offset
    perfect_log_likelihood: float
    fractional: bool  # counts that are not whole numbers


@dataclass(frozen=True)
class DataSummary:
    """All shards in a few numbers."""

    n_rows: int
    n_columns: int
    n_shards: int
    first_rank: int  # the first that holds rows of some weight
    single: bool
    weighted: bool
    has_offset: bool
    count: float
    null_eta: float
    perfect_log_likelihood: float  # see `Family`
    response_range: tuple[float, float]
    classes: tuple[Label, Label] | None  # binomial: the values coded 0 and 1
    warnings: tuple[str, ...]


def checked(shard: Shard, family: str) -> Shard:
    """The shard with float64 vectors, or an error. Binomial labels are left for `coded`."""
    vectors: dict[str, Any] = {}
    for name in ("response", "weights", "offset"):
        values = getattr(shard, name)
        if values is None:
            continue
        if values.shape != (shard.n_rows,):
            raise InputError(
                f"{shard.source}: {shard.n_rows} rows, but the {name} has the shape {values.shape}"
            )
        if name != "response" or family != "binomial":
            vectors[name] = _numbers(shard, name, values)
    if shard.weights is not None:
        _refuse(shard, "weight", vectors["weights"], vectors["weights"] < 0, "cannot be negative")
    if family == "poisson":
        counts = vectors["response"]
        _refuse(shard, "response", counts, counts < 0, "cannot be a negative count")
        _refuse(shard, "response", counts, counts > LARGEST_COUNT, "is too large for a count")
    if family == "poisson" and shard.offset is not None:
        far = np.abs(vectors["offset"]) > LARGEST_LOG_OFFSET
        _refuse(shard, "offset", vectors["offset"], far, "must be the logarithm of the exposure")
    return replace(shard, **vectors)


def summarise(shard: Shard, family: str) -> ShardSummary:
    """Of a `checked` shard."""
    weights = np.ones(shard.n_rows) if shard.weights is None else shard.weights
    offset = np.zeros(shard.n_rows) if shard.offset is None else shard.offset
    binomial = family == "binomial"
    response = np.zeros(shard.n_rows) if binomial else shard.response
    used = (response - offset if family == "gaussian" else response)[weights > 0]
    return ShardSummary(
        source=shard.source,
        n_rows=shard.n_rows,
        n_columns=shard.design.n_columns,
        single=shard.design.read(slice(0, 0)).dtype == np.float32,
        weighted=shard.weights is not None,
        has_offset=shard.offset is not None,
        count=float(weights.sum()),
        labels=find_labels(shard, weights) if binomial else (),
        total=float(weights @ response),
        low=float(used.min(initial=math.inf)),
        high=float(used.max(initial=-math.inf)),
        exposure=float(weights @ (np.exp(offset) if family == "poisson" else offset)),
        perfect_log_likelihood=FAMILIES[family].perfect_log_likelihood(response, weights),
        fractional=family == "poisson" and bool(np.any(used != np.rint(used))),
    )


def combine(by_rank: Sequence[Sequence[ShardSummary]], family: str, event: Any) -> DataSummary:
    """Combine every shard's summarise, in the shards' order."""
    parts = [each for held in by_rank for each in held]
    filled = [each for each in parts if each.n_rows]
    if not filled:
        raise InputError(f"{parts[0].source if parts else 'the data'}: there are no rows")
    first = filled[0]
    _check_alike(filled)
    n_rows, count = sum(t.n_rows for t in filled), math.fsum(t.count for t in filled)
    if count <= 0:
        raise InputError(f"{first.source}: every weight is zero")
    total, classes = math.fsum(t.total for t in filled), None
    low, high = min(t.low for t in filled), max(t.high for t in filled)
    if family == "binomial":
        classes = agree_on_classes([label for t in filled for label in t.labels], event)
        total, low, high = classes[1].weight, 0.0, 1.0
    elif low == high and not (first.has_offset and family == "poisson" and low > 0):
        raise InputError(f"{first.source}: the response is constant ({low:g} in every row)")
    exposure = math.fsum(t.exposure for t in filled)
    if family == "poisson":
        null_eta = FAMILIES[family].null_eta(total, exposure)
    else:
        null_eta = FAMILIES[family].null_eta(total, count) - exposure / count
    return DataSummary(
        n_rows=n_rows,
        n_columns=first.n_columns,
        n_shards=len(parts),
        first_rank=next(r for r, held in enumerate(by_rank) if any(t.count for t in held)),
        single=any(t.single for t in filled),
        weighted=first.weighted,
        has_offset=first.has_offset,
        count=count,
        null_eta=null_eta,
        perfect_log_likelihood=math.fsum(t.perfect_log_likelihood for t in filled),
        response_range=(low, high),
        classes=classes,
        warnings=_remarks(filled, n_rows, count),
    )


def coded(shard: Shard, summary: DataSummary) -> Shard:
    """A `checked` shard with its labels as 0 and 1."""
    if summary.classes is None:
        return shard
    return replace(shard, response=code_labels(shard.response, summary.classes[1]))


def _check_alike(parts: Sequence[ShardSummary]) -> None:
    first = parts[0]
    if first.n_columns == 0:
        raise InputError(f"{first.source}: there are no predictor columns")
    for other in parts[1:]:
        if other.n_columns != first.n_columns:
            raise InputError(
                f"{other.source}: {other.n_columns} columns, "
                f"but {first.source} has {first.n_columns}"
            )
        for field, name in (("weighted", "weights"), ("has_offset", "an offset")):
            if getattr(other, field) != getattr(first, field):
                has, lacks = (first, other) if getattr(first, field) else (other, first)
                raise InputError(f"{has.source} has {name}, but {lacks.source} does not")


def _remarks(parts: Sequence[ShardSummary], n_rows: int, count: float) -> tuple[str, ...]:
    remarks = []
    if any(t.fractional for t in parts):
        remarks.append("the response has fractions, but the Poisson family is for counts")
    if not 1 / USUAL_WEIGHT <= count / n_rows <= USUAL_WEIGHT:
        remarks.append(
            f"the weights add up to {count:g} over {n_rows} rows; a weight counts as that many "
            "rows, so scale survey or other relative weights to average 1"
        )
    return tuple(remarks)


def _numbers(shard: Shard, name: str, values: np.ndarray) -> Floats:
    if values.dtype.kind not in "biufOUS":
        raise InputError(f"{shard.source}: the {name} must be real numbers, not {values.dtype}")
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        row = next(i for i, value in enumerate(values) if not _is_number(value))
        advice = "; two labels need the binomial family" if name == "response" else ""
        raise InputError(
            f"{shard.place(row)}: the {name} {str(values[row])!r} is not a number{advice}"
        ) from None
    _refuse(shard, name, numbers, np.isnan(numbers), "is missing")
    _refuse(shard, name, numbers, np.abs(numbers) > LARGEST_VALUE, "is too large")
    return numbers


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _refuse(shard: Shard, name: str, values: Floats, bad: Mask, cause: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(f"{shard.place(row)}: the {name} {cause} (found {values[row]:g})")
