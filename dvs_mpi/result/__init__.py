"""What a run found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dvs_mpi import __version__
from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.atomic import PathLike, write_atomically
from dvs_mpi.errors import InputError
from dvs_mpi.result import file
from dvs_mpi.result.effects import CovariateEffect, SelectedVariant, score_file


@dataclass(frozen=True)
class PathPoint:
    """The fit at one size. `loss` and `criterion` are per row, and `k` omits kept columns."""

    k: int
    support: tuple[int, ...]
    loss: float
    criterion: float
    converged: bool


@dataclass(frozen=True)
class Result:
    """The selected columns and the model on them. `docs/results.md` describes every field."""

    family: str
    n_rows: int
    n_columns: int
    support: Indices  # sorted, 0-based, with the kept columns
    coef: Floats  # in the data's units; NaN for a baseline, which fits no model
    intercept: float
    screened: Indices
    rounds: int
    bytes: int
    settings: dict[str, Any]
    path: tuple[PathPoint, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    # The data's own names for the columns in `screened`; None where it has none.
    column_names: dict[int, str] | None = None
    kept: tuple[int, ...] = ()
    classes: tuple[Any, Any] | None = None  # binomial: the values coded 0 and 1 (the event)
    scores: Floats | None = None  # a baseline's measure, for each selected column
    fill_values: Floats | None = None  # what stood in for missing values, for each selected column
    n_effective: float | None = None  # N in the EBIC: the sum of the weights
    dispersion: float | None = None
    penalty_scale: float | None = None
    pilot_lambda: float | None = None
    threshold: float | None = None  # a baseline's: the largest score of a noise column
    # Refined runs only.
    std_errors: Floats | None = None
    intercept_std_error: float | None = None
    log_likelihood: float | None = None
    deviance: float | None = None
    ebic: float | None = None
    separating: tuple[int, ...] = ()  # columns whose coefficients have no finite best value
    ebic_history: tuple[float, ...] = ()
    converged: bool = True
    version: str = __version__
    kernel: str | None = None  # the code that made the pass over the data
    covariates: tuple[CovariateEffect, ...] = ()
    variants: tuple[SelectedVariant, ...] | None = None  # genotypes: for each selected column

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

    def save(self, path: PathLike) -> None:
        """Write the result file, atomically."""
        file.save(self, path)

    def save_score(self, path: PathLike) -> None:
        """Write the selected variants and their coefficients for `plink2 --score`, atomically."""
        if self.variants is None or not np.isfinite(self.coef).all():
            raise InputError("only a model that was fitted to PLINK's genotypes has a score file")
        write_atomically(path, score_file(self.names, self.variants, self.coef))

    @staticmethod
    def load(path: PathLike) -> "Result":
        """Read a result file."""
        fields = file.load(path)
        points = tuple(PathPoint(**point) for point in fields.pop("path", ()))
        return Result(**fields, path=points)
