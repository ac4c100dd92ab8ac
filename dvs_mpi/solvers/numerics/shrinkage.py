"""Empirical Bayes estimates of many correlations, each measured on a few rows.

A correlation is 0, or else normal with some spread. The share and the spread of the non-zero
ones are fitted to the measurements by EM, so that noise is removed where columns are
independent, and little is lost where they are strongly related.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats

EM_STEPS = 10
FIRST_SPREAD = 0.1  # the prior variance of a non-zero correlation
SPREAD_WEIGHT = 2.0  # ... which counts as this many measurements
SMALLEST_SHARE = 1e-9  # keeps the prior odds finite


@dataclass(frozen=True)
class Belief:
    """The share of non-zero correlations expected, counting as `weight` measurements."""

    share: float
    weight: float


# Two columns that both go with the response are often related; two others rarely are.
LIKELY_RELATED = Belief(0.5, 4.0)
RARELY_RELATED = Belief(0.01, 50.0)


def shrink(measured: Floats, variance: Floats, belief: Belief) -> tuple[Floats, Floats]:
    """Posterior means and variances, from measurements with the given sampling variances."""
    share, spread = belief.share, FIRST_SPREAD
    squared = measured**2
    for _ in range(EM_STEPS):
        kept = spread / (spread + variance)
        odds_against = np.exp(-0.5 * kept * squared / variance) * np.sqrt(1 + spread / variance)
        related = share / (share + (1 - share) * odds_against)
        second_moment = related * kept * (kept * squared + variance)
        n_related = related.sum()
        share = (n_related + belief.share * belief.weight) / (len(measured) + belief.weight)
        share = max(share, SMALLEST_SHARE)
        spread = (second_moment.sum() + FIRST_SPREAD * SPREAD_WEIGHT) / (n_related + SPREAD_WEIGHT)
    mean = related * kept * measured
    return mean, second_moment - mean**2
