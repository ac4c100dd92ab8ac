"""What every setting hands back: the search that chose a model, and that model's fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask, union
from dvs_mpi.model.outliers import Tails, Winsorizing
from dvs_mpi.model.outlying_rows import OutlyingRows
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.task import Task

if TYPE_CHECKING:
    from dvs_mpi.solvers.nuisance.description import Description

OnBestSoFar = Callable[[int, float], None]  # is told the best size so far, and its criterion
Alternatives = dict[int, tuple[tuple[int, float], ...]]  # by member: columns, with correlations
RunnerUp = tuple[int, float, float]  # a term's first column, its gain, and its penalty

RUNNERS_UP = 5


@dataclass(frozen=True)
class Parabola:
    """The loss's gradient and Hessian on a working set, at the coefficients of `model`."""

    model: Model
    gradient: Floats
    hessian: Floats

    def on(self, columns: Indices) -> Parabola:
        """On some of its columns, which include all that have a coefficient."""
        order = np.argsort(self.model.columns)
        places = order[np.searchsorted(self.model.columns, columns, sorter=order)]
        model = Model(columns, self.model.coef[places])
        return Parabola(model, self.gradient[places], self.hessian[np.ix_(places, places)])

    def about(self, model: Model) -> Parabola:
        """The same parabola, from a model on some of its columns. Those then come first."""
        columns = self.model.columns
        centre = model.on(columns)
        gradient = self.gradient + self.hessian @ (centre.coef - self.model.coef)
        return Parabola(centre, gradient, self.hessian).on(union(model.columns, columns))


@dataclass(frozen=True)
class PathFit:
    """One size's model. `loss` and `criterion` are summed over rows."""

    model: Model
    loss: float
    criterion: float
    converged: bool


@dataclass(frozen=True)
class Winsorized:
    """Under heavy tails, the columns are selected on a winsorized response."""

    model: Model  # the fit to that response
    noise_ratio: float  # of the response's own noise to that response's
    penalty_ratio: float  # of a term's penalty on that response to the usual one
    change: Winsorizing  # which gives that response
    task_for: Callable[[Task], Task]  # gives a task's counterpart on that response
    turned_away: tuple[int, ...]  # columns that gain enough only with those rows, the most first
    swaying_rows: OutlyingRows  # how to find the rows that those columns rest on
    gross_rows: OutlyingRows  # ... and the rows that inflate the noise most

    def at_shape(self, shape: float) -> Winsorized:
        """With the shape at which the residuals were taken, for a family that has one."""
        swaying, gross = (
            replace(rows, shape=shape) for rows in (self.swaying_rows, self.gross_rows)
        )
        return replace(self, swaying_rows=swaying, gross_rows=gross)


