"""Counts, with the log link."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families.base import Family, Response, ResponseSummary, Totals
from dvs_mpi.families.values import Origin, refuse

LARGEST_LOG_MEAN = 100.0  # far past any count, and small enough that sums of squares stay finite
LARGEST_COUNT = 1e30  # well within that
LARGEST_LOG_OFFSET = 80.0  # an offset past this is an exposure that lacks its logarithm
OVERDISPERSION_Z = 4.0  # standard errors of excess variance; Poisson noise has it 1 time in 30,000
RATE_ROUNDING = 0.05  # a rate that was rounded for a file misses its count by up to this
FRACTIONS = (
    "the response has fractions, but this family is for counts; for rates, give the counts "
    "and their exposure"
)
RATES_BY_WEIGHT = (
    "the response is read as rates whose exposures are the weights, and fitted as counts"
)
RATES_BY_OFFSET = "the response is read as rates, and fitted as counts: each times its exposure"
RATES = (RATES_BY_WEIGHT, RATES_BY_OFFSET)


class Poisson(Family):
    name = "poisson"
    dispersion_range = (1.0, math.inf)
    mean_range = (0.0, math.inf)
    largest_offset = LARGEST_LOG_OFFSET
    published = True
    trusted_margin = 2.0  # a mean seven times the pilot's largest is more likely its error

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_LOG_MEAN))

    def loss(self, response: Response, eta: Floats) -> Any:
        # In terms of log(mean / y), so that counts near 1e9 do not cancel each other's digits.
        y = response.values
        seen = y > 0
        gap = np.minimum(eta, LARGEST_LOG_MEAN) - np.log(np.where(seen, y, 1.0))
        return np.where(seen, y * (np.expm1(gap) - gap), np.exp(gap)) @ response.weights

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        return mean - response.values, mean

    def null_sums(self, response: Response) -> tuple[float, ...]:
        weights = response.weights
        return float(weights @ response.values), float(weights @ np.exp(response.offset))

    def null_eta(self, *sums: float) -> float:
        total, exposure = sums
        return math.log((total or 0.5) / exposure)

    def perfect_log_likelihood(self, response: Response) -> float:
        counts = np.unique(response.values)
        where = np.searchsorted(counts, response.values)
        each = [c * math.log(c) - c - math.lgamma(c + 1) if c else 0.0 for c in counts.tolist()]
        return float(np.bincount(where, response.weights, len(counts)) @ np.array(each))

    def residuals(self, response: Response, eta: Floats) -> Floats:
        return 2 * (np.sqrt(response.values) - np.sqrt(self.mean(eta)))

    def with_residuals(self, response: Response, eta: Floats, residuals: Floats) -> Floats:
        return np.maximum(np.sqrt(self.mean(eta)) + residuals / 2, 0) ** 2

    def overdispersion(self, totals: Totals) -> float:
        chance = OVERDISPERSION_Z * math.sqrt(2 * totals.squared_variance + totals.variance)
        return totals.score_noise if totals.squared_residuals > totals.variance + chance else 1.0

    def overdispersion_warning(self, dispersion: float) -> str | None:
        return (
            f"the counts are overdispersed: they vary {dispersion:.3g} times as much as Poisson "
            "counts. The selection and any standard errors allow for that, but the "
            "negative-binomial family models it"
        )

    def checked(self, values: np.ndarray, origin: Origin) -> np.ndarray:
        counts = super().checked(values, origin)
        refuse(counts, counts < 0, "response cannot be a negative count", origin)
        refuse(counts, counts > LARGEST_COUNT, "response is too large for a count", origin)
        return counts

    def summarise(self, response: Response, origin: Origin) -> ResponseSummary:
        summary = super().summarise(response, origin)
        if response.offset.any():  # equal counts over unequal exposures are not constant
            summary = replace(summary, low=min(summary.low, 0.0))
        used = response.weights > 0
        if np.any(response.values[used] % 1):
            summary = replace(summary, warnings=(FRACTIONS,))
        counts = {way: (response.values * _exposure(response, way))[used] for way in RATES}
        return replace(summary, readings=tuple(way for way in RATES if _whole(counts[way])))

    def other_reading(self, parts: Sequence[ResponseSummary]) -> str | None:
        if not any(FRACTIONS in part.warnings for part in parts):
            return None
        return next((way for way in RATES if all(way in part.readings for part in parts)), None)

    def restated(self, response: Response, reading: str) -> Response:
        exposure = _exposure(response, reading)
        counts = np.rint(response.values * exposure)
        if reading == RATES_BY_OFFSET:
            return replace(response, values=counts)
        used = exposure > 0
        offset = response.offset + np.log(np.where(used, exposure, 1.0))
        return Response(counts, used.astype(np.float64), offset)


def _exposure(response: Response, reading: str) -> Floats:
    return np.exp(response.offset) if reading == RATES_BY_OFFSET else response.weights


def _whole(counts: Floats) -> bool:
    nearest = np.rint(counts)
    return bool(np.all(np.abs(counts - nearest) <= RATE_ROUNDING * np.minimum(nearest, 1)))
