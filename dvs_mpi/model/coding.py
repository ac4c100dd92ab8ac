"""How the user's columns become the design's: as numbers, a factor's indicators or a spline.

Predictor j keeps the design's column j, for the first of its own columns. Its others follow the
last predictor, and the covariates come after those.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from dvs_mpi._util import splines
from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, union
from dvs_mpi.matrix import DenseMatrix, Matrix, indicators, side_by_side
from dvs_mpi.model.kinds import Key
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.terms import Terms, stored


@dataclass(frozen=True)
class Coding:
    """Numbers; an indicator for each of the `levels` but the first; or a spline on the `knots`."""

    name: str
    levels: tuple[str, ...] | None = None
    counts: tuple[float, ...] = ()  # of each level's rows
    knots: tuple[float, ...] | None = None
    spellings: Mapping[str, str] = field(default_factory=dict)  # labels that stand for a level

    @property
    def labels(self) -> list[str]:
        """Of its columns."""
        if self.levels is not None:
            return [f"{self.name}={level}" for level in self.levels[1:]]
        return [self.name] * (1 if self.knots is None else len(self.knots) - 1)

    def numbers(self, values: Floats) -> Floats:
        """Its columns, unless it is a factor. A spline's are all 0 at the middle knot."""
        if self.knots is None:
            return values[:, None]
        knots, middle = np.array(self.knots), len(self.knots) // 2
        basis = splines.basis(knots, values) - splines.basis(knots, knots[middle : middle + 1])
        return np.delete(basis, middle, axis=1)

    @property
    def contrasts(self) -> Floats:
        """Its columns at each level or knot."""
        if self.levels is not None:
            return np.eye(len(self.levels))[:, 1:]
        return self.numbers(np.array(self.knots or [1.0]))


@dataclass(frozen=True)
class Layout:
    n_predictors: int
    codings: Mapping[Key, Coding] = field(default_factory=dict)  # predictors', then covariates'

    @cached_property
    def places(self) -> dict[Key, Indices]:
        """The design's columns for each coding. A predictor with one level has one, of zeros."""
        places, end = {}, self.n_predictors
        for key, coding in self.codings.items():
            own = [key] if isinstance(key, int) else []
            start, end = end, end + len(coding.labels[len(own) :])
            places[key] = np.array([*own, *range(start, end)], np.intp)
        return places

    @cached_property
    def n_columns(self) -> int:
        ends = (int(each[-1]) + 1 for each in self.places.values() if len(each))
        return max([self.n_predictors, *ends])

    @property
    def covariates(self) -> list[Coding]:
        return [coding for key, coding in self.codings.items() if isinstance(key, str)]

    @property
    def coded(self) -> list[int]:
        """The predictors that are factors or splines."""
        return [key for key in self.codings if isinstance(key, int)]

    @cached_property
    def _sources(self) -> Indices:
        """The predictor of each column that follows the last one."""
        return np.repeat(
            np.array(self.coded, np.intp), [len(self.places[j]) - 1 for j in self.coded]
        )

    def predictors(self, columns: Indices) -> Indices:
        """Whose columns these are, once each and in their order; without covariates."""
        columns = columns[stored(columns) & (columns < self.n_predictors + len(self._sources))]
        if not len(self._sources):
            return columns
        later = columns >= self.n_predictors
        columns[later] = self._sources[columns[later] - self.n_predictors]
        return columns[np.sort(np.unique(columns, return_index=True)[1])]

    def terms(
        self, intercept: bool, kept: Indices, names: Sequence[str] | None, groups: np.ndarray | None
    ) -> Terms:
        """`kept` are predictors, and `groups` has a label for each: '' for one that is alone."""
        smooth = np.array([j for j in self.coded if self.codings[j].knots], np.intp)
        covariates = tuple(label for each in self.covariates for label in each.labels)
        beside = np.arange(self.n_columns - len(covariates), self.n_columns)
        labels = {
            column: label
            for j in self.coded
            for column, label in zip(self.places[j].tolist(), self.codings[j].labels, strict=False)
        }
        owners, factors = self._owners(groups, beside), NO_COLUMNS
        terms = Terms(self.n_columns, intercept, names=names, covariates=covariates, owners=owners)
        if owners is not None:
            widths = np.bincount(owners)[owners]
            alone = (j for j in self.coded if widths[j] == len(self.places[j]) > 1)
            factors = np.array([j for j in alone if self.codings[j].levels], np.intp)
        kept = np.concatenate([np.sort(terms.whole(union(kept, smooth))), beside])
        return replace(terms, kept=kept, factors=factors, coded=labels)

    def _owners(self, groups: np.ndarray | None, beside: Indices) -> Indices | None:
        if groups is None and not len(self._sources):
            return None
        owners = np.arange(self.n_predictors)
        if groups is not None:
            _, first, which = np.unique(groups, return_index=True, return_inverse=True)
            owners = np.where(groups == "", owners, first[which])
        owners = np.concatenate([owners, owners[self._sources], beside])
        return None if np.array_equal(owners, np.arange(len(owners))) else owners

    def applied(self, shard: Shard) -> Shard:
        """With the design's columns. The predictors are not copied, and indicators are sparse."""
        if not shard.n_rows or not (shard.covariates or shard.kinds):
            return shard
        keys = [key for key, places in self.places.items() if len(places)]
        runs = groupby(keys, key=lambda key: self.codings[key].levels is None)
        parts = [
            (self._numbers if dense else self._indicators)(shard, list(run)) for dense, run in runs
        ]
        design = side_by_side(shard.design, *parts)
        if self.coded:
            order = np.arange(self.n_columns)
            places = np.concatenate([self.places[key] for key in keys])
            order[places] = np.arange(self.n_predictors, design.n_columns)
            design = design.take_columns(order)
        return replace(shard, design=design, covariates={}, kinds={})

    def _numbers(self, shard: Shard, keys: list[Key]) -> Matrix:
        columns = (self.codings[key].numbers(values) for key, values in shard.values(keys))
        return DenseMatrix(np.hstack(list(columns)))

    def _indicators(self, shard: Shard, keys: list[Key]) -> Matrix:
        def codes() -> Iterator[Indices]:
            for key, values in shard.values(keys):
                coding = self.codings[key]
                places = {level: at - 1 for at, level in enumerate(coding.levels or ())}
                labels, which = shard.labels(key, values)
                levels = (coding.spellings.get(label, label) for label in labels)
                yield np.array([places.get(level, -1) for level in levels])[which]

        return indicators(codes(), [len(self.places[key]) for key in keys], shard.n_rows)
