"""Checking each shard's rows, and the few facts about them on which all ranks must agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.errors import InputError
from dvs_mpi.families import admit_roles
from dvs_mpi.families.base import Family, NullFit, ResponseSummary
from dvs_mpi.families.cox import check_entry
from dvs_mpi.families.labels import Label
from dvs_mpi.families.values import as_numbers, refuse
from dvs_mpi.matrix import KERNEL
from dvs_mpi.model.centres import Centres
from dvs_mpi.model.coding import Layout
from dvs_mpi.model.columns import Summaries, agree_on_columns, summarise_columns
from dvs_mpi.model.dependence import Dependence
from dvs_mpi.model.event_times import event_times, merged_times
from dvs_mpi.model.shard import CATEGORIES, Shard
from dvs_mpi.model.sites import SiteSummary
from dvs_mpi.model.status import check_statuses, coded_status
from dvs_mpi.roles import ROLES, Holds, noun_of

USUAL_WEIGHT = 10.0  # a mean weight further than this from 1 may not be a count of rows


@dataclass(frozen=True)
class ShardSummary:
    """One shard in a few numbers."""

    source: str
    n_rows: int
    n_columns: int
    kernel: str
    roles: frozenset[str]
    types: Mapping[str, str]  # see `Shard`
    count: float
    response: ResponseSummary
    columns: Summaries
    event_times: Mapping[str, Quantiles] = field(default_factory=dict)  # by site
    uneven_fractions: bool = False  # the weights differ, and are not all whole numbers
    statuses: tuple[Label, ...] = ()  # as the data have them


@dataclass(frozen=True)
class DataSummary:
    """All shards in a few numbers."""

    n_rows: int
    layout: Layout
    n_shards: int
    shards: tuple[tuple[ShardSummary, ...], ...]  # by rank
    kernel: str  # of the pass; where ranks differ, all of them
    roles: frozenset[str]  # as the user gave them, with an exposure as the offset
    units: Mapping[str, str]  # of the roles and covariates that are durations
    count: float
    null: NullFit
    warnings: tuple[str, ...]
    pilot_rank: int | None = None  # the one with a `Dataset.pilot`
    sampled: bool = False  # it has drawn the pilot's rows from all shards
    sites: tuple[SiteSummary, ...] = ()
    event_times: Mapping[str, Quantiles] = field(default_factory=dict)
    dependence: Dependence | None = None  # with clusters or sampling weights
    other_causes: bool = False  # several statuses count as censoring
    matched_sets: bool = False  # the sites are; see `are_matched_sets`
    # Cox's strata need intercepts only to centre the columns. If they are many, they share one.
    site_intercepts: bool = True
    centres: Centres | None = None  # of such strata, unless that would take too many means
    clock: Mapping[str, Floats] = field(default_factory=dict)  # at the `event_times`, with entry

    @property
    def source(self) -> str:
        """The first shard's, for a message about all of them."""
        return next(each.source for held in self.shards for each in held)

    @property
    def has_trials(self) -> bool:
        return any(each.response.grouped for held in self.shards for each in held)

    @property
    def weighted(self) -> bool:
        return "weights" in self.roles

    @property
    def has_offset(self) -> bool:
        return "offset" in self.roles

    @property
    def has_sites(self) -> bool:
        return "site" in self.roles

    @property
    def n_sites(self) -> int:
        """Those with an intercept to fit. Data without sites are one."""
        return max(len(self.fitted_sites), 1)

    @property
    def has_one_time(self) -> bool:
        """Whether each stratum's events all come at its last time, as in a case-control study."""
        ends = {site.name: site.longest_time for site in self.strata} or {"": self.null.high}
        return all(self.event_times[name].values[0] >= end for name, end in ends.items())

    @property
    def fitted_sites(self) -> list[SiteSummary]:
        """Those with an intercept, in the order of the intercepts."""
        return self.strata if self.site_intercepts else []

    @property
    def strata(self) -> list[SiteSummary]:
        """The sites whose rows count, in the order of their numbers."""
        return [site for site in self.sites if site.fitted]

    @property
    def n_columns(self) -> int:
        """The design's."""
        return self.layout.n_columns

    @property
    def n_predictors(self) -> int:
        """The user's columns."""
        return self.layout.n_predictors


def checked(shard: Shard, family: Family, event: Any = None) -> Shard:
    """The shard with vectors that the family accepts, or an error."""
    admit_roles(family, shard.roles)
    origin = shard.origin_of
    vectors = {
        role: as_numbers(values, noun_of(role), origin(role))
        for role, values in shard.roles.items()
        if ROLES[role].holds is Holds.NUMBERS
    }
    for role in ("weights", "sampling_weights"):
        if role in vectors:
            cause = f"{noun_of(role)} cannot be negative"
            refuse(vectors[role], vectors[role] < 0, cause, origin(role))
    if family.censored:
        vectors["status"] = coded_status(shard, event)
    vectors["response"] = family.checked(shard.response, origin("response"))
    if (offset := vectors.get("offset")) is not None:
        cause = "offset must be the logarithm of the exposure"
        refuse(offset, np.abs(offset) > family.largest_offset, cause, origin("offset"))
    if "entry" in vectors:
        check_entry(vectors["entry"], vectors["response"], origin("entry"))
    return shard.with_roles(vectors)


