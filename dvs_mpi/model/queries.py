"""The statistics that one round can sum over shards.

A query says how long its buffer is, adds a rank's shards to it, and reads the total.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, union
from dvs_mpi.families import Totals
from dvs_mpi.model.likelihood import Likelihood, Table, gram
from dvs_mpi.model.terms import Model

Answer = TypeVar("Answer", covariant=True)
T = TypeVar("T")
TABLE_ROWS = 4096
# A row that is predicted perfectly keeps this much curvature, so that Newton's method stops
# raising a separating column's coefficient once that no longer changes the loss.
LEAST_CURVATURE = 1e-20


class Query(Protocol[Answer]):
    def size(self, n_columns: int) -> int: ...
    def add(self, shards: Sequence[Likelihood], buffer: Floats) -> None: ...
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

    def add(self, shards: Sequence[Likelihood], buffer: Floats) -> None:
        model = self.model.on(union(self.anchors, self.model.columns))
        for run in _runs(shards):
            table = run.table(model.columns)
            loss, residual, variance = _capped_terms(table, model.coef, self.ceiling)
            buffer[: Totals.COUNT] += table.family.totals(table.response, loss, residual, variance)
            curvature = table.weights * variance
            linear = np.empty((len(self.anchors) + 1, len(curvature)))
            np.multiply(table.weights, residual, out=linear[0])
            np.multiply(table.x[:, : len(self.anchors)].T, curvature, out=linear[1:])
            run.add_sums(self._rows(buffer), linear, curvature)

    def read(self, buffer: Floats) -> Scores:
        rows = self._rows(buffer)
        totals = Totals(*buffer[: Totals.COUNT].tolist())
        return Scores(self.model, self.anchors, totals, rows[0], rows[1:-1], rows[-1])

    def _rows(self, buffer: Floats) -> Floats:
        return buffer[Totals.COUNT :].reshape(len(self.anchors) + 2, -1)


def _capped_terms(table: Table, coef: Floats, ceiling: float) -> tuple[float, Floats, Floats]:
    """The loss, and its two derivatives in each row; see `ScorePass` for the ceiling."""
    eta = table.eta(coef)
    capped = np.minimum(eta, ceiling)
    excess = eta - capped
    residual, variance = table.family.derivatives(table.response, capped)
    loss = table.family.loss(table.response, capped)
    loss += table.weights @ (excess * (residual + 0.5 * variance * excess))
    return loss, residual + variance * excess, variance


@dataclass(frozen=True)
class Gradient:
    """The paper's round: the summed loss and its gradient at `model`."""

    model: Model

    def size(self, n_columns: int) -> int:
        return 1 + n_columns + 1

    def add(self, shards: Sequence[Likelihood], buffer: Floats) -> None:
        for run in _runs(shards):
            table = run.table(self.model.columns)
            buffer[0] += table.loss(self.model.coef)
            run.add_sums(buffer[None, 1:], table.residual(self.model.coef)[None])

    def read(self, buffer: Floats) -> tuple[float, Floats]:
        return float(buffer[0]), buffer[1:]


@dataclass(frozen=True)
class Evaluated:
    """A model's exact loss, with the gradient and Hessian on its own columns."""

    model: Model
    totals: Totals
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class Evaluation:
    """Many small models in one round."""

    models: tuple[Model, ...]

    def size(self, n_columns: int) -> int:
        return sum(_evaluated_size(len(model.columns)) for model in self.models)

    def add(self, shards: Sequence[Likelihood], buffer: Floats) -> None:
        columns = np.sort(union(*(model.columns for model in self.models)))
        places = [np.searchsorted(columns, model.columns) for model in self.models]
        for shared in _tables(shards, columns):
            for model, place, parts in zip(self.models, places, self._parts(buffer), strict=True):
                totals, gradient, hessian = parts
                table = shared.with_columns(shared.x[:, place])
                eta = table.eta(model.coef)
                residual, variance = table.family.derivatives(table.response, eta)
                totals += table.family.totals(
                    table.response, table.family.loss(table.response, eta), residual, variance
                )
                gradient += (table.weights * residual) @ table.x
                hessian += gram(table.x, table.weights * np.maximum(variance, LEAST_CURVATURE))

    def read(self, buffer: Floats) -> list[Evaluated]:
        return [
            Evaluated(model, Totals(*totals.tolist()), gradient, hessian)
            for model, (totals, gradient, hessian) in zip(
                self.models, self._parts(buffer), strict=True
            )
        ]

    def _parts(self, buffer: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        for model in self.models:
            k = len(model.columns)
            own, buffer = buffer[: _evaluated_size(k)], buffer[_evaluated_size(k) :]
            middle = Totals.COUNT + k
            yield own[: Totals.COUNT], own[Totals.COUNT : middle], own[middle:].reshape(k, k)


def _runs(shards: Sequence[Likelihood]) -> Iterator[Likelihood]:
    return (run for shard in shards for run in shard.runs())


def _tables(shards: Sequence[Likelihood], columns: Indices) -> Iterator[Table]:
    """The columns over all rows, in tables of a size that suits the cache."""
    waiting: list[Table] = []
    for shard in shards:
        for run in shard.runs(TABLE_ROWS):
            waiting.append(run.table(columns))
            if sum(len(table.x) for table in waiting) >= TABLE_ROWS:
                yield Table.stack(waiting)
                waiting = []
    if waiting:
        yield Table.stack(waiting)


def _evaluated_size(k: int) -> int:
    return Totals.COUNT + k + k * k


def answer_locally(query: Query[T], rows: Likelihood) -> T:
    """A query's answer for one shard alone."""
    buffer = np.zeros(query.size(rows.n_columns))
    query.add([rows], buffer)
    return query.read(buffer)
