"""What a run has to tell its user, in a sentence or two each."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dvs_mpi._util.names import listed, quoted
from dvs_mpi.result.survival import survival_warnings
from dvs_mpi.settings import MOST_COLUMNS

if TYPE_CHECKING:
    from dvs_mpi.model.outlying_rows import FoundRows, LookUp
    from dvs_mpi.model.preparation import Prepared
    from dvs_mpi.settings import Settings
    from dvs_mpi.solvers.held_out import HeldOut
    from dvs_mpi.solvers.selection import Selection
    from dvs_mpi.solvers.solution import Fit, Search
    from dvs_mpi.solvers.task import Task

MOST_NAMED = 8
FEWEST_HELD_OUT = 10  # clusters
MUCH_MORE = 0.5  # of the variance; the penalty of a column absorbs less
GROSS = 10.0  # times the noise of the other rows; lognormal noise has about 2
# An intercept for every m rows makes a logistic coefficient about m / (m - 1) times too large.
MOST_SITE_BIAS = 1.07  # sites of 15 rows or fewer


def of_run(
    found: Selection, tested: HeldOut | None, data: Prepared, settings: Settings, look_up: LookUp
) -> list[str]:
    search, fit, task = found.solution.search, found.solution.fit, found.task
    warnings = [
        *survival_warnings(fit.model.columns.tolist(), data, settings),
        *search.warnings,
        *data.unlike_shards,
        *(() if settings.cv else _size(fit, task, settings)),
    ]
    warnings += [*_outliers(search, task, data, look_up), *_sites(found, data), *_trials(fit, data)]
    warnings += _tiny_sites(data)
    inflated = list(_inflation(found, data, settings))
    warnings += [*_fit(fit, task, ""), *inflated]
    if search.thin and fit.exact is not None and tested is None:
        units = "clusters" if "cluster" in data.summary.roles else "rows"
        warnings.append(
            f"columns {_columns(search.thin, task.terms.label)} rest on only a few {units}, "
            "which cannot show their own noise. Their standard errors may be far too small"
        )
    # More rounds would not help with unlike shards, but select what tells them apart.
    doubts = (*search.diagnostics, *search.size_doubts)
    if doubts and not data.unlike_shards:
        advice = "Run with --refine"
        if inflated:
            advice += ", but first rule out dependent rows, on which it selects more false columns"
        warnings.append(f"one round may not be enough here: {doubts[0]}. {advice}")
    if settings.cv and not fit.converged:
        warnings.append(
            "the chosen model's coefficients did not settle; a covariate, a site or a kept column "
            "may predict some rows perfectly"
        )
    elif fit.separating and task.family.censored and settings.max_rounds is None:
        pass  # no number of rounds would settle its coefficients
    elif not found.solution.converged and settings.refine:
        warnings.append(
            "refinement reached --max-rounds; this is the best model so far, so raise it to finish"
        )
    elif not found.solution.converged:
        warnings.append(
            "the chosen model's coefficients did not settle; --refine fits them exactly"
        )
    return warnings + ([] if tested is None else list(_held_out(tested, data, look_up)))


def _columns(columns: Sequence[int], label: Callable[[int], str]) -> str:
    labels = list(dict.fromkeys(map(label, columns)))  # a curve's columns share one
    more = len(labels) - MOST_NAMED
    named = ", ".join(labels[:MOST_NAMED])
    return f"{named} and {more} more" if more > 0 else named


def _size(fit: Fit, task: Task, settings: Settings) -> Iterator[str]:
    size = task.terms.size(fit.model)
    if task.k is not None:
        if size < settings.largest_k:
            yield f"k is {settings.k}, but these rows and columns allow only {size}"
    elif size == (settings.largest_k if settings.as_published else settings.max_k):
        yield f"the chosen k, {size}, is at --max-k; raise it to see whether more columns belong"
    elif size == task.largest_choice == MOST_COLUMNS:
        yield f"the chosen k, {size}, is where the search ends by default; raise --max-k"
    elif size == task.largest_choice < task.terms.n_free:
        yield (
            f"the chosen k, {size}, is the most that a sweep over {task.count:g} rows allows; "
            "more columns may belong, and --k selects a number of your choice"
        )


def _outliers(search: Search, task: Task, data: Prepared, look_up: LookUp) -> Iterator[str]:
    if (winsorized := search.winsorized) is None:
        return
    if away := winsorized.turned_away:
        named = _columns(away, task.terms.term_label)
        subject = f"columns {named} go" if len(away) > 1 else f"column {named} goes"
        yield (
            f"turned away: {subject} with "
            "the response only through a few outlying rows. If those rows are right, and are what "
            f"you are looking for, use --keep{_rows(look_up(winsorized.swaying_rows))}"
        )
    if winsorized.noise_ratio > GROSS:
        null = data.summary.null
        harm = (
            "the coefficients: correct or drop them, or use the winsorized coefficients"
            if data.held_out is None
            else "the share that is explained, in the held-out rows too: correct or drop them"
        )
        yield (
            f"a few outlying rows make up most of the noise (the response runs from {null.low:.6g} "
            f"to {null.high:.6g}). They did not sway the selection, but they do sway {harm}"
            f"{_rows(look_up(winsorized.gross_rows))}"
        )


def _rows(found: FoundRows) -> str:
    """A further sentence, which gives the places as an error message would."""
    if not found.count:
        return ""
    places = "; ".join(place for _, place in found.worst)
    if found.count > len(found.worst):
        return f". There are {found.count:,} such rows, and the worst are {places}"
    return f". The {'rows are' if found.count > 1 else 'row is'} {places}"


def _inflation(found: Selection, data: Prepared, settings: Settings) -> Iterator[str]:
    inflation, roles = found.inflation, data.summary.roles
    harm = "false columns" + ("" if data.held_out is None else " that held-out rows may confirm")
    if inflation.excess is not None:
        share, ratio = inflation.excess
        which = "the" if share == 1 else f"the top {share:.0%} of the"
        causes = ["hidden structure, such as batches or ancestry (add --covariates)"]
        if "weights" in roles and "sampling_weights" not in roles:
            causes.insert(0, "weights that do not count rows (use --sampling-weights)")
        if "cluster" in roles:
            causes.insert(0, "clusters that depend on each other (choose larger ones)")
        else:
            causes.insert(0, "rows that are not independent, such as a person's (give --cluster)")
        missed = "" if settings.fdr else " It may also be many weak effects (use --fdr)"
        if settings.k is not None:
            missed = " It may also be effects that --k leaves out"
        yield (
            f"inflation: {which} unselected columns' squared scores are on average {ratio:.2f} "
            f"times as large as chance would make them. The cause may be {', or '.join(causes)}, "
            f"and the run then selects {harm}.{missed}"
        ).removesuffix(".")
    elif inflation.constant is not None and "cluster" not in roles:
        n_columns, n_groups = inflation.constant
        yield (
            f"{n_columns} of the selected columns are constant within the same groups of rows, of "
            f"which there are only about {n_groups}. Chance differences between so few groups "
            f"bring in {harm}; if a group is a person, a school or the like, give --cluster"
        )


def _trials(fit: Fit, data: Prepared) -> Iterator[str]:
    """The binomial family has no dispersion, though successes out of trials can show one."""
    if not data.summary.has_trials or data.summary.dependence or fit.pearson is None:
        return
    rows = data.summary.n_rows * (data.summary.count / _whole_count(data))
    degrees = max(rows - len(fit.model.columns), 1)
    if (ratio := fit.pearson / degrees) > 1 + max(MUCH_MORE, 4 * np.sqrt(2 / degrees)):
        yield (
            f"the successes vary {ratio:.3g} times as much as binomial counts, so false columns "
            f"are likely and errors too small. Give each row the weight {1 / ratio:.2g}, and rerun"
        )


def _whole_count(data: Prepared) -> float:
    return data.summary.count + (data.held_out.summary.count if data.held_out else 0)


def _sites(found: Selection, data: Prepared) -> Iterator[str]:
    present = {site.name for site in data.sites}
    if emptied := [name for name in data.dataset.dropped if name not in present]:
        yield (
            f"every row of the site {listed(emptied)} has a missing value, so it is left out; "
            "--drop the columns that it lacks, or use --missing mean"
        )
    if flat := [site.name for site in data.sites if np.isinf(site.eta)]:
        yield (
            f"the response never varies at the site {listed(flat)}, so its rows say nothing about "
            "the columns; check that its events were recorded"
        )
    unlike = [each for each in found.unlike_scales if each.column not in found.task.terms.coded]
    for column, at, ratio in unlike[:MOST_NAMED]:
        how = f"has {ratio:.3g} times its usual spread" if ratio else "is constant"
        label, site = found.task.terms.label(column), quoted(data.summary.fitted_sites[at].name)
        yield f"column {label} {how} at the site {site}; check its unit there"


def _tiny_sites(data: Prepared) -> Iterator[str]:
    """The bias of incidental parameters, in the rows from which the coefficients come."""
    summary = (data.held_out or data).summary
    if not data.pilot.family.labelled or not (sites := summary.fitted_sites):
        return
    weighting = summary.dependence.weighting_effect if summary.dependence else 1.0
    size = max(weighting * sum(site.count for site in sites) / len(sites), 2)
    if len(sites) > 1 and (bias := size / (size - 1)) > MOST_SITE_BIAS:
        units = "trials" if summary.has_trials else "held-out rows" if data.held_out else "rows"
        yield (
            f"a site has only {size:.3g} {units} on average, and an intercept for each makes the "
            f"coefficients about {bias - 1:.0%} too large. For matched sets, "
            "use the cox family with a column of ones as the response, the case as --status and "
            "the set as --site"
        )


def _fit(fit: Fit, task: Task, which: str) -> Iterator[str]:
    if fit.separating:
        named = _columns(fit.separating, task.terms.label)
        yield (
            f"separation: columns {named} predict some {which}rows "
            "perfectly. Trust their signs, but not the size of their coefficients or errors"
        )
    if fit.overdispersed and not which:
        warning = task.family.overdispersion_warning(fit.dispersion)
        if warning:
            yield warning


def _held_out(tested: HeldOut, data: Prepared, look_up: LookUp) -> Iterator[str]:
    yield from _fit(tested.fit, tested.task, "held-out ")
    if tested.noise_ratio > GROSS and tested.gross_rows and data.held_out is not None:
        null = data.held_out.summary.null
        yield (
            "a few outlying rows make up most of the held-out rows' noise (there the response runs "
            f"from {null.low:.6g} to {null.high:.6g}). They sway the coefficients, intervals and "
            f"p-values: correct or drop them{_rows(look_up(tested.gross_rows, held_out=True))}"
        )
    if unknown := tested.unknown.tolist():
        named = _columns(unknown, tested.task.terms.label)
        yield (
            f"the held-out rows cannot estimate columns {named}, which "
            "hardly vary there. Their coefficients come from the other rows; raise --hold-out to "
            "test them"
        )
    if untestable := tested.untestable.tolist():
        named = _columns(untestable, tested.task.terms.label)
        yield (
            f"among the held-out rows, columns {named} rest on one cluster, so they have no "
            "interval or p-value; raise --hold-out to test them"
        )
    if 0 < tested.n_clusters < FEWEST_HELD_OUT:
        yield (
            f"only {tested.n_clusters} clusters are held out, too few for intervals that can be "
            "trusted; raise --hold-out"
        )
    if not tested.fit.converged:
        yield "the fit on the held-out rows did not settle, so its intervals are not valid"
