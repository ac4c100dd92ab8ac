"""A response that is an unknown increasing function of one linear predictor and noise.

Least squares on its ranks, which run from 0 to 1, finds that predictor's direction.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.families.base import NullFit, Response, ResponseSummary
from dvs_mpi.families.gaussian import Gaussian
from dvs_mpi.families.values import Origin, as_numbers

RANK_POINTS = 4096  # a shard with more distinct values gives its ranks to a part in so many
# For a normal variable, the slope of its value on its rank's linear fit.
NORMAL_SCORE_PER_RANK = 2 * math.sqrt(math.pi)


class SingleIndex(Gaussian):
    name = "single-index"
    published = False
    ranked = True
    prediction = "median"
    excludes: ClassVar = {
        "intercept": "ranks have no zero",
        "offset": "the index has no scale to add it on",
    }

    def predict(self, eta: Floats, quantiles: Sequence[float]) -> Floats:
        """The median, as it is where the index and the noise are normal."""
        from scipy.special import ndtr

        shares = ndtr((eta - 0.5) * NORMAL_SCORE_PER_RANK)
        return np.interp(shares, np.linspace(0, 1, len(quantiles)), quantiles)

    def checked(self, values: np.ndarray, origin: Origin) -> np.ndarray:
        """Only the order counts, so no value is too large."""
        largest = np.finfo(np.float64).max / 4
        return np.clip(as_numbers(values, "response", origin, math.inf), -largest, largest)

    def summarise(self, response: Response, origin: Origin) -> ResponseSummary:
        seen = Quantiles.of(response.values, response.weights).thinned(RANK_POINTS)
        count, perfect = float(seen.weights.sum()), self.perfect_log_likelihood(response)
        ends = float(seen.values.min(initial=math.inf)), float(seen.values.max(initial=-math.inf))
        return ResponseSummary((count / 2, count), *ends, perfect, quantiles=seen)

    def fit_null(self, parts: Sequence[ResponseSummary], event: Any, source: str) -> NullFit:
        null = super(Gaussian, self).fit_null(parts, event, source)
        merged = Quantiles.merged(part.quantiles for part in parts if part.quantiles)
        return replace(null, low=0.0, high=1.0, quantiles=merged)

    def code(self, values: np.ndarray, null: NullFit) -> Floats:
        assert null.quantiles is not None
        return null.quantiles.ranks(values)
