"""Counts whose variance is mean + mean^2 / shape, with the log link.

The shape is `Response.shape`. Where that is infinite, this is the Poisson family.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.families.base import Response, Totals
from dvs_mpi.families.poisson import LARGEST_LOG_MEAN, Poisson

HALF = 0.5  # added to counts before their root, so that a lone 1 among zeros is no outlier
LONG_TAIL = 1.2  # times the variance that the shape implies; a column's penalty absorbs less


class NegativeBinomial(Poisson):
    name = "negative-binomial"
    published = False
    nuisance = "shape"

    def loss(self, response: Response, eta: Floats) -> Any:
        if (shape := response.shape) == math.inf:
            return super().loss(response, eta)
        y, mean = response.values, self.mean(np.maximum(eta, -2 * LARGEST_LOG_MEAN))
        return (_kernel(y, mean, shape) - _kernel(y, y, shape)) @ response.weights

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        y, mean = response.values, self.mean(eta)
        share = 1 / (1 + mean / response.shape)  # of the variance, which is Poisson noise
        return (mean - y) * share, mean * share**2 * (1 + y / response.shape)

    def information(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        return np.abs(residual + response.values) / (1 + response.values / response.shape)

    def secant(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        mixed = self.information(response, residual, curvature) / response.shape
        return np.maximum(curvature + residual * (2 * mixed - 1) / 3, 0)

    def perfect_log_likelihood(self, response: Response) -> float:
        if (shape := response.shape) == math.inf:
            return super().perfect_log_likelihood(response)
        from scipy.special import betaln

        y, weights = _distinct(response)
        return -float(weights @ (betaln(y, shape) + np.log(y) + _kernel(y, y, shape)))

    def shape_derivatives(self, response: Response, eta: Floats) -> tuple[float, float, Floats]:
        from scipy.special import digamma, polygamma

        shape, mean, (y, weights) = response.shape, self.mean(eta), _distinct(response)
        total = shape + mean
        gap = (mean - response.values) / total
        first = weights @ (digamma(y + shape) - digamma(shape))
        first += response.weights @ (gap - np.log1p(mean / shape))
        second = weights @ (polygamma(1, y + shape) - polygamma(1, shape))
        second += response.weights @ ((mean / shape - gap) / total)
        return -shape * first, -shape * (first + shape * second), shape * mean * gap / total

    def residuals(self, response: Response, eta: Floats) -> Floats:
        """By the cube root, which makes the Gamma part of the noise nearly normal."""
        level, unit = self._scale(response, eta)
        return (np.cbrt((response.values + HALF) / level) - 1) / unit

    def with_residuals(self, response: Response, eta: Floats, residuals: Floats) -> Floats:
        level, unit = self._scale(response, eta)
        return np.maximum(level * (1 + residuals * unit) ** 3 - HALF, 0)

    def overdispersion(self, totals: Totals) -> float:
        allowed = totals.squared_residuals / LONG_TAIL
        excess = super().overdispersion(replace(totals, squared_residuals=allowed))
        return totals.score_noise if excess > 1 else 1.0

    def overdispersion_warning(self, dispersion: float) -> str | None:
        return (
            f"the counts vary {dispersion:.3g} times as much as negative binomial counts of this "
            "shape. The selection and the standard errors allow for that"
        )

    def _scale(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        level = self.mean(eta) + HALF
        return level, np.sqrt(1 / level + 1 / response.shape) / 3


def _kernel(y: Floats, mean: Floats, shape: float) -> Floats:
    """The part of the negative log-likelihood that depends on the mean."""
    return y * np.log1p(shape / np.where(mean > 0, mean, 1.0)) + shape * np.log1p(mean / shape)


def _distinct(response: Response) -> tuple[Floats, Floats]:
    """The positive counts, each with its weight."""
    seen = Quantiles.of(response.values, response.weights * (response.values > 0))
    return seen.values, seen.weights
