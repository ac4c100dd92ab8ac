"""Refinement's search: from the pilot to a model that no move improves on all rows.

It is a local search for the best subset, on a working set of columns that score tests renew. The
parabola only proposes models; only an exact, lower EBIC replaces the best one. `_Refinement.run`
and `_Refinement._cycle` give the outline, and the methods after them are its steps.

A search enters the cycle at step 4, since it is handed its first scores. An easy one never comes
back to that step, and takes these rounds:

    `_Refinement.__init__`  the Hessian of the first working set (step 4)
    `_try_first_moves`      the models that its parabola proposes (step 5)
    `_cycle`                all columns' scores, which show nothing new (steps 2 and 3)
    `_finish`               one or more, for the best model's last steps and the rest of the path

With a fixed k, the search first runs to its end as if k were free. It then cycles and finishes
again, with `Task.rating` putting the nearness of a model's size to k before its EBIC.
"""

import math
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS
from dvs_mpi.model.score_pass import GradientPass, Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS
from dvs_mpi.solvers.refine import alternatives
from dvs_mpi.solvers.refine.batched_newton import SMALL_MODEL
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.refine.expansion import Trial
from dvs_mpi.solvers.refine.final_fit import FinalFit
from dvs_mpi.solvers.refine.fitting import Agenda, Fitting, first_round
from dvs_mpi.solvers.refine.moves import LIKELY_GAIN, NEAR, Moves, combinations, removals
from dvs_mpi.solvers.refine.prospects import Prospects, score_pass
from dvs_mpi.solvers.solution import OnBestSoFar, Refined
from dvs_mpi.solvers.task import Task

# Columns that only count together look like chance apart. A model has more of them the larger it
# is, so it gets this many more spare columns for each member, up to a limit. A large model gets
# none, since its block is already most of the cost.
SPARE_PER_MEMBER = 3
MOST_SPARE = 100
FAR = 0.25  # of the loss: while a step would gain more, scores say little
# Among many near-equal optima, as on text, each cycle finds a slightly better one. So a search is
# late after EARLY_ROUNDS, and a cycle then calls for another only if it gains enough. That amount
# doubles with each cycle of about CYCLE_ROUNDS. It is one term's penalty at ONE_PENALTY_ROUND, and
# stops at the share MOST_WORTH of the whole model's penalty.
EARLY_ROUNDS = 12
ONE_PENALTY_ROUND = 26
CYCLE_ROUNDS = 3
MOST_WORTH = 0.1
LATE_WAITS = 2  # rounds that a late cycle gives its unfinished models
FREE_WAITS = 8  # rounds for the points of the path that cannot win, where rounds are local
# With so many left, a search ends by itself. It is well below the default limit, since earlier
# searches may have used some of that, and a nuisance parameter can make a query take two rounds.
AMPLE_ROUNDS = DEFAULT_MAX_ROUNDS // 4


def search(
    budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
) -> Refined:
    """Improve on `start`, in at least one round. `scores` are of a model near it."""
    refinement = _Refinement(budget, scores, start, task, report)
    try:
        refinement.run()
    except OutOfRounds:
        return refinement.solution(finished=False)
    return refinement.solution(finished=True)


