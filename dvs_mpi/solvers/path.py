"""What every setting hands back: a model for each size, and the one that it chose."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from dvs_mpi._util.arrays import Floats, Mask
from dvs_mpi.model.outliers import Tails
from dvs_mpi.model.terms import Model

Report = Callable[[int, float], None]  # is told the best size so far, and its criterion
Alternatives = dict[int, tuple[tuple[int, float], ...]]  # by member: columns, with correlations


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

    misfit: float  # the negative log-likelihood
    criterion: float
    covariance: Floats
    undetermined: Mask  # columns that are constant in these rows, or combinations of earlier ones
    history: tuple[float, ...]  # the criterion after each round
    sandwich: Floats | None = None  # the covariance that assumes no model for the noise
    tails: Tails | None = None


@dataclass(frozen=True)
class Winsorized:
    """Under heavy tails, the columns are selected on a winsorized response."""

    model: Model  # the fit to that response
    inflation: float  # of the noise, by the rows that it changes
    penalty_ratio: float
    turned_away: tuple[int, ...]  # columns that gain enough only with them, the most first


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
    # For each chosen column: the share of the fixed terms' deviance that only it explains.
    shares: Floats | None = None
    loss: float | None = None  # of the chosen model
    pearson: float | None = None  # its statistic
    null_loss: float | None = None  # of the intercepts alone
    alternatives: Alternatives = field(default_factory=dict)
    winsorized: Winsorized | None = None
    overdispersed: bool = False  # `penalty_scale` is then the response's doing alone
    shape: float | None = None

    @property
    def robust(self) -> Model:
        """The fit that outlying rows do not sway."""
        return self.chosen if self.winsorized is None else self.winsorized.model

    def refitted(self, fitted: "Path") -> "Path":
        """This search's choice and criteria, with another fit of the chosen columns."""
        assert self.exact is not None and fitted.exact is not None and self.shares is not None
        return replace(
            fitted,
            path=self.path,
            shares=Model(self.chosen.columns, self.shares).on(fitted.chosen.columns).coef,
            alternatives=self.alternatives,
            converged=self.converged and fitted.converged,
            penalty_scale=self.penalty_scale,
            exact=replace(fitted.exact, criterion=self.exact.criterion, history=self.exact.history),
            winsorized=self.winsorized,
        )

    def shifted(self, by: float) -> "Path":
        """With a constant added to the negative log-likelihood, and so to every criterion."""
        points = tuple(replace(each, criterion=each.criterion + by) for each in self.path)
        if (exact := self.exact) is not None:
            history = tuple(value + by for value in exact.history)
            exact = replace(
                exact, misfit=exact.misfit + by, criterion=exact.criterion + by, history=history
            )
        return replace(self, path=points, exact=exact)
