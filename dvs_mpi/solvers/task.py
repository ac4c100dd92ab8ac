"""What to fit, and the little that is known of all rows before the first round."""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, Family
from dvs_mpi.matrix import FINE, ROUGH
from dvs_mpi.model.groups import Groups
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, Terms
from dvs_mpi.settings import DEFAULT_MAX_K, MOST_COLUMNS, Settings
from dvs_mpi.solvers.noise.criterion import Criterion
from dvs_mpi.solvers.noise.false_discovery import Schedule
from dvs_mpi.solvers.numerics.linear import independent

ANCHOR_VALUES = 2**23  # the anchors' Hessian rows take at most 64 MB of a round's buffer
MOST_ANCHORS = 32  # free ones; beyond this they make a pass several times as long
ROUGH_FROM_VALUES = 2**26  # rows times columns: a pass then takes some tens of milliseconds
ROWS_PER_COLUMN = 5  # a sweep that the user has widened still chooses no more than N / this


@dataclass(frozen=True)
class Task:
    family: Family
    terms: Terms
    criterion: Criterion
    null_eta: Floats  # each site's best constant predictor
    k: int | None  # the size to take, if it is not to be chosen
    reach: int  # the path goes this far even if the criterion has turned
    largest_k: int  # ... and no further than this
    largest_choice: int  # the criterion chooses among sizes up to this
    most_degrees: int  # beyond this, a model would come close to fitting any response
    least_loss: float  # a summed loss below this is rounding
    sample: Likelihood | None = None  # rows that show how the columns of a group correlate
    is_wide: bool = False  # see `Prepared.is_wide`
    efron: bool = False  # Cox's ties
    has_sites: bool = False

    def rating(self, value: float, size: int) -> tuple[int, float]:
        """Orders models, from their criterion's value: the lowest is the one to take."""
        return max(0, size - self.largest_choice) if self.k is None else abs(size - self.k), value

    @property
    def stages(self) -> tuple[Task, ...]:
        """A fixed size is searched for after all sizes, so that it is no worse than among them."""
        return (replace(self, k=None), self) if self.k else (self,)

    @property
    def count(self) -> float:
        return self.criterion.count

    def bounded_noise(self, measured: float) -> float:
        """The nearest noise that the family can have. It is positive, so it can be divided by."""
        low, high = self.family.dispersion_range
        return min(max(measured, low, sys.float_info.min), high)

    def with_penalty_times(self, multiple: float) -> Task:
        penalty = multiple * self.criterion.penalty
        return replace(self, criterion=replace(self.criterion, penalty=penalty))

    def effective_size(self, model: Model) -> float:
        return float(
            self.criterion.effective_size(self.terms.size(model), self.terms.degrees(model))
        )

    def effective_sizes(self, groups: Groups) -> Floats:
        """For each column, the effective size of its term."""
        return self.criterion.effective_size(1, groups.widths)

    @property
    def fixed(self) -> Indices:
        return self.terms.fixed

    @property
    def width(self) -> int:
        """A query's: the columns, and then the intercepts."""
        return self.terms.n_columns + len(self.terms.sites)

    @property
    def null_model(self) -> Model:
        return self.terms.constant(self.null_eta)

    @property
    def anchor_room(self) -> int:
        """How many anchors a score pass may have."""
        room = ANCHOR_VALUES // self.terms.n_columns + len(self.terms.sites) - 1
        return max(len(self.fixed) + 1, room)

    @property
    def probes(self) -> bool:
        """Whether refinement scores a model with one probe, in place of a row for each member."""
        return self.is_wide and self.terms.owners is None

    @property
    def ranking_precision(self) -> float:
        """For sums that only rank columns. Small problems gain nothing from rough ones."""
        return ROUGH if self.count * self.terms.n_columns >= ROUGH_FROM_VALUES else FINE

    def share_beyond(self, count: float) -> float:
        """The share of all rows outside `count` of them; exactly 0 where those are all."""
        return 0.0 if math.isclose(count, self.count, rel_tol=1e-12) else 1 - count / self.count


