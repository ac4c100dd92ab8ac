"""Outlying rows: measuring the residuals' tails, and winsorizing the response."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families import Family, Response
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.terms import Model

# A histogram's bins grow by a fifth each, from 2^-8 of its unit to 2^23 units, on either side.
BINS = 256
HISTOGRAM_SIZE = 2 * BINS
FEW_ROWS = (2.0, 0.005)  # on each side, this many or this share do not count toward the spread
BEYOND_NORMAL = (
    1.0  # past sqrt(2 ln N) spreads; the largest of N normal residuals seldom gets there
)
# More rows are left out of it only if they lie far beyond the rest, as a code like 9999 does.
MOST_GROSS = 0.1
GROSS_GAP = 5.0  # times the distance of the furthest other row
EXCESS_KURTOSIS = 1.0  # beside four standard errors


@dataclass(frozen=True)
class Tails:
    """The distribution of some `Family.residuals`."""

    values: Floats  # increasing
    weights: Floats  # positive
    least_spread: float = 0.0

    @staticmethod
    def of(values: Floats, weights: Floats) -> Tails:
        order = np.argsort(values)
        order = order[weights[order] > 0]
        return Tails(values[order], weights[order])

    @staticmethod
    def histogram(values: Floats, weights: Floats, unit: float) -> Floats:
        """Sums that add up over rows: each bin's weight, and then its weighted sum of values."""
        steps = 4 * np.log2(np.maximum(np.abs(values) * (256 / unit), 1.0))
        bins = 2 * np.fmin(steps, BINS // 2 - 1).astype(np.intp) + (values < 0)
        return np.concatenate([np.bincount(bins, w, BINS) for w in (weights, weights * values)])

    @staticmethod
    def of_histogram(sums: Floats) -> Tails:
        weights, totals = np.split(sums, 2)
        return Tails.of(totals / np.where(weights > 0, weights, 1), weights)

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    @property
    def centre(self) -> float:
        return self._bulk[0]

    @property
    def spread(self) -> float:
        """A standard deviation that a few gross rows do not move."""
        return max(self._bulk[1], self.least_spread)

    @property
    def reach(self) -> float:
        """How far the furthest residual is from the centre."""
        return float(np.abs(self.values[[0, -1]] - self.centre).max())

    @property
    def heavy(self) -> bool:
        """Whether these are clearly heavier than a normal sample's."""
        count = max(self.count, 2.0)
        if (
            not self.spread
            or self.reach > (math.sqrt(2 * math.log(count)) + BEYOND_NORMAL) * self.spread
        ):
            return self.spread > 0
        kurtosis = self._mean(((self.values - self.centre) / self.spread) ** 4)
        return kurtosis > 3 + EXCESS_KURTOSIS + 4 * math.sqrt(24 / count)

    def share_beyond(self, limits: Limits) -> float:
        return self._mean((self.values < limits.low) | (self.values > limits.high))

    def variance_factor(self, low: float, high: float, evidence: float) -> float:
        """How much larger than its variance implies a sum of a few clipped residuals can be.

        By Chernoff's bound, m rows have a mean of K'(t) with a probability below exp(-m I(t)),
        where K is the cumulant function and I = t K' - K. This is the largest ratio of the normal
        law's exponent to that one, for any m from 1 on at which m I is the `evidence`.
        """
        if len(self.values) > BINS:
            binned = Tails.of_histogram(
                Tails.histogram(self.values - self.centre, self.weights, high - low)
            )
            binned = replace(binned, least_spread=self.least_spread)
            return binned.variance_factor(low - self.centre, high - self.centre, evidence)
        values = np.clip(self.values, low, high)
        values = values - self._mean(values)
        if not (variance := self._mean(values**2)):
            return 1.0
        values /= max(math.sqrt(variance), self.least_spread)
        tilts = np.outer([-1, 1], np.geomspace(0.05, 5, 25)).reshape(-1, 1)
        exponents = tilts * values
        top = exponents.max(axis=1)
        tilted = np.exp(exponents - top[:, None]) * (self.weights / self.count)
        means = tilted @ values / tilted.sum(axis=1)
        rates = tilts[:, 0] * means - top - np.log(tilted.sum(axis=1))
        usable = (rates > 0) & (rates <= evidence)
        return float(np.max(means[usable] ** 2 / (2 * rates[usable]), initial=1.0))

    @cached_property
    def _bulk(self) -> tuple[float, float]:
        below, values = np.cumsum(self.weights), self.values
        median = values[np.searchsorted(below, self.count / 2)]
        order = np.argsort(np.abs(values - median))
        distances, within = np.abs(values - median)[order], np.cumsum(self.weights[order])
        gaps = (distances[1:] > GROSS_GAP * distances[:-1]) & (distances[:-1] > 0)
        for at in np.flatnonzero(gaps & (within[:-1] >= (1 - MOST_GROSS) * self.count))[:1]:
            values = np.where(np.abs(values - median) > distances[at], median, values)
        few = min(max(FEW_ROWS[0], FEW_ROWS[1] * self.count), MOST_GROSS * self.count) * (1 + 1e-9)
        ends = np.searchsorted(below, [few, self.count - few])
        low, high = self.values[np.minimum(ends, len(below) - 1)]
        values = np.clip(values, low, high) if low < high else values
        centre = self._mean(values)
        return centre, math.sqrt(self._mean((values - centre) ** 2))

    def _mean(self, values: np.ndarray) -> float:
        return float(self.weights @ values) / self.count


@dataclass(frozen=True)
class Limits:
    """Between which `Family.residuals` are left as they are."""

    low: float
    high: float

    def winsorized(
        self, family: Family, response: Response, eta: Floats
    ) -> tuple[Response, Floats]:
        """The response with each row brought within the limits, and the residuals before that."""
        residuals = family.residuals(response, eta)
        rows = np.flatnonzero((residuals < self.low) | (residuals > self.high))
        if not len(rows):
            return response, residuals
        values, within = response.values.copy(), np.clip(residuals[rows], self.low, self.high)
        values[rows] = family.with_residuals(response.take(rows), eta[rows], within)
        return replace(response, values=values), residuals


@dataclass(frozen=True)
class Winsorizing:
    """A `Restatement`: the response within `limits` of what `model` predicts."""

    model: Model
    limits: Limits
    ceiling: float = np.inf  # see `ScorePass`

    @property
    def key(self) -> Hashable:
        return self.limits, self.ceiling, self.model.columns.tobytes(), self.model.coef.tobytes()

    def responses(self, rows: LocalRows) -> Iterator[Response]:
        for run, tables in rows.runs(self.model.columns):
            eta = np.concatenate([table.eta(self.model.coef) for table in tables])
            yield self.limits.winsorized(run.family, run.response, np.minimum(eta, self.ceiling))[0]
