"""The query for the middle of a sandwich covariance, under clusters or sampling weights."""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.matrix import gram
from dvs_mpi.model.inspection import LARGEST_LEVERAGE
from dvs_mpi.model.likelihood import Table
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.partial_likelihood import RiskMeans
from dvs_mpi.model.queries import symmetric, triangle, triangle_size
from dvs_mpi.model.score_sums import add_by_bucket, unit_shares
from dvs_mpi.model.terms import Model


@dataclass(frozen=True)
class RowMeat:
    """The summed outer products of the rows' scores.

    With the `inverse` of the Hessian, each residual is taken as it would be without its own row.
    """

    model: Model
    whole_rows: bool  # see `ScoreSums`
    inverse: Floats | None = None
    risk_means: RiskMeans | None = None  # see `_by_row`

    def size(self, width: int) -> int:
        return triangle_size(len(self.model.columns))

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        risk_means = self.risk_means and self.risk_means.for_rows(rows)
        for table in rows.tables(self.model.columns):
            scores, x, curvature = _by_row(table, self.model, risk_means)
            weights = unit_shares(table.response, self.whole_rows)
            if self.inverse is not None:
                leverage = curvature * weights * np.einsum("ij,ij->i", x @ self.inverse, x)
                weights /= (1 - np.minimum(leverage, LARGEST_LEVERAGE)) ** 2
            buffer += triangle(gram(scores, weights))

    def read(self, buffer: Floats) -> Floats:
        return symmetric(buffer, len(self.model.columns))


@dataclass(frozen=True)
class ClusterMeat:
    """The scores of each cluster that has rows, (clusters, k), and if asked its part of the
    Hessian, (clusters, k, k).
    """

    model: Model
    n_buckets: int
    with_hessians: bool = False
    risk_means: RiskMeans | None = None

    def size(self, width: int) -> int:
        k = len(self.model.columns)
        if self.with_hessians:
            return self.n_buckets * (1 + k + k * k)
        return self.n_buckets * (1 + k)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        sums, k = buffer.reshape(-1, self.n_buckets), len(self.model.columns)
        risk_means = self.risk_means and self.risk_means.for_rows(rows)
        for table in rows.tables(self.model.columns):
            clusters = table.response.clusters
            assert clusters is not None
            scores, x, curvature = _by_row(table, self.model, risk_means)
            add_by_bucket(sums[: 1 + k], np.vstack([table.weights, scores.T]), clusters)
            if self.with_hessians:
                for own, column in zip(np.split(sums[1 + k :], k), x.T, strict=True):
                    add_by_bucket(own, x.T * (curvature * column), clusters)

    def read(self, buffer: Floats) -> tuple[Floats, Floats | None]:
        sums, k = buffer.reshape(-1, self.n_buckets), len(self.model.columns)
        scores, hessians = np.split(sums[1:, sums[0] > 0].T, [k], axis=1)
        return scores, hessians.reshape(-1, k, k) if self.with_hessians else None


def _by_row(
    table: Table, model: Model, risk_means: RiskMeans | None
) -> tuple[Floats, Floats, Floats]:
    """Each row's scores, and the columns and curvature that make up its part of the Hessian.

    In a Cox model, a row's event counts against the columns' mean in its risk set, and its expected
    events against the average of that mean over its time at risk (Lin and Wei's score residual).
    """
    residual, curvature = table.by_row(model.coef)
    residual, curvature = table.weights * residual, table.weights * curvature
    if risk_means is None:
        return table.x * residual[:, None], table.x, curvature
    at_event, at_risk = (table.x - means for means in risk_means.of_rows(table.response))
    events = table.weights * table.response.values
    return at_risk * curvature[:, None] - at_event * events[:, None], at_risk, curvature
