"""Sites: what ranks agree on about them, and noticing shards that look like different sites."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import natural_key
from dvs_mpi.errors import InputError
from dvs_mpi.families import Family, Response
from dvs_mpi.matrix import Rows
from dvs_mpi.model.shard import Shard

MOST_SITES = 2000  # with an intercept, which adds a row to the round's sums and to every Hessian
# Cox's strata with an intercept. The last fit sums each in every cell of every stratum, so that
# more would leave it too few cells.
MOST_STRATA = 100
# More strata than this, with fewer rows than this on average, are matched sets.
FEWEST_SETS, LARGEST_SET = 32, 16
FEWEST_IN_SET = 4 / 3  # rows on average: a site needs two, but half the pairs may have lost one
SHARD_SUMS = 6  # see `shard_sums`
UNLIKE_Z = 4.0  # standard errors of a chi-square, beyond a column's penalty


@dataclass(frozen=True)
class SiteSummary:
    """The coded response at one site, or in one shard. All sums are weighted."""

    name: str
    n_rows: int
    low: float
    high: float
    # The weights, the response, and at all rows' null model: residuals, squares and curvatures.
    sums: Floats
    null_sums: Floats
    longest_time: float = 0.0  # of a censored response
    eta: float = math.nan  # the best constant predictor, which may be infinite

    @property
    def count(self) -> float:
        return float(self.sums[0])

    @property
    def mean(self) -> float:
        return float(self.sums[1]) / self.count if self.count else math.nan

    @property
    def fitted(self) -> bool:
        """A site without events, say, is fitted perfectly by an infinite intercept alone."""
        return math.isfinite(self.eta)


def summarise_sites(shard: Shard, family: Family, eta: float) -> list[SiteSummary]:
    """A shard without sites is one, which is named after its file."""
    whole, summaries = shard.whole_response, []
    for name, rows in by_label(shard):
        part = whole.take(rows)
        values = part.values[part.weights > 0]
        summaries.append(
            SiteSummary(
                name,
                len(part.values),
                float(values.min(initial=math.inf)),
                float(values.max(initial=-math.inf)),
                _sums(part, family, eta),
                np.array(family.null_sums(part)),
                0.0 if part.times is None else float(part.times[part.weights > 0].max(initial=0)),
            )
        )
    return summaries


def combine_sites(parts: Sequence[SiteSummary], family: Family, source: str) -> list[SiteSummary]:
    sites: dict[str, SiteSummary] = {}
    for part in parts:
        if (site := sites.setdefault(part.name, part)) is not part:
            sites[part.name] = replace(
                site,
                n_rows=site.n_rows + part.n_rows,
                low=min(site.low, part.low),
                high=max(site.high, part.high),
                sums=site.sums + part.sums,
                null_sums=site.null_sums + part.null_sums,
                longest_time=max(site.longest_time, part.longest_time),
            )
    n_rows = sum(site.n_rows for site in sites.values())
    if len(sites) > max(n_rows / (FEWEST_IN_SET if family.censored else 2), 2):
        raise InputError(
            f"{source}: {len(sites):,} sites in {n_rows:,} rows are too many; a site's label "
            "cannot be an ID or a measurement"
        )
    if len(sites) > MOST_SITES and not family.censored:
        raise InputError(
            f"{source}: {len(sites):,} sites are too many, since each adds a sum over every column "
            f"to the round; there may be {MOST_SITES:,} at most. For matched sets, use the cox "
            "family, which takes any number, with a response of ones and the case as --status"
        )
    ordered = [sites[name] for name in sorted(sites, key=natural_key)]
    ordered = [replace(site, eta=_eta(site, family)) for site in ordered]
    if not any(site.fitted and (site.low < site.high or family.censored) for site in ordered):
        raise InputError(
            f"{source}: the response is the same in all rows of each site, so the sites explain "
            "all of it; run without them"
        )
    return ordered


def share_an_intercept(sites: Sequence[SiteSummary], family: Family) -> bool:
    return family.censored and (len(sites) > MOST_STRATA or are_matched_sets(sites, family))


def are_matched_sets(sites: Sequence[SiteSummary], family: Family) -> bool:
    """Whether they are strata so small that each must stay whole in a hold-out or a fold."""
    are_small = sum(site.n_rows for site in sites) < LARGEST_SET * len(sites)
    return family.censored and len(sites) > FEWEST_SETS and are_small


def with_site_numbers(shard: Shard, sites: Sequence[SiteSummary]) -> Shard:
    """Each row with its place among the fitted sites. Rows of the others lose their weight."""
    places = {site.name: at for at, site in enumerate(each for each in sites if each.fitted)}
    numbers = np.empty(shard.n_rows, np.intp)
    for name, rows in by_label(shard):
        numbers[rows] = places.get(name, -1)
    if len(places) < len(sites):
        shard = replace(shard, weights=shard.whole_response.weights * (numbers >= 0))
    return replace(shard, site=np.maximum(numbers, 0))


def shard_sums(shard: Shard, family: Family, eta: float) -> Floats:
    """`SiteSummary.sums` and `_in_order` of a shard without sites, as numbers that add up."""
    if not shard.n_rows:
        return np.zeros(SHARD_SUMS)
    whole = shard.whole_response
    return np.append(_sums(whole, family, eta), _in_order(whole))


def unlike_shards(names: Sequence[str], sums: Floats, family: Family, penalty: float) -> list[str]:
    """A warning, if a column that told the shards apart would be selected for that alone."""
    shards = np.flatnonzero(sums[:, 4] > 0)
    counts, totals, residuals, squares, curvatures, in_order = sums[shards].T
    all_events = (totals == counts) & family.censored
    if len(shards) < 2 or (in_order.any() and np.logical_or(in_order, all_events).all()):
        return []
    between = float(np.sum(residuals**2 / curvatures) - residuals.sum() ** 2 / curvatures.sum())
    noise = (squares.sum() - np.sum(residuals**2 / counts)) / curvatures.sum()
    degrees, noise = len(shards) - 1, max(noise, family.dispersion_range[0])
    if between <= noise * (degrees + UNLIKE_Z * math.sqrt(2 * degrees) + penalty):
        return []
    what = "the events, against those expected, are" if family.censored else "the response averages"
    levels = totals / (curvatures if family.censored else counts)
    low, high = (
        f"{levels[at]:.3g} in {names[int(shards[at])]}"
        for at in (np.argmax(residuals / curvatures), np.argmin(residuals / curvatures))
    )
    return [
        f"the shards differ: {what} {low} and {high}, so a column may be selected "
        "only for telling them apart. If they are different sites or batches, add --site-effects"
    ]


def _sums(part: Response, family: Family, eta: float) -> Floats:
    residual, variance = family.derivatives(part, family.comparable(part).offset + eta)
    each = (np.ones(len(residual)), part.values, residual, residual**2, variance)
    return np.array([part.weights @ values for values in each])


def _in_order(part: Response) -> bool:
    """Whether the response never falls, or never rises."""
    used = part.weights > 0
    values = part.values[used]
    keys = [values if part.times is None else part.times[used]]
    if part.times is not None and not values.all():  # rows may be sorted by their status too
        keys.append(values)
    return any(np.all(steps >= 0) or np.all(steps <= 0) for steps in map(np.diff, keys))


def _eta(site: SiteSummary, family: Family) -> float:
    if not site.count:
        return math.nan
    low, high = family.mean_range
    if site.high <= low or site.low >= high:
        return -math.inf if site.high <= low else math.inf
    return family.null_eta(*site.null_sums.tolist())


def by_label(shard: Shard) -> Iterator[tuple[str, Rows]]:
    """Each site's label and rows. A shard without sites goes by its file."""
    labels = shard.site
    if labels is None or (len(labels) and not labels.strides[0]):
        yield shard.source if labels is None else str(labels[0]), slice(0, shard.n_rows)
        return
    names, which = np.unique(labels, return_inverse=True)
    order: Indices = np.argsort(which, kind="stable")
    yield from zip(names.tolist(), np.split(order, np.cumsum(np.bincount(which))), strict=False)
