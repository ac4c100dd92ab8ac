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
MOST_FITTED = 2**13  # measurements; the prior is then right within a few percent
CLEAR = 9.0  # a squared z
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
    prior, step = (belief.share, FIRST_SPREAD), len(measured) // MOST_FITTED + 1
    # Of very many, the clear ones all count, and a sample stands for the others.
    clear = measured**2 > CLEAR * variance
    used = clear.copy()
    used[::step] = True
    counts = np.where(clear, 1.0, step)[used]
    sample = measured[used], variance[used]
    for _ in range(EM_STEPS - 1):
        related, _, second_moment = _posterior(*sample, *prior)
        n_related = float(counts @ related)
        share = (n_related + belief.share * belief.weight) / (len(measured) + belief.weight)
        spread = (counts @ second_moment + FIRST_SPREAD * SPREAD_WEIGHT) / (
            n_related + SPREAD_WEIGHT
        )
        prior = min(max(share, SMALLEST_SHARE), 1.0), float(spread)
    related, kept, second_moment = _posterior(measured, variance, *prior)
    mean = related * kept * measured
    return mean, second_moment - mean**2


def _posterior(
    measured: Floats, variance: Floats, share: float, spread: float
) -> tuple[Floats, Floats, Floats]:
    """The chance of not being 0, the share of a measurement that then stays, and E[r^2]."""
    kept, squared = spread / (spread + variance), measured**2
    odds_against = np.exp(-0.5 * kept * squared / variance) * np.sqrt(1 + spread / variance)
    related = share / (share + (1 - share) * odds_against)
    return related, kept, related * kept * (kept * squared + variance)
