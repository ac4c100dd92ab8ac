"""The extended BIC: a model's misfit, a term's price, and the scale of the noise.

    EBIC = -log-likelihood + scale * k * (ln N + gamma ln p)

`scale` is how much more an irrelevant column's score varies than the likelihood allows for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dvs_mpi.families import Family, Totals


@dataclass(frozen=True)
class Criterion:
    """Losses here are summed over rows."""

    count: float  # N: the sum of the weights
    price: float  # of one degree of freedom, in log-likelihood
    dispersions: tuple[float, float] = (1.0, 1.0)  # the likelihood takes the best in this range
    perfect: float = 0.0  # the log-likelihood of a loss of zero, at a dispersion of 1

    @staticmethod
    def extended(count: float, n_columns: int, gamma: float) -> "Criterion":
        """For a dispersion of 1, and up to a constant."""
        return Criterion(count, math.log(max(count, 1.0)) + gamma * math.log(n_columns))

    def dispersion(self, loss: float) -> float:
        """The one that fits a model with this loss best."""
        return min(max(2 * loss / self.count, self.dispersions[0]), self.dispersions[1])

    def misfit(self, loss: float) -> float:
        """The negative log-likelihood. A loss below the least dispersion's counts as that."""
        dispersion = self.dispersion(loss)
        if self.dispersions[0] < 1:
            loss = 0.5 * self.count * dispersion
        return loss / dispersion + 0.5 * self.count * math.log(dispersion) - self.perfect

    def value(self, loss: float, degrees: int, scale: float = 1.0) -> float:
        return self.misfit(loss) + scale * degrees * self.price

    def noise(self, loss: float, scale: float = 1.0) -> float:
        """The variance of an irrelevant column's gradient, as a multiple of its curvature."""
        return scale * self.dispersion(loss)

    def price_at(self, loss: float, scale: float = 1.0) -> float:
        """Of a degree of freedom, in units of the loss, beside a model with this one."""
        return self.price * self.noise(loss, scale)

    def along(
        self, null_loss: float, evidence: Sequence[float], degrees: Sequence[int], scale: float
    ) -> list[float]:
        """The values of models whose gains over the null one are known in units of the noise."""
        return [
            self.value(null_loss, k, scale) - scale * gained
            for gained, k in zip(evidence, degrees, strict=True)
        ]

    def reported_dispersion(
        self, family: Family, totals: Totals, n_coef: int, scale: float
    ) -> float:
        """For standard errors: Pearson's estimate, unless the family's own 1 holds."""
        if family.has_scale or scale > 1:
            return totals.pearson / max(self.count - n_coef, 1)
        return 1.0
