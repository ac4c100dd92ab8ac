"""The Hessian of the rows outside the pilot: known in part, and estimated for the rest.

The round gives its diagonal and its rows for the anchors. What remains unknown is how two other
columns correlate once the anchors are regressed out. The pilot's rows measure that, and
`shrinkage` decides how far to trust them.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, Mask
from dvs_mpi.matrix import gram
from dvs_mpi.model.likelihood import Likelihood, Table
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Terms, stored
from dvs_mpi.solvers.numerics.linear import (
    COLLINEAR,
    independent,
    unit_diagonal,
    whitener,
    with_least_eigenvalue,
)
from dvs_mpi.solvers.numerics.shrinkage import LIKELY_RELATED, RARELY_RELATED, shrink

# Correlations that are shrunk one by one need not fit together. A floor on their matrix's
# eigenvalues keeps the surrogate bounded below: this many sampling variances, up to a limit.
EIGENVALUE_FLOOR = 10.0
LARGEST_EIGENVALUE_FLOOR = 0.05
# A column that barely varies in the pilot's rows, such as a rare word, seems to correlate with
# anything. So its spread there counts as at least this share of what all rows imply.
LEAST_SPREAD = 0.8
ZERO_SUM = 1e-7  # of its terms' sizes
COMMON_Z = 3.0  # standard errors by which a correlation that notable columns share must show


@dataclass(frozen=True)
class OtherRows:
    """Their Hessian on a working set whose first columns are the anchors."""

    matrix: Floats
    variances: Floats | None = None  # the posterior variance of each entry, unless all are exact


@dataclass(frozen=True)
class Unmasking:
    """What a model does to every column's standardised gradient, given the anchors."""

    change: Floats
    error: float = 0.0  # the mean posterior variance of a column's correlation with the model
    mismatch: float = 1.0  # of the pilot's column means with all rows'; near 1 for a random sample


