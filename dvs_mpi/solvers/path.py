"""What every setting hands back: a model for each size, and the one that it chose."""

from dataclasses import dataclass

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.terms import Model


@dataclass(frozen=True)
class PathFit:
    """One size's model. `loss` and `criterion` are summed over rows."""

    model: Model
    loss: float
    criterion: float
    converged: bool


@dataclass(frozen=True)
class ExactFit:
    """What refinement knows of the chosen model, over all rows."""

    loss: float
    misfit: float  # the negative log-likelihood
    covariance: Floats
    history: tuple[float, ...]  # the criterion after each round
    separating: tuple[int, ...]  # columns whose coefficients have no finite best value


@dataclass(frozen=True)
class Path:
    path: tuple[PathFit, ...]  # by increasing size
    chosen: Model
    dispersion: float
    penalty_scale: float
    converged: bool
    diagnostics: tuple[str, ...] = ()  # why one round may not have been enough
    warnings: tuple[str, ...] = ()
    exact: ExactFit | None = None
