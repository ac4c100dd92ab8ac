"""The extended BIC: a model's misfit, a term's price, and the scale of the noise.

    EBIC = -log-likelihood + scale * (k * (ln N + gamma ln p) + (degrees - k) * ln N / 2)

A model has k terms. Only a term is searched for among p, so its further degrees of freedom pay the
plain BIC's price.
`scale` is how much more an irrelevant column's score varies than the likelihood allows for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dvs_mpi.families import Family, Totals

LEAST_FURTHER = 2.0  # chance gains half a unit for each degree of freedom, give or take 0.7


@dataclass(frozen=True)
class Criterion:
    """Losses here are summed over rows."""

    count: float  # N: the sum of the weights
    price: float  # of a term with one degree of freedom, in log-likelihood
    dispersions: tuple[float, float] = (1.0, 1.0)  # the likelihood takes the best in this range
    perfect: float = 0.0  # the log-likelihood of a loss of zero, at a dispersion of 1
    further: float = 1.0  # the share of the price that each further degree of freedom pays

    @staticmethod
    def extended(count: float, n_columns: int, gamma: float) -> "Criterion":
        """For a dispersion of 1, and up to a constant."""
        log_count = math.log(max(count, 1.0))
        return Criterion.priced(count, log_count + gamma * math.log(n_columns))

    @staticmethod
    def priced(count: float, price: float) -> "Criterion":
        further = max(0.5 * math.log(max(count, 1.0)), LEAST_FURTHER)
        return Criterion(count, price, further=further / max(price, further))

    def charge(self, size: int, degrees: Any) -> Any:
        """How many prices so many terms pay, with so many degrees of freedom among them."""
        return size + self.further * (degrees - size)

    def dispersion(self, loss: float) -> float:
        """The one that fits a model with this loss best."""
        return min(max(2 * loss / self.count, self.dispersions[0]), self.dispersions[1])

    def misfit(self, loss: float) -> float:
        """The negative log-likelihood. A loss below the least dispersion's counts as that."""
        dispersion = self.dispersion(loss)
        if self.dispersions[0] < 1:
            loss = 0.5 * self.count * dispersion
        return loss / dispersion + 0.5 * self.count * math.log(dispersion) - self.perfect

    def penalty(self, charge: float, scale: float) -> float:
        return scale * charge * self.price

    def value(self, loss: float, charge: float, scale: float = 1.0) -> float:
        return self.misfit(loss) + self.penalty(charge, scale)

    def noise(self, loss: float, scale: float = 1.0) -> float:
        """The variance of an irrelevant column's gradient, as a multiple of its curvature."""
        return scale * self.dispersion(loss)

    def price_at(self, loss: float, scale: float = 1.0) -> float:
        """The price, in units of the loss, beside a model with this one."""
        return self.price * self.noise(loss, scale)

    def along(
        self, null_loss: float, evidence: Sequence[float], charges: Sequence[float], scale: float
    ) -> list[float]:
        """The values of models whose gains over the null one are known in units of the noise."""
        return [
            self.value(null_loss, k, scale) - scale * gained
            for gained, k in zip(evidence, charges, strict=True)
        ]

    def reported_dispersion(
        self, family: Family, totals: Totals, n_coef: int, scale: float
    ) -> float:
        """For standard errors: Pearson's estimate, unless the family's own 1 holds."""
        if family.has_scale or scale > 1:
            return totals.pearson / max(self.count - n_coef, 1)
        return 1.0