class HessianEstimate:
    """What the pilot's rank knows after the round: its own rows, and the scores of all rows.

    It serves one working set, which only grows, and remembers what it has summed over that.
    """

    def __init__(self, rows: Likelihood, scores: Scores) -> None:
        self.rows = rows
        self.scores = scores
        self._centred = not stored(scores.anchors).all()
        table = rows.table(scores.model.columns)
        self._residual, curvature = table.by_row(scores.model.coef)
        self._variance = table.family.secant(table.response, self._residual, curvature)
        self._tangent = None if self._variance is curvature else table.weights * curvature
        self._weights = table.weights * self._variance
        total = float(self._weights.sum())
        self._share = total / scores.totals.variance
        # The sampling variance of a correlation between well-behaved columns: about 1 / n.
        self._least_noise = float(self._weights @ self._variance) / total**2 if total else 1.0
        self._whiten = whitener(scores.hessian_rows[:, scores.anchors])
        self._table = rows.table(NO_COLUMNS)
        self._squares = self._table.x  # of the unanchored columns, given the anchors
        self._grams: dict[str, Floats] = {}

    def own_part(self, columns: Indices) -> tuple[Table, Floats]:
        """The pilot's rows of the working set, and their Hessian at the pilot."""
        new = self.rows.table(columns[self._table.x.shape[1] :])
        self._table = new.with_columns(_beside(self._table.x, new.x))
        if self._tangent is None:
            return self._table, self._gram("secant", self._table.x, self._weights)
        return self._table, self._gram("tangent", self._table.x, self._tangent)

    def _gram(self, name: str, x: Floats, weights: Floats) -> Floats:
        self._grams[name] = gram(x, weights, known=self._grams.get(name))
        return self._grams[name]

    def others(self, columns: Indices, signs: Floats, terms: Terms) -> OtherRows:
        """After `own_part`. `signs` has the sign of each notable gradient, and else 0."""
        scores, first = self.scores, len(self.scores.anchors)
        own = self._gram("secant", self._table.x, self._weights)  # as the pass has summed them
        if scores.hessian is not None:
            return OtherRows(scores.hessian[np.ix_(columns, columns)] - own)
        known = scores.hessian_rows[:, columns] - own[:first]
        explained = whitener(known[:, :first], scores.diagonal[scores.anchors]) @ known
        matrix = explained.T @ explained
        left = np.maximum(scores.diagonal[columns] - own.diagonal() - matrix.diagonal(), 0)[first:]
        owners = terms.owners_of(columns[first:])
        together = (owners == owners[:, None]) & ~np.eye(len(owners), dtype=bool)
        correlation, unsure = self._correlations(own, columns, signs[first:], together)
        # A factor's indicators have no row in common, so only the anchors make them correlate.
        exact = together & np.isin(owners, terms.factors)
        has_rest = left > COLLINEAR * scores.diagonal[columns[first:]]
        if exact.any():
            spread = np.where(has_rest, np.sqrt(left), np.inf)
            correlation[exact] = (-matrix[first:, first:] / spread / spread[:, None])[exact]
            unsure[exact] = 0
        floor = min(EIGENVALUE_FLOOR * self._least_noise, LARGEST_EIGENVALUE_FLOOR)
        correlation = unit_diagonal(with_least_eigenvalue(correlation, floor))[0]
        matrix[first:, first:] += correlation * np.sqrt(left) * np.sqrt(left)[:, None]
        variances = np.zeros_like(matrix)
        variances[first:, first:] = unsure * left * left[:, None]
        groups = terms.groups_of(columns)
        if groups.blocks:
            suspects = own.diagonal() > 0
            if suspects.sum() >= self.rows.shard.n_rows:  # so many are collinear in any rows
                suspects[first:] &= (groups.widths[first:] > 1) | ~has_rest
            matrix = self._with_redundancies(matrix, own, columns, np.flatnonzero(suspects))
        return OtherRows(matrix, variances)

    def _with_redundancies(
        self, matrix: Floats, own: Floats, columns: Indices, seen: Indices
    ) -> Floats:
        """Nested factors have combinations that are zero in every row, which an estimate blurs.

        The pilot's rows suggest them among the places `seen`, and all rows' sums must then be zero
        too.
        """
        unit, scale = unit_diagonal(own[np.ix_(seen, seen)])
        if len(seen) >= self.rows.shard.n_rows or len(independent(unit)) == len(seen):
            return matrix
        values, axes = np.linalg.eigh(unit)
        null = np.zeros((len(columns), np.count_nonzero(values < COLLINEAR)))
        null[seen] = axes[:, values < COLLINEAR] / scale[:, None]
        sums = np.vstack([self.scores.gradient[columns], self.scores.hessian_rows[:, columns]])
        if np.any(np.abs(sums @ null) > ZERO_SUM * (np.abs(sums) @ np.abs(null))):
            return matrix
        removed = whitener(null.T @ matrix @ null, matrix.diagonal() @ null**2) @ null.T @ matrix
        return matrix - removed.T @ removed

    def scan(
        self,
        table: Table,
        columns: Indices,
        coef: Floats,
        unanchored: float,
        spread: Floats,
        precision: float,
    ) -> Unmasking:
        """The pilot's rows give their own part of the change, and an estimate of the others'.

        `coef` is over the `table`'s `columns`. `spread` is each column's curvature over all rows,
        given the anchors, and `unanchored` the model's.
        """
        scores, first, weights = self.scores, len(self.scores.anchors), self._weights
        if scores.hessian is not None:
            rows = scores.hessian_rows
            moved = coef[first:] @ scores.hessian[columns[first:]]
            moved -= (self._whiten @ moved[scores.anchors]) @ self._whiten @ rows
            return Unmasking(moved / np.sqrt(spread))
        x = table.x
        basis = x[:, :first] @ whitener(gram(x[:, :first], weights)).T
        own = table.weights * (table.by_row(coef)[0] - self._residual)
        own -= weights * (basis @ (own @ basis))
        signal = x[:, first:] @ coef[first:]
        whole = float(weights @ signal**2)
        signal -= basis @ ((weights * signal) @ basis)
        size = float(weights @ signal**2)
        if not size > COLLINEAR * whole:
            return Unmasking(np.zeros(len(spread)))
        signal /= np.sqrt(size)
        leverage = weights * self._variance * signal**2
        linear = np.array([own, signal * weights, weights, leverage])
        change, cross, total, first, second = self.rows.sums(linear, leverage, precision)
        change /= np.sqrt(spread)
        centre = total / weights.sum() if self._centred else np.zeros_like(total)
        noise = second - 2 * centre * first + centre**2 * leverage.sum()
        seen = (noise > COLLINEAR * second) & np.isfinite(spread)
        if not seen.any():
            return Unmasking(change)
        scale = self._share * spread[seen]
        noise = noise[seen] / scale
        count = self.rows.count
        noise = np.maximum(noise, self._least_noise * count / max(count - basis.shape[1], 1))
        correlation, error = shrink(cross[seen] / np.sqrt(scale), noise, RARELY_RELATED)
        change[seen] += (1 - self._share) * np.sqrt(unanchored) * correlation
        return Unmasking(change, float(error.mean()), self._mismatch(centre, np.isfinite(spread)))

    def _mismatch(self, centre: Floats, varies: Mask) -> float:
        scores = self.scores
        if not self._centred or self.rows.n_sites > 1:
            return 1.0
        mean = scores.hessian_rows[0, varies] / scores.totals.variance
        variance = scores.diagonal[varies] / scores.totals.variance - mean**2
        return float(np.mean((centre[varies] - mean) ** 2 / variance)) / self._least_noise

    def _correlations(
        self, own: Floats, columns: Indices, signs: Floats, together: Mask
    ) -> tuple[Floats, Floats]:
        """Between the unanchored columns, given the anchors: posterior means and variances."""
        scores, first, size = self.scores, len(self.scores.anchors), len(signs)
        if size < 2 or not self._share:
            return np.eye(size), np.zeros((size, size))
        explained = self._whiten @ scores.hessian_rows[:, columns[first:]]
        slopes = self._whiten.T @ explained
        products = own[:, first:] - own[:, :first] @ slopes
        products = products[first:] - slopes.T @ products[:first]
        expected = self._share * (scores.diagonal[columns[first:]] - (explained**2).sum(axis=0))
        square = np.maximum(products.diagonal(), LEAST_SPREAD**2 * expected)
        square[square <= 0] = 1
        upper = np.arange(size)[:, None] < np.arange(size)
        measured = (products / np.sqrt(square) / np.sqrt(square)[:, None])[upper]
        # The second estimate is the larger where a correlation rests on a few rows.
        x, new = self._table.x.T, slice(self._squares.shape[1], None)
        squares = slopes.T[new] @ x[:first]
        squares -= x[first:][new]
        squares /= np.sqrt(square[new, None])
        self._squares = _beside(self._squares, np.square(squares, out=squares).T)
        fourth = self._gram("fourth", self._squares, self._weights * self._variance)[upper]
        noise = np.maximum(self._least_noise, fourth - measured**2 / self.rows.count)
        agreement = (signs * signs[:, None])[upper]
        means, variances = np.empty_like(measured), np.empty_like(measured)
        likely = (agreement != 0) | together[upper]
        for pairs, belief in ((likely, LIKELY_RELATED), (~likely, RARELY_RELATED)):
            means[pairs], variances[pairs] = shrink(measured[pairs], noise[pairs], belief)
        means += self._common_part(measured - means, agreement)
        correlation, unsure = np.eye(size), np.zeros((size, size))
        correlation[upper] = correlation.T[upper] = means
        unsure[upper] = unsure.T[upper] = variances
        return correlation, unsure

    def _common_part(self, removed: Floats, agreement: Floats) -> Floats:
        """What shrinkage removed from many pairs alike, in the direction of their gradients.

        Words of one topic correlate too faintly to tell pair by pair, but their sum shows it.
        """
        n_pairs = int(np.count_nonzero(agreement))
        common = float(np.sum(removed * agreement)) / max(n_pairs, 1)
        chance = COMMON_Z**2 * self._least_noise / max(n_pairs, 1)
        return agreement * (common - chance / common if common > np.sqrt(chance) else 0.0)


def _beside(left: Floats, right: Floats) -> Floats:
    """Column-major, as both are."""
    return np.vstack([left.T, right.T]).T if left.shape[1] else right
