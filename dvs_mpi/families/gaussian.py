"""A continuous response, with the identity link."""

import math
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families.base import Family, Response


class Gaussian(Family):
    name = "gaussian"
    dispersion_range = (0.0, math.inf)
    quadratic = True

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

    def stabilised(self, values: Floats) -> Floats:
        return values

    def unstabilised(self, values: Floats) -> Floats:
        return values

    def variation(self, response: Response) -> Floats:
        return response.values - response.offset
