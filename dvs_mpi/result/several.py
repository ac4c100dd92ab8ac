"""The results for several responses or classes."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.atomic import PathLike
from dvs_mpi._util.names import listed
from dvs_mpi._util.spelling import in_python
from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.result import Result, file, overview


class Results(Mapping[Any, Result]):
    """An ordered mapping from each response's name, or each class, to its `Result`.

    It comes from `screen_many` or from `Results.load`. Printing it gives an overview.

    Attributes
    ----------
    failed : dict
        For each response or class that has no result, the reason.
    each_class : bool
        Whether the models are for the classes of one response.
    rounds : int
        The sums over ranks that all the models took together.
    timings : dict
        Seconds by phase, for all of them together.

    Examples
    --------
    >>> import numpy as np
    >>> from dvs_mpi import screen_many
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((300, 20))
    >>> results = screen_many(X, X[:, [3, 8]] + rng.standard_normal((300, 2)))
    >>> {name: result.names for name, result in results.items()}
    {'y0': ['x3'], 'y1': ['x8']}
    >>> results.predict(X).shape
    (300, 2)
    """

    def __init__(
        self,
        results: Mapping[Any, Result],
        *,
        failed: Mapping[Any, str] | None = None,
        each_class: bool = False,
        rounds: int = 0,
        timings: Mapping[str, float] | None = None,
    ) -> None:
        self._results, self.failed = dict(results), dict(failed or {})
        self.each_class, self.rounds, self.timings = each_class, rounds, dict(timings or {})

    def __getitem__(self, key: Any) -> Result:
        """An integer n finds the response named n, or else yn, as those without names are."""
        names = [key]
        if isinstance(key, Integral) and not self.each_class:
            names += [str(key), f"y{key}"]
        for name in names:
            if name in self._results:
                return self._results[name]
            if name in self.failed:
                raise KeyError(f"{key!r} has no result: {self.failed[name]}")
        raise KeyError(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Results for {listed(map(str, self))}>"

    def __str__(self) -> str:
        warnings = (f"Warning: {printable(warning)}" for warning in self.warnings)
        return in_python("\n".join([self.summary(), *warnings]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))  # in a notebook

    @property
    def support(self) -> Indices:
        """The columns that any model has, in increasing order."""
        return np.unique(np.concatenate([each.support for each in self.values()]))

    @property
    def screened(self) -> Indices:
        """The same for the models' wider sets of candidates."""
        return np.unique(np.concatenate([each.screened for each in self.values()]))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The failures, and then each distinct warning with the models that it concerns."""
        return overview.warnings(self._results, self.failed)

    def summary(self) -> str:
        """What the command line prints."""
        return overview.summary(self._results, self.each_class, self.rounds, self.timings)

    def predict(
        self, X: Any, *, offset: Any = None, site: Any = None, covariates: Any = None
    ) -> Floats:
        """Predict every response for new rows. The arguments are those of `Result.predict`.

        Returns
        -------
        array of float
            Rows by responses, in this mapping's order. For classes these are probabilities: each
            model's against the rest, scaled so that a row's add up to 1.
        """
        from dvs_mpi.result.prediction import predict_in_memory  # with all the readers

        given = {"offset": offset, "site": site, "covariates": covariates}
        return self.from_linear(predict_in_memory(list(self.values()), X, given))

    def survival(
        self, X: Any, times: Any, *, offset: Any = None, site: Any = None, covariates: Any = None
    ) -> Floats:
        """Cox: `Result.survival` for every response, as rows by responses by times."""
        from dvs_mpi.result.curves import survival_in_memory  # with all the readers

        given = {"offset": offset, "site": site, "covariates": covariates}
        return survival_in_memory(list(self.values()), X, times, given)

    def predict_class(self, X: Any, **given: Any) -> np.ndarray:
        """The likeliest class of each row. The arguments are those of `predict`."""
        if not self.each_class:
            raise InputError("these models are for separate responses, and not for classes")
        return np.array(list(self))[self.predict(X, **given).argmax(axis=1)]

    def from_linear(self, eta: Floats) -> Floats:
        """What `predict` gives for these linear predictors, which are rows by responses."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.each_class:
                logs = -np.logaddexp(0, -eta)  # which keeps the ratios of tiny probabilities
                shares = np.exp(logs - logs.max(axis=1, keepdims=True))
                return shares / shares.sum(axis=1, keepdims=True)
            pairs = zip(self.values(), eta.T, strict=True)
            return np.column_stack(
                [FAMILIES[r.family].predict(own, r.quantiles) for r, own in pairs]
            )

    def to_frame(self) -> Any:
        """Every result's `to_frame`, one below another, after a column "response" or "class"."""
        frames = [result.to_frame() for result in self.values()]
        import pandas

        for key, frame in zip(self, frames, strict=True):
            frame.insert(0, "class" if self.each_class else "response", key)
        return pandas.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)

    def save(self, path: PathLike) -> None:
        """Write one file, which `load` and the `predict`, `plot` and `extract` commands read."""
        facts = {"each_class": self.each_class, "rounds": self.rounds, "timings": self.timings}
        file.save_several(self._results, self.failed, facts, path)

    @staticmethod
    def load(path: PathLike) -> Results:
        """Read a file from `save`, or from `--out` with `--responses` or `--each-class`."""
        found = load_any(path)
        if not isinstance(found, Results):
            raise InputError(f"{path}: it holds a single result; read it with `Result.load`")
        return found


def load_any(path: PathLike) -> Result | Results:
    document = file.read(path)
    if not file.holds_several(document):
        return Result(**file.fields_of(document, path))
    results, facts = file.several_of(document, path)
    return Results({key: Result(**fields) for key, fields in results.items()}, **facts)


def models_of(found: Result | Results) -> list[Result]:
    return list(found.values()) if isinstance(found, Results) else [found]
