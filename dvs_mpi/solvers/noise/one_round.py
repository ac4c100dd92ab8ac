"""The default's EBIC, whose penalty is sized to the noise that the surrogate really has."""

import math
from dataclasses import dataclass, replace

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families import Totals
from dvs_mpi.families.base import likeliest_dispersion
from dvs_mpi.solvers.numerics.linear import COLLINEAR
from dvs_mpi.solvers.one_round.hessian import Unmasking
from dvs_mpi.solvers.task import Task

MISMATCH = 3.0  # the pilot's column means are off by this many sampling variances, on average
MISFIT = 3.0  # the pilot's mean loss on all rows, against that on its own
# A column that may be a stand-in for a selected one must gain this many times its gradient's
# posterior variance. Such columns are few, so this has no term in ln p.
STAND_IN_PENALTY = 2.0


@dataclass(frozen=True)
class Rating:
    """Models of size 0, 1, ..., and how the EBIC rates them."""

    task: Task
    effective_sizes: list[float]
    losses: Floats
    unanchored: Floats  # see `WorkingSurrogate.along`
    unsure: Floats
    noises: list[float]
    criteria: list[float]
    best: int
    scale: float  # of the penalty, at the best


@dataclass(frozen=True)
class Noise:
    """The variance of an irrelevant column's gradient, as a multiple of its curvature."""

    totals: Totals  # of all rows, at the pilot
    task: Task
    other_share: float  # of all rows: those outside the pilot
    estimated: bool  # their Hessian is, in part
    error: float = 0.0  # the mean squared error of an estimated correlation
    bulk: float = 1.0  # how much more the unselected columns' gradients vary than predicted
    mismatch: float = 1.0

    def dispersion(self, loss: float) -> float:
        """The response's own noise, around a model with this summed loss."""
        totals, task = self.totals, self.task
        left, least = self._unexplained(loss), task.criterion.dispersions[0]
        if task.criterion.fits_scale:
            return max(left, COLLINEAR * totals.score_noise, least)
        return max(least, min(left, totals.score_noise))

    def excess(self, loss: float) -> float:
        """How much of that dispersion the likelihood does not allow for, as a factor."""
        dispersion = self.dispersion(loss)
        return dispersion / self.task.criterion.unit(dispersion)

    def refitted(self, loss: float) -> float:
        """The dispersion if the loss were expanded about this model, which can only clear it."""
        dispersion = self.dispersion(loss)
        if self.task.family.quadratic:
            return dispersion
        if self.task.criterion.fits_scale:  # a Gamma score's noise grows with what the model lacks
            return self.task.criterion.dispersion(loss)
        return min(dispersion, self._unexplained(loss) + max(0.0, 1 - self.totals.score_noise))

    def pilot_differs(self, count: float, own_loss: float) -> bool:
        """Whether the pilot's `count` rows, which have this loss, are no sample of the others."""
        misfit = self.totals.loss * count > MISFIT * own_loss * self.task.count
        return self.mismatch > MISMATCH or misfit

    def _unexplained(self, loss: float) -> float:
        """What a model leaves of the noise at the pilot, if it explains it as least squares do."""
        if self.task.criterion.fits_scale and self.totals.loss > 0:
            # Skewed noise falls in proportion to the loss.
            own = likeliest_dispersion(
                2 * loss / self.task.count, self.task.family.dispersion_slope
            )
            return max(self.totals.score_noise / self.totals.loss * loss, own)
        return self.totals.score_noise + 2 * (loss - self.totals.loss) / self.task.count

    def total(self, loss: float, unanchored: float) -> float:
        """With the surrogate's error, which grows with the model's unanchored part."""
        unknown = self.other_share * unanchored if self.estimated else 0.0
        # A surrogate can overshoot below zero, which a residual sum of squares cannot.
        loss = max(loss, 0.0) if self.task.criterion.fits_scale else loss
        return self.dispersion(loss + 0.5 * unknown) + unknown * self.error

    def rough(self, loss: float, effective_size: float) -> float:
        """A criterion for the search, which takes the surrogate's error at its usual size."""
        if self.estimated:
            penalty = self.task.criterion.penalty
            return (loss - self.totals.loss) / self._seen_dispersion(
                loss
            ) + effective_size * penalty
        return self.task.criterion.value(loss, effective_size, self.excess(loss))

    def rough_penalty(self, loss: float) -> float:
        """What `rough` asks for a group's further degrees, in units of the loss."""
        noise = self._seen_dispersion(loss) if self.estimated else self.dispersion(loss)
        return self.task.criterion.penalty * self.task.criterion.further * noise

    def _seen_dispersion(self, loss: float) -> float:
        explained = max(self.totals.loss - loss, 0.0)
        return self.dispersion(self.totals.loss - (1 - self.other_share) * explained)

    def measured(
        self, loss: float, unanchored: float, scan: Unmasking, pairwise: float, variance: float
    ) -> Noise:
        """Updated at one model, where the other columns' gradients had `variance`.

        The scan and the working set's `pairwise` correlations each overstate the error: the first
        cannot resolve relatives of one signal among many, and the second sees the columns that
        stand out. So the smaller counts, if the pilot's rows are a sample of the others.
        """
        errors = scan.error * self.other_share, pairwise / (self.other_share * unanchored)
        error = max(errors) if scan.mismatch > MISMATCH else min(errors)
        noise = replace(self, error=error, mismatch=scan.mismatch)
        predicted = noise.total(loss, unanchored)
        # Gradients that vary more than predicted show many weak effects, which do no harm, or
        # correlations that the pilot's rows lack, if those are no sample of the other rows.
        excess = max(0.0, variance - predicted) if scan.mismatch > MISMATCH else 0.0
        excess /= self.other_share * unanchored
        return replace(noise, error=noise.error + excess, bulk=variance / predicted)

    def rate(
        self,
        task: Task,
        effective_sizes: list[float],
        losses: Floats,
        unanchored: Floats,
        unsure: Floats,
    ) -> Rating:
        criterion, sizes = task.criterion, range(len(losses))
        listed = losses.tolist()
        noises = list(map(self.total, listed, unanchored.tolist(), strict=True))
        gained = _evidence(listed, noises, unsure.tolist(), criterion.penalty)
        values = criterion.along(listed[0], gained, effective_sizes, 1.0)
        best = min(sizes, key=lambda size: task.rating(values[size], size))
        scale = noises[best] / criterion.unit(self.dispersion(listed[best]))
        values = criterion.along(listed[0], gained, effective_sizes, scale)
        return Rating(
            task, effective_sizes, losses, unanchored, unsure, noises, values, best, scale
        )

    def rate_again(self, rating: Rating, losses: Floats) -> Rating:
        return self.rate(
            rating.task, rating.effective_sizes, losses, rating.unanchored, rating.unsure
        )


def _evidence(
    losses: list[float], noises: list[float], unsure: list[float], penalty: float
) -> list[float]:
    """What sizes 0, 1, ... gain over the first, with each step in units of the noise there.

    Between two sizes the noise is their logarithmic mean; for an exact Gaussian loss, that gives
    the usual N/2 ln(RSS).
    """
    gained = [0.0]
    for k in range(1, len(losses)):
        before, after = noises[k - 1], noises[k]
        if math.isclose(before, after, rel_tol=1e-6):
            noise = (before + after) / 2
        else:
            noise = (before - after) / math.log(before / after)
        if unsure[k]:
            noise = max(
                noise, (noise + unsure[k]) * STAND_IN_PENALTY / max(penalty, STAND_IN_PENALTY)
            )
        gained.append(gained[-1] + (losses[k - 1] - losses[k]) / noise)
    return gained
