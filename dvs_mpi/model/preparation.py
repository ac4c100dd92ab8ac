"""What the ranks settle before the first round: the response's coding, the pilot and the origin."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi._util.names import quoted
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, Family
from dvs_mpi.families.values import LARGEST_VALUE
from dvs_mpi.matrix import DenseMatrix
from dvs_mpi.matrix.gathering import gathered
from dvs_mpi.model import dependence, pilot_rows, row_weights
from dvs_mpi.model.centres import MOST_MEANS, find_centres
from dvs_mpi.model.checks import check_moments, check_sums
from dvs_mpi.model.clock import with_clock
from dvs_mpi.model.likelihood import Likelihood, choose_origin
from dvs_mpi.model.shard import Dataset, Shard
from dvs_mpi.model.sites import (
    SHARD_SUMS,
    SiteSummary,
    are_matched_sets,
    shard_sums,
    share_an_intercept,
    unlike_shards,
)
from dvs_mpi.model.status import statuses
from dvs_mpi.model.summary import DataSummary, ShardSummary, checked, coded, combine, summarise
from dvs_mpi.model.terms import Terms, find_columns
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.threads import borrowed_cores
from dvs_mpi.roles import ROLES
from dvs_mpi.settings import Settings

WIDE_COLUMNS = 2**14  # beyond this, a pass over all columns costs more than the rest of a pilot
ORIGIN_ROWS = 256  # of a wide pilot: an origin need only be within a few standard deviations


@dataclass(frozen=True)
class Prepared:
    dataset: Dataset
    summary: DataSummary
    shards: list[Likelihood]
    leader: int  # the rank that has the pilot's rows, and solves
    pilot: Likelihood  # without rows on the other ranks
    pilot_as_given: Shard  # its rows without any `DataSummary.centres`
    terms: Terms  # with the kept columns and the names on the leader only
    sites: Sequence[SiteSummary] = ()  # over all rows, held out or not
    unlike_shards: Sequence[str] = ()  # a warning, if shards look like sites and are not taken so
    held_out: Prepared | None = None
    is_wide: bool = False  # the leader then passes over its rows as seldom as it can
    # For that warning, a row for each shard. A rank fills its own, and the first round adds up.
    shard_sums: Floats = field(default_factory=lambda: np.zeros((0, SHARD_SUMS)))

    def about(self, origin: Floats | None) -> Prepared:
        """With the origin that the leader has chosen, which comes with its first query."""
        if origin is self.pilot.origin:
            return self
        pilot = Likelihood(self.pilot.shard, self.pilot.family, origin, self.pilot.n_sites)
        shards = [pilot.of(each.shard) for each in self.shards]
        held_out = self.held_out and self.held_out.about(origin)
        return replace(self, pilot=pilot, shards=shards, held_out=held_out)

    @property
    def unseen_sites(self) -> Indices:
        """Those of which the pilot has no row, unless it is a sample and they are merely tiny."""
        if self.summary.sampled or self.pilot.n_sites == 1:
            return NO_COLUMNS
        return np.setdiff1d(self.terms.sites, self.pilot.sites[self.pilot.response.weights > 0])


def agree(dataset: Dataset, settings: Settings, comm: Communicator) -> tuple[Dataset, DataSummary]:
    """Check every shard, and code the response alike on all ranks. One small collective.

    Whatever all ranks must know of a shard goes into `summarise`, and is merged in `combine`.
    """
    family, event = FAMILIES[settings.family], settings.event
    shards = [checked(shard, family, event) for shard in dataset.shards]
    exact = settings.refine or bool(settings.hold_out)
    own = [
        replace(summarise(shard, family, exact), statuses=statuses(as_given))
        for shard, as_given in zip(shards, dataset.shards, strict=True)
    ]
    report = _Report(settings, own, dataset.pilot_of_all if dataset.pilot else None)
    reports = comm.gather(report)
    for rank, theirs in enumerate(reports):
        if theirs.settings != reports[0].settings:
            raise InputError(f"rank {rank} was given other settings than rank 0")
    summary = combine([each.shards for each in reports], family, event, settings.knots)
    for rank, theirs in enumerate(reports):
        if theirs.pilot_of_all is not None and summary.pilot_rank is None:
            summary = replace(summary, pilot_rank=rank, sampled=theirs.pilot_of_all)
    _check_settings(summary, settings)
    reading = family.other_reading([each.response for held in summary.shards for each in held])
    if reading is not None:
        restated, again = agree(_restated(dataset, shards, family, reading), settings, comm)
        return restated, replace(again, roles=summary.roles, warnings=(*again.warnings, reading))
    pilot = dataset.pilot and coded(checked(dataset.pilot, family, event), family, summary)
    shards = [coded(shard, family, summary) for shard in shards]
    return replace(dataset, shards=shards, pilot=pilot), summary


class _Report(NamedTuple):
    """A rank's part of the collective in `agree`."""

    settings: Settings
    shards: list[ShardSummary]
    pilot_of_all: bool | None  # None unless it has a `Dataset.pilot`


