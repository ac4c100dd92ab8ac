"""The query that shows how much the scores of a few columns really vary.

A row's score for a column x is w r x, with w its weight and r the loss's derivative in its eta. The
independent *units* are the clusters or, without clusters, the rows. A row with a frequency weight
stands for that many units, so such a weight enters a variance once, and a sampling weight squared.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.families import Response, Totals
from dvs_mpi.matrix import add_by_cell, gram
from dvs_mpi.model.evaluation import LEAST_CURVATURE
from dvs_mpi.model.likelihood import Table
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.partial_likelihood import RiskMeans
from dvs_mpi.model.queries import read_totals, symmetric, triangle, triangle_size
from dvs_mpi.model.terms import Model, stored

NUDGE = 1e-4  # of eta, for the slope of the curvature
CONSTANT = 1e-6  # variance over mean square; below this, a centred fourth moment is all rounding


@dataclass(frozen=True)
class ByRow:
    meat: Floats  # the summed outer products of the units' scores
    n_units: Floats  # for each column: how many units in effect make up its score's variance


@dataclass(frozen=True)
class ByCluster:
    """Sums within each cluster that has rows. With h the weighted curvature, they are of:"""

    scores: Floats  # w r x, (clusters, columns)
    sums: Floats  # h x
    squares: Floats  # h x^2
    residuals: Floats  # w r, (clusters,)
    sizes: Floats  # h
    variances: Floats  # h times the sampling weight: the variance of w r, if rows were independent

    @property
    def n_units(self) -> Floats:
        """For each column: how many clusters in effect make up its variance about its mean."""
        mean = self.sums.sum(axis=0) / self.sizes.sum()
        parts = self.squares - 2 * mean * self.sums + mean**2 * self.sizes[:, None]
        varies = parts.sum(axis=0) > CONSTANT * self.squares.sum(axis=0)
        parts[:, ~varies] = self.sizes[:, None]  # it stands for an intercept
        return parts.sum(axis=0) ** 2 / (parts**2).sum(axis=0)


@dataclass(frozen=True)
class Scatter:
    """A parabola about the model, and the scatter of the scores around it."""

    model: Model
    totals: Totals
    gradient: Floats
    hessian: Floats
    # With sampling weights: the gradient's covariance for independent rows and a noise of 1.
    weighted_hessian: Floats | None
    units: ByRow | ByCluster


@dataclass(frozen=True)
class ScoreSums:
    model: Model
    n_buckets: int = 0  # clusters are merged into so many; 0 without clusters
    has_sampling_weights: bool = False
    whole_rows: bool = False  # a row's weight counts its trials, which are one unit together
    risk_means: RiskMeans | None = None  # Cox: the columns are measured from these

    def size(self, width: int) -> int:
        return sum(self._sizes)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        totals, gradient, hessian, weighted, meat, powers, by_cluster = self._parts(buffer)
        risk_means = self.risk_means and self.risk_means.for_rows(rows)
        for table in rows.tables(self.model.columns):
            family, response, x = table.family, table.response, table.x
            eta = table.eta(self.model.coef)
            residual, curvature = _derivatives(table, eta)
            totals += family.totals(response, family.loss(response, eta), residual, curvature)
            score, curvature = table.weights * residual, table.weights * curvature
            variance = curvature if response.sampling is None else curvature * response.sampling
            gradient += score @ x
            scores = x.T * score
            if risk_means is not None:
                x, scores = _in_risk_sets(table, score, risk_means, stored(self.model.columns))
                expected = score + table.weights * response.values
                hessian -= triangle(gram(table.x - x, np.maximum(expected, 0)))  # see `read`
            hessian += triangle(gram(x, curvature))
            if self.has_sampling_weights:
                weighted += triangle(gram(x, variance))
            if response.clusters is not None:
                vectors = np.array([score, curvature, variance])
                each = np.vstack([scores, x.T * curvature, x.T**2 * curvature, vectors])
                add_by_bucket(by_cluster.reshape(len(each), -1), each, response.clusters)
                continue
            share = unit_shares(response, self.whole_rows)
            meat += triangle(gram(scores.T, share))
            weights, sums = np.array([variance, variance**2 * share]), powers.reshape(5, 2, -1)
            sums[0] += weights.sum(axis=1, keepdims=True)
            sums[1] += weights @ x
            sums[2] += weights @ (power := x * x)
            for higher in sums[3:]:
                higher += weights @ np.multiply(power, x, out=power)

    def read(self, buffer: Floats) -> Scatter:
        totals, gradient, hessian, weighted, meat, powers, by_cluster = self._parts(buffer)
        width = len(gradient)
        if self.risk_means is not None:  # the means also move while a row is at risk
            real = stored(self.model.columns)
            hessian = hessian + triangle(self.risk_means.products * real * real[:, None])
        units: ByRow | ByCluster
        if self.n_buckets:
            sums = by_cluster.reshape(-1, self.n_buckets)
            sums = sums[:, sums[-2] > 0]
            by_column = np.split(sums[:-3].T, 3, axis=1)
            units = ByCluster(*by_column, *sums[-3:])
        else:
            units = ByRow(symmetric(meat, width), _n_units(powers.reshape(5, 2, width)))
        return Scatter(
            self.model,
            read_totals(totals),
            gradient,
            symmetric(hessian, width),
            symmetric(weighted, width) if self.has_sampling_weights else None,
            units,
        )

    @property
    def _sizes(self) -> list[int]:
        width = len(self.model.columns)
        block = triangle_size(width)
        units = (
            [0, 0, self.n_buckets * 3 * (width + 1)] if self.n_buckets else [block, 10 * width, 0]
        )
        return [Totals.COUNT, width, block, block * self.has_sampling_weights, *units]

    def _parts(self, buffer: Floats) -> list[Floats]:
        return np.split(buffer, np.cumsum(self._sizes)[:-1])


def unit_shares(response: Response, whole_rows: bool) -> Floats:
    """One over the number of independent units that each row stands for."""
    shares = np.ones(len(response.weights))
    if not whole_rows:
        own = shares if response.sampling is None else response.sampling
        np.divide(own, response.weights, out=shares, where=response.weights > 0)
    return shares


def add_by_bucket(out: Floats, values: Floats, clusters: Indices) -> None:
    """Add `values`, (m, rows), to `out`, (m, buckets)."""
    add_by_cell(out, clusters[None] % out.shape[1], np.ones((1, len(clusters))), values)


def _in_risk_sets(
    table: Table, score: Floats, risk_means: RiskMeans, centred: Mask
) -> tuple[Floats, Floats]:
    """The columns less their means while each row is at risk, and Lin and Wei's scores, (k, n)."""
    at_event, at_risk = (means * centred for means in risk_means.of_rows(table.response))
    x, events = table.x - at_risk, table.weights * table.response.values
    return x, x.T * score + (at_event - at_risk).T * events


