"""The extended BIC (EBIC): a model's misfit, a term's penalty, and the scale of the noise.

    EBIC = -log-likelihood + scale * (k * (ln N + gamma ln p) + (degrees - k) * ln N / 2)

A model has k terms. Only a term is searched for among p, so its further degrees of freedom get the
plain BIC's penalty. `scale` is how much more an irrelevant column's score varies than the
likelihood allows for.

The code writes the second part as `scale * effective_size * penalty`. The `penalty` is that of a
term with one column, and a model's effective size is the number of such terms that would have the
model's total penalty. It is k where no term is a factor or a group.

For a false-discovery rate, a `Schedule` gives the total penalty instead. `penalty` is then the
first term's, and later terms add less than 1 to the effective size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dvs_mpi.families import Totals
from dvs_mpi.families.base import LARGE_DEVIANCE, likeliest_dispersion
from dvs_mpi.solvers.noise.false_discovery import Schedule

LEAST_FURTHER = 2.0  # chance gains half a unit for each degree of freedom, give or take 0.7


@dataclass(frozen=True)
class Criterion:
    """Losses here are summed over rows."""

    count: float  # N: the sum of the weights
    penalty: float  # of a term with one degree of freedom, in log-likelihood
    dispersions: tuple[float, float] = (1.0, 1.0)  # the likelihood takes the best in this range
    perfect: float = 0.0  # the log-likelihood of a loss of zero, at a dispersion of 1
    further: float = 1.0  # the share of the penalty that each further degree of freedom pays
    schedule: Schedule | None = None  # for a false-discovery rate
    dispersion_slope: float = 1.0  # the family's
    fits_scale: bool = False  # the dispersion is a parameter of the likelihood, as a variance is

    @staticmethod
    def extended(count: float, n_columns: int, gamma: float) -> Criterion:
        """For a dispersion of 1, and up to a constant."""
        log_count = math.log(max(count, 1.0))
        return Criterion.with_penalty(count, log_count + gamma * math.log(n_columns))

    @staticmethod
    def with_penalty(count: float, penalty: float) -> Criterion:
        further = max(0.5 * math.log(max(count, 1.0)), LEAST_FURTHER)
        return Criterion(count, penalty, further=further / max(penalty, further))

    @staticmethod
    def scheduled(count: float, schedule: Schedule) -> Criterion:
        penalty = float(schedule.total(1, 1))
        further = float(schedule.furthers[1] / schedule.firsts[1])
        return Criterion(count, penalty, further=further, schedule=schedule)

    def with_scale(self, resolution: float) -> Criterion:
        """For a likelihood with a scale, where residuals below `resolution` are rounding."""
        return replace(self, dispersions=(resolution**2, math.inf), fits_scale=True)

    def resolving(self, resolution: float) -> Criterion:
        """With residuals as small as this told from rounding."""
        if self.fits_scale and resolution**2 < self.dispersions[0]:
            return self.with_scale(resolution)
        return self

    @property
    def rounding(self) -> float:
        """A loss that cannot be told from none, whatever the noise."""
        return 0.5 * self.count * self.dispersions[0] if self.fits_scale else 0.0

    def unit(self, noise: float) -> float:
        """The loss that is one unit of log-likelihood, where scores have this noise."""
        return noise if self.fits_scale else 1.0

    def effective_size(self, size: Any, degrees: Any) -> Any:
        """Of `size` terms with `degrees` degrees of freedom among them: numbers or arrays."""
        if self.schedule is None:
            return size + self.further * (degrees - size)
        return self.schedule.total(size, degrees) / self.schedule.total(1, 1)

    def next_penalty(self, size: int) -> float:
        """Of one more column, beside a model of this size."""
        share = self.effective_size(size + 1, size + 1) - self.effective_size(size, size)
        return self.penalty * float(share)

    def for_skew(self, evidence: float, factor: float) -> Criterion:
        """Where a gain with the p-value exp(-evidence) may be `factor` times the normal one.

        The EBIC's penalty has room to spare for some of that. A rate's has none.
        """
        least = factor * (evidence if self.schedule is None else self.penalty)
        return replace(self, penalty=max(self.penalty, least))

    def dispersion(self, loss: float) -> float:
        """The one that fits a model with this loss best."""
        best = likeliest_dispersion(2 * loss / self.count, self.dispersion_slope)
        return min(max(best, self.dispersions[0]), self.dispersions[1])

    def misfit(self, loss: float) -> float:
        """The negative log-likelihood. A loss below the least dispersion's counts as that."""
        dispersion = self.dispersion(loss)
        if self.dispersions[0] < 1:  # the slope in the loss is 1 over the dispersion
            beyond = math.log(max(dispersion / LARGE_DEVIANCE, 1.0))
            logs = math.log(dispersion) + (1 / self.dispersion_slope - 1) * beyond
            return 0.5 * self.count * (1 + logs) - self.perfect
        return loss / dispersion + 0.5 * self.count * math.log(dispersion) - self.perfect

    def total_penalty(self, effective_size: float, scale: float) -> float:
        return scale * effective_size * self.penalty

    def value(self, loss: float, effective_size: float, scale: float = 1.0) -> float:
        return self.misfit(loss) + self.total_penalty(effective_size, scale)

    def noise(self, loss: float, scale: float = 1.0) -> float:
        """The variance of an irrelevant column's gradient, as a multiple of its curvature."""
        return scale * self.dispersion(loss)

    def penalty_at(self, loss: float, scale: float = 1.0) -> float:
        """The penalty, in units of the loss, beside a model with this one."""
        return self.penalty * self.noise(loss, scale)

    def along(
        self,
        null_loss: float,
        evidence: Sequence[float],
        effective_sizes: Sequence[float],
        scale: float,
    ) -> list[float]:
        """The values of models whose gains over the null one are known in units of the noise."""
        return [
            self.value(null_loss, size, scale) - scale * gained
            for gained, size in zip(evidence, effective_sizes, strict=True)
        ]

    def reported_dispersion(self, totals: Totals, n_coef: int, scale: float) -> float:
        """For standard errors: Pearson's estimate, unless the family's own 1 holds."""
        if self.fits_scale or scale > 1:
            return totals.pearson / max(self.count - n_coef, 1)
        return 1.0
