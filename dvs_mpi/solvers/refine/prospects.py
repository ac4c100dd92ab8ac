"""Which of all columns deserve a place in a cycle's working set, going by their score tests."""

import math

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, largest, union
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers import sizes
from dvs_mpi.solvers.scores import gains_and_shares, overlapping_terms
from dvs_mpi.solvers.task import MOST_ANCHORS, Task

MOST_ENTRANTS = 400  # or twice the model's size; a larger block costs more than another cycle
BY_CHANCE = 250  # about 50 of p columns gain more than ln(p / this) by chance
EXCHANGE_CANDIDATES = 20  # a member seldom has more than a few close relatives
PROBED_CANDIDATES = 80  # a probe ranks them less well
LEAST_LEFT = 0.01  # of a column's curvature, beside its closest member: a probe shows no less
# A column is hopeful if it would gain more than this share of the penalty, which chance seldom
# gives, or would recover more than this share of a member's worth in its place.
HOPEFUL_GAIN = 0.6
HOPEFUL_SHARE = 0.9


def score_pass(model: Model, task: Task) -> ScorePass:
    """The query that scores all columns at a model, adjusted for its own unless those are many."""
    anchors = model.columns if task.terms.degrees(model) <= MOST_ANCHORS else task.fixed
    return ScorePass(model, anchors[: task.anchor_room], precision=task.ranking_precision)


class Prospects:
    """What each column would gain beside a scored model, or in the place of one of its members."""

    def __init__(self, scores: Scores, task: Task) -> None:
        self._task, self._anchors = task, scores.anchors
        self.gains, self._shares = gains_and_shares(scores, task)
        self._members = members = task.terms.whole(scores.model.columns)
        self._n_relatives = EXCHANGE_CANDIDATES
        self.gains[members] = self._shares[members] = 0
        self._overlapping = overlapping_terms(scores, task)

    def allow_for_relatives(self, correlations: Floats, hopes: Floats) -> None:
        """From `alternatives.relatives`, where the members were not anchors."""
        self.gains /= np.maximum(1 - correlations**2, LEAST_LEFT)
        self._shares, self._n_relatives = hopes**2, PROBED_CANDIDATES
        self._shares[self._members] = self._shares[-1] = 0

    def working_set(
        self, model: Model, penalty: float, spare: int = 0, also: Indices = NO_COLUMNS
    ) -> Indices:
        """The model's columns, and then those most worth adding to it or exchanging into it.

        It has `spare` more columns than the path needs, and `also` the given ones.
        """
        terms = self._task.terms
        least = max(self._task.reach - terms.size(model), 0) + sizes.SPARE_COLUMNS + spare
        most = max(MOST_ENTRANTS, 2 * terms.degrees(model))
        if self._task.is_wide:  # chance alone could fill the working set
            chance = math.log(terms.n_columns / BY_CHANCE) / self._task.criterion.penalty
            penalty *= max(chance / sizes.WORTH_A_PLACE, 1)
        additions = sizes.entrants(self.gains, penalty, least, most)
        relatives = largest(self._shares, self._n_relatives)
        new = union(self._anchors, additions, relatives, self._overlapping, also)
        return terms.whole(union(model.columns, np.sort(new)))

    def any_hopeful_outside(self, columns: Indices, penalty: float) -> bool:
        hopeful = (self.gains > HOPEFUL_GAIN * penalty) | (self._shares > HOPEFUL_SHARE)
        hopeful[self._overlapping] = True
        return bool(np.delete(hopeful, columns).any())
