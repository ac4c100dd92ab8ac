"""The statistics that one round can sum over shards.

A query says how long its buffer is, adds a rank's rows to it, and reads the total.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask, union
from dvs_mpi.families import Totals
from dvs_mpi.model.likelihood import Likelihood, Table, gram
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.terms import Model

Answer = TypeVar("Answer", covariant=True)
T = TypeVar("T")
BATCH_VALUES = 2**15  # models times rows that are worked on at once, within the L2 cache
# A row that is predicted perfectly keeps this much curvature, so that Newton's method stops
# raising a separating column's coefficient once that no longer changes the loss.
LEAST_CURVATURE = 1e-20


class Query(Protocol[Answer]):
    def size(self, n_columns: int) -> int: ...
    def add(self, rows: LocalRows, buffer: Floats) -> None: ...
    def read(self, buffer: Floats) -> Answer: ...


class Ask(Protocol):
    """Answers a query over all rows: one round."""

    def __call__(self, query: Query[T], /) -> T: ...


@dataclass(frozen=True)
class Scores:
    """Sums over all p + 1 columns."""

    model: Model
    anchors: Indices
    totals: Totals
    gradient: Floats
    hessian_rows: Floats  # (len(anchors), p + 1)
    diagonal: Floats
    hessian: Floats | None = None  # the whole of it, if that was asked for


@dataclass(frozen=True)
class ScorePass:
    """At `model`: the gradient, the Hessian's diagonal, and its rows for the `anchors`.

    Above eta = `ceiling` the loss continues as a parabola, so that a pilot which is wrong about
    some other shard's rows cannot let a few of them swamp the sums.
    """

    model: Model
    anchors: Indices
    ceiling: float = np.inf

    def size(self, n_columns: int) -> int:
        return Totals.COUNT + (len(self.anchors) + 2) * (n_columns + 1)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        model, n_anchors = self.model.on(union(self.anchors, self.model.columns)), len(self.anchors)
        for run, tables in rows.runs(model.columns):
            factors, top = np.empty((n_anchors + 2, run.shard.n_rows)), 0
            for table in tables:
                span = slice(top, top := top + len(table.x))
                factors[0, span], factors[-1, span] = self._terms(table, model.coef, buffer)
                np.multiply(table.x[:, :n_anchors].T, factors[-1, span], out=factors[1:-1, span])
            run.add_sums(self._rows(buffer), factors[:-1], factors[-1])

    def read(self, buffer: Floats) -> Scores:
        rows = self._rows(buffer)
        return Scores(self.model, self.anchors, _totals(buffer), rows[0], rows[1:-1], rows[-1])

    def _rows(self, buffer: Floats) -> Floats:
        return buffer[Totals.COUNT :].reshape(len(self.anchors) + 2, -1)

    def _terms(self, table: Table, coef: Floats, buffer: Floats) -> tuple[Floats, Floats]:
        """Adds the totals, and returns the loss's two derivatives in each row."""
        eta = table.eta(coef)
        capped = np.minimum(eta, self.ceiling)
        residual, variance = table.family.derivatives(table.response, capped)
        loss = table.family.loss(table.response, capped)
        if self.ceiling < np.inf:
            excess = eta - capped
            loss += table.weights @ (excess * (residual + 0.5 * variance * excess))
            residual = residual + variance * excess
        buffer[: Totals.COUNT] += table.family.totals(table.response, loss, residual, variance)
        return table.weights * residual, table.weights * variance


@dataclass(frozen=True)
class HessianPass(ScorePass):
    """The same with the whole Hessian, for a table of few columns."""

    def size(self, n_columns: int) -> int:
        return Totals.COUNT + _block_size(n_columns + 1, True)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        model = self.model.on(np.append(np.arange(self._width(buffer) - 1), -1))
        gradient, hessian = np.split(buffer[Totals.COUNT :], [len(model.columns)])
        whole = np.zeros((len(gradient), len(gradient)))
        for table in rows.tables(model.columns):
            residual, curvature = self._terms(table, model.coef, buffer)
            gradient += residual @ table.x
            whole += gram(table.x, curvature)
        hessian += whole[_upper(len(whole))]

    def read(self, buffer: Floats) -> Scores:
        gradient, packed = np.split(buffer[Totals.COUNT :], [self._width(buffer)])
        hessian = _symmetric(packed, len(gradient))
        rows, diagonal = hessian[self.anchors], hessian.diagonal()
        return Scores(self.model, self.anchors, _totals(buffer), gradient, rows, diagonal, hessian)

    @staticmethod
    def _width(buffer: Floats) -> int:
        """The inverse of `_block_size`."""
        return int(np.sqrt(2 * (len(buffer) - Totals.COUNT))) - 1


@dataclass(frozen=True)
class Gradient:
    """The paper's round: the summed loss and its gradient at `model`."""

    model: Model

    def size(self, n_columns: int) -> int:
        return 1 + n_columns + 1

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run, tables in rows.runs(self.model.columns):
            residuals = []
            for table in tables:
                buffer[0] += table.loss(self.model.coef)
                residuals.append(table.residual(self.model.coef))
            run.add_sums(buffer[None, 1:], np.concatenate(residuals)[None])

    def read(self, buffer: Floats) -> tuple[float, Floats]:
        return float(buffer[0]), buffer[1:]


