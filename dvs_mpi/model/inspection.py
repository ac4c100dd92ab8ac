"""The queries about a finished model: its residuals, its columns' reach, and their relatives."""

from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, union
from dvs_mpi.matrix import gram, gram_columns
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.outliers import HISTOGRAM_SIZE, Tails
from dvs_mpi.model.queries import symmetric, triangle, triangle_size
from dvs_mpi.model.terms import Model

LARGEST_LEVERAGE = 0.99
ROC_BINS = 2**13  # the area is then within about 1e-4


@dataclass(frozen=True)
class Inspected:
    model: Model
    others: Indices
    cross: Floats  # the Hessian's rows for the others, on the model's columns
    diagonal: Floats  # the others' own
    gradient: Floats
    meat: Floats | None = None  # of the sandwich: the summed outer products of the rows' gradients
    tails: Tails | None = None
    information: Floats | None = None  # the Hessian's expected value


@dataclass(frozen=True)
class Inspection:
    """How some `others` relate to a model and, given their `unit`, what its residuals are like.

    With the `inverse` of the Hessian, the meat has each residual as it would be without its row.
    """

    model: Model
    others: Indices
    unit: float | None = None
    inverse: Floats | None = None
    expected: bool = False  # with a `unit`, asks for the `information`

    def size(self, width: int) -> int:
        k = len(self.model.columns)
        residuals = triangle_size(k) * (1 + self.expected) + HISTOGRAM_SIZE
        return len(self.others) * (k + 2) + residuals * (self.unit is not None)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        if not len(buffer):
            return
        k = len(self.model.columns)
        grams = np.zeros((1 + self.expected, k, k))
        related, histogram, packed = self._parts(buffer)
        for wide in rows.tables(union(self.model.columns, self.others)):
            table, others = wide.with_columns(wide.x[:, :k]), wide.x[:, k:]
            eta, weights = table.eta(self.model.coef), table.weights
            residual, variance = table.family.derivatives(table.response, eta)
            if n_others := len(self.others):
                curvature, model_last = weights * variance, np.roll(np.arange(k + n_others), -k)
                related[:, :k] += gram_columns(wide.x, curvature, model_last, n_others)[:n_others]
                related[:, k] += np.einsum("ij,ij,i->j", others, others, curvature)
            related[:, k + 1] += (weights * residual) @ others
            if self.unit is None:
                continue
            residuals = table.family.residuals(table.response, eta)
            histogram += Tails.histogram(residuals, weights, self.unit)
            if self.expected:
                expected = table.family.information(table.response, residual, variance)
                grams[1] += gram(table.x, weights * expected)
            if self.inverse is not None:
                leverage = variance * np.einsum("ij,ij->i", table.x @ self.inverse, table.x)
                residual = residual / (1 - np.minimum(leverage, LARGEST_LEVERAGE))
            grams[0] += gram(table.x, weights * residual**2)
        if self.unit is not None:
            packed += np.concatenate(list(map(triangle, grams)))

    def read(self, buffer: Floats) -> Inspected:
        k, (related, histogram, packed) = len(self.model.columns), self._parts(buffer)
        seen = Inspected(self.model, self.others, related[:, :k], related[:, k], related[:, k + 1])
        if self.unit is None:
            return seen
        meat, *rest = (symmetric(each, k) for each in np.split(packed, 1 + self.expected))
        tails = Tails.of_histogram(histogram)
        return replace(seen, meat=meat, tails=tails, information=next(iter(rest), None))

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats, Floats]:
        shape = len(self.others), len(self.model.columns) + 2
        first = shape[0] * shape[1]
        related, histogram, packed = np.split(buffer, [first, first + HISTOGRAM_SIZE])
        return related.reshape(shape), histogram, packed


@dataclass(frozen=True)
class Reach:
    """For each of some columns: its mean, and how many rows in effect make up its variance."""

    columns: Indices

    def size(self, width: int) -> int:
        return 5 * len(self.columns)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for table in rows.tables(self.columns):
            power = np.ones_like(table.x)
            for sums in buffer.reshape(5, -1):
                sums += table.weights @ power
                power *= table.x

    def read(self, buffer: Floats) -> tuple[Floats, Floats]:
        count, *sums = buffer.reshape(5, -1)
        mean, second, third, fourth = (each / count for each in sums)
        fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        return mean, count * (second - mean**2) ** 2 / np.where(fourth > 0, fourth, np.inf)


def bins_of(scores: Floats, n_bins: int) -> Indices:
    """The bin of each score, among bins that cover every number and are finest near zero."""
    return ((1 + scores / (1 + np.abs(scores))) * (n_bins - 1) / 2).astype(np.intp)


@dataclass(frozen=True)
class Concordance:
    """The area under the ROC curve, from how each class's eta falls into fine bins."""

    model: Model
    centre: float  # a usual eta, near which the bins are finest

    def size(self, width: int) -> int:
        return 2 * ROC_BINS

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for table in rows.tables(self.model.columns):
            eta = table.eta(self.model.coef) - self.centre
            bins = bins_of(eta, ROC_BINS)
            events = table.response.values
            for sums, share in zip(buffer.reshape(2, -1), (1 - events, events), strict=True):
                sums += np.bincount(bins, table.weights * share, ROC_BINS)

    def read(self, buffer: Floats) -> float:
        others, events = buffer.reshape(2, -1)
        return float(events @ (np.cumsum(others) - others / 2) / (events.sum() * others.sum()))
