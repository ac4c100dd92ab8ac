"""Cross-validation: a `RidgePath` for each fold and one for all rows, in shared rounds.

The paths double their size in each cycle. Between cycles, the held-out losses move the range of
ridges that is tried, and end the search once larger models only predict worse. No column is
selected or fitted with the rows that test it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.errors import InputError
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.folds import WithoutFold
from dvs_mpi.model.queries import Ask, restating
from dvs_mpi.model.terms import Model
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS, Settings
from dvs_mpi.solvers.nuisance import Nuisance
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.solution import Fit, OnBestSoFar, PathFit, Search, Solution
from dvs_mpi.solvers.task import Task
from dvs_mpi.solvers.validation.ridge_path import RidgeFit, RidgePath
from dvs_mpi.solvers.validation.shared_rounds import ColumnMoments, in_shared_rounds

DEFAULT_LARGEST = 2048  # terms; each fold's Hessian then takes 40 MB
FIRST_SIZE = 8
# A cycle tries so many sizes. Few columns are cheap to fit, and one too many costs more there.
SIZES_IN_CYCLE = {32: 8, 256: 4, 1024: 2}
# In units of a row's mean curvature, so that 1 halves the coefficient of a column that stands
# alone. The steps are finer where they change the coefficients most.
RIDGES = np.r_[4.0 ** np.arange(-8, -1), 2.0 ** np.arange(-3, 7)]
FIRST_RIDGE = 4  # a place in `RIDGES`
# The places that a cycle tries, around the last best one.
WINDOWS = {8: (-4, 0, 2, 4, 6, 8), 256: (-2, -1, 0, 1, 2)}
NARROW_WINDOW = (-1, 0, 1)
STEP_ROUNDS, FINAL_ROUNDS = 6, 16  # for Newton's method: in a cycle, and for the chosen model
OTHER_QUERIES = 3  # in a cycle: all columns' scores, the working set's Hessian, and the test losses
# Unless larger models are clearly worse, the search goes on to this size, and to this multiple of
# the best one. On text, the loss can stay level over a whole cycle and then fall by half.
PATIENT_SIZE, PATIENT_MULTIPLE = 128, 4
COSTLY_SIZE = 512  # from here on one level cycle is enough, since the next would cost so much
CLEAR = 2.0  # standard errors of a difference between two models, over the folds
# Of held-out log-likelihood. On pure noise, a model gains this much in under e^-this of all runs.
LEAST_GAIN = 4.0
PERFECT = 1e-8  # of the constant model's loss; the lightest ridge leaves less of a perfect fit


class Point(NamedTuple):
    """One size and ridge."""

    fits: list[RidgeFit]  # without each fold, and then on all rows
    losses: Floats  # summed over each fold's own rows

    @property
    def size(self) -> int:
        return self.fits[-1].size

    @property
    def ridge(self) -> float:
        return self.fits[-1].ridge

    @property
    def loss(self) -> float:
        return float(self.losses.sum())


@dataclass(frozen=True)
class Validation:
    """What cross-validation adds to a solution."""

    ridge: float
    curve: list[tuple[int, float, float, float]]  # size, ridge, deviance a row, and its error
    multipliers: dict[int, float]  # of the penalty, by free column
    models: list[Model]  # the folds', at the chosen size and ridge


def cross_validate(
    task: Task,
    nuisance: Nuisance,
    moments: Sequence[ColumnMoments],
    null: Expansion,
    settings: Settings,
    spent: int,
    ask: Ask,
    report: OnBestSoFar,
) -> tuple[Solution[Fit], Validation]:
    """`moments` are of each path's training rows, and `null` is about the constant model on all.

    `spent` is the number of rounds that the caller takes, for these and to report the model.
    """
    is_fixed = settings.k is not None
    largest = settings.max_k or DEFAULT_LARGEST
    if settings.k is not None:
        largest = settings.k
    largest = min(largest, task.terms.n_free)
    task = replace(task, most_degrees=2 * max(largest, DEFAULT_LARGEST))
    budget = Budget(ask, (settings.max_rounds or DEFAULT_MAX_ROUNDS) - spent)
    folds = _Folds(task, nuisance, moments, null, budget)
    if budget.left < folds.rounds_to_start:
        raise InputError(f"--max-rounds must be at least {folds.rounds_to_start + spent} for --cv")
    points = folds.start()
    best = latest = points[0]
    place, is_over = FIRST_RIDGE, False
    while not is_over and latest.size < largest and budget.left >= folds.rounds_to_grow:
        top = min(max(2 * latest.size, FIRST_SIZE), largest)
        places = np.unique(np.clip(place + np.array(_window(top)), 0, len(RIDGES) - 1))
        new = folds.grow(latest, _sizes(latest.size, top), RIDGES[places], RIDGES[place])
        widest = [point for point in new if point.size == top]
        latest, points = min(widest, key=folds.rating), points + new
        place = int(places[[point is latest for point in widest].index(True)])
        best = latest if is_fixed else min(points, key=folds.rating)
        is_over = not is_fixed and _has_turned(best, min(new, key=folds.rating), top, folds.counts)
        is_over |= folds.is_exhausted(latest)
        report(best.size, 2 * best.loss)
    finished = is_over or latest.size == largest
    warnings = _warnings(points[0], best, settings, folds)
    solution = folds.finish(best, points[0], finished, warnings)
    curve = sorted((p.size, p.ridge, *_mean_and_error(2 * p.losses, folds.counts)) for p in points)
    free = solution.fit.model.columns[len(task.fixed) :].tolist()
    multipliers = dict(
        zip(free, np.broadcast_to(best.fits[-1].multipliers, len(free)).tolist(), strict=True)
    )
    models = [fit.at.model for fit in best.fits[:-1]]
    return solution, Validation(best.ridge, curve, multipliers, models)


class _Folds:
    """The paths, with the one on all rows last."""

    def __init__(
        self,
        task: Task,
        nuisance: Nuisance,
        moments: Sequence[ColumnMoments],
        null: Expansion,
        budget: Budget,
    ) -> None:
        self.task, self._nuisance, self._budget = task, nuisance, budget
        self._null, cost = null, nuisance.rounds_per_query
        self._curvature = null.totals.variance / task.count
        self.noise = task.bounded_noise(null.totals.pearson / task.count)
        self._paths = [
            RidgePath(task, own, self._curvature, self.noise, STEP_ROUNDS // cost)
            for own in moments
        ]
        self.rounds_to_grow = STEP_ROUNDS + OTHER_QUERIES * cost + FINAL_ROUNDS
        self.rounds_to_start = STEP_ROUNDS + cost + self.rounds_to_grow

    @property
    def counts(self) -> Floats:
        """Of each fold's own rows."""
        return self._paths[-1].count - np.array([path.count for path in self._paths[:-1]])

    def rating(self, point: Point) -> tuple[float, int]:
        """The lowest is the best. Of models that are as good as perfect, that is the smallest."""
        return max(point.loss, PERFECT * self._null.totals.loss), point.size

    def start(self) -> list[Point]:
        return self._tested(lambda at, ask: [self._paths[at].fit_null(ask)])

    def grow(self, start: Point, sizes: list[int], ridges: Floats, guide: float) -> list[Point]:
        own = (self._curvature * ridges).tolist(), self._curvature * guide
        return self._tested(lambda at, ask: self._paths[at].grow(ask, start.fits[at], sizes, *own))

    def is_exhausted(self, point: Point) -> bool:
        """Whether no further term varies, or the terms are too wide to take more of them."""
        return self.task.terms.size(point.fits[-1].at.model) < point.size

    def finish(
        self, best: Point, null: Point, finished: bool, warnings: tuple[str, ...]
    ) -> Solution[Fit]:
        ask, steps = (
            self._nuisance.hiding(self._budget.ask),
            FINAL_ROUNDS // self._nuisance.rounds_per_query,
        )
        exact, costs = self._paths[-1].finish(ask, best.fits[-1], steps)
        model, loss = exact.at.model, exact.at.totals.loss
        whole = null.fits[-1].at.totals.loss or np.inf
        search = Search(
            path=(PathFit(model, loss, best.loss, exact.is_settled),),
            criterion=best.loss,
            finished=finished,
            shares=dict(zip(model.columns.tolist(), (costs / whole).tolist(), strict=True)),
            warnings=warnings,
        )
        dispersion = 2 * best.loss / self.task.count if self.task.family.has_scale else 1.0
        converged = exact.is_settled or not finished
        return Solution(
            search, Fit(model=model, loss=loss, converged=converged, dispersion=dispersion)
        )

    def _tested(self, fit: Callable[[int, Ask], list[RidgeFit]]) -> list[Point]:
        """A fold's loss is all rows' less the training rows'. That suits Cox's model too."""

        def work(at: int, ask: Ask) -> tuple[list[RidgeFit], list[float]]:
            fits = fit(at, self._nuisance.hiding(restating(ask, WithoutFold(at))))
            for each in fits:  # the path keeps only what the result needs
                each.best = replace(each.at, hessian=None)
            if at == len(self._paths) - 1:
                return fits, []
            query = Evaluation(tuple(each.at.model for each in fits), (False,) * len(fits))
            pairs = zip(self._nuisance.hiding(ask)(query), fits, strict=True)
            return fits, [whole.totals.loss - own.at.totals.loss for whole, own in pairs]

        solvers = [partial(work, at) for at in range(len(self._paths))]
        answers = in_shared_rounds(solvers, self._budget.ask, self.task.width)
        fits, losses = zip(*answers, strict=True)
        by_point = np.nan_to_num(np.array(losses[:-1]).T, nan=np.inf, posinf=np.inf)
        return list(map(Point, map(list, zip(*fits, strict=True)), by_point, strict=True))


