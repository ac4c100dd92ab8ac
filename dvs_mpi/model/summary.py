"""Checking each shard's rows, and the few facts about them on which all ranks must agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.errors import InputError
from dvs_mpi.families.base import Family, NullFit, ResponseSummary
from dvs_mpi.families.values import as_numbers, refuse
from dvs_mpi.matrix import KERNEL
from dvs_mpi.model.coding import Layout
from dvs_mpi.model.columns import Summaries, agree_on_columns, summarise_columns
from dvs_mpi.model.shard import SITE, Shard
from dvs_mpi.model.sites import SiteSummary, event_times

USUAL_WEIGHT = 10.0  # a mean weight further than this from 1 may not be a count of rows


@dataclass(frozen=True)
class ShardSummary:
    """One shard in a few numbers."""

    source: str
    n_rows: int
    n_columns: int
    kernel: str
    weighted: bool
    has_offset: bool
    count: float
    response: ResponseSummary
    columns: Summaries
    has_sites: bool = False
    event_times: Mapping[str, Quantiles] = field(default_factory=dict)  # by site


@dataclass(frozen=True)
class DataSummary:
    """All shards in a few numbers."""

    n_rows: int
    layout: Layout
    n_shards: int
    shards: tuple[tuple[ShardSummary, ...], ...]  # by rank
    kernel: str  # of the pass; where ranks differ, all of them
    weighted: bool
    has_offset: bool
    count: float
    null: NullFit
    warnings: tuple[str, ...]
    pilot_rank: int | None = None  # the one with a `Dataset.pilot`
    sampled: bool = False  # it has drawn the pilot's rows from all shards
    sites: tuple[SiteSummary, ...] = ()
    event_times: Mapping[str, Quantiles] = field(default_factory=dict)

    @property
    def has_sites(self) -> bool:
        return any(each.has_sites for held in self.shards for each in held)

    @property
    def n_sites(self) -> int:
        """Those with an intercept to fit. Data without sites are one."""
        return max(len(self.fitted_sites), 1)

    @property
    def fitted_sites(self) -> list[SiteSummary]:
        """In the order of their intercepts."""
        return [site for site in self.sites if site.fitted]

    @property
    def n_columns(self) -> int:
        """The design's."""
        return self.layout.n_columns

    @property
    def n_predictors(self) -> int:
        """The user's columns."""
        return self.layout.n_predictors


def checked(shard: Shard, family: Family) -> Shard:
    """The shard with vectors that the family accepts, or an error."""
    vectors: dict[str, Any] = {}
    for name in ("response", "weights", "offset"):
        values = getattr(shard, name)
        if values is not None and values.shape != (shard.n_rows,):
            raise InputError(
                f"{shard.source}: {shard.n_rows} rows, but the {name} has the shape {values.shape}"
            )
        if values is not None and name != "response":
            vectors[name] = as_numbers(values, name, shard)
    if shard.weights is not None:
        refuse(vectors["weights"], vectors["weights"] < 0, "weight cannot be negative", shard)
    if SITE in shard.covariates:
        vectors["covariates"] = dict(shard.covariates)
        vectors["site"] = labels = vectors["covariates"].pop(SITE)
        for row in np.flatnonzero(labels == "")[:1]:
            raise InputError(f"{shard.place(row)}: the site is missing")
    if family.censored or shard.status is not None:
        vectors["status"] = family.checked_status(
            shard.status if shard.n_rows else np.empty(0), shard
        )
    response = family.checked(shard.response, vectors.get("offset"), shard)
    return replace(shard, response=response, **vectors)


def summarise(shard: Shard, family: Family, exact: bool = False) -> ShardSummary:
    """Of a `checked` shard. An `exact` one has all event times, and not only their quantiles."""
    return ShardSummary(
        source=shard.source,
        n_rows=shard.n_rows,
        n_columns=shard.design.n_columns,
        kernel=KERNEL,
        weighted=shard.weights is not None,
        has_offset=shard.offset is not None,
        count=shard.count,
        response=family.summarise(shard.whole_response, shard),
        columns=summarise_columns(shard),
        has_sites=shard.site is not None,
        event_times={name: t if exact else t.thinned() for name, t in event_times(shard)},
    )


def combine(
    by_rank: Sequence[Sequence[ShardSummary]],
    family: Family,
    event: Any,
    n_knots: int | None = None,
) -> DataSummary:
    """From every shard's summary, in the shards' order."""
    parts = [each for held in by_rank for each in held]
    filled = [each for each in parts if each.n_rows]
    if not filled:
        raise InputError(f"{parts[0].source if parts else 'the data'}: there are no rows")
    first = filled[0]
    _check_alike(filled)
    n_rows, count = sum(each.n_rows for each in filled), math.fsum(each.count for each in filled)
    if count <= 0:
        raise InputError(f"{first.source}: every weight is zero")
    null = family.fit_null([each.response for each in filled], event, first.source)
    codings, notes = agree_on_columns([(s.source, s.columns) for s in filled], n_rows, n_knots)
    if not any(each.response.grouped for each in filled):
        notes += _weight_warnings(n_rows, count)
    return DataSummary(
        n_rows=n_rows,
        layout=Layout(first.n_columns, codings),
        n_shards=len(parts),
        shards=tuple(map(tuple, by_rank)),
        kernel=", ".join(sorted({each.kernel for each in filled})),
        weighted=first.weighted,
        has_offset=first.has_offset,
        count=count,
        null=null,
        warnings=(*notes, *null.warnings),
        event_times=_merged([each.event_times for each in filled]),
    )


def coded(shard: Shard, family: Family, summary: DataSummary) -> Shard:
    """A `checked` shard with its response as the loss takes it, and the design's columns."""
    shard = summary.layout.applied(shard)
    return replace(shard, response=family.code(shard.response, summary.null))


def _merged(parts: Sequence[Mapping[str, Quantiles]]) -> dict[str, Quantiles]:
    by_site: dict[str, list[Quantiles]] = {}
    for name, times in (item for part in parts for item in part.items()):
        by_site.setdefault(name, []).append(times)
    return {name: Quantiles.merged(times) for name, times in by_site.items()}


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
        for flag, name in (
            ("weighted", "weights"),
            ("has_offset", "an offset"),
            ("has_sites", "sites"),
        ):
            if getattr(other, flag) != getattr(first, flag):
                has, lacks = (first, other) if getattr(first, flag) else (other, first)
                raise InputError(f"{has.source} has {name}, but {lacks.source} does not")


def _weight_warnings(n_rows: int, count: float) -> list[str]:
    if 1 / USUAL_WEIGHT <= count / n_rows <= USUAL_WEIGHT:
        return []
    return [
        f"the weights add up to {count:g} over {n_rows} rows; a weight counts as that many "
        "rows, so scale survey or other relative weights to average 1"
    ]