def _check_settings(summary: DataSummary, settings: Settings) -> None:
    """Refuse settings that do not go with what the data have turned out to hold."""
    layout = summary.layout
    if settings.as_published or settings.method != "dvs":
        setting = "--as-published" if settings.as_published else f"--method {settings.method}"
        beyond = [ROLES[role].plural for role in sorted(summary.roles - {"response"})]
        beyond += [
            f"factors, such as column {quoted(layout.codings[j].name)}," for j in layout.coded
        ]
        if layout.covariates:
            beyond.append("covariates")
        if beyond:
            raise InputError(f"{beyond[0]} do not go with {setting}")
    if summary.has_offset:
        FAMILIES[settings.family].admit_offset()
    if settings.intercept:
        return
    if summary.has_sites:
        raise InputError("each site has an intercept, so sites do not go with leaving it out")
    for coding in layout.codings.values():
        if coding.levels or coding.knots:
            raise InputError(
                f"column {quoted(coding.name)} is a factor or a curve, which is measured from the "
                "intercept, and so does not go with leaving that out"
            )


def _restated(dataset: Dataset, shards: list[Shard], family: Family, reading: str) -> Dataset:
    def restate(shard: Shard) -> Shard:
        new = family.restated(shard.whole_response, reading)
        return replace(shard, response=new.values, weights=new.weights, offset=new.offset)

    pilot = dataset.pilot and restate(checked(dataset.pilot, family))
    return replace(dataset, shards=list(map(restate, shards)), pilot=pilot)


def prepare(
    dataset: Dataset,
    summary: DataSummary,
    settings: Settings,
    comm: Communicator,
    progress: Progress,
    is_current: bool = True,
) -> Prepared:
    """`dataset` and `summary` come from `agree`. Most of its options take a collective.

    Unless the run `is_current`, it resumes the checkpoint of a release that had no course of its
    own for wide data or for many strata.
    """
    is_wide = is_current and summary.n_columns > WIDE_COLUMNS and not settings.as_published
    whole = dataset, summary
    if summary.roles & dependence.SAMPLING_ROLES:
        whole = row_weights.with_dependence(whole, settings, comm)
    if "entry" in summary.roles:
        whole = with_clock(whole, comm)
    sites = row_weights.agree_on_sites(whole, settings, comm) if summary.has_sites else []
    if is_current and share_an_intercept(sites, family := FAMILIES[settings.family]):
        are_matched = are_matched_sets(sites, family)
        whole = whole[0], replace(whole[1], matched_sets=are_matched, site_intercepts=False)
    parts: Sequence[row_weights.Data] = [whole]
    if settings.hold_out:
        parts = row_weights.split_off(whole, settings.hold_out, sites, settings, comm)
    if sites:
        own = (
            sites if each is whole else row_weights.agree_on_sites(each, settings, comm)
            for each in parts
        )
        parts = [
            row_weights.with_sites(*each, settings, comm) for each in zip(parts, own, strict=True)
        ]
    if not whole[1].site_intercepts:
        parts = [_with_centres(*each, comm) for each in parts]
    if settings.cv:
        from dvs_mpi.model.folds import with_folds

        parts = [with_folds(parts[0], settings, comm)]
    data = replace(_with_pilot(*parts[0], settings, comm, progress, is_wide), sites=sites)
    may_differ = sites or summary.sampled or data.summary.dependence
    if summary.n_shards > 1 and not (may_differ or settings.as_published):
        sums = np.zeros((summary.n_shards, SHARD_SUMS))
        for at, shard in enumerate(dataset.shards, sum(map(len, summary.shards[: comm.rank]))):
            sums[at] = shard_sums(shard, data.pilot.family, summary.null.eta)
        data = replace(data, shard_sums=sums)
    if len(parts) == 1:
        return data
    held_out = _over(*parts[1], data.pilot, data.terms, data.leader)
    return replace(data, held_out=replace(held_out, sites=sites))