def _window(size: int) -> Sequence[int]:
    return next((window for most, window in WINDOWS.items() if size <= most), NARROW_WINDOW)


def _sizes(last: int, top: int) -> list[int]:
    count = next((count for most, count in SIZES_IN_CYCLE.items() if top <= most), 1)
    return np.unique(np.ceil(np.linspace(last, top, count + 1)[1:])).astype(int).tolist()


def _mean_and_error(sums: Floats, counts: Floats) -> tuple[float, float]:
    """For each row, with the standard error that the folds' scatter gives."""
    mean = sums.sum() / counts.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        scatter = np.sum((sums - mean * counts) ** 2) * len(sums) / (len(sums) - 1)
    return float(mean), float(np.sqrt(scatter) / counts.sum())


def _is_clearly_worse(point: Point, other: Point, counts: Floats) -> bool:
    difference, error = _mean_and_error(point.losses - other.losses, counts)
    return not difference <= CLEAR * error


def _has_turned(best: Point, newest: Point, size: int, counts: Floats) -> bool:
    """`newest` is the best of the cycle that has reached this `size`."""
    if size >= max(PATIENT_MULTIPLE * best.size, PATIENT_SIZE):
        return True
    is_well_past = size >= 2 * best.size > 2 * FIRST_SIZE
    return is_well_past and (size >= COSTLY_SIZE or _is_clearly_worse(newest, best, counts))


def _warnings(null: Point, best: Point, settings: Settings, folds: _Folds) -> tuple[str, ...]:
    terms, warnings = folds.task.terms, []
    is_small = null.loss - best.loss < LEAST_GAIN * folds.noise
    if best.size and (is_small or not _is_clearly_worse(null, best, folds.counts)):
        warnings.append(
            "the model does not clearly predict better than one without its columns, so they may "
            "all be noise"
        )
    elif settings.k is None and best.size == (settings.max_k or DEFAULT_LARGEST) < terms.n_free:
        warnings.append(f"the chosen k, {best.size}, is the largest that was tried; raise --max-k")
    if (size := terms.size(best.fits[-1].at.model)) < (settings.k or 0):
        warnings.append(f"k is {settings.k}, but the search reached only {size}")
    return tuple(warnings)
