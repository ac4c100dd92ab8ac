"""A continuous response, with the identity link."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.families.base import Family, NullFit, Response, ResponseSummary
from dvs_mpi.families.values import Origin

SAMPLE_ROWS = 256  # of each shard, to judge the skew by
FEWEST_VALUES = 50
# The upper decile is so many times as far from the median as the lower one, and so many times as
# large. A Gamma law of shape 3 has about these, and no outlier moves them.
SKEW = 1.7
SPREAD = 3.0


class Gaussian(Family):
    name = "gaussian"
    dispersion_range = (0.0, math.inf)
    quadratic = True
    published = True

    def mean(self, eta: Floats) -> Floats:
        return eta

    def loss(self, response: Response, eta: Floats) -> Any:
        return 0.5 * ((eta - response.values) ** 2 @ response.weights)

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        return eta - response.values, np.ones_like(eta)

    def null_sums(self, response: Response) -> tuple[float, ...]:
        return float(response.weights @ self.variation(response)), float(response.weights.sum())

    def null_eta(self, *sums: float) -> float:
        total, count = sums
        return total / count

    def perfect_log_likelihood(self, response: Response) -> float:
        return -0.5 * math.log(2 * math.pi) * float(response.weights.sum())

    def residuals(self, response: Response, eta: Floats) -> Floats:
        return response.values - eta

    def with_residuals(self, response: Response, eta: Floats, residuals: Floats) -> Floats:
        return eta + residuals

    def summarise(self, response: Response, origin: Origin) -> ResponseSummary:
        summary, step = super().summarise(response, origin), len(response.values) // SAMPLE_ROWS + 1
        if not summary.low > 0 or response.offset.any():
            return summary
        sample = Quantiles.of(response.values[::step], response.weights[::step] * step)
        return replace(summary, quantiles=sample)

    def fit_null(self, parts: Sequence[ResponseSummary], event: Any, source: str) -> NullFit:
        null = super().fit_null(parts, event, source)
        sample = Quantiles.merged(part.quantiles for part in parts if part.quantiles)
        if null.low <= 0 or len(sample.values) < FEWEST_VALUES:
            return null
        low, middle, high = sample.at(np.array([0.1, 0.5, 0.9])).tolist()
        if high - middle <= SKEW * (middle - low) or high <= SPREAD * low:
            return null
        advice = (
            f"the response is positive and skewed: its median is {middle:.3g}, and a tenth of it "
            f"is above {high:.3g}. If effects multiply it, the gamma family suits it better"
        )
        return replace(null, warnings=(*null.warnings, advice))

    def variation(self, response: Response) -> Floats:
        return response.values - response.offset
