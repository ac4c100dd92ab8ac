"""Intercepts for sites that the pilot has not seen, fitted by whoever holds their rows."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Family, Response
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.outliers import FEW_ROWS
from dvs_mpi.model.terms import Model

NEWTON_STEPS = 4  # from the best intercept for rows that are all alike


@dataclass(frozen=True, eq=False)
class FittedIntercepts:
    """A `Restatement`: each run's rows of those `sites` get the offset that suits them best.

    A site in several runs thus has several, which differ by chance alone. `sums` receives each
    site's weight, and its weighted sum of those offsets.
    """

    model: Model
    sites: Indices
    sums: Floats  # (2, len(sites))

    @property
    def key(self) -> Hashable:
        return self

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        places = {site: at for at, site in enumerate(self.sites.tolist())}
        for run, tables in rows.runs(self.model.columns):
            whole, offset = run.response, run.response.offset.copy()
            eta = np.concatenate([table.eta(self.model.coef) for table in tables])
            for site, own in run.by_site():
                weights = whole.weights[own]
                if site in places and weights.any():
                    shift = _best_shift(run.family, replace(whole.take(own), offset=eta[own]))
                    offset[own] += shift
                    self.sums[:, places[site]] += weights.sum() * np.array([1, shift])
            yield replace(whole, offset=offset)


def _best_shift(family: Family, response: Response) -> float:
    """Near the best constant to add to the offset. A gross row does not move it."""
    if family.has_outliers:
        values = response.values[response.weights > 0]
        share = min(max(FEW_ROWS[0] / len(values), FEW_ROWS[1]), 0.25)
        low, high = np.quantile(values, [share, 1 - share])
        if low < high:
            response = replace(response, values=np.clip(response.values, low, high))
    shift = family.null_eta(*family.null_sums(response))
    for _ in range(NEWTON_STEPS):
        each = family.derivatives(response, response.offset + shift)
        slope, curvature = np.dot(each, response.weights)
        shift -= float(np.clip(slope / curvature, -1, 1)) if curvature > 0 else 0
    return shift
