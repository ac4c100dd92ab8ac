"""A positive response whose spread grows with its mean, with the log link."""

import math
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families.base import Family, NullFit, Response, Totals, likeliest_dispersion
from dvs_mpi.families.poisson import LARGEST_LOG_MEAN, LARGEST_LOG_OFFSET
from dvs_mpi.families.values import LARGEST_VALUE, Origin, refuse

RESOLUTION = 1e-8  # of a mean: smaller residuals are rounding
SMALLEST_RATIO = 1e-12  # of a winsorized response to its mean
# The likelihood takes its dispersion from the deviance, but scores vary by Pearson's. A column's
# penalty absorbs an excess up to this factor.
LONG_TAIL = 1.15


class Gamma(Family):
    name = "gamma"
    dispersion_range = (0.0, math.inf)
    dispersion_slope = 0.58  # right within 5% for dispersions from 2 to 20
    mean_range = (0.0, math.inf)
    largest_offset = LARGEST_LOG_OFFSET
    expected_errors = True

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, 2 * LARGEST_LOG_MEAN))

    def loss(self, response: Response, eta: Floats) -> Any:
        gap = _log_ratio(response, eta)
        return (np.expm1(gap) - gap) @ response.weights

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        ratio = np.exp(_log_ratio(response, eta))
        return 1 - ratio, ratio

    def information(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        return np.ones_like(residual)

    def secant(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        return curvature + residual / 3

    def null_sums(self, response: Response) -> tuple[float, ...]:
        return float(response.weights @ self.variation(response)), float(response.weights.sum())

    def null_eta(self, *sums: float) -> float:
        total, count = sums
        return math.log(total / count)

    def perfect_log_likelihood(self, response: Response) -> float:
        """By Stirling's formula, which `log_likelihood` then corrects."""
        return -float(response.weights @ (0.5 * math.log(2 * math.pi) + np.log(response.values)))

    def log_likelihood(self, loss: float, count: float, dispersion: float) -> float | None:
        shape = 1 / max(dispersion, RESOLUTION**2)
        stirling = (shape - 0.5) * math.log(shape) - shape + 0.5 * math.log(2 * math.pi)
        error = math.lgamma(shape) - stirling if shape < 1e3 else 1 / (12 * shape)
        return count * (0.5 * math.log(shape) - error) - shape * loss

    def resolution(self, null: NullFit) -> float:
        return RESOLUTION

    def residuals(self, response: Response, eta: Floats) -> Floats:
        return 3 * np.expm1(_log_ratio(response, eta) / 3)  # Wilson and Hilferty's cube root

    def with_residuals(self, response: Response, eta: Floats, residuals: Floats) -> Floats:
        return self.mean(eta) * np.maximum((1 + residuals / 3) ** 3, SMALLEST_RATIO)

    def overdispersion(self, totals: Totals) -> float:
        if not totals.loss > 0:
            return 1.0
        count = totals.variance  # the rows' ratios to their means average 1 at a fit
        own = likeliest_dispersion(2 * totals.loss / count, self.dispersion_slope)
        ratio = totals.pearson / (count * own)
        return ratio if ratio > LONG_TAIL else 1.0

    def checked(self, values: np.ndarray, origin: Origin) -> np.ndarray:
        amounts = super().checked(values, origin)
        cause = "response must be positive for the gamma family; single-index takes any value"
        refuse(amounts, amounts < 1 / LARGEST_VALUE, cause, origin)
        return amounts

    def variation(self, response: Response) -> Floats:
        return response.values / np.exp(response.offset)


def _log_ratio(response: Response, eta: Floats) -> Floats:
    return np.minimum(np.log(response.values) - eta, LARGEST_LOG_MEAN)
