"""Many models fitted exactly on all rows at once: each round is a Newton step for each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.evaluation import Evaluated
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.newton import ROUNDING
from dvs_mpi.solvers.task import Task

SETTLED = 1e-3  # what a Newton step may still gain, in units of the noise, when models are compared
SMALL_MODEL = 48  # up to here, a model's own Hessian costs about as much as its loss
# A fit may still gain this many times what Newton's method predicts: twice under separation,
# and more where a few large values hold back the first steps.
OPTIMISM = 4.0
STEP_CUT = 0.25  # rounds are dear, so a failed step is cut hard
# Newton's method is slow where the loss is like an exponential, as under separation: its steps
# stay the same, and each leaves 1 / e of the gain. Such steps are stretched.
SLOW_FALL = 0.02
STEADY = 0.4
STRETCH = 3.0
UNFINISHED = 0.02  # of a fit's loss: what its next step would still gain
WILD_MARGIN = 1e-9  # of the null model's loss, for rounding
SURE_MULTIPLE = 2.0  # a model that wins at this many times its own penalty is not noise


@dataclass(frozen=True)
class Trial:
    """A model to evaluate, with a Hessian from nearby if it is not to get its own."""

    model: Model
    near: Evaluated | None = None  # on the same columns


@dataclass(frozen=True)
class Candidate:
    """A support at the best coefficients evaluated so far, and its next step."""

    at: Evaluated  # with a Hessian, which may be borrowed
    step: Floats
    gain: float  # what the next step is predicted to gain
    stretch: Floats | float = 1.0  # for each coefficient: the multiple of its step to take

    @staticmethod
    def of(at: Evaluated) -> "Candidate":
        assert at.hessian is not None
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
        return self.at.model.support

    def ahead(self) -> Model:
        return Model(self.at.model.columns, self.at.model.coef + self.stretch * self.step)

    def after(self, answer: Evaluated) -> "Candidate":
        if abs(answer.totals.loss - self.loss) <= ROUNDING * self.loss >= self.gain:
            totals = replace(answer.totals, loss=min(answer.totals.loss, self.loss))
            return Candidate.of(replace(answer, totals=totals))  # too short a step to show
        if answer.totals.loss < self.loss:
            moved = Candidate.of(answer)
            if moved.gain < SLOW_FALL * self.gain:
                return moved
            # Coefficients that keep taking the same step have far to go.
            steady = np.abs(moved.step - self.step) < STEADY * np.abs(self.step)
            return replace(moved, stretch=np.where(steady, STRETCH, 1.0))
        if np.any(self.stretch != 1):
            return replace(self, stretch=1.0)
        return Candidate(self.at, self.step * STEP_CUT, self.gain * STEP_CUT)


def with_hessian(answer: Evaluated, near: Evaluated | None, quadratic: bool) -> Evaluated:
    """Borrow a Hessian: scaled to the mean curvature here, and then updated as in BFGS."""
    if near is None or answer.hessian is not None:
        return answer
    hessian = near.hessian
    assert hessian is not None
    if not quadratic and 0 < answer.totals.variance < math.inf and near.totals.variance > 0:
        hessian = hessian * (answer.totals.variance / near.totals.variance)
        step, change = answer.model.coef - near.model.coef, answer.gradient - near.gradient
        expected = hessian @ step
        if step @ change > 0 and step @ expected > 0:
            hessian += np.outer(change, change / (step @ change))
            hessian -= np.outer(expected, expected / (step @ expected))
    return replace(answer, hessian=hessian, borrowed=True)


class BatchedNewton:
    """Keeps the best model of each size, and its rivals for as long as they might win."""

    def __init__(self, task: Task, null: Evaluated) -> None:
        self.task = task
        self.by_size: dict[int, Candidate] = {}
        self.rivals: list[Candidate] = []
        self._null_loss = null.totals.loss
        self.inflation = task.family.dispersion_range[1]  # until the null model lowers it
        self.place([Candidate.of(null)])

    @property
    def noise(self) -> float:
        """The unit in which the best model's loss is judged."""
        return self.task.criterion.noise(self.best.loss, self.inflation)

    @property
    def penalty(self) -> float:
        """Of one more column, in units of the loss."""
        return self.noise * self.task.criterion.penalty

    def size(self, candidate: Candidate) -> int:
        return self.task.terms.size(candidate.at.model)

    def value(self, loss: float, effective_size: float) -> float:
        return self.task.criterion.value(max(loss, 0.0), effective_size, self.inflation)

    def criterion(self, candidate: Candidate, optimism: float = 0.0) -> float:
        """With so many times what its next step is predicted to gain."""
        return self.value(
            candidate.loss - optimism * candidate.gain, self.task.effective_size(candidate.at.model)
        )

    def done(self, candidate: Candidate, tolerance: float = SETTLED) -> bool:
        return candidate.gain <= tolerance * self.noise + ROUNDING * candidate.loss

    def contenders(self) -> list[Candidate]:
        """Unfinished models, other than the best, that might yet overtake it."""
        to_beat = self._rating(self.best)
        optimism = 1.0 if self.task.family.quadratic else OPTIMISM
        return [
            each
            for each in [*self.by_size.values(), *self.rivals]
            if each is not self.best
            and not self.done(each)
            and (self._rating(each, optimism) < to_beat or self._may_lower_inflation(each))
        ]

    def update(
        self,
        moved: Sequence[Candidate],
        answers: Sequence[Evaluated],
        entrants: Sequence[Evaluated],
    ) -> None:
        """After a round. Rivals that did not move are dropped."""
        stepped = {id(each): each.after(at) for each, at in zip(moved, answers, strict=True)}
        candidates = [stepped.pop(id(each), each) for each in self.by_size.values()]
        self.place([*candidates, *stepped.values(), *map(Candidate.of, entrants)])

    def admits(self, answer: Evaluated) -> bool:
        """A start that is worse than the null model is wild, and not worth the rounds."""
        return answer.totals.loss <= self._null_loss * (1 + WILD_MARGIN)

    def place(self, candidates: Iterable[Candidate]) -> None:
        """Keep these models and no others."""
        self.by_size, self.rivals = {}, []
        seen = set()
        candidates = sorted(candidates, key=lambda each: each.loss)
        if self.task.terms.owners is not None and len(candidates) > 1:
            candidates.sort(key=self.criterion)
        for each in candidates:
            if each.support not in seen and self.size(each) <= self.task.largest_k:
                seen.add(each.support)
                if self.by_size.setdefault(self.size(each), each) is not each:
                    self.rivals.append(each)
        self.by_size = dict(sorted(self.by_size.items()))
        if self.inflation > 1:
            self._lower_inflation()
        self.choose(self.task)
        if self.inflation > 1:
            own = self.task.family.overdispersion(self.best.at.totals)
            self.inflation = min(self.inflation, own)
            self.choose(self.task)

    def choose(self, task: Task) -> None:
        self.task = task
        self.best = min(self.by_size.values(), key=self._rating)

    def _rating(self, candidate: Candidate, optimism: float = 0.0) -> tuple[int, float]:
        return self.task.rating(self.criterion(candidate, optimism), self.size(candidate))

    def _may_lower_inflation(self, candidate: Candidate) -> bool:
        """What looks like overdispersion may be signal that an unfinished fit has yet to reach."""
        leads = self.by_size[self.size(candidate)] is candidate
        return self.inflation > 1 and leads and candidate.gain > UNFINISHED * candidate.loss

    def _lower_inflation(self) -> None:
        """Overdispersion is measured on models that surely hold no noise, and never rises."""
        smaller: list[tuple[float, float]] = []
        for size, each in self.by_size.items():
            if size > self.task.largest_choice:
                break
            own = self.task.family.overdispersion(each.at.totals)
            penalty = SURE_MULTIPLE * self.task.criterion.penalty_at(each.loss, own)
            effective_size = self.task.effective_size(each.at.model)
            if all(each.loss + penalty * (effective_size - k) < loss for k, loss in smaller):
                self.inflation = min(self.inflation, own)
            smaller.append((effective_size, each.loss))
