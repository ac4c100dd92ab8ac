"""What a run found, and what can be done with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.atomic import PathLike, write_atomically
from dvs_mpi._util.names import listed
from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError
from dvs_mpi.result import file, prediction, text
from dvs_mpi.result.effects import numeric_term, score_file
from dvs_mpi.result.findings import Findings, PathPoint

__all__ = ["PathPoint", "Result"]


@dataclass(frozen=True)
class Result(Findings):
    """The selected columns and the model on them. `docs/results.md` describes every field."""

    def __str__(self) -> str:
        return "\n".join([text.summary(self), *(f"Warning: {printable(w)}" for w in self.warnings)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))  # in a notebook

    def predict(
        self, X: Any, *, offset: Any = None, site: Any = None, covariates: Any = None
    ) -> Floats:
        """The response's mean for new rows; for a binomial model, the event's probability.

        A Cox model gives the relative hazard, and a single-index model the median.

        A DataFrame is matched by name, and may hold the covariates and the site column too.
        Otherwise `X` has the fit's columns. `site` is one label, or one for each row.
        """
        return prediction.predict(self, X, offset, site, covariates)

    def curve(self, column: int | str, x: Any) -> Floats:
        """A smooth column's or covariate's part of the linear predictor, at the values `x`."""
        knots = [each for each in (*self.effects, *self.covariates) if each.knot is not None]
        own = [each for each in knots if column in (each.name, each.index)]
        if not own:
            smooth = listed(dict.fromkeys(each.name for each in knots)) or "none"
            raise InputError(f"{column!r} is not a smooth column; the model has {smooth}")
        values = np.asarray(x, np.float64)
        return numeric_term(own, values.ravel()).reshape(values.shape)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each selected column, the most important first."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas; `pip install pandas`") from error
        return pandas.DataFrame(text.table(self))

    def save(self, path: PathLike) -> None:
        """Write the result file, atomically."""
        file.save(self, path)

    def save_score(self, path: PathLike) -> None:
        """Write the selected variants and their coefficients for `plink2 --score`, atomically."""
        if self.variants is None or self.scores is not None:
            raise InputError("only a model that was fitted to PLINK's genotypes has a score file")
        if self.effects:
            raise InputError(
                f"a score file has one coefficient a variant, but {self.effects[0].name!r} is a "
                "factor or a curve; use `predict`"
            )
        write_atomically(path, score_file(self.names, self.variants, self.coef))

    @staticmethod
    def load(path: PathLike) -> "Result":
        """Read a result file."""
        return Result(**file.load(path))
