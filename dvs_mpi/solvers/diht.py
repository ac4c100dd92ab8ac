"""Iterative hard thresholding with the paper's adaptive step (its Algorithm 1)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dvs_mpi.arrays import Floats, Indices, largest, union
from dvs_mpi.glm.likelihood import Model
from dvs_mpi.solvers.newton import Smooth, minimise

MAX_ITERATIONS = 100
FIRST_STEP_PARAMETER = 0.25  # of the curvature along one coordinate: steps start long
MAX_DOUBLINGS = 60


class Surrogate(Protocol):
    """A loss over many columns, of which a model uses few."""

    fixed: Indices  # never thresholded
    curvature: Floats  # the metric of a step, for each column; infinite bars a column
    absorb: Floats  # each column's slopes on the fixed ones, so that steps ignore its origin
    floor: float  # a loss below this shows that there is no minimum
    tolerance: float  # a fall in the loss below this is no progress

    def on(self, columns: Indices) -> Smooth:
        """The loss as a function of these columns' coefficients, with the others at zero."""

    def gradient(self, model: Model) -> Floats:
        """Over all columns."""


@dataclass(frozen=True)
class Fit:
    model: Model
    loss: float
    converged: bool
    trace: tuple[float, ...]  # the loss after each iteration


def diht(surrogate: Surrogate, start: Model, k: int) -> Fit:
    """Minimise the surrogate over models with at most k columns beside the fixed ones.

    The start is thresholded first: from more than k columns no step need descend. Newton's
    method finishes each support, which leaves the fixed points as they are.
    """
    point = np.zeros(len(surrogate.curvature))
    point[start.columns] = start.coef
    model = _threshold(surrogate, start, point, k)
    trace = []
    for _ in range(MAX_ITERATIONS):
        smooth = surrogate.on(model.columns)
        coef, loss, bounded = minimise(smooth, model.coef, surrogate.tolerance, surrogate.floor)
        if loss < surrogate.floor:
            break
        model = Model(model.columns, coef)
        trace.append(loss)
        better = _step(surrogate, model, loss, k) if bounded else None
        if better is None:
            return Fit(model, loss, bounded, tuple(trace))
        model = better
    return Fit(model, surrogate.on(model.columns).loss(model.coef), False, tuple(trace))


def _step(surrogate: Surrogate, model: Model, loss: float, k: int) -> Model | None:
    """Double the step parameter until the loss falls; None once the support stays the same."""
    direction = surrogate.gradient(model) / surrogate.curvature
    parameter = FIRST_STEP_PARAMETER
    for _ in range(MAX_DOUBLINGS):
        point = -direction / parameter
        point[model.columns] += model.coef
        trial = _threshold(surrogate, model, point, k)
        if set(trial.columns.tolist()) <= set(model.columns.tolist()):
            return None
        if surrogate.on(trial.columns).loss(trial.coef) < loss - surrogate.tolerance:
            return trial
        parameter *= 2
    return None


def _threshold(surrogate: Surrogate, origin: Model, point: Floats, k: int) -> Model:
    """Keep exactly the k largest entries of `point`, a step away from `origin`."""
    allowed = np.isfinite(surrogate.curvature)
    size = np.abs(point) * np.sqrt(np.where(allowed, surrogate.curvature, 0.0))
    size[surrogate.fixed] = 0
    free = np.sort(largest(size, k))
    # What the fixed columns could express of eta stays as it was.
    fixed = (
        surrogate.absorb[:, origin.columns] @ origin.coef - surrogate.absorb[:, free] @ point[free]
    )
    return Model(union(surrogate.fixed, free), np.concatenate([fixed, point[free]]))
