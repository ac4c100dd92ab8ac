"""What a run found, and what can be done with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.atomic import PathLike, write_atomically
from dvs_mpi._util.names import listed
from dvs_mpi._util.spelling import in_python
from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.result import file, text
from dvs_mpi.result.effects import numeric_term, score_file
from dvs_mpi.result.findings import Findings, PathPoint

__all__ = ["PathPoint", "Result"]


@dataclass(frozen=True)
class Result(Findings):
    """The selected columns and the model on them, from `screen` or from `Result.load`.

    `docs/results.md` describes every field. Printing a result gives a summary with its warnings.

    Attributes
    ----------
    support : array of int
        The selected predictors' positions, in increasing order. `names` has their names.
    coef : array of float
        Their coefficients, in the data's units. A factor or a curve has NaN here, and its several
        coefficients in `effects`.
    intercept : float
    std_errors : array of float or None
        After `refine` or `hold_out`. Only those of `hold_out` allow for the selection.
    screened : array of int
        A wider set of candidates.
    warnings : tuple of str
        Whatever casts doubt on the answer.

    Examples
    --------
    >>> import numpy as np
    >>> from dvs_mpi import screen
    >>> X = np.random.default_rng(0).standard_normal((300, 20))
    >>> result = screen(X[:, 1:], 3 * X[:, 5] + X[:, 0], refine=True)
    >>> result.names, result.predict(X[:2, 1:]).shape
    (['x4'], (2,))
    """

    def __str__(self) -> str:
        warnings = (f"Warning: {printable(warning)}" for warning in self.warnings)
        return in_python("\n".join([text.summary(self), *warnings]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))  # in a notebook

    def predict(
        self, X: Any, *, offset: Any = None, site: Any = None, covariates: Any = None
    ) -> Floats:
        """Predict the response for new rows, as the `predict` command does for a file.

        Parameters
        ----------
        X : array, sparse matrix or data frame
            A data frame is matched by name, and needs only the selected columns. It may hold the
            covariates, and the columns that the fit named as its site and offset. An array must
            have all of the fit's predictors, in their order.
        offset : vector, float or str, optional
            Needed if the fit had one: a value for each row, one for all, or a column's name.
        site : vector, label or str, optional
            Likewise. Without it, rows get the average of the sites' intercepts, and a warning.
        covariates : data frame, dict of columns or array, optional
            As for `screen`.

        Returns
        -------
        array of float
            The response's mean. A binomial model gives the event's probability, a Cox model the
            relative hazard, and a single-index model the median.

        Raises
        ------
        InputError
            For a column that is absent, a level that the fit did not see, or a missing value
            where the fit filled in none.
        """
        from dvs_mpi.result.prediction import predict_in_memory  # with all the readers

        given = {"offset": offset, "site": site, "covariates": covariates}
        eta = predict_in_memory([self], X, given)[:, 0]
        return FAMILIES[self.family].predict(eta, self.quantiles)

    def survival(
        self, X: Any, times: Any, *, offset: Any = None, site: Any = None, covariates: Any = None
    ) -> Floats:
        """Cox: each row's probability of having had no event up to and including each time.

        A curve assumes that the row's predictors stay as they are given. After a fit with `entry`,
        it is conditional on being at risk at the earliest entry time. For a row that is known to
        have reached a later time, divide by its probability at that time.

        Parameters
        ----------
        X : array, sparse matrix or data frame
            As for `predict`.
        times : float or sequence of float
            On the scale of the fit's times. If those were durations, these must be too, in any
            unit. Beyond the fit's longest time the curves are flat, with a warning.
        offset, covariates : optional
            As for `predict`.
        site : vector, label or str, optional
            As for `predict`, but a model with sites needs it: each has its own baseline hazard.

        Returns
        -------
        array of float
            Rows by times.

        Raises
        ------
        InputError
            As `predict` does, and for another family, a model without `baseline_hazards`, a site
            that the fit did not see, or a time that is negative or missing.

        Examples
        --------
        >>> import numpy as np
        >>> from dvs_mpi import screen
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((2000, 20))
        >>> time = rng.exponential(np.exp(-X[:, 5]))
        >>> result = screen(X, time.clip(max=3), "cox", status=time < 3, refine=True)
        >>> result.survival(np.zeros((1, 20)), [0, 0.5, 1]).round(1).tolist()
        [[1.0, 0.6, 0.4]]
        """
        from dvs_mpi.result.curves import survival_in_memory  # with all the readers

        given = {"offset": offset, "site": site, "covariates": covariates}
        return survival_in_memory([self], X, times, given)[:, 0]

    def curve(self, column: int | str, x: Any) -> Floats:
        """A smooth term's part of the linear predictor.

        Parameters
        ----------
        column : int or str
            A predictor or a covariate that `smooth` named.
        x : array
            Values of that column. Beyond the fit's range the curve goes on as a straight line.

        Returns
        -------
        array of float
            Of the shape of `x`. The curve is 0 at its middle knot.
        """
        knots = [each for each in (*self.effects, *self.covariates) if each.knot is not None]
        own = [each for each in knots if column in (each.name, each.index)]
        if not own:
            smooth = listed(dict.fromkeys(each.name for each in knots)) or "none"
            raise InputError(f"{column!r} is not a smooth column; the model has {smooth}")
        values = np.asarray(x, np.float64)
        return numeric_term(own, values.ravel()).reshape(values.shape)

    def to_frame(self) -> Any:
        """The summary's table as a pandas DataFrame.

        It has a row for each selected column, the most important first, with the coefficient and
        whatever else the run gave, such as its standard error.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas; `pip install pandas`") from error
        return pandas.DataFrame(text.table(self))

    def save(self, path: PathLike) -> None:
        """Write the result file, which `load` and the `predict` and `plot` commands read.

        Parameters
        ----------
        path : path
            A JSON file. An earlier one is replaced only once the new one is complete.
        """
        file.save(self, path)

    def save_score(self, path: PathLike) -> None:
        """Write the selected variants and their coefficients for `plink2 --score`.

        Parameters
        ----------
        path : path
            A tab-separated file, which `plink2 --read-freq` takes too.

        Raises
        ------
        InputError
            Unless the model was fitted to PLINK's files, and has no factor or curve.
        """
        if self.variants is None or self.scores is not None:
            raise InputError("only a model that was fitted to PLINK's genotypes has a score file")
        if self.effects:
            raise InputError(
                f"a score file has one coefficient a variant, but {self.effects[0].name!r} is a "
                "factor or a curve; use `predict`"
            )
        write_atomically(path, score_file(self.names, self.variants, self.coef))

    @staticmethod
    def load(path: PathLike) -> Result:
        """Read a result file that this or any earlier version wrote.

        Parameters
        ----------
        path : path
            From `save`, or from `--out` on the command line.

        Raises
        ------
        InputError
            If the file is damaged, or from a later version.
        """
        return Result(**file.load(path))
