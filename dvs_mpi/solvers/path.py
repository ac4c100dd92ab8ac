"""What every setting hands back: a model for each size, and the one that it chose."""

from collections.abc import Callable
from dataclasses import dataclass

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.terms import Model

Report = Callable[[int, float], None]  # is told the best size so far, and its criterion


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
    separating: tuple[int, ...] = ()  # columns whose coefficients have no finite best value
    overdispersed: bool = False  # `penalty_scale` is then the response's doing alone
