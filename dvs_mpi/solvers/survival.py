"""The last step for a Cox model: Harrell's C, the baseline hazard, and terms that separate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families.cox import LARGEST_LOG_RISK
from dvs_mpi.model.concordance import StratumMeans
from dvs_mpi.model.event_times import Timeline, strata_of
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Ask, Both, asking
from dvs_mpi.model.risk_sets import RiskSums
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.held_out import HeldOut
from dvs_mpi.solvers.nuisance.description import Hazard, concordance, hazards, slopes_of
from dvs_mpi.solvers.nuisance.strata import Strata
from dvs_mpi.solvers.selection import Selection
from dvs_mpi.solvers.solution import ExactFit, Fit
from dvs_mpi.solvers.task import Task

MOST_STEPS = 2**20  # of all baselines together, or an eighth of that with entry times
LEAST_SPAN = 4.0  # of a term's log hazard ratio; even a rough fit of a separating one has more
FEWEST_TELLING = 20  # events in a sample, beside those with the term's most common value
FEWEST_PAIRS = 2000  # of an event and a row at risk with a lower value, likewise


@dataclass(frozen=True)
class Survival:
    model: Model  # the slopes that are reported, and that the `hazards` go with
    hazards: list[Hazard]
    concordance: float | None
    held_out_concordance: float | None
    ordering: Indices  # the columns of terms that order the times perfectly


def describe(
    found: Selection, tested: HeldOut | None, data: Prepared, ask: Ask, ask_held_out: Ask
) -> tuple[Selection, Survival]:
    """Up to two rounds, and as many for held-out rows. `found` gains the separating columns.

    The baseline hazard is of the rows that chose the columns, which are as a rule the most. Only a
    stratum whose events were all held out has that of the held-out rows.
    """
    fit, rows = found.solution.fit, data.pilot
    has_all_rows = found.task.share_beyond(rows.count) == 0
    reported = slopes_of(fit.model if tested is None else tested.fit.model)

    def measure(ask: Ask, summary: DataSummary) -> tuple[float | None, list[Hazard]]:
        strata = Strata(summary)
        cut = strata.finest(MOST_STEPS)
        sums, centres = RiskSums.of(strata.cells(cut), [reported], [False]), None
        if len(strata.names) > 1:
            centres = ask(StratumMeans(slopes_of(fit.model), len(strata.names)))
        (risks,), c = ask(Both(sums, concordance(strata, fit.model, rows, centres)))
        return c, hazards(strata, cut, risks.breslow, -_levels(reported, summary))

    if fit.description is not None and tested is None:
        c, baselines = fit.description.concordance, fit.description.hazards
    else:
        c, baselines = measure(asking(rows) if has_all_rows else ask, data.summary)
    held_out = None
    if data.held_out is not None:
        held_out, others = measure(ask_held_out, data.held_out.summary)
        known = {each.site for each in baselines}
        baselines += [each for each in others if each.site not in known]
    ordering = _ordering(slopes_of(fit.model), rows, found.task, has_all_rows)
    fit, search = _as_separating(fit, ordering), found.solution.search
    if not fit.separating:
        # Only the baseline hazards go back to the columns as they were given.
        sample = rows.of(data.pilot_as_given) if baselines else rows
        warnings = (*search.warnings, *_overflow(fit.model, sample, found.task))
        search = replace(search, warnings=warnings)
    solution = replace(found.solution, fit=fit, search=search)
    return replace(found, solution=solution), Survival(reported, baselines, c, held_out, ordering)


def _levels(model: Model, summary: DataSummary) -> Floats:
    return np.zeros(1) if summary.centres is None else summary.centres.levels(model)


def _overflow(model: Model, rows: Likelihood, task: Task) -> Iterator[str]:
    """One row past the largest risk does no harm, but several are taken to be equal.

    The fit has the strata's intercepts, and the baseline hazards go without them.
    """
    table = rows.table(model.columns)
    slopes = model.coef * stored(model.columns)
    etas = table.eta(np.array([model.coef, slopes]))
    beyond = (np.abs(etas).max(axis=0) > LARGEST_LOG_RISK) & (table.weights > 0)
    if np.count_nonzero(beyond) > 1:
        column = int(model.columns[np.argmax(np.abs(table.x[beyond] * slopes).sum(axis=0))])
        yield (
            f"column {task.terms.term_label(column)} gives some rows hazard ratios beyond "
            f"exp({LARGEST_LOG_RISK:g}), which cannot be told apart, so the coefficients and "
            "the survival curves may be off; take its logarithm if it is skewed, or else centre "
            "it within each site"
        )


def _as_separating(fit: Fit, columns: Indices) -> Fit:
    """Their fit stops where hazards would overflow, and its curvature there means nothing."""
    new = np.isin(fit.model.columns, np.setdiff1d(columns, fit.separating))
    if isinstance(fit, ExactFit):
        fit = replace(fit, covariance=np.where(new | new[:, None], np.nan, fit.covariance))
    return replace(fit, separating=tuple(sorted({*fit.separating, *columns.tolist()})))


def _ordering(model: Model, rows: Likelihood, task: Task, has_all_rows: bool) -> Indices:
    """The terms in which each of these rows' events has the largest value of its risk set.

    Their coefficients have no finite best value (a monotone likelihood). With many distinct values,
    a fit never gets far enough for that to show in its standard errors.
    """
    rows = rows.take(np.flatnonzero(rows.response.weights > 0))
    x, owners = rows.table(model.columns).x, task.terms.owners_of(model.columns)
    is_event, found = rows.response.values > 0, []
    for owner in np.unique(owners).tolist() if is_event.any() else ():
        values = x[:, owners == owner] @ model.coef[owners == owner]
        if np.ptp(values) < LEAST_SPAN:
            continue
        n_telling = is_event.sum() - np.unique(values[is_event], return_counts=True)[1].max()
        if not has_all_rows and n_telling < FEWEST_TELLING:
            continue
        if _pairs_in_order(values, rows) >= (1 if has_all_rows else FEWEST_PAIRS):
            found.append(owner)
    return model.columns[np.isin(owners, found)]


def _pairs_in_order(values: Floats, rows: Likelihood) -> int:
    """About how often an event's value is above that of a row at risk, or 0 if it is ever below."""
    response, strata = rows.response, strata_of(rows.shard)
    assert response.times is not None
    is_event = response.values > 0
    order = np.flatnonzero(is_event)[np.lexsort((response.times[is_event], strata[is_event]))]
    ends = np.cumsum(np.bincount(strata[order], minlength=strata.max() + 1))
    timeline = Timeline(np.split(response.times[order], ends[:-1]))
    entry = np.full(len(values), -np.inf) if response.entry is None else response.entry
    # Each row is at risk for the events order[first:last].
    first, last = (timeline.reached(strata, times) - strata for times in (entry, response.times))
    leads, at_risk = np.append(values[order], np.inf), first < last
    if np.any(at_risk & (values > leads[last - 1])):  # this quick look is enough for most terms
        return 0
    lowest = np.minimum.reduceat(leads, np.column_stack([first, last]).ravel())[::2]
    if np.any(at_risk & (values > lowest)):
        return 0
    return int((last - first) @ (values < leads[first]))
