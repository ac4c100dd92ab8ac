"""The parts of the extended BIC that depend on the family. `Task.penalty` is the rest."""

import math

from dvs_mpi.model.queries import Totals

OVERDISPERSION_Z = 4.0  # standard errors by which counts must exceed Poisson noise to count


def gaussian_misfit(loss: float, count: float) -> float:
    """The negative log-likelihood at the best variance, from half the residual sum of squares."""
    return 0.5 * count * (math.log(4 * math.pi * loss / count) + 1)


def count_inflation(totals: Totals) -> float:
    """Sum (y - mean)^2 / sum mean for counts that are clearly overdispersed, and otherwise 1."""
    chance = OVERDISPERSION_Z * math.sqrt(2 * totals.squared_variance + totals.variance)
    return totals.score_noise if totals.squared_residuals > totals.variance + chance else 1.0
