"""The default's EBIC, whose penalty is sized to the noise that the surrogate really has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dvs_mpi.families import Totals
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
        if not self.other_share:
            return task.criterion.noise(loss, task.family.overdispersion(totals))
        left = totals.score_noise + 2 * (loss - totals.loss) / task.count
        least = task.criterion.dispersions[0]
        if task.family.has_scale:
            return max(left, task.collinear * totals.score_noise, least)
        return max(least, min(left, totals.score_noise))

    def total(self, loss: float, unanchored: float) -> float:
        """With the surrogate's error, which grows with the model's unanchored part."""
        unknown = self.other_share * unanchored
        # A surrogate can overshoot below zero, which a residual sum of squares cannot.
        loss = max(loss, 0.0) if self.task.family.has_scale else loss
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


def evidence(
    losses: Sequence[float], noises: Sequence[float], doubts: Sequence[float], price: float
) -> list[float]:
    """What sizes 0, 1, ... gain over the first, with each step in units of the noise there.

    Between two sizes the noise is their logarithmic mean; for an exact Gaussian loss, that gives
    the usual N/2 ln(RSS). `doubts` holds the doubt about each size's weakest column.
    """
    gained = [0.0]
    for k in range(1, len(losses)):
        before, after = noises[k - 1], noises[k]
        if math.isclose(before, after, rel_tol=1e-6):
            noise = (before + after) / 2
        else:
            noise = (before - after) / math.log(before / after)
        if doubts[k]:
            noise = max(noise, (noise + doubts[k]) * STAND_IN_PRICE / max(price, STAND_IN_PRICE))
        gained.append(gained[-1] + (losses[k - 1] - losses[k]) / noise)
    return gained
