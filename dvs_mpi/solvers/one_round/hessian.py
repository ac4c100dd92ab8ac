"""The Hessian of the rows outside the pilot: known in part, and estimated for the rest.

The round gives its diagonal and its rows for the anchors. What remains unknown is how two other
columns correlate once the anchors are regressed out. The pilot's rows measure that, and
`shrinkage` decides how far to trust them.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.model.likelihood import Likelihood, gram
from dvs_mpi.model.queries import Scores
from dvs_mpi.model.terms import stored
from dvs_mpi.solvers.numerics.linear import unit_diagonal, whitener
from dvs_mpi.solvers.numerics.shrinkage import LIKELY_RELATED, RARELY_RELATED, shrink

# Correlations that are shrunk one by one need not fit together. A floor on their matrix's
# eigenvalues keeps the surrogate bounded below: this many sampling variances, up to a limit.
EIGENVALUE_FLOOR = 10.0
LARGEST_EIGENVALUE_FLOOR = 0.05
# A column that barely varies in the pilot's rows, such as a rare word, seems to correlate with
# anything. So its spread there counts as at least this share of what all rows imply.
LEAST_SPREAD = 0.8
COMMON_Z = 3.0  # standard errors by which a correlation that notable columns share must show


@dataclass(frozen=True)
class Curvature:
    """On a working set whose first columns are the anchors."""

    matrix: Floats
    doubt: Floats  # the posterior variance of each entry


@dataclass(frozen=True)
class Scan:
    """How every column correlates with one signal, given the anchors."""

    correlation: Floats
    doubt: float  # the mean posterior variance
    mismatch: float  # of the pilot's column means with all rows'; near 1 for a random sample


class HessianEstimate:
    """What rank 0 knows after the round: its own rows, and the scores of all rows."""

    def __init__(self, rows: Likelihood, scores: Scores, collinear: float) -> None:
        self.rows = rows
        self.scores = scores
        self._collinear = collinear
        self._centred = not stored(scores.anchors).all()
        table = rows.table(scores.model.columns)
        self._variance = table.by_row(scores.model.coef)[1]
        self._weights = table.weights * self._variance
        total = float(self._weights.sum())
        self._share = total / scores.totals.variance
        # The sampling variance of a correlation between well-behaved columns: about 1 / n.
        self._least_noise = float(self._weights @ self._variance) / total**2 if total else 1.0
        self._whiten = whitener(scores.hessian_rows[:, scores.anchors], collinear)

    def curvature(self, x: Floats, columns: Indices, signs: Floats) -> Curvature:
        """`x` holds the pilot's rows of `columns`; `signs` has a notable gradient's, else 0."""
        scores, first = self.scores, len(self.scores.anchors)
        own = gram(x, self._weights)
        known = scores.hessian_rows[:, columns] - own[:first]
        whiten = whitener(known[:, :first], self._collinear, scores.diagonal[scores.anchors])
        explained = whiten @ known
        matrix = explained.T @ explained
        left = np.maximum(scores.diagonal[columns] - own.diagonal() - matrix.diagonal(), 0)[first:]
        correlation, unsure = self._correlations(x, columns, signs[first:])
        product = left * left[:, None]
        matrix[first:, first:] += correlation * np.sqrt(product)
        doubt = np.zeros_like(matrix)
        doubt[first:, first:] = unsure * product
        return Curvature(matrix, doubt)

    def scan(self, x: Floats, columns: Indices, coef: Floats, spread: Floats) -> Scan:
        """Correlate all columns with the unanchored part of `x @ coef`, in two passes.

        `spread` is each column's curvature over all rows, given the anchors.
        """
        first, weights = len(self.scores.anchors), self._weights
        basis = x[:, :first] @ whitener(gram(x[:, :first], weights), self._collinear).T
        signal = x[:, first:] @ coef[first:]
        whole = float(weights @ signal**2)
        signal -= basis @ ((weights * signal) @ basis)
        size = float(weights @ signal**2)
        correlation = np.zeros(len(spread))
        if not size > self._collinear * whole:
            return Scan(correlation, 0.0, 1.0)
        signal /= np.sqrt(size)
        sums = self.rows.sums(np.vstack([signal * weights, weights, basis.T * weights]), weights)
        cross, total, explained, square = sums[0], sums[1], sums[2:-1], sums[-1]
        left = square - np.einsum("ij,ij->j", explained, explained)
        seen = (left > self._collinear * square) & np.isfinite(spread)
        if not seen.any():
            return Scan(correlation, 0.0, 1.0)
        scale = np.maximum(left[seen], LEAST_SPREAD**2 * self._share * spread[seen])
        centre = total / weights.sum() * self._centred
        leverage = weights * self._variance * signal**2
        linear, quadratic = self.rows.sums(leverage[None], leverage)
        noise = (quadratic - 2 * centre * linear + centre**2 * leverage.sum())[seen] / scale
        count = self.rows.count
        noise = np.maximum(noise, self._least_noise * count / max(count - basis.shape[1], 1))
        correlation[seen], doubt = shrink(cross[seen] / np.sqrt(scale), noise, RARELY_RELATED)
        return Scan(correlation, float(doubt.mean()), self._mismatch(centre, np.isfinite(spread)))

    def _mismatch(self, centre: Floats, varies: Mask) -> float:
        scores = self.scores
        if not self._centred:
            return 1.0
        mean = scores.hessian_rows[0, varies] / scores.totals.variance
        variance = scores.diagonal[varies] / scores.totals.variance - mean**2
        return float(np.mean((centre[varies] - mean) ** 2 / variance)) / self._least_noise

    def _correlations(self, x: Floats, columns: Indices, signs: Floats) -> tuple[Floats, Floats]:
        scores, first, size = self.scores, len(self.scores.anchors), len(signs)
        mean, doubt = np.zeros((size, size)), np.zeros((size, size))
        if size < 2 or not self._share:
            return np.eye(size), doubt
        explained = self._whiten @ scores.hessian_rows[:, columns[first:]]
        residuals = x[:, first:] - x[:, :first] @ (self._whiten.T @ explained)
        expected = self._share * (scores.diagonal[columns[first:]] - (explained**2).sum(axis=0))
        square = np.maximum(self._weights @ residuals**2, LEAST_SPREAD**2 * expected)
        residuals /= np.sqrt(np.where(square > 0, square, 1.0))
        measured = gram(residuals, self._weights)
        # The second estimate is the larger where a correlation rests on a few rows.
        noise = np.maximum(
            self._least_noise,
            gram(residuals**2, self._weights * self._variance) - measured**2 / self.rows.count,
        )
        agreement = signs * signs[:, None]
        both, upper = agreement != 0, np.triu(np.ones((size, size), dtype=bool), 1)
        for pairs, belief in ((upper & both, LIKELY_RELATED), (upper & ~both, RARELY_RELATED)):
            mean[pairs], doubt[pairs] = shrink(measured[pairs], noise[pairs], belief)
        mean += self._common_part(measured - mean, agreement * upper)
        values, vectors = np.linalg.eigh(mean + mean.T + np.eye(size))
        floor = min(EIGENVALUE_FLOOR * self._least_noise, LARGEST_EIGENVALUE_FLOOR)
        repaired = (vectors * np.maximum(values, floor)) @ vectors.T
        return unit_diagonal(repaired)[0], doubt + doubt.T

    def _common_part(self, removed: Floats, agreement: Floats) -> Floats:
        """What shrinkage removed from many pairs alike, in the direction of their gradients.

        Words of one topic correlate too faintly to tell pair by pair, but their sum shows it.
        """
        n_pairs = int(np.count_nonzero(agreement))
        common = float(np.sum(removed * agreement)) / max(n_pairs, 1)
        chance = COMMON_Z**2 * self._least_noise / max(n_pairs, 1)
        return agreement * (common - chance / common if common > np.sqrt(chance) else 0.0)