def make_task(summary: DataSummary, settings: Settings, terms: Terms) -> Task:
    family, null, n_fixed = FAMILIES[settings.family], summary.null, len(terms.fixed)
    if len(terms.kept) and n_fixed >= summary.n_rows:
        raise InputError(f"{len(terms.kept)} kept columns are too many for {summary.n_rows} rows")
    room = max(0, min(terms.n_free, summary.n_rows - n_fixed - 1))
    k = None if settings.k is None else min(settings.k, room)
    reach = largest_k = choice = min(settings.largest_k, room)
    n_informative = null.events or summary.count  # in a Cox model, only the events count
    supportable = min(supportable_size(n_informative, summary.n_columns), room)
    if settings.max_k is not None and not settings.as_published:
        choice = min(largest_k, max(supportable, int(n_informative / ROWS_PER_COLUMN)))
    elif k != 0 and not settings.as_published:
        # Whoever fixes a small k does not want to wait for a search of thousands of columns.
        choice = min(supportable, MOST_COLUMNS if k is None else max(DEFAULT_MAX_K, 2 * k))
        reach, largest_k = max(min(DEFAULT_MAX_K, choice), k or 0), max(choice, k or 0)
    resolution = family.resolution(null)
    criterion = Criterion.extended(n_informative, summary.n_predictors, settings.gamma)
    if settings.fdr is not None:
        fitted = len(terms.kept) if family.censored else n_fixed  # strata have no intercepts to fit
        schedule = Schedule.of(settings.fdr, terms.free_widths, n_informative, fitted, room)
        criterion = Criterion.scheduled(n_informative, schedule)
    criterion = replace(criterion, count=summary.count, dispersion_slope=family.dispersion_slope)
    if not settings.as_published:
        criterion = replace(criterion, perfect=null.perfect_log_likelihood)
        if family.has_scale:
            criterion = criterion.with_scale(resolution)
    return Task(
        family=family,
        terms=terms,
        criterion=criterion,
        null_eta=np.array([site.eta for site in summary.fitted_sites] or [null.eta]),
        k=k,
        reach=reach,
        largest_k=largest_k,
        largest_choice=choice,
        most_degrees=int(n_informative) // 2,
        least_loss=0.5 * summary.count * resolution**2,
        efron=settings.ties == "efron",
        has_sites=len(summary.strata) > 1,
    )


def supportable_size(count: float, n_columns: int) -> int:
    """N / (ln p ln ln N): past about this size, noise lowers the loss by more than the penalty."""
    rate = math.log(max(n_columns, 3)) * math.log(math.log(max(count, 16)))
    return max(1, int(count / rate))


def check_kept(hessian: Floats, task: Task, held_out: bool = False) -> None:
    """Refuse a kept column that the data cannot determine. The `hessian` is the fixed columns'."""
    usable = independent(hessian)
    levels = "the sites' intercepts" if task.has_sites else "the intercept"
    within = " within each site" if task.has_sites else ""
    where = " in the rows that --hold-out leaves to select on" if held_out else ""
    for at in np.delete(np.arange(len(hessian)), usable).tolist():
        column = int(task.fixed[at])
        if held_out and not hessian[at, at]:
            continue  # such as a rare level, whose rows are all held out
        if column >= task.terms.n_predictors:
            hint = ". It may be constant within each site" if task.has_sites else ""
            raise InputError(
                f"the covariate {task.terms.label(column)} is a combination of {levels}, the "
                f"kept columns and the covariates before it{where}; leave one of them out{hint}"
            )
        if column >= 0:
            raise InputError(
                f"--keep: column {task.terms.label(column)} is constant{within}, or a combination "
                f"of the other kept columns{where}; leave it out"
            )
