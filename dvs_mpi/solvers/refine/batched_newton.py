"""Many small models fitted exactly on all rows at once: each round is a Newton step for each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.queries import Ask, Evaluated, Evaluation
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.newton import ROUNDING
from dvs_mpi.solvers.task import Task

# Tolerances on what a Newton step would still gain, in units of the noise.
SETTLED = 1e-3  # enough to compare models
FINAL = 1e-10
# A fit may still gain this many times what Newton's method predicts: twice under separation,
# and more where a few large values hold back the first steps.
OPTIMISM = 4.0
STEP_CUT = 0.25  # rounds are dear, so a failed step is cut hard
UNFINISHED = 0.02  # of a fit's loss: what its next step would still gain
WILD_MARGIN = 1e-9
SURE_FACTOR = 2.0  # a model that wins at this many times its own penalty is not noise


@dataclass(frozen=True)
class Candidate:
    """A support at the best coefficients evaluated so far, and its next step."""

    at: Evaluated
    step: Floats
    gain: float  # what the next step is predicted to gain

    @staticmethod
    def of(at: Evaluated) -> "Candidate":
        with np.errstate(over="ignore", invalid="ignore"):
            step = -solve(at.hessian, at.gradient)
            gain = -0.5 * float(at.gradient @ step)
        if not 0 <= gain < math.inf:
            return Candidate(at, np.zeros_like(step), 0.0)
        # No loss is negative, so a step that promises more than all of it is too long.
        length = min(1.0, at.totals.loss / gain) if gain else 1.0
        return Candidate(at, step * length, gain * length)

    @property
    def loss(self) -> float:
        return self.at.totals.loss

    @property
    def support(self) -> frozenset[int]:
        return support_of(self.at.model)

    @property
    def next_model(self) -> Model:
        return Model(self.at.model.columns, self.at.model.coef + self.step)

    def after(self, trial: Evaluated) -> "Candidate":
        if trial.totals.loss < self.loss:
            return Candidate.of(trial)
        return Candidate(self.at, self.step * STEP_CUT, self.gain * STEP_CUT)


def support_of(model: Model) -> frozenset[int]:
    return frozenset(model.columns.tolist())


class BatchedNewton:
    """Keeps the best model of each size, and challengers for as long as they might win."""

    def __init__(self, ask: Ask, task: Task) -> None:
        self._ask = ask
        self.task = task
        self.champions: dict[int, Candidate] = {}
        self.challengers: list[Candidate] = []
        self.null_loss = math.inf
        self.inflation = 1.0 if task.family.has_scale else task.family.dispersion_range[1]

    @property
    def best(self) -> Candidate:
        if self.task.exact_k:
            return self.champions[max(self.champions)]
        allowed = (r for size, r in self.champions.items() if size <= self.task.largest_choice)
        return min(allowed, key=self.criterion)

    @property
    def noise(self) -> float:
        """The unit in which the best model's loss is judged."""
        return self.task.criterion.noise(self.best.loss, self.inflation)

    def size(self, model: Model) -> int:
        return self.task.terms.degrees(model)

    def value(self, loss: float, size: int) -> float:
        return self.task.criterion.value(loss, size, self.inflation)

    def criterion(self, runner: Candidate, optimism: float = 0.0) -> float:
        loss = max(runner.loss - optimism * runner.gain, 0.0)
        return self.value(loss, self.size(runner.at.model))

    def done(self, runner: Candidate, tolerance: float = SETTLED) -> bool:
        return runner.gain <= tolerance * self.noise + ROUNDING * runner.loss

    def contenders(self) -> list[Candidate]:
        """Unfinished models, other than the best, that might yet overtake it."""
        best = self.best
        to_beat = self.criterion(best)
        least = max(self.champions) if self.task.exact_k else 0
        optimism = 1.0 if self.task.family.quadratic else OPTIMISM
        return [
            runner
            for runner in [*self.champions.values(), *self.challengers]
            if runner is not best
            and not self.done(runner)
            and (self.criterion(runner, optimism) < to_beat or self._may_lower_inflation(runner))
            and least <= self.size(runner.at.model) <= self.task.largest_choice
        ]

    def advance(
        self, entrants: Sequence[Model] = (), extras: Sequence[Model] = ()
    ) -> list[Evaluated]:
        """One round, in which `entrants` join. It also evaluates `extras`, and returns those."""
        moving = []
        if self.champions:
            best = self.best
            waiting = [r for r in self.champions.values() if r is best or not self.done(r)]
            moving = list({id(r): r for r in [*waiting, *self.contenders()]}.values())
        models = [runner.next_model for runner in moving] + list(entrants)
        answers = self._ask(Evaluation((*models, *extras)))
        stepped = {id(r): r.after(trial) for r, trial in zip(moving, answers, strict=False)}
        field = [stepped.pop(id(runner), runner) for runner in self.champions.values()]
        field += stepped.values()
        field += self.admitted(answers[len(moving) : len(models)])
        self.place(field)
        return answers[len(models) :]

    def admitted(self, answers: Iterable[Evaluated]) -> list[Candidate]:
        """A start that is worse than the null model is wild, and not worth the rounds."""
        limit = self.null_loss * (1 + WILD_MARGIN)
        return [Candidate.of(answer) for answer in answers if answer.totals.loss <= limit]

    def place(self, field: Iterable[Candidate]) -> None:
        """Make these the whole field: the lowest loss of each size is its champion."""
        self.champions, self.challengers = {}, []
        seen = set()
        for runner in sorted(field, key=lambda runner: runner.loss):
            if runner.support in seen:
                continue
            seen.add(runner.support)
            size = self.size(runner.at.model)
            holder = self.champions.setdefault(size, runner)
            if holder is not runner:
                self.challengers.append(runner)
        self.champions = dict(sorted(self.champions.items()))
        if self.inflation > 1:
            self._lower_inflation()

    def _may_lower_inflation(self, runner: Candidate) -> bool:
        """What looks like overdispersion may be signal that an unfinished fit has yet to reach."""
        champion = self.champions[self.size(runner.at.model)] is runner
        return self.inflation > 1 and champion and runner.gain > UNFINISHED * runner.loss

    def _lower_inflation(self) -> None:
        """Overdispersion is measured on models that surely hold no noise, and never rises."""
        smaller: list[tuple[int, float]] = []
        for size, runner in self.champions.items():
            if size > self.task.largest_choice:
                break
            own = self.task.family.overdispersion(runner.at.totals)
            price = SURE_FACTOR * own * self.task.criterion.price
            if all(runner.loss + price * (size - k) < loss for k, loss in smaller):
                self.inflation = min(self.inflation, own)
            smaller.append((size, runner.loss))
        self.inflation = min(self.inflation, self.task.family.overdispersion(self.best.at.totals))
