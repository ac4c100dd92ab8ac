"""The penalties that choose a model's size for a false-discovery rate q, in place of the EBIC's.

Among p terms, the k-th to enter needs a p-value below q k / (p + 1 - k (1 - q)): Benjamini and
Gavrilov, "A simple forward selection procedure based on false discovery rate control" (2009).
Its penalty is the gain in log-likelihood that has this p-value, which is half a chi-square
quantile. A model's penalty is the sum over its terms. Three things are added to that rule:

- The rule aims a little below q. Among correlated columns, a faint relative sometimes takes the
  place of a weak true column. That adds about the same share of false terms at any q.
- A factor or a group pays for its further degrees of freedom, so that it too passes by chance as
  seldom as the p-value says.
- Gains are chi-square only while the rows far outnumber the model's degrees of freedom. So the
  penalties have Bartlett's correction, which makes a Gaussian test the t or F test. It counts a
  false term as all the noise that the search let it fit, and not as one degree of freedom.
  Without that, each false term would shrink the residuals, and let in the next.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices

# The aim lies so far below q, or this share of q if that is less. Relatives too faint to be
# alternatives were 2 to 3% of the selection, on simulated genotypes with effects at z = 4.
MARGIN, MOST_MARGIN = 0.02, 0.4
MOST_USED = 0.99  # of the rows' degrees of freedom: this keeps the correction finite
BARTLETT_SHIFT = 1.0  # with this many rows fewer, one column's test is the t test to three digits
# A true term that only just passes has fitted noise too. Hard thresholding at z = 3 uses this many
# further degrees of freedom for each effect that it finds, where the effects are at z = 3 to 3.5.
SEARCH_DEGREES = 1.5
GRID = 40  # p-values at which the further degrees' penalty is solved for; it changes slowly
BISECTIONS = 30
MOST_FURTHER = 5.0  # bounds a further degree's penalty, which grows as ln ln(1 / p-value)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Penalties in log-likelihood. Entry k of an array is the sum over the first k terms."""

    rate: float  # the aim
    count: float  # of the rows, or of the events
    rows: float  # their degrees of freedom, beside the fixed terms
    firsts: Floats  # for each term's first degree of freedom
    furthers: Floats  # for one further degree of each
    most_further: int  # degrees that any term has beyond its first, or 1

    @staticmethod
    def of(rate: float, widths: Indices, count: float, n_fixed: int, largest: int) -> Schedule:
        """For competing terms with these degrees of freedom, and models of up to `largest`."""
        from scipy.special import ndtri

        rate -= min(MARGIN, MOST_MARGIN * rate)
        n_terms = max(len(widths), 1)
        k = np.arange(1, min(n_terms, max(largest, 1)) + 1)
        # Where most terms are true, the rule alone would take any p-value at all.
        levels = np.minimum(rate * k / (n_terms + 1 - k * (1 - rate)), rate)
        firsts, furthers = 0.5 * ndtri(levels / 2) ** 2, _further(levels, widths[widths > 1])
        return Schedule(
            rate,
            count,
            max(count - n_fixed - BARTLETT_SHIFT, 1.0),
            np.append(0.0, np.cumsum(firsts)),
            np.append(0.0, np.cumsum(furthers)),
            max(int(widths.max(initial=1)) - 1, 1),
        )

    def total(self, size: Any, degrees: Any) -> Any:
        """The penalty of `size` terms with `degrees` degrees of freedom: numbers or arrays."""
        firsts = _summed(self.firsts, size)
        # The further degrees belong to at least so many terms, and the earliest terms pay most.
        holders = (degrees - size) / self.most_further
        plain = firsts + self.most_further * _summed(self.furthers, holders)
        # A share `rate` of the terms is false, and each has fitted twice its penalty in noise.
        searched = SEARCH_DEGREES * np.maximum(size - 1, 0) + 2 * self.rate * firsts
        used = np.clip((degrees + searched) / self.rows, 1e-300, MOST_USED)
        mean_ratio = -np.log1p(-used) / used  # of 1 / (1 - u), from u = 0 to `used`
        return plain * mean_ratio * max(self.count / self.rows, 1.0)

    def crowding(self, members: Floats, degrees: float) -> Floats:
        """The factor on a penalty where this many `members` were fitted to a few clusters' means.

        Those have `degrees` degrees of freedom left. `total` allows only for the noise that the
        search has fitted in the rows, but the same noise is a far larger share of the means'.
        """
        searched = SEARCH_DEGREES + 2 * self.rate * self.firsts[1]
        return 1 + searched * members * max(1 / max(degrees, 1.0) - 1 / self.rows, 0.0)


def _summed(sums: Floats, count: Any) -> Any:
    """The sum of the first `count`, which may be a fraction. The last one repeats without end."""
    whole = np.clip(np.floor(count), 0, len(sums) - 2).astype(np.intp)
    return sums[whole] + (count - whole) * (sums[whole + 1] - sums[whole])


def _further(levels: Floats, widths: Indices) -> Floats:
    """For each p-value: the penalty of a further degree at which these terms pass that often.

    That holds on average over the terms. If all have one width, each gets its chi-square test.
    """
    from scipy.special import chdtrc, ndtri

    if not len(widths):
        return np.zeros(len(levels))
    degrees, counts = np.unique(widths, return_counts=True)
    grid = np.geomspace(levels[0], levels[-1], GRID)
    squares, low, step = ndtri(grid / 2) ** 2, np.zeros(GRID), MOST_FURTHER
    for _ in range(BISECTIONS):
        step /= 2
        needed = squares[:, None] + 2 * np.outer(low + step, degrees - 1)
        low += step * (chdtrc(degrees, needed) @ counts > grid * len(widths))
    return np.interp(np.log(levels), np.log(grid), low)
