"""The default's EBIC, whose penalty is sized to the noise that the surrogate really has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dvs_mpi.model.queries import Totals
from dvs_mpi.solvers.criterion import count_inflation, gaussian_misfit
from dvs_mpi.solvers.task import Task

MISMATCH = 3.0  # the pilot's column means are off by this many sampling variances, on average
# A column that may be a stand-in for a selected one must gain this many times that doubt. Such
# columns are few, so this has no term in ln p.
STAND_IN_PRICE = 2.0


@dataclass(frozen=True)
class Noise:
    """The variance of an irrelevant column's gradient, as a multiple of its curvature."""

    totals: Totals  # of all rows, at the pilot
    task: Task
    other_share: float  # of all rows: those outside the pilot
    doubt: float = 0.0  # the mean squared error of an estimated correlation
    bulk: float = 1.0  # how much more the unselected columns' gradients vary than predicted
    mismatch: float = 1.0

    def dispersion(self, loss: float) -> float:
        """The response's own noise, around a model with this summed loss."""
        totals, task = self.totals, self.task
        left = totals.score_noise + 2 * (loss - totals.loss) / task.count
        if task.gaussian:
            if self.other_share:
                return max(left, task.collinear * totals.score_noise, self._least)
            return max(2 * loss / task.count, self._least)
        if self.other_share:
            return max(1.0, min(left, totals.score_noise))
        if task.family.name == "binomial":
            return 1.0
        return count_inflation(totals)

    def total(self, loss: float, unanchored: float) -> float:
        """With the surrogate's error, which grows with the model's unanchored part."""
        unknown = self.other_share * unanchored
        # A surrogate can overshoot below zero, which a residual sum of squares cannot.
        loss = max(loss, 0.0) if self.task.gaussian else loss
        return self.dispersion(loss + 0.5 * unknown) + unknown * self.doubt

    def measured(
        self, loss: float, unanchored: float, doubt: float, variance: float, mismatch: float
    ) -> "Noise":
        """Updated by a scan at one model, where the other columns' gradients had `variance`."""
        noise = replace(self, doubt=doubt * self.other_share, mismatch=mismatch)
        predicted = noise.total(loss, unanchored)
        # Gradients that vary more than predicted show many weak effects, which do no harm, or
        # correlations that the pilot's rows lack, if those are no sample of the other rows.
        excess = max(0.0, variance - predicted) * (mismatch > MISMATCH)
        excess /= self.other_share * unanchored
        return replace(noise, doubt=noise.doubt + excess, bulk=variance / predicted)

    @property
    def _least(self) -> float:
        return 2 * self.task.least_loss / self.task.count


def criteria(
    losses: Sequence[float], noises: Sequence[float], doubts: Sequence[float], task: Task
) -> list[float]:
    """The EBIC for sizes 0, 1, ..., with each column's gain divided by the noise where it enters.

    Between two sizes the noise is their logarithmic mean; for an exact Gaussian loss, that gives
    the usual N/2 ln(RSS). `doubts` holds the doubt about each size's weakest column.
    """
    if task.gaussian:
        values = [gaussian_misfit(0.5 * task.count * noises[0], task.count)]
    else:
        values = [losses[0] / noises[0]]
    for k in range(1, len(losses)):
        before, after = noises[k - 1], noises[k]
        if math.isclose(before, after, rel_tol=1e-6):
            noise = (before + after) / 2
        else:
            noise = (before - after) / math.log(before / after)
        if doubts[k]:
            noise = max(
                noise, (noise + doubts[k]) * STAND_IN_PRICE / max(task.penalty, STAND_IN_PRICE)
            )
        values.append(values[-1] + (losses[k] - losses[k - 1]) / noise + task.penalty)
    return values
