"""What to fit, and the little that is known of all rows before the first round."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, Family
from dvs_mpi.model.queries import Scores
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, Terms
from dvs_mpi.settings import Settings
from dvs_mpi.solvers.criterion import Criterion
from dvs_mpi.solvers.numerics.linear import COLLINEAR, independent

ANCHOR_VALUES = 2**23  # the anchors' Hessian rows take at most 64 MB of a round's buffer
# Residuals below this share of the response's range, or of its size, are rounding and not misfit.
PERFECT_FIT = (1e-9, 1e-14)
ROWS_PER_COLUMN = 5  # a sweep that the user has widened still chooses no more than N / this


@dataclass(frozen=True)
class Task:
    family: Family
    terms: Terms
    criterion: Criterion
    null_eta: float  # the best constant predictor for all rows
    largest_k: int  # the path ends here
    largest_choice: int  # the EBIC chooses among sizes up to this
    exact_k: bool  # take largest_k itself
    least_loss: float  # a summed loss below this is rounding
    collinear: float  # see `linear.COLLINEAR`

    @property
    def count(self) -> float:
        return self.criterion.count

    @property
    def fixed(self) -> Indices:
        return self.terms.fixed

    @property
    def null_model(self) -> Model:
        return self.terms.constant(self.null_eta)

    @property
    def anchor_room(self) -> int:
        """How many anchors a score pass may have."""
        return max(len(self.fixed) + 1, ANCHOR_VALUES // self.terms.n_columns)

    def share_beyond(self, count: float) -> float:
        """The share of all rows outside `count` of them; exactly 0 where those are all."""
        return 0.0 if math.isclose(count, self.count, rel_tol=1e-12) else 1 - count / self.count


def make_task(summary: DataSummary, settings: Settings, terms: Terms) -> Task:
    family, null, n_fixed = FAMILIES[settings.family], summary.null, len(terms.fixed)
    if len(terms.kept) and n_fixed >= summary.n_rows:
        raise InputError(f"{len(terms.kept)} kept columns are too many for {summary.n_rows} rows")
    room = max(0, min(terms.n_free, summary.n_rows - n_fixed - 1))
    largest_k = choice = min(settings.largest_k, room)
    if settings.k is None and not settings.as_published:
        choice = min(choice, supportable_size(summary.count, summary.n_columns))
        if settings.max_k is None:
            largest_k = choice
        choice = min(largest_k, max(choice, int(summary.count / ROWS_PER_COLUMN)))
    resolution = max(
        PERFECT_FIT[0] * (null.high - null.low), PERFECT_FIT[1] * max(-null.low, null.high)
    )
    criterion = Criterion.extended(summary.count, summary.n_columns, settings.gamma)
    if not settings.as_published:
        criterion = replace(criterion, perfect=null.perfect_log_likelihood)
        if family.has_scale:
            criterion = replace(criterion, dispersions=(resolution**2, math.inf))
    return Task(
        family=family,
        terms=terms,
        criterion=criterion,
        null_eta=null.eta,
        largest_k=largest_k,
        largest_choice=choice,
        exact_k=settings.k is not None,
        least_loss=0.5 * summary.count * resolution**2,
        collinear=COLLINEAR,
    )


def supportable_size(count: float, n_columns: int) -> int:
    """N / (ln p ln ln N): past about this size, best subset fits noise faster than EBIC charges."""
    rate = math.log(max(n_columns, 3)) * math.log(math.log(max(count, 16)))
    return max(1, int(count / rate))


def check_kept(scores: Scores, task: Task) -> None:
    """Refuse a kept column whose coefficient the data cannot determine."""
    usable = independent(scores.hessian_rows[: len(task.fixed), task.fixed], task.collinear)
    for column in np.delete(task.fixed, usable).tolist():
        raise InputError(
            f"keep: column {task.terms.label(column)} is constant, or a combination of the "
            "other kept columns; leave it out"
        )
