"""Design effects: the variance that a column's score really has, over the one that the model says.

Let z be the column less its projection on the model, r the weighted residuals after the column has
been fitted too, and h the weighted curvatures. The design effect is then

    d = sum over units of (sum over the unit's rows of z r)^2 / (noise * sum of h z^2)

A unit is a cluster or, without clusters, a row. Where few units bear a column, d is noisy. So it is
shrunk toward the value that is *expected* of such a column, times the other columns' median ratio
to theirs. What is left of its uncertainty becomes the degrees of freedom of a t or F test.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Mask
from dvs_mpi.model.groups import Groups
from dvs_mpi.model.score_sums import ByCluster, ByRow, Scatter
from dvs_mpi.solvers.numerics.linear import unit_diagonal, with_least_eigenvalue
from dvs_mpi.solvers.numerics.tableau import Tableau

# A design effect counts only as far as it differs from the expected one by this many standard
# errors. If the user has named no clusters or sampling weights, chance must seldom explain it.
DOUBT_IF_TOLD = 1.0
DOUBT_IF_NOT = 4.0
LEAST_DOUBT_BELOW = 2.0  # a value that is too low lets false columns in
PRIOR_DEGREES = 2.0  # in a reported design effect, the expected one counts as so many units
# If the user has named no clusters or sampling weights, a column needs so many degrees of freedom
# to show a design effect. One that rests on fewer rows is left to winsorizing.
FEWEST_DEGREES_IF_NOT = 8.0
MANY = 1e12  # degrees of freedom, which are as good as infinitely many
ROUNDING = 1e-11  # of a Gram matrix with a unit diagonal


@dataclass(frozen=True)
class Measurement:
    """For each column of a `Tableau`. The variances are multiples of the model's."""

    observed: Floats  # short by the share 1 / `n_units`, which the column's own fit takes
    n_units: Floats  # that bear the column, in effect
    expected: Floats
    between: Floats  # the share of the column's variance that lies between clusters
    cluster_degrees: float = MANY  # that the model leaves to the clusters' mean residuals


class Gauge(Protocol):
    """Measures the columns of a `Tableau` that has its `forms`."""

    forms: Floats

    def measure(self, tableau: Tableau) -> Measurement: ...


def gauge_for(scatter: Scatter, noise: float, degrees_share: float) -> Gauge:
    """`degrees_share` is the share of the rows' degrees of freedom that the model has left."""
    if isinstance(scatter.units, ByCluster):
        return ClusterGauge(scatter, scatter.units, noise)
    return RowGauge(scatter, scatter.units, noise * degrees_share)


class RowGauge:
    """For independent rows. It keeps the residuals of the model at which they were summed.

    If the rows are only a `sample` of those behind the tableau, it compares their scores with their
    own Hessian.
    """

    def __init__(self, scatter: Scatter, units: ByRow, noise: float, sample: bool = False) -> None:
        expected = scatter.hessian if sample else scatter.weighted_hessian
        self.forms = np.vstack([scatter.gradient, *_roots(units.meat, expected)])
        self._n_units, self._noise, self._sample = units.n_units, noise, sample

    def measure(self, tableau: Tableau) -> Measurement:
        width, variances = len(self._n_units), tableau.variances
        total, scores, rest = np.split(tableau.forms, [1, 1 + width])
        observed = np.maximum(_squares(scores) - total[0] ** 2 / self._n_units, 0) / self._noise
        expected = np.ones(width)
        if self._sample:
            variances = np.where((own := _squares(rest)) > 0, own, np.inf)
        elif len(rest):
            expected = _squares(rest) / variances
        return Measurement(observed / variances, self._n_units, expected, np.zeros(width))


