"""What a run found.

The result file follows from the declarations here, so a new field is one line at the end of
`Findings`. It needs a default, which older files and pickles then get. The file holds it under its
own name, or in each selected column's entry if it is declared with `per_column`.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from dvs_mpi import __version__
from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import FAMILIES
from dvs_mpi.result.effects import BaselineHazard, Effect, Group, RunnerUp, SelectedVariant, Site

# Types that say more than the plain ones about what a file may hold.
Columns = Annotated[tuple[int, ...], "each is the index of one of the data's columns"]
FloatOrNaN = Annotated[float, "null in the file where it is not finite"]
Intervals = Annotated[Floats, "a lower and an upper end in each row"]


def per_column(key: str) -> Any:
    """An optional field with a value for each selected column, under `key` in its entry."""
    return field(default=None, metadata={"key": key})


@dataclass(frozen=True)
class PathPoint:
    """The fit at one size. `loss` and `criterion` are per row, and `k` omits kept columns."""

    k: int
    support: tuple[int, ...]
    loss: float
    criterion: float
    converged: bool


@dataclass(frozen=True)
class CvPoint:
    """One size and ridge. `loss` is the mean held-out deviance, with its standard `error`."""

    k: int
    ridge: float
    loss: float
    error: float


@dataclass(frozen=True)
class Findings:
    """`Result`'s fields, which `docs/results.md` describes."""

    family: str
    n_rows: int
    n_columns: int
    support: Indices  # sorted, 0-based, with the kept columns
    coef: Floats  # in the data's units; NaN for a factor, a curve, or a baseline's column
    intercept: FloatOrNaN
    screened: Indices
    rounds: int
    bytes: int
    settings: dict[str, Any]
    path: tuple[PathPoint, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    # The data's own names for the columns that the result lists; None where it has none.
    column_names: dict[int, str] | None = None
    kept: tuple[int, ...] = ()
    classes: tuple[Any, Any] | None = None  # binomial: the values coded 0 and 1 (the event)
    scores: Floats | None = per_column("score")  # a baseline's measure
    fill_values: Floats | None = per_column("fill_value")  # what stood in for missing values
    n_effective: float | None = None  # N in the EBIC: the sum of the weights, or the events
    dispersion: float | None = None
    penalty_scale: float | None = None
    pilot_lambda: float | None = None
    threshold: float | None = None  # a baseline's: the largest score of a noise column
    # Refined runs only.
    std_errors: Floats | None = per_column("std_error")
    intercept_std_error: float | None = None
    log_likelihood: float | None = None
    deviance: float | None = None
    ebic: float | None = None
    separating: tuple[int, ...] = ()  # columns whose coefficients have no finite best value
    ebic_history: tuple[FloatOrNaN, ...] = ()
    converged: bool = True
    version: str = __version__
    kernel: str | None = None  # the code that made the pass over the data
    covariates: tuple[Effect, ...] = ()
    variants: tuple[SelectedVariant, ...] | None = None  # genotypes: for each selected column
    sites: tuple[Site, ...] = ()
    explained: float | None = None  # the share of the deviance
    importance: Floats | None = per_column("importance")  # the share that only it explains
    sandwich_errors: Floats | None = per_column("sandwich_error")
    alternatives: tuple[Columns, ...] | None = per_column("alternatives")
    alternative_correlations: tuple[tuple[float, ...], ...] | None = per_column(
        "alternative_correlations"
    )
    # Under heavy tails.
    winsorized_coef: Floats | None = per_column("winsorized_coef")
    turned_away: tuple[int, ...] = ()
    # Under a hold-out.
    p_values: Floats | None = per_column("p_value")
    intervals: Intervals | None = per_column("interval")
    held_out_rows: float | None = None
    held_out_explained: float | None = None
    held_out_auc: float | None = None
    effects: tuple[Effect, ...] = ()  # the levels and knots of the support's factors and curves
    groups: tuple[Group, ...] = ()
    shape: float | None = None  # negative binomial: the variance is mean + mean^2 / shape
    quantiles: tuple[float, ...] = ()  # single index: the response's percentiles
    winsorized_intercept: float | None = None  # goes with `winsorized_coef`
    inflation: float | None = None  # the unselected columns' median squared score, over chance's
    # A column's measured variance over the model's, in which sampling weights average 1.
    design_effects: Floats | None = per_column("design_effect")
    runners_up: tuple[RunnerUp, ...] = ()
    n_clusters: int | None = None
    # Under cross-validation.
    ridge: float | None = None
    cv_path: tuple[CvPoint, ...] = ()
    selection_frequency: Floats | None = per_column("selection_frequency")
    penalty_factors: Floats | None = per_column("penalty_factor")
    # Cox.
    concordance: float | None = None  # Harrell's C, within strata
    held_out_concordance: float | None = None
    baseline_hazards: tuple[BaselineHazard, ...] = ()  # one for each stratum that has events
    separating_covariates: tuple[str, ...] = ()  # see `separating`

    @property
    def hazard_ratios(self) -> Floats | None:
        """Cox: for one unit more of each selected column."""
        with np.errstate(over="ignore"):
            return np.exp(self.coef) if FAMILIES[self.family].censored else None

    @property
    def k(self) -> int:
        """How many terms were selected: a factor or a group is one, and what is kept is none."""
        later = {index for group in self.groups for index in group.columns[1:]}
        return len(set(self.support.tolist()) - later - set(self.kept))

    @property
    def effects_by_index(self) -> dict[int, list[Effect]]:
        found: dict[int, list[Effect]] = {}
        for effect in self.effects:
            assert effect.index is not None
            found.setdefault(effect.index, []).append(effect)
        return found

    @property
    def factors(self) -> list[int]:
        """Those of the support."""
        return [j for j, own in self.effects_by_index.items() if own[0].level is not None]

    @property
    def terms(self) -> list[str]:
        """The model's predictors by the user's names: the columns, and then the covariates."""
        return [*self.names, *dict.fromkeys(each.name for each in self.covariates)]

    @property
    def names(self) -> list[str]:
        """The selected columns' names."""
        return [self.name_of(index) for index in self.support]

    @property
    def event(self) -> Any:
        """The response value whose probability a binomial model gives."""
        return None if self.classes is None else self.classes[1]

    def name_of(self, index: int) -> str:
        """A screened column's name: the data's own, or else `x` and its index."""
        return (self.column_names or {}).get(int(index), f"x{index}")
