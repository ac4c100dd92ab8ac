"""Response families with their canonical links, as functions of (y, eta) for each row."""

import math
from abc import ABC, abstractmethod

import numpy as np

from dvs_mpi._util.arrays import Floats

LARGEST_LOG_MEAN = 100.0  # far past any count, and small enough that sums of squares stay finite


class Family(ABC):
    name: str

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Half the unit deviance: the negative log-likelihood, less its value at a perfect fit."""

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The loss's first and second derivatives in eta: mean - y, and the variance."""

    @abstractmethod
    def null_eta(self, total: float, count: float) -> float:
        """A finite constant predictor for `count` rows whose responses add up to `total`."""

    def perfect_log_likelihood(self, y: Floats, weights: Floats) -> float:
        """The log-likelihood where the loss is zero, for families without a dispersion."""
        return 0.0


class Gaussian(Family):
    name = "gaussian"

    def mean(self, eta: Floats) -> Floats:
        return eta

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return 0.5 * (eta - y) ** 2

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return eta - y, np.ones_like(eta)

    def null_eta(self, total: float, count: float) -> float:
        return total / count


class Binomial(Family):
    name = "binomial"

    def mean(self, eta: Floats) -> Floats:
        tail = np.exp(-np.abs(eta))
        return np.where(eta >= 0, 1.0, tail) / (1 + tail)

    def loss(self, y: Floats, eta: Floats) -> Floats:
        return np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0) - y * eta)

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        tail = np.exp(-np.abs(eta))
        rarer = tail / (1 + tail)  # the less likely class's probability, exact when it is tiny
        return np.where(eta >= 0, (1 - y) - rarer, rarer - y), rarer * (1 - rarer)

    def null_eta(self, total: float, count: float) -> float:
        return math.log((total or 0.5) / (count - total if count > total else 0.5))


class Poisson(Family):
    name = "poisson"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_LOG_MEAN))

    def loss(self, y: Floats, eta: Floats) -> Floats:
        # In terms of log(mean / y), so that counts near 1e9 do not cancel each other's digits.
        seen = y > 0
        gap = np.minimum(eta, LARGEST_LOG_MEAN) - np.log(np.where(seen, y, 1.0))
        return np.where(seen, y * (np.expm1(gap) - gap), np.exp(gap))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        return mean - y, mean

    def null_eta(self, total: float, count: float) -> float:
        return math.log((total or 0.5) / count)

    def perfect_log_likelihood(self, y: Floats, weights: Floats) -> float:
        counts, where = np.unique(y, return_inverse=True)
        each = [c * math.log(c) - c - math.lgamma(c + 1) if c else 0.0 for c in counts.tolist()]
        return float(np.bincount(where, weights, len(counts)) @ np.array(each))


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson())
}
