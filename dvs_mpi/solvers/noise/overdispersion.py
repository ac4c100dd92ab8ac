"""Overdispersion: the ratio of the scores' variance to what the family's likelihood allows.

It multiplies every penalty. A model that lacks true columns looks overdispersed too, and one that
has fitted noise looks less so than the response is. Refinement therefore starts from the null
model's ratio, and lowers it only on models that surely hold no noise. It never rises, so that the
best criterion never does.
"""

from collections.abc import Iterable

from dvs_mpi.families import Totals
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import answer_locally
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.noise.one_round import Noise
from dvs_mpi.solvers.task import Task

SURE_MULTIPLE = 2.0  # a model that wins at this many times its own penalty is not noise
UNFINISHED = 0.02  # of a fit's loss: what its next step would still gain
MILD = 2.0  # up to here, the sizes next to the best cover what it would hide
CHANGE = 0.9  # a smaller fall does not call for another cycle
NEGLIGIBLE = 1.02  # at z = 3.5, this much more variance lets a seventh more noise columns pass
WORTH_A_WARNING = 1.5  # in one round, whose pilot's error looks like overdispersion too


def lowered(overdispersion: float, path: Iterable[tuple[Model, Totals]], task: Task) -> float:
    """By the sure models of a path, which runs from small to large.

    A sure model beats every smaller one even at a multiple of the penalty.
    """
    smaller: list[tuple[float, float]] = []  # effective sizes, with losses
    for model, totals in path:
        if task.terms.size(model) > task.largest_choice:
            break
        own = task.family.overdispersion(totals)
        penalty = SURE_MULTIPLE * task.criterion.penalty_at(totals.loss, own)
        size = task.effective_size(model)
        if all(totals.loss + penalty * (size - k) < loss for k, loss in smaller):
            overdispersion = min(overdispersion, own)
        smaller.append((size, totals.loss))
    return overdispersion


def may_fall(overdispersion: float, loss: float, gain: float) -> bool:
    """Whether it may be signal that a fit has yet to reach, whose next step has this `gain`."""
    return overdispersion > 1 and gain > UNFINISHED * loss


def may_hide_columns(overdispersion: float) -> bool:
    """Whether a much larger model might explain it."""
    return overdispersion > MILD


def has_fallen(before: float, now: float) -> bool:
    """Whether it has fallen so far that larger models may now win."""
    return may_hide_columns(before) and now < CHANGE * before


def matters_if_mild(task: Task) -> bool:
    """A family reports only a clear overdispersion, since the EBIC's penalty absorbs a mild one.

    A false-discovery rate has no such room. A quadratic loss measures its scores' noise itself.
    """
    return task.criterion.schedule is not None and not task.family.quadratic


def unallowed(totals: Totals, overdispersion: float, task: Task) -> float:
    """By how much scores vary more than a search with this `overdispersion` took them to, or 1."""
    ratio = totals.score_noise / task.criterion.noise(totals.loss, overdispersion)
    return ratio if ratio > NEGLIGIBLE else 1.0


def in_one_round(rows: Likelihood, chosen: Model, noise: Noise, loss: float) -> bool:
    """The pilot's error also shows as excess variance, so its rows must confirm it at the fit."""
    if noise.excess(loss) < WORTH_A_WARNING:
        return False
    (own,) = answer_locally(Evaluation((chosen,), (False,)), rows)
    return (
        own.totals.pearson > WORTH_A_WARNING * rows.count
        and noise.task.family.overdispersion(own.totals) > 1
        and not noise.pilot_differs(rows.count, own.totals.loss)
    )