@dataclass(frozen=True, kw_only=True)
class Search:
    """How the columns were chosen."""

    path: tuple[PathFit, ...]  # by increasing size
    criterion: float  # of the chosen model
    history: tuple[float, ...] = ()  # the best criterion after each round of refinement
    penalty_scale: float = 1.0
    finished: bool = True  # False if the rounds ran out
    # By chosen column: the share of the fixed terms' deviance that only its term explains.
    shares: dict[int, float] = field(default_factory=dict)
    alternatives: Alternatives = field(default_factory=dict)
    # For each of all columns: the log-likelihood that its term would add to the chosen model, over
    # the term's effective size. It is half the squared score of a column that stands alone, and 0
    # for the model's own columns and those that they explain.
    gains: Floats = field(default_factory=lambda: np.zeros(0))
    noise: float = 1.0  # what turns a fall in the loss into those gains
    parabola: Parabola | None = None  # a sweep's, about the chosen model
    is_misled: bool = False  # a sweep's, by a nuisance parameter that was held fixed
    # From the review. The gains of the runners-up are log-likelihoods, after their design effects.
    design_effects: dict[int, float] = field(default_factory=dict)  # by column
    # By how much clusters and sampling weights raise a usual column's `gains`; None if unknown.
    usual_design_effect: float | None = 1.0
    runners_up: tuple[RunnerUp, ...] = ()
    thin: tuple[int, ...] = ()  # columns that rest on too few units for a sandwich error
    winsorized: Winsorized | None = None
    diagnostics: tuple[str, ...] = ()  # why one round may not have been enough
    # The same for the coefficients' size, which only steps at the nuisance's own estimate mend.
    size_doubts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def was_refined(self) -> bool:
        return bool(self.history)

    def next_on_path(self, chosen: Model, task: Task) -> list[RunnerUp]:
        """The runners-up of a search that had no review: the terms that larger models add."""
        found, seen = list[RunnerUp](), set(task.terms.whole(chosen.columns).tolist())
        for smaller, larger in pairwise(self.path):
            new = [j for j in larger.model.columns.tolist() if j not in seen]
            if new and task.terms.size(smaller.model) >= task.terms.size(chosen):
                sizes = task.effective_size(larger.model) - task.effective_size(smaller.model)
                needed = task.criterion.total_penalty(sizes, 1.0)
                gain = needed - (larger.criterion - smaller.criterion) / self.penalty_scale
                found.append((new[0], gain, needed))
                seen.update(new)
        return found[:RUNNERS_UP]

    def shifted(self, by: float) -> Search:
        """With a constant added to the negative log-likelihood, and so to every criterion."""
        return replace(
            self,
            path=tuple(replace(each, criterion=each.criterion + by) for each in self.path),
            criterion=self.criterion + by,
            history=tuple(value + by for value in self.history),
        )


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The coefficients of some columns. After one round, all of this is approximate."""

    model: Model
    loss: float  # summed over rows
    converged: bool
    dispersion: float = 1.0
    pearson: float | None = None  # Pearson's statistic
    null_loss: float | None = None  # of the intercepts alone
    separating: tuple[int, ...] = ()  # columns whose coefficients have no finite best value
    overdispersed: bool = False  # the search's `penalty_scale` is then the response's doing alone
    shape: float | None = None  # of a family that has one
    description: Description | None = None  # Cox: if a round has given it already

    @property
    def exact(self) -> ExactFit | None:
        """This fit, if it is an exact one."""
        return self if isinstance(self, ExactFit) else None


@dataclass(frozen=True, kw_only=True)
class ExactFit(Fit):
    """A maximum-likelihood fit on all rows. Its arrays follow the order of the model's columns."""

    misfit: float  # the negative log-likelihood
    overdispersion: float  # that the fit found, or 1
    covariance: Floats
    undetermined: Mask  # columns that are constant in these rows, or combinations of earlier ones
    sandwich: Floats | None  # the covariance that assumes no model for the noise
    tails: Tails | None  # of the residuals, if the family can have outliers

    def shifted(self, by: float) -> ExactFit:
        """With a constant added to the negative log-likelihood."""
        return replace(self, misfit=self.misfit + by)

    def without_inference(self) -> Fit:
        """Only what one round would also report."""
        return Fit(**{each.name: getattr(self, each.name) for each in fields(Fit)})


@dataclass(frozen=True)
class Solution[AnyFit: Fit]:
    search: Search
    fit: AnyFit

    @property
    def converged(self) -> bool:
        return self.search.finished and self.fit.converged

    @property
    def robust(self) -> Model:
        """The coefficients that outlying rows do not sway."""
        return self.fit.model if self.search.winsorized is None else self.search.winsorized.model

    def unfinished(self) -> Solution[AnyFit]:
        """Marked as having run out of rounds."""
        return replace(self, search=replace(self.search, finished=False))

    def shifted(self: Refined, by: float) -> Refined:
        """With a constant added to the negative log-likelihood."""
        return Solution(self.search.shifted(by), self.fit.shifted(by))


Refined = Solution[ExactFit]
