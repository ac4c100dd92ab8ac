"""Hazard ratios with their own 95% intervals, as the tables and the forest plot show them.

An interval is that of the held-out rows if there are any. Otherwise it is Wald's,
exp(coefficient +- 1.96 standard errors), which does not allow for the selection.
"""

import math
from typing import NamedTuple

import numpy as np

from dvs_mpi.result.effects import Effect
from dvs_mpi.result.findings import Findings

Z_95 = 1.959963984540054
# Against the reference level. One event in a level of 1,000 rows, where half of the reference's
# rows have one, reaches about 3,500-fold; a level goes beyond this only if it separates.
FURTHEST_LEVEL = math.log(1e5)


class HazardRatio(NamedTuple):
    """NaN stands for whatever is not known."""

    ratio: float
    low: float = math.nan
    high: float = math.nan
    separates: bool = False  # its coefficient has no finite best value, and so no interval


def of_columns(result: Findings) -> list[HazardRatio]:
    """For each place in `support`. A factor or a curve has its ratios in its effects."""
    return [
        _exponentiated(
            result.coef[at],
            None if result.std_errors is None else result.std_errors[at],
            None if result.intervals is None else tuple(result.intervals[at]),
            index in result.separating and not math.isnan(result.coef[at]),
        )
        for at, index in enumerate(result.support.tolist())
    ]


def of_effect(effect: Effect, result: Findings) -> HazardRatio:
    """One level that separates leaves the factor's other levels their intervals."""
    separates = effect.index in result.separating
    if effect.index is None:
        separates = effect.name in result.separating_covariates
    if effect.level is not None:
        separates = abs(effect.coef) + Z_95 * (effect.std_error or 0) > FURTHEST_LEVEL
    return _exponentiated(effect.coef, effect.std_error, effect.interval, separates)


def _exponentiated(
    coef: float, error: float | None, ends: tuple[float, ...] | None, separates: bool
) -> HazardRatio:
    if ends is None and error is not None:
        ends = coef - Z_95 * error, coef + Z_95 * error
    if ends is None or separates:
        ends = math.nan, math.nan
    with np.errstate(over="ignore"):
        ratio, low, high = np.exp([coef, *ends]).tolist()
    return HazardRatio(ratio, low, high, separates)
