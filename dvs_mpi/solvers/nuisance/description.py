"""What is reported of a Cox model beside its coefficients: Harrell's C and the baseline hazard."""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.concordance import HarrellsC
from dvs_mpi.model.event_times import strata_of
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import Query, Restated
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.nuisance.strata import Cut, Strata

# Harrell's C has these cells for each stratum and for all together, and as many bins as then fit
# into HISTOGRAM_VALUES. That is 1 MB in a round, and puts C within about 0.002.
CONCORDANCE_CELLS = (256, 4096)
HISTOGRAM_VALUES = 2**16
FEWEST_BINS, MOST_BINS = 32, 1024
MOST_HISTOGRAM_VALUES = 2**22  # very many strata have even fewer bins, so as to stay below this


@dataclass(frozen=True)
class Hazard:
    """One stratum's cumulative hazard, for a row whose columns are all at their origin."""

    site: str
    times: Floats
    logs: Floats
    longest_time: float


@dataclass(frozen=True)
class Description:
    concordance: float | None
    hazards: list[Hazard]


def slopes_of(model: Model) -> Model:
    """A stratum's intercept changes neither its rows' order nor their hazards."""
    used = stored(model.columns)
    return Model(model.columns[used], model.coef[used])


def concordance(
    strata: Strata, model: Model, sample: Likelihood, centres: Floats | None = None
) -> Query[float | None]:
    """Several strata need their `centres`: the mean of eta in each, without the intercepts.

    The `sample` of rows only shows how wide the bins should be.
    """
    model, cut = slopes_of(model), strata.cut(*CONCORDANCE_CELLS)
    cells, eta = strata.cells(cut), sample.table(model.columns).eta(model.coef)
    which = np.unique(strata_of(sample.shard), return_inverse=True)[1]
    sizes = np.bincount(which)
    gaps = (eta - (np.bincount(which, eta) / sizes)[which])[sizes[which] > 1]
    spread = 1.5 * float(np.abs(gaps if gaps.any() else eta - eta.mean()).mean())
    spread = spread or float(np.abs(model.coef).sum()) or 1.0
    centres = np.median(eta, keepdims=True) if centres is None else centres
    n_cells = cells.bounds[-1]
    n_bins = int(np.clip(HISTOGRAM_VALUES // n_cells, FEWEST_BINS, MOST_BINS))
    n_bins = max(min(n_bins, MOST_HISTOGRAM_VALUES // n_cells), FEWEST_BINS // 4)
    untied = strata.untied(cut)
    query = HarrellsC(cells.bounds, cells.has_entry, untied, model, centres, spread, n_bins)
    return Restated(cells, query)


def hazards(strata: Strata, cut: Cut, baseline: Floats, levels: Floats) -> list[Hazard]:
    """From a `Risks.breslow`, whose model had these intercepts for the strata, or one for all.

    A cell's hazard is placed at its last event time. Cells without events are left out. Matched
    sets have none, since their share of cases is the design's doing.
    """
    found, first = list[Hazard](), 1
    if strata.are_matched:
        return found
    for at, level in enumerate(np.broadcast_to(levels, len(strata.names))):
        lasts = cut.lasts[at]
        logs, first = baseline[first : first + len(lasts)], first + len(lasts) + 1
        rises = np.diff(np.exp(logs), prepend=0.0) > 0
        times, longest = strata.times[at].values[lasts[rises]], strata.longest_times[at]
        found.append(Hazard(strata.names[at], times, logs[rises] + level, longest))
    return found