@dataclass(frozen=True)
class Evaluated:
    """A model's exact loss, with the gradient and perhaps the Hessian on its own columns."""

    model: Model
    totals: Totals
    gradient: Floats
    hessian: Floats | None
    borrowed: bool = False  # the Hessian is an estimate, from a model nearby


@dataclass(frozen=True)
class Evaluation:
    """Many models in one round. Those marked in `hessians` get that too."""

    models: tuple[Model, ...]
    hessians: tuple[bool, ...]

    def size(self, n_columns: int) -> int:
        return self._starts[-1]

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        if not self.models:
            return
        columns = union(*(model.columns for model in sorted(self.models, key=_wider_first)))
        order = np.argsort(columns)
        places = [order[np.searchsorted(columns, m.columns, sorter=order)] for m in self.models]
        coefs = np.zeros((len(places), len(columns)))
        for coef, model, place in zip(coefs, self.models, places, strict=True):
            coef[place] = model.coef
        totals, gradients = np.zeros((len(places), Totals.COUNT)), np.zeros_like(coefs)
        hessians: dict[int, Any] = {at: 0.0 for at, wanted in enumerate(self.hessians) if wanted}
        for table in rows.tables(columns):
            family, response, weights = table.family, table.response, table.weights
            etas, step = table.eta(coefs), max(1, BATCH_VALUES // len(weights))
            for first in range(0, len(etas), step):
                eta = etas[first : first + step]
                residual, variance = family.derivatives(response, eta)
                loss = family.loss(response, eta)
                totals[first : first + step] += family.totals(response, loss, residual, variance)
                np.multiply(residual, weights, out=eta)
                for at in filter(hessians.__contains__, range(first, first + len(eta))):
                    curvature = weights * np.maximum(variance[at - first], LEAST_CURVATURE)
                    x = table.x if len(places[at]) == len(columns) else table.x[:, places[at]]
                    hessians[at] += gram(x, curvature)
            gradients += etas @ table.x
        for at, (own_totals, gradient, packed) in enumerate(self._parts(buffer)):
            place = places[at]
            own_totals += totals[at]
            gradient += gradients[at, place]
            if np.ndim(hessians.get(at, 0.0)):
                hessian = hessians[at]
                whole = len(place) == len(columns) and np.any(np.diff(place) < 0)
                packed += (hessian[np.ix_(place, place)] if whole else hessian)[_upper(len(place))]

    def read(self, buffer: Floats) -> list[Evaluated]:
        return [
            Evaluated(
                model, _totals(totals), gradient, _symmetric(packed, len(gradient)) if own else None
            )
            for model, own, (totals, gradient, packed) in zip(
                self.models, self.hessians, self._parts(buffer), strict=True
            )
        ]

    @cached_property
    def _starts(self) -> list[int]:
        sizes = map(_block_size, (len(model.columns) for model in self.models), self.hessians)
        return np.cumsum([0, *(Totals.COUNT + size for size in sizes)]).tolist()

    def _parts(self, buffer: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        for model, start, stop in zip(self.models, self._starts, self._starts[1:], strict=False):
            first = start + Totals.COUNT
            middle = first + len(model.columns)
            yield buffer[start:first], buffer[first:middle], buffer[middle:stop]


@dataclass(frozen=True)
class EvaluationAndScores:
    """Both in one round."""

    evaluation: Evaluation
    scores: ScorePass

    def size(self, n_columns: int) -> int:
        return self.evaluation.size(n_columns) + self.scores.size(n_columns)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        first, second = np.split(buffer, [self.evaluation.size(0)])
        self.evaluation.add(rows, first)
        self.scores.add(rows, second)

    def read(self, buffer: Floats) -> tuple[list[Evaluated], Scores]:
        first, second = np.split(buffer, [self.evaluation.size(0)])
        return self.evaluation.read(first), self.scores.read(second)


def asking(rows: Likelihood, cache_bytes: int = 0) -> Ask:
    """Answers queries for one shard alone."""
    local = LocalRows([rows], cache_bytes)

    def ask(query: Query[T], /) -> T:
        buffer = np.zeros(query.size(rows.n_columns))
        with np.errstate(over="ignore", invalid="ignore"):
            query.add(local, buffer)
        return query.read(buffer)

    return ask


def answer_locally(query: Query[T], rows: Likelihood) -> T:
    return asking(rows)(query)


def _wider_first(model: Model) -> int:
    return -len(model.columns)


def _totals(buffer: Floats) -> Totals:
    return Totals(*buffer[: Totals.COUNT].tolist())


def _block_size(width: int, hessian: bool) -> int:
    """Of a gradient, and the upper triangle of a Hessian."""
    return width + hessian * (width * (width + 1) // 2)


def _upper(width: int) -> Mask:
    return np.arange(width)[:, None] <= np.arange(width)


def _symmetric(packed: Floats, width: int) -> Floats:
    matrix, upper = np.empty((width, width)), _upper(width)
    matrix[upper] = matrix.T[upper] = packed
    return matrix
