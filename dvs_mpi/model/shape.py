"""The queries about a family's shape: a parameter beside the coefficients, on which they depend."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats
from dvs_mpi.families import Response
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.queries import symmetric, triangle, triangle_size
from dvs_mpi.model.terms import Model


@dataclass(frozen=True)
class WithShape:
    """A `Restatement`."""

    shape: float

    @property
    def key(self) -> Hashable:
        return self

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        return (replace(run.response, shape=self.shape) for run in rows.all_runs)


@dataclass(frozen=True)
class Perfect:
    """`Family.perfect_log_likelihood` of all rows."""

    def size(self, width: int) -> int:
        return 1

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for table in rows.tables(NO_COLUMNS):
            buffer += table.family.perfect_log_likelihood(table.response)

    def read(self, buffer: Floats) -> float:
        return float(buffer[0])


@dataclass(frozen=True)
class ShapeProfile:
    """A model's negative log-likelihood at each of some shapes, and the response's mean."""

    model: Model
    shapes: Floats
    gross: float = np.inf  # a response counts as at most this many times (its mean + 1)

    def size(self, width: int) -> int:
        return len(self.shapes) + 2

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for table in rows.tables(self.model.columns):
            family, eta = table.family, table.eta(self.model.coef)
            values = np.minimum(table.response.values, np.ceil(self.gross * (family.mean(eta) + 1)))
            buffer[-2:] += table.weights @ values, table.weights.sum()
            for at, shape in enumerate(self.shapes.tolist()):
                response = replace(table.response, values=values, shape=shape)
                buffer[at] += family.loss(response, eta) - family.perfect_log_likelihood(response)

    def read(self, buffer: Floats) -> tuple[Floats, float]:
        return buffer[:-2], float(buffer[-2] / (buffer[-1] or 1.0))


@dataclass(frozen=True)
class JointDerivatives:
    """The negative log-likelihood, its gradient and its Hessian; the shape's logarithm is last."""

    model: Model
    shape: float

    def size(self, width: int) -> int:
        return 1 + self._width + triangle_size(self._width)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        gradient, hessian = buffer[1:][: self._width], np.zeros((self._width, self._width))
        for table in rows.tables(self.model.columns):
            table = replace(table, response=replace(table.response, shape=self.shape))
            family, response, coef = table.family, table.response, self.model.coef
            buffer[0] += table.loss(coef) - family.perfect_log_likelihood(response)
            first, second, mixed = family.shape_derivatives(response, table.eta(coef))
            slopes, curvatures = table.derivatives(coef)
            gradient += np.append(slopes, first)
            hessian[:-1, :-1] += curvatures
            hessian[:, -1] += np.append((table.weights * mixed) @ table.x, second)
        buffer[1 + self._width :] += triangle(hessian)

    def read(self, buffer: Floats) -> tuple[float, Floats, Floats]:
        gradient, packed = np.split(buffer[1:], [self._width])
        return float(buffer[0]), gradient, symmetric(packed, self._width)

    @property
    def _width(self) -> int:
        return len(self.model.columns) + 1