def _derivatives(table: Table, eta: Floats) -> tuple[Floats, Floats]:
    """Each row's residual, and a curvature whose parabola is right to the third order.

    This is `Family.secant` for any family. The tangent parabola would make a column look decisive
    that singles out three events where a hundredth of one was expected.
    """
    residual, curvature = table.family.derivatives(table.response, eta)
    if table.family.quadratic:
        return residual, curvature
    curvature = np.maximum(curvature, LEAST_CURVATURE)
    nudged = np.maximum(table.family.derivatives(table.response, eta + NUDGE)[1], LEAST_CURVATURE)
    secant = curvature - residual * np.log(nudged / curvature) / (3 * NUDGE)
    return residual, np.maximum(secant, curvature / 2)


def _n_units(powers: Floats) -> Floats:
    """Satterthwaite's (sum v)^2 / sum v^2, with v each unit's variance times its centred x^2."""
    first, second = powers.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        mean = first[1] / first[0]
        mean[first[2] - mean * first[1] <= CONSTANT * first[2]] = 0  # it stands for an intercept
        fourth = sum(c * (-mean) ** (4 - k) * second[k] for k, c in enumerate((1, 4, 6, 4, 1)))
        count = (first[2] - mean * first[1]) ** 2 / fourth
    return np.where(np.isfinite(count) & (count > 1), count, 1.0)
