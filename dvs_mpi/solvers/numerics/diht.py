"""Iterative hard thresholding with the paper's adaptive step (its Algorithm 1)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union, without
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.newton import Smooth, minimise

MAX_ITERATIONS = 100
FIRST_STEP_PARAMETER = 0.25  # of the curvature along one coordinate: steps start long
MAX_DOUBLINGS = 60


class Surrogate(Protocol):
    """A loss over many columns, of which a model uses few."""

    fixed: Indices  # never thresholded
    curvature: Floats  # the metric of a step, for each column; infinite bars a column
    absorb: Floats  # each column's slopes on the fixed ones, so that steps ignore its origin
    floor: float  # a loss below this shows that there is no minimum; -inf if there always is one
    tolerance: float  # a fall in the loss below this is no progress

    def on(self, columns: Indices) -> Smooth:
        """The loss as a function of these columns' coefficients, with the others at zero."""

    def gradient(self, model: Model) -> Floats:
        """Over all columns."""


@dataclass(frozen=True)
class SurrogateFit:
    model: Model
    loss: float
    converged: bool
    trace: tuple[float, ...] = ()  # the loss after each iteration


def diht(surrogate: Surrogate, start: Model, k: int, plain_steps: int = 0) -> SurrogateFit:
    """Minimise the surrogate over models with at most k columns beside the fixed ones.

    The start is thresholded first: from more than k columns no step need descend. After
    `plain_steps` of the paper's own, Newton's method finishes each support, which leaves the
    fixed points as they are. Where it finds no minimum, the last step stands.
    """
    point = np.zeros(len(surrogate.curvature))
    point[start.columns] = start.coef
    model, parameter = _threshold(surrogate, start, point, k), FIRST_STEP_PARAMETER
    loss = surrogate.on(model.columns).loss(model.coef)
    trace = [loss]
    for iteration in range(plain_steps + MAX_ITERATIONS):
        polished = iteration >= plain_steps
        if polished:
            smooth = surrogate.on(model.columns)
            coef, lower, settled = minimise(
                smooth, model.coef, surrogate.tolerance, surrogate.floor
            )
            if settled or surrogate.floor == -np.inf:
                model, loss = Model(model.columns, coef), lower
                trace.append(loss)
            if not settled:
                break
        step = _step(surrogate, model, loss, k, parameter, polished)
        if step is None and polished:
            return SurrogateFit(model, loss, True, tuple(trace))
        if step is not None:
            model, loss, needed = step
            parameter = parameter if polished else needed
            trace.append(loss)
    return SurrogateFit(model, loss, False, tuple(trace))


def _step(
    surrogate: Surrogate, model: Model, loss: float, k: int, parameter: float, polished: bool
) -> tuple[Model, float, float] | None:
    """Double the step parameter until the loss falls. A polished model needs a new support."""
    gradient, fixed = surrogate.gradient(model), surrogate.fixed
    centred = gradient - gradient[fixed] @ surrogate.absorb
    centred[fixed] = gradient[fixed]
    direction = centred / surrogate.curvature
    for _ in range(MAX_DOUBLINGS):
        point = -direction / parameter
        point[model.columns] += model.coef
        trial = _threshold(surrogate, model, point, k)
        if polished and set(trial.columns.tolist()) <= set(model.columns.tolist()):
            return None
        trial_loss = surrogate.on(trial.columns).loss(trial.coef)
        if trial_loss < loss - surrogate.tolerance:
            return trial, trial_loss, parameter
        parameter *= 2
    return None


def _threshold(surrogate: Surrogate, origin: Model, point: Floats, k: int) -> Model:
    """Keep exactly the k largest entries of `point`, a step away from `origin`."""
    allowed = np.isfinite(surrogate.curvature)
    size = np.abs(point) * np.sqrt(np.where(allowed, surrogate.curvature, 0.0))
    size[surrogate.fixed] = 0
    free = np.sort(largest(size, k))
    # Beside their own step, the fixed columns absorb what they can of the others' change.
    before = origin.on(without(origin.columns, surrogate.fixed))
    change = (
        surrogate.absorb[:, free] @ point[free] - surrogate.absorb[:, before.columns] @ before.coef
    )
    fixed = point[surrogate.fixed] - change
    return Model(union(surrogate.fixed, free), np.concatenate([fixed, point[free]]))
