"""Factors, groups and a curved effect, which `simulate` adds to one of the paper's cases."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.model.columns import MOST_LEVELS
from dvs_mpi.model.kinds import Key, Kind
from dvs_mpi.settings import check_count

CURVE = "cos(2 x)"  # of a normal column, so that a straight line finds nothing
LEVEL_EFFECTS = (-0.75, 0.75)


@dataclass(frozen=True)
class ExtraTerms:
    """The last column has the curve. The factors stand before it, and the first has an effect."""

    n_columns: int
    factors: int = 0
    levels: int = 4
    group_size: int | None = None
    curve: bool = False

    def check(self, n_leading: int) -> None:
        """The case has a use for its first `n_leading` columns."""
        check_count("--factors", self.factors, 0)
        check_count("--levels", self.levels, 2)
        check_count("--group-size", 2 if self.group_size is None else self.group_size, 2)
        if self.levels > MOST_LEVELS:
            raise InputError(f"--levels is limited to {MOST_LEVELS:,}")
        if self._n_plain < n_leading:
            needed = n_leading + self.n_columns - self._n_plain
            raise InputError(f"with these factors and curves, --columns must be {needed} or more")

    @property
    def _n_plain(self) -> int:
        return self.n_columns - self.curve - self.factors

    @property
    def _effects(self) -> Floats:
        return np.linspace(*LEVEL_EFFECTS, self.levels)

    @property
    def _labels(self) -> dict[float, str]:
        return {float(code): f"L{code + 1}" for code in range(self.levels)}

    @property
    def kinds(self) -> dict[Key, Kind]:
        return {self._n_plain + at: Kind("", self._labels) for at in range(self.factors)}

    @property
    def groups(self) -> Indices:
        """A label for each column. Neighbours share one, and factors and the curve are alone."""
        columns = np.arange(self.n_columns)
        return np.where(
            columns < self._n_plain, columns - columns % (self.group_size or 1), columns
        )

    def apply(self, x: Floats) -> Floats:
        """Cut normal columns into even levels, in place. Gives the terms' linear predictor."""
        eta = np.cos(2 * x[:, -1]) * self.curve
        if self.factors:
            cuts = [NormalDist().inv_cdf(at / self.levels) for at in range(1, self.levels)]
            codes = x[:, self._n_plain :][:, : self.factors]
            codes[:] = np.searchsorted(cuts, codes)
            eta += self._effects[codes[:, 0].astype(np.intp)]
        return eta

    def truth(self, support: Indices, coef: Floats) -> dict[str, Any]:
        """From the case's own. The support holds whole terms; a factor or curve has no `coef`."""
        known = dict(zip(support.tolist(), coef.tolist(), strict=True))
        whole = np.flatnonzero(np.isin(self.groups, self.groups[support])).tolist()
        truth: dict[str, Any] = {"support": whole, "coef": [known.get(j, 0.0) for j in whole]}
        levels = dict(zip(self._labels.values(), self._effects.tolist(), strict=True))
        for key, present, entry in (
            ("factor", self.factors, {"index": self._n_plain, "levels": levels}),
            ("curve", self.curve, {"index": self.n_columns - 1, "effect": CURVE}),
        ):
            if present:
                truth[key] = entry
                truth["support"].append(entry["index"])
                truth["coef"].append(None)
        return truth