class _Refinement:
    """A search's state. The best model is *settled* once a cycle has shown that it stays."""

    def __init__(
        self, budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
    ) -> None:
        """Takes the first round, which sums the Hessian of the working set that `scores` give."""
        self._task, self._rounds_are_free = task, budget.free
        # A fixed k is tried at once only if the rounds may run out, since it would change the
        # stage over all sizes that comes first.
        self._early_k = task.k if budget.left < AMPLE_ROUNDS else None
        self._stage_began = 0  # in this round
        self._scores = scores  # the latest
        self._pending: list[Trial] = []  # these enter in whichever round comes next

        start = start.on(task.terms.whole(start.columns))
        # This only sizes the working set, so counts may have less noise than `Task.bounded_noise`.
        noise = scores.totals.score_noise if task.family.has_outliers else 1.0
        self._prospects = Prospects(scores, task)  # of the latest scores
        working = self._prospects.working_set(start, noise * task.criterion.penalty)
        null, block = first_round(budget.ask, task, start, working)
        self._fitting = Fitting(budget, task, report, null, block.narrowed(len(start.columns)))
        self._fits, self._final = self._fitting.fits, FinalFit(self._fitting)
        self._moves: Moves | None = None  # the latest
        if self._fits.admits(block):
            self._moves = Moves(block, len(start.columns), self._fits)

    def run(self) -> None:
        """Cycle until the best model is settled, and stays the best when it is fitted in full."""
        settled = self._try_first_moves()
        for stage in self._task.stages:  # all sizes, and then any fixed k
            self._fits.choose(stage)
            finished = False
            while not finished:
                while not settled:
                    settled = self._cycle()
                finished = self._finish()
                settled = False
            self._stage_began = self._fitting.rounds

    def _cycle(self) -> bool:
        """Returns whether the best model is settled."""
        # 1. Take Newton steps until the best model is near enough to its optimum to score at.
        while self._fits.best.gain > max(NEAR * self._fits.noise, FAR * self._fits.best.loss):
            self._fitting.step(self._agenda())
        # 2. Score all columns at that model, in one round.
        scored = self._fits.best.ahead()
        prospects = self._score_all_columns(scored)
        # 3. Stop if the last working set already held every column that looks hopeful.
        if self._last_moves_suffice(scored, prospects):
            return True
        # 4. Sum the Hessian of a new working set, in one round, and search its parabola.
        self._moves = self._propose_moves(prospects)
        # 5. Evaluate the proposed models on all rows, in one round. The lowest EBIC is the best.
        #    Those that might yet overtake it go on with their Newton steps in later rounds.
        return self._try_moves(self._moves, scored)

    def solution(self, finished: bool) -> Refined:
        if self._moves is None:
            found = self._final.solution((), {}, finished)
        else:
            found = self._final.solution(self._moves.path, self._moves.removal_costs, finished)
        terms, gains = self._task.terms, self._prospects.gains / self._fits.noise
        gains[terms.whole(found.fit.model.columns)] = 0
        return replace(found, search=replace(found.search, gains=gains[: terms.n_columns]))

    def _try_first_moves(self) -> bool:
        """Step 5 for the first round's working set."""
        if self._moves is None:
            return False
        scored = self._scores.model
        if not scored.support <= set(self._scores.anchors.tolist()):
            scored = self._task.null_model  # such scores do not show a member's relatives
        return self._try_moves(self._moves, scored)

    def _score_all_columns(self, model: Model) -> Prospects:
        task, best = self._fits.task, self._fits.best
        query = score_pass(model, task)
        if task.probes:
            query = replace(query, anchors=task.fixed)
        if len(query.anchors) < len(model.columns):
            query = replace(query, probe=alternatives.probe(best.at, len(task.fixed)))
        if task.probes and task.family.quadratic:  # its Hessian is the same at every model
            known = self._scores.with_anchors(task.fixed)
            query = GradientPass(model, NO_COLUMNS, probe=query.probe, precision=query.precision)
            scores = self._fitting.step_and_ask(self._agenda(), query)[1].with_hessian(known)
        else:
            scores = self._fitting.step_and_ask(self._agenda(), query)[1]
        self._scores, self._prospects = scores, Prospects(scores, task)
        if task.probes and scores.probed is not None:
            weakest = alternatives.least_removal_cost(best.at, task.terms, self._fits.penalty)
            probed = alternatives.relatives(scores, best.at, task.terms, weakest)
            self._prospects.allow_for_relatives(*probed)
        return self._prospects

    def _last_moves_suffice(self, scored: Model, prospects: Prospects) -> bool:
        """Whether the last parabola foresaw the best model, and nothing new could overturn it."""
        fits, moves = self._fits, self._moves
        if moves is None or scored.support != fits.best.support or not moves.foresaw(fits.best):
            return False
        if fits.contenders() or moves.are_outdated(fits.overdispersion):
            return False
        return not prospects.any_hopeful_outside(moves.columns, fits.penalty)

    def _propose_moves(self, prospects: Prospects) -> Moves:
        """The round also tries the best model without each member that seems to cost little."""
        fits, best = self._fits, self._fits.best
        size = fits.size(best)
        spare = min(SPARE_PER_MEMBER * size, MOST_SPARE) if size <= SMALL_MODEL else 0
        runners_up = NO_COLUMNS if self._moves is None else self._moves.runners_up
        working = prospects.working_set(best.ahead(), fits.penalty, spare, runners_up)
        block, smaller = Trial(best.ahead().on(working)), removals(best, fits)
        answers = self._fitting.step(replace(self._agenda(*smaller), best_step=block))
        without = [answers[trial] for trial in smaller]
        return Moves(answers[block], len(best.step), fits, without, was_fitted=fits.done(best))

    def _try_moves(self, moves: Moves, scored: Model) -> bool:
        """Evaluate the proposed models, and return whether that settles the best model.

        It does if no move wins and all columns were last scored at that same support, `scored`.
        In a late search, it also does if the winner gains too little to earn another cycle.
        """
        fits, task, base = self._fits, self._fits.task, moves.base
        trials = list(moves.trials(self._fitting.tried, self._early_k))
        if trials:
            self._fitting.step(self._agenda(*trials))
        to_beat, size = fits.criterion(base, LIKELY_GAIN), fits.size(base)
        if not task.family.quadratic and task.k is None:
            self._pending = combinations(base.ahead(), to_beat, fits)
        if not moves.are_sound:
            return False

        late = self._is_late()
        rating_to_go_on = task.rating(to_beat - self._gain_worth_a_cycle(size), size)

        def needs_no_cycle() -> bool:
            if fits.best.support == base.support:
                return base.support == scored.support
            return late and fits.rating(fits.best) > rating_to_go_on

        # Before the best model counts as settled, the others get the rounds to overtake it.
        waits = LATE_WAITS if late and fits.overdispersion == 1 else math.inf
        while waits and needs_no_cycle() and (self._pending or fits.contenders()):
            self._fitting.step(self._agenda())
            waits -= 1
        return needs_no_cycle() and not moves.are_outdated(fits.overdispersion)

    def _finish(self) -> bool:
        """Fit the best model and the rest of the path. Returns whether this stage is over.

        If another model has become the best meanwhile, the cycles resume, unless it is late.
        """
        fits, best, late = self._fits, self._fits.best, self._is_late()
        if self._moves is not None:
            self._pending = list(self._moves.rest_of_path(self._fitting.tried, best))
        relatives = alternatives.candidates(
            self._scores, best.at, fits.task.terms, fits.penalty, fits.noise
        )
        waits = 0 if late else 1
        if self._rounds_are_free:
            waits = FREE_WAITS
        agenda = self._agenda()
        self._final.run(agenda.sizes, agenda.entrants, np.sort(relatives), waits)
        return late or fits.best.support == best.support

    def _agenda(self, *entrants: Trial) -> Agenda:
        """For the next round, which takes the pending trials with it."""
        pending, self._pending = self._pending, []
        return Agenda(() if self._moves is None else self._moves.path, [*entrants, *pending])

    def _is_late(self) -> bool:
        """The rounds are counted afresh for each of `Task.stages`."""
        return self._fitting.rounds - self._stage_began > EARLY_ROUNDS

    def _gain_worth_a_cycle(self, size: int) -> float:
        """How far a late cycle must lower the EBIC of a model of this size to earn another."""
        doublings = (self._fitting.rounds - self._stage_began - ONE_PENALTY_ROUND) / CYCLE_ROUNDS
        penalties = 2.0 ** min(doublings, np.log2(max(1.0, MOST_WORTH * size)))
        return penalties * self._fits.task.criterion.penalty * self._fits.overdispersion
