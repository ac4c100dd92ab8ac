"""Refinement: from the one-round answer to a model that no move improves on all rows.

A cycle surveys all columns at the best model, sums the exact Hessian of the most promising
ones, and races the models that this suggests. Only an exact, lower EBIC replaces the best.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.queries import Ask, Evaluated, Evaluation, Query, ScorePass, T
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import independent, solve
from dvs_mpi.solvers.path import ExactFit, Path, PathFit
from dvs_mpi.solvers.refine.batched_newton import FINAL, BatchedNewton, support_of
from dvs_mpi.solvers.refine.moves import propose
from dvs_mpi.solvers.scores import gains_and_shares
from dvs_mpi.solvers.task import Task

NEW_CANDIDATES = 80  # beside the model's own, and at least as many as the largest size
EXCHANGE_CANDIDATES = 20
SIZES_BEYOND = 3  # of the one-round path past its choice; the first cycle supplies larger ones
NEAR = 3.0  # one more Newton step from within this of the optimum is close enough to survey
INFLATION_CHANGE = 0.9  # a smaller fall in the overdispersion does not call for another cycle
# A separating column's variance is this many times what the null model would give it, and its
# coefficient a tiny share of its standard error.
SEPARATED_VARIANCE = 1e5
SEPARATED_Z = 0.05


class _OutOfRounds(Exception):
    pass


class _Budget:
    """Passes queries on until the rounds are used up."""

    def __init__(self, ask: Ask, rounds: int) -> None:
        self._ask = ask
        self._left = rounds

    def __call__(self, query: Query[T], /) -> T:
        if self._left <= 0:
            raise _OutOfRounds
        self._left -= 1
        return self._ask(query)


def refine(ask: Ask, start: Path, task: Task, rounds: int) -> Path:
    """Improve on `start` in at most `rounds` further rounds."""
    return _Refinement(ask, task, rounds).run(start)


class _Refinement:
    def __init__(self, ask: Ask, task: Task, rounds: int) -> None:
        self._ask = _Budget(ask, rounds)
        self._task = task
        self._race = BatchedNewton(self._ask, task)
        self._history: list[float] = []
        self._at_null: Evaluated | None = None  # the last cycle's support, at the null model
        self._tried: set[frozenset[int]] = set()

    def run(self, start: Path) -> Path:
        race, finished = self._race, False
        try:
            self._enter(start)
            changed = self._cycle(thorough=False)
            while changed:
                changed = self._cycle(thorough=True)
            while not race.done(race.best, FINAL):
                self._advance()
            finished = True
        except _OutOfRounds:
            if not race.champions:
                return replace(start, converged=False, diagnostics=())
        return self._conclude(finished)

    def _advance(
        self, entrants: Sequence[Model] = (), extras: Sequence[Model] = ()
    ) -> list[Evaluated]:
        answers = self._race.advance(entrants, extras)
        self._record()
        return answers

    def _record(self) -> None:
        self._history.append(self._race.criterion(self._race.best))

    def _enter(self, start: Path) -> None:
        """Evaluate the one-round path, and the null model in case its coefficients are wild."""
        null = self._task.null_model
        models = [null, start.chosen, null.on(start.chosen.columns)]
        near = [each.model for each in start.path if not self._task.exact_k]
        models += [m for m in near if len(m.columns) <= len(start.chosen.columns) + SIZES_BEYOND]
        answers = self._ask(Evaluation(tuple(models)))
        # One round cannot always tell that columns are collinear. Such a model is dropped.
        sound = [a for a in answers if len(independent(a.hessian)) == len(a.model.columns)]
        self._race.null_loss = answers[0].totals.loss
        self._race.place(self._race.admitted([answers[0], *sound]))
        self._record()

    def _cycle(self, thorough: bool) -> bool:
        """Returns whether the best model changed."""
        race, task = self._race, self._task
        while not (task.family.quadratic or race.done(race.best, NEAR)):
            self._advance()
        before, inflation = race.best.support, race.inflation
        point = race.best.next_model
        others = self._candidates(point)
        extras = point.on(union(point.columns, others)), task.null_model.on(point.columns)
        block, self._at_null = self._advance(extras=extras)

        entrants = []
        self._tried.update(runner.support for runner in race.champions.values())
        for starts in propose(block, len(point.columns), race.noise, task, thorough):
            if support_of(starts[0]) not in self._tried:
                self._tried.add(support_of(starts[0]))
                entrants += starts
        if entrants:
            self._advance(entrants)
        while race.contenders():
            self._advance()
        return race.best.support != before or race.inflation < INFLATION_CHANGE * inflation

    def _candidates(self, point: Model) -> Indices:
        """One round: the columns most worth adding to `point`, or exchanging into it."""
        task = self._task
        survey = self._ask(ScorePass(point, point.columns[: task.anchor_room]))
        self._record()
        gains, shares = gains_and_shares(survey, len(task.fixed), task.collinear)
        gains[point.columns] = shares[point.columns] = 0
        additions = largest(gains, max(NEW_CANDIDATES, task.largest_k))
        return np.sort(union(additions, largest(shares, EXCHANGE_CANDIDATES)))

    def _conclude(self, finished: bool) -> Path:
        race, task, best = self._race, self._task, self._race.best
        model = best.at.model
        inverse = solve(best.at.hessian, np.eye(len(model.columns)))
        separating = self._separating(model, inverse)
        dispersion = task.criterion.reported_dispersion(
            task.family, best.at.totals, len(model.columns), race.inflation
        )
        return Path(
            path=tuple(
                PathFit(runner.at.model, runner.loss, race.criterion(runner), race.done(runner))
                for runner in race.champions.values()
            ),
            chosen=best.next_model if finished and not separating else model,
            dispersion=dispersion,
            penalty_scale=race.inflation,
            converged=finished,
            exact=ExactFit(
                best.loss,
                race.value(best.loss, 0),
                dispersion * inverse,
                tuple(self._history),
                separating,
            ),
        )

    def _separating(self, model: Model, inverse: Floats) -> tuple[int, ...]:
        if self._task.family.quadratic or self._at_null is None:
            return ()
        if support_of(self._at_null.model) != support_of(model):  # cut short by the cap
            return ()
        usual = solve(self._at_null.hessian, np.eye(len(inverse))).diagonal()
        usual = Model(self._at_null.model.columns, usual).on(model.columns).coef
        variance = np.abs(inverse.diagonal())
        loose = (variance > SEPARATED_VARIANCE * usual) & (
            model.coef**2 < SEPARATED_Z**2 * variance
        )
        return tuple(sorted(model.columns[loose & stored(model.columns)].tolist()))