class ClusterGauge:
    """For clusters. It follows their residuals as the model changes.

    That is exact for the clusters' means. What a change does within the clusters is spread over
    them in proportion to each column's sum of squares there. The expected design effect is
    Moulton's, that of a random intercept for each cluster.
    """

    def __init__(self, scatter: Scatter, units: ByCluster, noise: float) -> None:
        self._units, self._noise, self._centre = units, noise, scatter.model.coef
        self._means = units.sums / units.sizes[:, None]
        within = np.maximum(units.squares - units.sums * self._means, 0)
        within += ROUNDING * units.squares + np.finfo(float).tiny
        self._within = within / within.sum(axis=0)
        self.forms = np.vstack([units.scores, self._means, *_roots(scatter.weighted_hessian)])

    def measure(self, tableau: Tableau) -> Measurement:
        units, sizes, variances = self._units, self._units.sizes, tableau.variances
        scores, means, rest = np.split(tableau.forms, [len(sizes), 2 * len(sizes)])
        shifts = units.sums @ (tableau.coef - self._centre)  # of each cluster's summed residual
        scores = scores + means * shifts[:, None]
        squares = means**2 / variances
        between = np.minimum(sizes @ squares, 1)
        shares = sizes[:, None] * squares + self._within * (1 - between)
        scores -= shares * scores.sum(axis=0)  # as if the column had been fitted

        own_means = tableau.member_forms[len(sizes) : 2 * len(sizes)]
        leverages = np.einsum("gj,gj->g", own_means, units.sums[:, tableau.members]).clip(0, 1)
        left = (1 - leverages) * sizes
        degrees = min(left.sum() ** 2 / (left @ left or 1.0), len(sizes) - leverages.sum())
        by_chance = units.variances / sizes
        spread = 0.0  # the variance of the random intercepts, over the noise
        if degrees > 0.5:
            seen = np.sum((units.residuals + shifts) ** 2 / sizes) / self._noise
            spread = max(seen - (1 - leverages) @ by_chance, 0) / left.sum()
        independent = _squares(rest) / variances if len(rest) else 1.0
        # The other members have fitted away a share of each cluster's mean residual.
        others = np.maximum(leverages[:, None] - sizes[:, None] * squares * tableau.members, 0)
        lost = (sizes * (spread * sizes + by_chance)) @ (others * squares)
        return Measurement(
            observed=_squares(scores) / (self._noise * variances) + lost,
            n_units=1 / np.minimum(_squares(shares), 1),
            expected=independent + spread * (sizes**2 @ squares),
            between=between,
            cluster_degrees=float(degrees),
        )


@dataclass(frozen=True)
class DesignEffects:
    """For each column, those of its term."""

    measured: Floats
    used: Floats  # to divide its gain by
    degrees: Floats  # of freedom of that

    @staticmethod
    def of(
        seen: Measurement, groups: Groups, usable: Mask, members: Mask, told: bool
    ) -> DesignEffects:
        """A term's columns are pooled, but for those that are not `usable`."""

        def summed(values: Floats) -> Floats:
            return np.bincount(groups.first, values * usable)[groups.first].astype(np.float64)

        widths = np.maximum(summed(np.ones(len(usable))), 1)
        degrees = np.maximum(summed(seen.n_units - 1), 1 / MANY)
        own = summed(seen.observed) / np.maximum(summed(1 - 1 / seen.n_units), 1 / MANY)
        expected = np.maximum(summed(seen.expected) / widths, 1 / MANY)
        errors = np.sqrt(2 / degrees)  # relative ones

        doubt, fewest = (DOUBT_IF_TOLD, 0.0) if told else (DOUBT_IF_NOT, FEWEST_DEGREES_IF_NOT)
        typical, telling = 1.0, groups.leads & usable & (degrees >= max(PRIOR_DEGREES, fewest))
        if telling.any():
            # The columns share their residuals, so their median is not much surer than one.
            excess = max(float(np.median((own / expected)[telling])) - 1, 0)
            typical += float(_beyond(excess, doubt * np.median(errors[telling]) / 2))
        base = typical * expected
        doubts = np.where(own > base, doubt, max(doubt, LEAST_DOUBT_BELOW))
        used = np.maximum(base + _beyond(own - base, doubts * errors * base), expected)
        used = np.where(degrees < fewest, base, used)

        # Satterthwaite: only the part that the column's own units decide is uncertain. But a column
        # that lies between the clusters is tested against no more than their means.
        between = summed(seen.between)
        of_means = np.maximum(seen.cluster_degrees - between * ~members, 1 / MANY)
        return DesignEffects(
            measured=(degrees * own + PRIOR_DEGREES * base) / (degrees + PRIOR_DEGREES),
            used=used,
            degrees=np.minimum(
                np.where(
                    used == base, MANY, degrees / np.maximum((1 - base / used) ** 2, 1 / MANY)
                ),
                of_means / np.maximum((between / widths) ** 2, MANY**-2),
            ),
        )


def evidence(gains: Floats, widths: Floats, degrees: Floats) -> Floats:
    """The gains in log-likelihood that are as significant as these, whose variance is estimated.

    This is Bartlett's chi-square for an F test, with `widths` and `degrees` degrees of freedom.
    """
    rows = np.maximum(degrees + np.minimum(widths / 2, degrees) - 1, 0)
    return 0.5 * rows * np.log1p(2 * gains / degrees)


def _beyond(excess: Floats | float, threshold: Floats | float) -> Floats:
    """Breiman's garrote: nothing of an excess within the threshold, and most of one far beyond."""
    is_beyond = np.abs(excess) > threshold
    return np.where(is_beyond, excess - threshold**2 / np.where(is_beyond, excess, 1), 0.0)


def _roots(*matrices: Floats | None) -> Iterator[Floats]:
    """For each one that is given, R such that R'R is that matrix."""
    for matrix in matrices:
        if matrix is not None:
            unit, scale = unit_diagonal(matrix)
            unit = with_least_eigenvalue(unit + 2 * ROUNDING * np.eye(len(unit)), ROUNDING)
            yield np.linalg.cholesky(unit).T * (scale * (matrix.diagonal() > 0))


def _squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->j", rows, rows)
