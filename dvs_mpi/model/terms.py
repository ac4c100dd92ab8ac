"""The model's terms: which coefficients there are, what they cost, and what they are called.

A coefficient is named by its column's index. Each site's intercept is one more column, which is
never stored. The first has the index -1, the next -2, and so they end every vector over columns.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, Mask, union
from dvs_mpi._util.names import matches, suggestion
from dvs_mpi.errors import InputError
from dvs_mpi.model.groups import Groups


def intercepts[Sites: (int, Indices)](sites: Sites) -> Sites:
    """Their columns."""
    return -1 - sites


@dataclass(frozen=True)
class Model:
    """Coefficients for a few columns; all others are zero."""

    columns: Indices
    coef: Floats

    def on(self, columns: Indices) -> Model:
        """The same coefficients over other columns: zero for new ones, lost for absent ones."""
        known = dict(zip(self.columns.tolist(), self.coef.tolist(), strict=True))
        return Model(columns, np.array([known.get(j, 0.0) for j in columns.tolist()]))

    @cached_property
    def support(self) -> frozenset[int]:
        return frozenset(self.columns.tolist())


@dataclass(frozen=True)
class Terms:
    """A term's columns enter together, and each is a degree of freedom.

    A model lists the fixed columns first. It may lack a column that its others make redundant.
    """

    n_columns: int
    intercept: bool = True
    kept: Indices = field(default_factory=lambda: NO_COLUMNS)
    names: Sequence[str] | None = None
    covariates: tuple[str, ...] = ()  # the labels of the last columns, which are among the kept
    sites: Indices = field(default_factory=lambda: np.zeros(1, np.intp))  # each has an intercept
    owners: Indices | None = None  # for each column, the first of its term; None if all are alone
    # The owners whose columns are one factor's indicators, so that no row has two of them.
    factors: Indices = field(default_factory=lambda: NO_COLUMNS)
    coded: Mapping[int, str] = field(default_factory=dict)  # labels of indicators and splines

    @property
    def n_predictors(self) -> int:
        """The columns before the covariates'. A factor or a spline has several of them."""
        return self.n_columns - len(self.covariates)

    @cached_property
    def fixed(self) -> Indices:
        """In every model, unpenalised and outside k: the intercepts, then the kept columns."""
        return np.concatenate([intercepts(self.sites) if self.intercept else NO_COLUMNS, self.kept])

    @property
    def n_free(self) -> int:
        """How many terms compete."""
        if self.owners is None:
            return self.n_columns - len(self.kept)
        return int(np.delete(self.groups.leads, self.kept).sum())

    @property
    def free_widths(self) -> Indices:
        """The degrees of freedom of each term that competes."""
        return np.delete(self.groups.widths, self.kept)[np.delete(self.groups.leads, self.kept)]

    @cached_property
    def groups(self) -> Groups:
        """Of all the design's columns."""
        return self.groups_of(np.arange(self.n_columns))

    def groups_of(self, columns: Indices) -> Groups:
        if self.owners is None:
            return Groups.singles(len(columns))
        return Groups.of(self.owners_of(columns))

    def size(self, model: Model) -> int:
        """How many terms a model has beside the fixed ones: its k."""
        if self.owners is None:
            return self.degrees(model)
        return len(set(self.owners[model.columns[len(self.fixed) :]].tolist()))

    def degrees(self, model: Model) -> int:
        """Its degrees of freedom beside the fixed ones."""
        return len(model.columns) - len(self.fixed)

    def owners_of(self, columns: Indices) -> Indices:
        if self.owners is None:
            return columns
        return np.where(stored(columns), self.owners[columns * stored(columns)], columns)

    def whole(self, columns: Indices) -> Indices:
        """These, and then the other columns of their terms."""
        if self.owners is None:
            return columns
        return union(columns, np.flatnonzero(np.isin(self.owners, self.owners_of(columns))))

    def among(self, columns: Indices) -> Terms:
        """Of a design that has only these increasing columns: whole terms, and the kept ones."""
        owners = None if self.owners is None else np.searchsorted(columns, self.owners[columns])
        kept, factors = np.searchsorted(columns, self.kept), np.isin(columns, self.factors)
        return replace(
            Terms(len(columns), self.intercept, kept),
            sites=self.sites,
            owners=owners,
            factors=np.flatnonzero(factors),
        )

    def constant(self, eta: Floats) -> Model:
        """The fixed terms alone, predicting each site's `eta` if there are intercepts to do so."""
        return Model(intercepts(self.sites), eta[self.sites]).on(self.fixed)

    def term_label(self, index: int) -> str:
        """Of the term that a column belongs to."""
        owner = int(self.owners_of(np.array([index]))[0])
        return column_label(owner, self.names) if owner in self.coded else self.label(owner)

    def label(self, index: int) -> str:
        if index >= self.n_predictors:
            return repr(self.covariates[index - self.n_predictors])
        return repr(self.coded[index]) if index in self.coded else column_label(index, self.names)


def stored(columns: Indices) -> Mask:
    """Which of these the design matrix holds."""
    return columns >= 0


def column_label(index: int, names: Sequence[str] | None) -> str:
    """A column as messages show it."""
    return str(index) if names is None or index >= len(names) else f"{index} ({names[index]!r})"


def find_columns(
    wanted: Sequence[int | str], names: Sequence[str] | None, n_columns: int, option: str
) -> Indices:
    """Sorted indices for columns given by name or by position. A name wins over a position."""
    found = each_found(list(each_listed(wanted, names)), names, n_columns, option)
    return np.array(sorted(set(found)), dtype=np.intp)


def each_found(
    wanted: Sequence[int | str], names: Sequence[str] | None, n_columns: int, option: str
) -> Iterator[int]:
    unique: dict[str, int] = {}  # searching the names for each of thousands would take long
    for at, name in enumerate(names if names is not None and len(wanted) > 2 else ()):
        unique[name] = -1 if name in unique else at
    for column in wanted:
        number = unique.get(column, -1) if isinstance(column, str) else column
        if isinstance(column, str) and number == -1:
            number = _position(column, names, option)
        if (
            isinstance(number, bool)
            or not isinstance(number, Integral)
            or not 0 <= int(number) < n_columns
        ):
            hint = f"; {suggestion(names, column)}" if names and isinstance(column, str) else ""
            raise InputError(
                f"{option}: {column!r} is neither a predictor's name nor a position from 0 to "
                f"{n_columns - 1}{hint}"
            )
        yield int(number)


def each_listed(wanted: Sequence[int | str], names: Sequence[str] | None) -> Iterator[int | str]:
    """`a,b` is two columns, unless it is one's name."""
    for given in wanted:
        several = isinstance(given, str) and "," in given and not matches(names, given)
        yield from str(given).split(",") if several else [given]


def _position(column: str, names: Sequence[str] | None, option: str) -> int:
    named = matches(names, column)
    if len(named) > 1:
        raise InputError(f"{option}: {column!r} names the columns {named}; give a position")
    digits = column.removeprefix("x") if names is None else column
    return named[0] if named else int(digits) if digits.isdecimal() else -1
