"""What to fit, and the little that is known of all rows before the first round."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.errors import InputError
from dvs_mpi.families.base import FAMILIES, Family
from dvs_mpi.model.likelihood import INTERCEPT, Model
from dvs_mpi.model.queries import Scores
from dvs_mpi.model.shard import column_label
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.settings import Settings
from dvs_mpi.solvers.numerics.linear import COLLINEAR, independent

ANCHOR_VALUES = 2**23  # the anchors' Hessian rows take at most 64 MB of a round's buffer
SINGLE_COLLINEAR = 1e-5  # float32 sums cannot resolve less
# Residuals below this share of the response's range, or of its size, are rounding and not misfit.
PERFECT_FIT = (1e-9, 1e-14)
ROWS_PER_COLUMN = 5  # a sweep that the user has widened still chooses no more than N / this


@dataclass(frozen=True)
class Task:
    family: Family
    n_columns: int
    count: float  # N: the sum of the weights
    fixed: Indices  # in every model and outside k: the intercept, then the kept columns
    null_eta: float  # the best constant predictor for all rows
    gamma: float
    largest_k: int  # the path ends here
    largest_choice: int  # the EBIC chooses among sizes up to this
    exact_k: bool  # take largest_k itself
    least_loss: float  # a summed Gaussian loss below this is rounding
    collinear: float  # see `linear.COLLINEAR`

    @property
    def gaussian(self) -> bool:
        return self.family.name == "gaussian"

    @property
    def penalty(self) -> float:
        """What each column costs, in units of the summed loss: ln N + gamma ln p."""
        return math.log(max(self.count, 1.0)) + self.gamma * math.log(self.n_columns)

    @property
    def null_model(self) -> Model:
        return Model(self.fixed, np.where(self.fixed == INTERCEPT, self.null_eta, 0.0))

    @property
    def anchor_room(self) -> int:
        """How many anchors a survey may have."""
        return max(len(self.fixed) + 1, ANCHOR_VALUES // self.n_columns)

    def share_beyond(self, count: float) -> float:
        """The share of all rows outside `count` of them; exactly 0 where those are all."""
        return 0.0 if math.isclose(count, self.count, rel_tol=1e-12) else 1 - count / self.count


def make_task(summary: DataSummary, settings: Settings, kept: Indices) -> Task:
    fixed = np.concatenate([np.full(int(settings.intercept), INTERCEPT), kept])
    if len(kept) and len(fixed) >= summary.n_rows:
        raise InputError(f"{len(kept)} kept columns are too many for {summary.n_rows} rows")
    room = max(0, min(summary.n_columns - len(kept), summary.n_rows - len(fixed) - 1))
    largest_k = choice = min(settings.largest_k, room)
    if settings.k is None and not settings.as_published:
        choice = min(choice, supportable_size(summary.count, summary.n_columns))
        if settings.max_k is None:
            largest_k = choice
        choice = min(largest_k, max(choice, int(summary.count / ROWS_PER_COLUMN)))
    low, high = summary.response_range
    resolution = max(PERFECT_FIT[0] * (high - low), PERFECT_FIT[1] * max(-low, high))
    return Task(
        family=FAMILIES[settings.family],
        n_columns=summary.n_columns,
        count=summary.count,
        fixed=fixed,
        null_eta=summary.null_eta,
        gamma=settings.gamma,
        largest_k=largest_k,
        largest_choice=choice,
        exact_k=settings.k is not None,
        least_loss=0.5 * summary.count * resolution**2,
        collinear=SINGLE_COLLINEAR if summary.single else COLLINEAR,
    )


def supportable_size(count: float, n_columns: int) -> int:
    """N / (ln p ln ln N): past about this size, best subset fits noise faster than EBIC charges."""
    rate = math.log(max(n_columns, 3)) * math.log(math.log(max(count, 16)))
    return max(1, int(count / rate))


def check_kept(survey: Scores, task: Task, names: Sequence[str] | None) -> None:
    """Refuse a kept column whose coefficient the data cannot determine."""
    usable = independent(survey.hessian_rows[: len(task.fixed), task.fixed], task.collinear)
    for column in np.delete(task.fixed, usable).tolist():
        raise InputError(
            f"keep: column {column_label(column, names)} is constant, or a combination of the "
            "other kept columns; leave it out"
        )
