"""The reasons, if any, to think that more rounds would change a one-round answer."""

import numpy as np

from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.one_round.noise import MISMATCH, Noise, Rating
from dvs_mpi.solvers.one_round.pilot import informative
from dvs_mpi.solvers.one_round.surrogate import WorkingSurrogate

# An answer counts as weak past these limits, which answers on a random pilot seldom reach.
WEAK_INFLATION = 2.0  # the noise with the surrogate's error, against the response's own
WEAK_MISFIT = 3.0  # the pilot's mean loss on all rows, against that on its own
WEAK_DISPERSION = 1.5
WEAK_BULK = 1.5  # the variance of the unselected columns' gradients, against the predicted one
WEAK_MARGIN = 0.6  # of the price, for a selected column's gain with all its variance counted


def weaknesses(
    rows: Likelihood, surrogate: WorkingSurrogate, model: Model, rating: Rating, noise: Noise
) -> tuple[str, ...]:
    task, best, price = noise.task, rating.best, noise.task.criterion.price
    total, dispersion = rating.noises[best], noise.dispersion(rating.losses[best])
    costs, variances = (each[len(task.fixed) :] for each in surrogate.members(model))
    clear = costs > price * total
    unsure = int(np.sum(clear & (costs < WEAK_MARGIN * price * (total + variances))))
    gains = -np.diff(rating.losses[best : best + 2])
    # Expanded about the model itself, a binomial loss would show the next column more clearly too.
    least_noise = dispersion
    if not task.family.has_scale:
        least_noise = min(
            dispersion,
            noise.unexplained(rating.losses[best]) + max(0.0, 1 - noise.totals.score_noise),
        )
    own = surrogate.table.loss(surrogate.pilot) + rows.count / task.count * task.least_loss
    misfit = informative(rows) and noise.totals.loss * rows.count > WEAK_MISFIT * own * task.count
    reasons = {
        "the pilot's rows say nothing about the response": not informative(rows),
        "the pilot's rows differ from the other rows": noise.mismatch > MISMATCH or misfit,
        "the surrogate's error outweighs the response's noise": total > WEAK_INFLATION * dispersion,
        "the response varies more than its family allows": not task.family.has_scale
        and dispersion > WEAK_DISPERSION,
        "the surrogate falls below zero, as no loss can": rating.losses[best] < -price * total,
        "many unselected columns still go with the response": noise.bulk > WEAK_BULK,
        f"{unsure} of the selected columns may only stand in for others": unsure > 0,
        "the next column is left out only for the surrogate's error": task.k is None
        and best < task.largest_choice
        and bool(np.any(gains > price * least_noise)),
    }
    return tuple(reason for reason, holds in reasons.items() if holds)