def compare_shards(data: Prepared, sums: Floats, penalty: float) -> list[str]:
    """`Prepared.unlike_shards`, from all ranks' `Prepared.shard_sums`."""
    names = [each.source for held in data.summary.shards for each in held]
    return unlike_shards(names, sums, data.pilot.family, penalty)


def _with_centres(dataset: Dataset, summary: DataSummary, comm: Communicator) -> row_weights.Data:
    if len(summary.strata) * summary.n_columns > MOST_MEANS:
        return dataset, summary
    centres = find_centres(dataset.shards, summary.strata, summary.n_columns, comm)
    return dataset, replace(summary, centres=centres)


def _centred(shard: Shard, summary: DataSummary) -> Shard:
    return shard if summary.centres is None else summary.centres.applied_to(shard)


def _over(
    dataset: Dataset, summary: DataSummary, pilot: Likelihood, terms: Terms, leader: int
) -> Prepared:
    if pilot.n_sites != summary.n_sites:  # the held-out rows may lack a site, or have one more
        pilot = Likelihood(pilot.shard, pilot.family, pilot.origin, summary.n_sites)
    shards = [pilot.of(_centred(shard, summary)) for shard in dataset.shards if shard.n_rows]
    terms = replace(terms, sites=np.arange(summary.n_sites))
    return Prepared(dataset, summary, shards, leader, pilot, pilot.shard, terms)


def _with_pilot(
    dataset: Dataset,
    summary: DataSummary,
    settings: Settings,
    comm: Communicator,
    progress: Progress,
    is_wide: bool,
) -> Prepared:
    family, n_sites = FAMILIES[settings.family], summary.n_sites
    leader, at, notes = pilot_rows.place(summary, settings)
    if leader:  # it takes over rank 0's part
        handed = dataset.names, dataset.groups, dataset.warnings, progress.show
        names, groups, warnings, show = comm.broadcast(handed)
        progress.show = show and comm.rank == leader
        if comm.rank == leader:
            groups = dataset.groups if groups is None else groups
            dataset = replace(dataset, names=names, groups=groups, warnings=warnings)
    dataset = replace(dataset, warnings=(*dataset.warnings, *notes))
    shard, kept = _no_rows(summary), NO_COLUMNS
    pilot = Likelihood(shard, family)
    if comm.rank == leader:
        if settings.keep:
            kept = find_columns(settings.keep, dataset.names, summary.n_predictors, "--keep")
        with borrowed_cores(comm):
            shard = pilot_rows.limited(dataset.pilot or dataset.shards[at], settings)
            # A compact copy pays where these rows are passed over several times.
            if not (settings.cv or (is_wide and settings.refine)):
                shard = replace(shard, design=gathered(shard.design))
            pilot = _pilot(_centred(shard, summary), dataset.names, n_sites, settings, is_wide)
    terms = summary.layout.terms(settings.intercept, kept, dataset.names, dataset.groups)
    if is_wide:  # a pilot fits these before any pass has shown a bad value
        check_sums(
            pilot.shard.design.columns(terms.kept), [pilot.shard], dataset.names, LARGEST_VALUE
        )
    data = _over(dataset, summary, pilot, terms, leader)
    return replace(data, pilot_as_given=shard, is_wide=is_wide)


def _pilot(
    shard: Shard, names: Sequence[str] | None, n_sites: int, settings: Settings, is_wide: bool
) -> Likelihood:
    """Its rows, measured from the origin that they suggest."""
    pilot = first = Likelihood(shard, FAMILIES[settings.family], None, n_sites)
    if not pilot.count:
        return pilot
    if is_wide or settings.cv:
        first = pilot.take(np.flatnonzero(pilot.response.weights)[:ORIGIN_ROWS])
    check_moments(first.moments, first.shard, names)
    origin = choose_origin(first) if settings.intercept else None
    return pilot if origin is None else Likelihood(shard, pilot.family, origin, n_sites)


def _no_rows(summary: DataSummary) -> Shard:
    return Shard(DenseMatrix(np.empty((0, summary.n_columns))), np.empty(0), source="rank 0")
