"""Warnings of survival data whose times, status or sets are not what the run took them for."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from dvs_mpi._util.names import as_argument, quoted
from dvs_mpi.roles import ENTRY_STEMS

if TYPE_CHECKING:
    from dvs_mpi._util.arrays import Floats
    from dvs_mpi.model.preparation import Prepared
    from dvs_mpi.settings import Settings

OUTER_COLUMNS = 1000  # a status or an entry time stands near one end of a wide table
OUTERMOST_COLUMNS = 25  # at each end; their values are read whatever their names
MOST_STATUSES = 3  # with a competing cause
FEWEST_ROWS = 20  # a column can put fewer in the right order by chance
FEWEST_TIMES = 10  # a predictor may well sort the rows into fewer classes of time
# A clash is a row whose entry is not before its time. Entry times have next to none, though they
# would have many if they were shuffled among the rows.
SLIPS = 0.02  # the share of those many that may remain, as errors in the data
FEWEST_CLASHES = 10  # after shuffling; a column then has none by chance once in 20,000 times
FEWEST_IF_NAMED = 3
MANY_CLASHES = 0.1  # of the rows; SurvSet's entry times have 0.14 or more, its predictors 0.05
MOSTLY_PAIRED, BEYOND_TIES = 0.97, 0.1  # see `_follow_on`
MOST_ROWS = 100_000  # that are sorted to see whether they follow on
MOST_SHRINKAGE = 0.07  # of a coefficient; less is lost in its usual standard error
EFRON_SHARE = 0.7  # of Breslow's shrinkage, in simulated sets of 3 to 40 rows
USE_COX = "For survival times, use the cox family, with the time as the response and --status"

_ENDPOINT = r"(os|pfs|dfs|dss|rfs|efs|surv|survival|fu|follow.?up|death|event|vital)"
STATUS_NAME = re.compile(
    rf"({_ENDPOINT}.?)?(status|stat|event)(.?(observed|indicator))?"
    r"|(is.?)?(dead|death|died|deceased|cens|censor|censored|censoring)|delta",
    re.IGNORECASE,
)
TIME_NAME = re.compile(rf"time|{_ENDPOINT}.?(time|days|months|years)|time.?to.+", re.IGNORECASE)
ENTRY_NAME = re.compile(
    rf"{ENTRY_STEMS}|^(t|time|age).?(0|1|in)$|baseline.?age"
    r"|age.*(baseline|assessment)",
    re.IGNORECASE,
)
CENSORING_NAME = re.compile(
    rf"(?<![a-z])(?<!not.)(is|was|right|{_ENDPOINT})?(cens|censor|censored|censoring|cnsr)"
    r"(fl|flag|ind)?(?![a-z])",
    re.IGNORECASE,
)


def survival_warnings(model: Sequence[int], data: Prepared, settings: Settings) -> list[str]:
    """`model` is the chosen columns. Each kind of mistake gets one warning at most."""
    chosen, names = [j for j in model if 0 <= j < data.summary.n_predictors], data.terms.names
    if not data.pilot.count:
        return []
    if not data.pilot.family.censored:
        return [] if names is None else list(islice(_namesakes(chosen, names, data), 1))
    kinds = (
        _outcomes(chosen, data),
        _entry_times(chosen, data),
        _split_people(data, settings),
        _censoring_flag(data.dataset.status_name, settings),
        _shared_events(data, settings),
        _split_sets(data),
    )
    return [warning for kind in kinds for warning in islice(kind, 1)]


def _outcomes(chosen: Sequence[int], data: Prepared) -> Iterator[str]:
    """Chosen columns that put the rows in the order of their time or status, or in the reverse."""
    shard = data.pilot_as_given
    for name, outcome in (("time", shard.response), ("status", shard.status)):
        assert outcome is not None
        for j, values in shard.values(chosen) if shard.n_rows >= FEWEST_ROWS else ():
            if _sorts(values, outcome):
                label = data.terms.term_label(int(j))
                yield f"column {label} is the {name} itself, and not a predictor of it; drop it"


def _sorts(values: np.ndarray, outcome: np.ndarray) -> bool:
    """Whether the outcome is a monotone function of the values, such as their rounding."""
    order = np.argsort(values)
    rises, steps = np.diff(values[order]) > 0, np.diff(outcome[order])
    if steps[~rises].any() or steps.min() < 0 < steps.max():
        return False
    return bool(steps.any() and np.count_nonzero(steps) >= min(rises.sum(), FEWEST_TIMES))


def _entry_times(chosen: Sequence[int], data: Prepared) -> Iterator[str]:
    """Predictors and covariates that look like the times at which their rows come to be at risk."""
    if "entry" in data.summary.roles:
        return
    terms, shard, count = data.terms, data.pilot_as_given, data.summary.n_predictors
    names = {} if terms.names is None else {j: terms.names[j] for j in _outer(count, chosen)}
    names |= dict(enumerate(terms.covariates, terms.n_predictors))
    named = {j for j, name in names.items() if ENTRY_NAME.search(name)}
    others = {
        *_outer(count, chosen, OUTERMOST_COLUMNS),
        *range(terms.n_predictors, terms.n_columns),
    }
    columns = [*sorted(named), *sorted(others - named)]
    in_order = np.sort(shard.response)
    for key, values in shard.values([j for j in columns if j not in terms.coded]):
        if _are_entries(values, shard.response, in_order, (j := int(key)) in named):
            advice = "give it with --entry"
            if j < count and j in names:
                advice = f"give --entry {as_argument(names[j])}"
            yield (
                f"column {terms.label(j)} looks like the time at which each row comes to be at "
                "risk, as in start-stop rows or late entry. Every row was taken to be at risk "
                f"from time 0, which biases the hazard ratios; {advice}"
            )
        elif np.all(values > shard.response) and _follow_on(shard.response, values):
            yield (
                f"the response looks like the start of each row's interval, and column "
                f"{terms.label(j)} like its end. Take that column as the response, and give the "
                "start with --entry"
            )


def _are_entries(values: Floats, times: Floats, in_order: Floats, is_named: bool) -> bool:
    """Whether they lie below their own rows' times, though not below those of other rows.

    Small values lie below all times, so that being below says nothing by itself.
    """
    clashes = np.count_nonzero(values >= times)
    if clashes > SLIPS * len(times) or values.min() < 0 or not np.ptp(values):
        return False
    if_shuffled = np.searchsorted(in_order, values, "right").mean()
    if if_shuffled < max(FEWEST_IF_NAMED if is_named else FEWEST_CLASHES, clashes / SLIPS):
        return False
    if is_named:
        return True
    n_values = len(np.unique(values))
    if n_values == len(values) and not (values % 1).any():
        return False  # the rows' numbers, in a table that is sorted by time
    is_indicator = n_values == 2  # of a group that has no early events
    return _follow_on(values, times) or (
        if_shuffled >= MANY_CLASHES * len(times) and not is_indicator
    )


def _split_people(data: Prepared, settings: Settings) -> Iterator[str]:
    """Start-stop rows that are held out one by one. A sample may have too few of one person."""
    if not (settings.hold_out or settings.cv) or "cluster" in data.summary.roles:
        return
    for shard in (data.pilot.shard, *data.dataset.shards[:1]):
        if shard.entry is None or not shard.n_rows:
            continue
        if _follow_on(shard.entry[:MOST_ROWS], shard.response[:MOST_ROWS]):
            yield (
                "many rows begin where others end, as a person's start-stop rows do, and "
                f"{'--cv' if settings.cv else '--hold-out'} then tests on people whom the model "
                "has seen. To keep a person's rows together, give their ID with --cluster"
            )


def _follow_on(entries: Floats, times: Floats) -> bool:
    """Whether rows begin where others end, so that the later entries can be paired with times.

    In whole start-stop data all can. In a sample fewer can, but still more than by chance, which
    pairs about as large a share as that of the times that repeat.
    """
    starts, n_starts = np.unique(entries[entries > entries.min()], return_counts=True)
    stops, n_stops = np.unique(times, return_counts=True)
    _, ours, theirs = np.intersect1d(starts, stops, assume_unique=True, return_indices=True)
    paired = np.minimum(n_starts[ours], n_stops[theirs]).sum()
    needed = min(n_stops[n_stops > 1].sum() / len(times) + BEYOND_TIES, MOSTLY_PAIRED)
    return bool(paired >= max(needed * n_starts.sum(), FEWEST_CLASHES))


def _censoring_flag(name: str, settings: Settings) -> Iterator[str]:
    if settings.event is None and CENSORING_NAME.search(name):
        yield (
            f"the status {quoted(name)} is named like a flag for censoring, but 1 is taken as the "
            "event. If 1 means censored, give --event 0; if it means the event, --event 1 says so"
        )


def _shared_events(data: Prepared, settings: Settings) -> Iterator[str]:
    """Matched sets with several cases, whose exact conditional likelihood is only approximated.

    With d cases among m rows, Breslow's coefficients fall short by about (d - 1) / (m - 1).
    """
    sites = [site for site in data.sites if site.fitted]
    if not (sites and data.summary.has_one_time):
        return
    rows, shares = np.array([(site.n_rows, site.mean) for site in sites]).T
    cases = rows * shares
    short = np.average((cases - 1).clip(0) / np.maximum(rows - 1, 1), weights=cases)
    advice = "With --ties efron they shrink less, and with"
    if settings.ties == "efron":
        short, advice = EFRON_SHARE * short, "With"
    if short > MOST_SHRINKAGE:
        yield (
            "each site has several events, all at one time, so "
            f"{settings.ties.capitalize()}'s method for ties shrinks the coefficients by about "
            f"{short:.0%}. {advice} 20 or more rows a site the binomial family is nearly exact"
        )


def _split_sets(data: Prepared) -> Iterator[str]:
    if data.held_out is None or not data.summary.matched_sets:
        return
    pairs = zip(data.summary.sites, data.held_out.summary.sites, strict=True)
    if n_split := sum(ours.count > 0 and theirs.count > 0 for ours, theirs in pairs):
        yield (
            f"--hold-out keeps the clusters whole, and so splits {n_split:,} matched sets, which "
            "wastes their rows; choose a --cluster that holds whole sets"
        )


def _namesakes(chosen: Sequence[int], names: Sequence[str], data: Prepared) -> Iterator[str]:
    """The usual names of a status or a time, under another family."""
    shard = data.pilot.shard
    of_status = STATUS_NAME.fullmatch(data.dataset.response_name)
    for j in _outer(len(names), chosen):
        name, label = names[j], data.terms.term_label
        if data.pilot.family.labelled:
            sure = TIME_NAME.fullmatch(name)
            if (sure or name.lower().endswith("time")) if of_status else (sure and j in chosen):
                yield f"column {label(j)} looks like the time to this event. {USE_COX}"
        elif STATUS_NAME.fullmatch(name):
            n_values = len(np.unique(shard.design.columns(np.array([j]))))
            if n_values <= MOST_STATUSES and shard.response.min() >= 0:
                yield f"column {label(j)} looks like the status of a censored time. {USE_COX}"


def _outer(n_columns: int, chosen: Sequence[int], reach: int = OUTER_COLUMNS) -> list[int]:
    """The columns near either end of the table, and the chosen ones."""
    every = range(n_columns)
    return sorted({*every[:reach], *every[-reach:], *chosen})
