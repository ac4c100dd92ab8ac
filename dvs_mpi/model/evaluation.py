"""The query that fits models: their exact losses and derivatives, on their own few columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, union
from dvs_mpi.families import Totals
from dvs_mpi.families.cox import derivatives_at_hazards
from dvs_mpi.matrix import gram
from dvs_mpi.model.exposure import by_node, met
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.queries import read_totals, symmetric, triangle, triangle_size
from dvs_mpi.model.terms import Model

BATCH_VALUES = 2**15  # models times rows that are worked on at once, within the L2 cache
# A row that is predicted perfectly keeps this much curvature, so that Newton's method stops
# raising a separating column's coefficient once that no longer changes the loss.
LEAST_CURVATURE = 1e-20


@dataclass(frozen=True)
class Evaluated:
    """A model's exact loss, with the gradient and perhaps the Hessian on its own columns."""

    model: Model
    totals: Totals
    gradient: Floats
    hessian: Floats | None


@dataclass(frozen=True)
class Evaluation:
    """Many models in one round. Those marked in `hessians` get that too."""

    models: tuple[Model, ...]
    hessians: tuple[bool, ...]
    baselines: Floats | None = None  # for each model, its `Risks.baseline`

    def size(self, width: int) -> int:
        return self._starts[-1]

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        if not self.models:
            return
        columns, places, coefs = aligned(self.models)
        totals, gradients = np.zeros((len(places), Totals.COUNT)), np.zeros_like(coefs)
        hessians: dict[int, Any] = {at: 0.0 for at, wanted in enumerate(self.hessians) if wanted}
        hazards = None if self.baselines is None else by_node(np.exp(self.baselines), rows)
        for table in rows.tables(columns):
            family, response, weights = table.family, table.response, table.weights
            etas, step = table.eta(coefs), max(1, BATCH_VALUES // len(weights))
            for first in range(0, len(etas), step):
                eta = etas[first : first + step]
                if hazards is None:
                    loss = family.loss(response, eta)
                    residual, variance = family.derivatives(response, eta)
                else:  # the risk sets have given the loss
                    loss, own = np.zeros(len(eta)), met(hazards[first : first + step], response)
                    residual, variance = derivatives_at_hazards(response, eta, own)
                totals[first : first + step] += family.totals(response, loss, residual, variance)
                np.multiply(residual, weights, out=eta)
                for at in filter(hessians.__contains__, range(first, first + len(eta))):
                    curvature = weights * np.maximum(variance[at - first], LEAST_CURVATURE)
                    hessians[at] += gram(table.x, curvature, places[at])
            gradients += etas @ table.x
        for at, (own_totals, gradient, packed) in enumerate(self._parts(buffer)):
            place = places[at]
            own_totals += totals[at]
            gradient += gradients[at, place]
            if np.ndim(hessians.get(at, 0.0)):
                packed += triangle(hessians[at])

    def read(self, buffer: Floats) -> list[Evaluated]:
        return [
            Evaluated(
                model,
                read_totals(totals),
                gradient,
                symmetric(packed, len(gradient)) if own else None,
            )
            for model, own, (totals, gradient, packed) in zip(
                self.models, self.hessians, self._parts(buffer), strict=True
            )
        ]

    @cached_property
    def _starts(self) -> list[int]:
        widths = (len(model.columns) for model in self.models)
        sizes = (k + own * triangle_size(k) for k, own in zip(widths, self.hessians, strict=True))
        return np.cumsum([0, *(Totals.COUNT + size for size in sizes)]).tolist()

    def _parts(self, buffer: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        for model, start, stop in zip(self.models, self._starts, self._starts[1:], strict=False):
            first = start + Totals.COUNT
            middle = first + len(model.columns)
            yield buffer[start:first], buffer[first:middle], buffer[middle:stop]


def aligned(models: Sequence[Model]) -> tuple[Indices, list[Indices], Floats]:
    """All their columns, each model's places among those, and its coefficients over all."""
    columns = union(*(model.columns for model in sorted(models, key=_wider_first)))
    order = np.argsort(columns)
    places = [order[np.searchsorted(columns, m.columns, sorter=order)] for m in models]
    coefs = np.zeros((len(places), len(columns)))
    for coef, model, place in zip(coefs, models, places, strict=True):
        coef[place] = model.coef
    return columns, places, coefs


def _wider_first(model: Model) -> int:
    return -len(model.columns)