def summarise(shard: Shard, family: Family, exact: bool = False) -> ShardSummary:
    """Of a `checked` shard. An `exact` one has all event times, and not only their quantiles.

    So has one with entry times, since a row may enter and have its event between two quantiles.
    """
    exact = exact or shard.entry is not None
    return ShardSummary(
        source=shard.source,
        n_rows=shard.n_rows,
        n_columns=shard.design.n_columns,
        kernel=KERNEL,
        roles=frozenset(shard.roles),
        types=shard.types,
        count=shard.count,
        response=family.summarise(shard.whole_response, shard.origin_of("response")),
        columns=summarise_columns(shard),
        event_times=dict(event_times(shard, exact)),
        uneven_fractions=shard.weights is not None and _uneven_fractions(shard.weights),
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
    causes = check_statuses([label for each in filled for label in each.statuses], event)
    null = family.fit_null([each.response for each in filled], event, first.source)
    codings, notes = agree_on_columns([(s.source, s.columns) for s in filled], n_rows, n_knots)
    if not any(each.response.grouped for each in filled):
        notes += _weight_warnings(n_rows, count, any(each.uneven_fractions for each in filled))
    notes += _type_warnings(first, family)
    return DataSummary(
        n_rows=n_rows,
        layout=Layout(first.n_columns, codings),
        n_shards=len(parts),
        shards=tuple(map(tuple, by_rank)),
        kernel=", ".join(sorted({each.kernel for each in filled})),
        roles=first.roles,
        units=_units(first),
        count=count,
        null=null,
        other_causes=bool(causes),
        warnings=(*causes, *notes, *null.warnings),
        event_times=merged_times([each.event_times for each in filled]),
    )


def coded(shard: Shard, family: Family, summary: DataSummary) -> Shard:
    """A `checked` shard with its response as the loss takes it, and the design's columns."""
    shard = summary.layout.applied(shard)
    return replace(shard, response=family.code(shard.response, summary.null))


def _check_alike(parts: Sequence[ShardSummary]) -> None:
    first = parts[0]
    if first.n_columns == 0:
        raise InputError(f"{first.source}: there are no predictor columns")
    units = _units(first)
    if "entry" in first.roles and units.get("entry") != units.get("response"):
        entry, time = (units.get(role, "plain numbers") for role in ("entry", "response"))
        raise InputError(
            f"{first.source}: the entry is in {entry}, but the time is in {time}; convert both to "
            "numbers in one unit"
        )
    for other in parts[1:]:
        if other.n_columns != first.n_columns:
            raise InputError(
                f"{other.source}: {other.n_columns} columns, "
                f"but {first.source} has {first.n_columns}"
            )
        if first.roles != other.roles:
            role = min(first.roles ^ other.roles)
            has, lacks = (first, other) if role in first.roles else (other, first)
            raise InputError(f"{has.source} has {ROLES[role].plural}, but {lacks.source} does not")
        ours, theirs = _units(first), _units(other)
        if ours != theirs:
            name = min(name for name in {*ours, *theirs} if ours.get(name) != theirs.get(name))
            raise InputError(
                f"{other.source}: the {name} is in the unit {theirs.get(name)}, but in "
                f"{first.source} the unit is {ours.get(name)}; convert both to numbers"
            )


def _units(part: ShardSummary) -> dict[str, str]:
    return {name: kind for name, kind in part.types.items() if kind != CATEGORIES}


def _type_warnings(part: ShardSummary, family: Family) -> list[str]:
    notes = [
        f"the {name} is a duration, and is read as a number in its own unit, {unit}"
        for name, unit in _units(part).items()
    ]
    if part.types.get("response") == CATEGORIES and not family.labelled:
        notes.append(
            "the response is categorical, but this family takes its labels as amounts; for classes "
            "use the binomial family, and if there are more than two, name one with --event"
        )
    return notes


def _uneven_fractions(weights: Floats) -> bool:
    used = weights[weights > 0]
    return bool(len(used) and np.ptp(used) and not np.allclose(used, np.round(used)))


def _weight_warnings(n_rows: int, count: float, uneven_fractions: bool) -> list[str]:
    if not 1 / USUAL_WEIGHT <= count / n_rows <= USUAL_WEIGHT:
        doubt = f"add up to {count:g} over {n_rows} rows"
    elif uneven_fractions:
        doubt = "are not whole numbers"
    else:
        return []
    return [
        f"the weights {doubt}, but a weight counts as that many rows. Survey or propensity weights "
        "then give false columns and p-values that are too small; for those, use "
        "--sampling-weights in place of --weights"
    ]
