"""Many models fitted exactly on all rows at once: each round is a Newton step for each.

At coefficients with gradient g and Hessian H, the step is -inverse(H) g. It is predicted to gain
g' inverse(H) g / 2, which is half the squared Newton decrement. There is no line search, since
each try would take a round: a step that fails is cut, and tried again in the next one.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.noise import overdispersion
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.newton import ROUNDING
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.task import Task

# What a Newton step may still gain, in units of the noise, when models are compared. This concerns
# one model's coefficients, and not the settling of the best model in `search`.
SETTLED = 1e-3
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
WILD_MARGIN = 1e-9  # of the null model's loss, for rounding


@dataclass(frozen=True, eq=False)
class Candidate:
    """A support at the best coefficients evaluated so far, and its next step."""

    at: Expansion
    step: Floats
    gain: float  # what the next step is predicted to gain
    stretch: Floats | float = 1.0  # for each coefficient: the multiple of its step to take

    @staticmethod
    def of(at: Expansion) -> Candidate:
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
        """The model after its next step."""
        return Model(self.at.model.columns, self.at.model.coef + self.stretch * self.step)

    def after(self, answer: Expansion) -> Candidate:
        """Given the answer for `ahead`: moved there if the loss fell, or with a shorter step."""
        rounding = ROUNDING * self.loss
        if abs(answer.totals.loss - self.loss) <= rounding and self.gain <= rounding:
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


class BatchedNewton:
    """Keeps the best model of each size, and its rivals for as long as they might win.

    The *rivals* are the models that do not lead their size. The *contenders* are those, leaders or
    rivals, that might yet overtake `best`. This class takes no rounds itself: `Fitting` does.

    `best` is the model that the `task` rates lowest. The `overdispersion`
    multiplies every penalty.
    """

    def __init__(self, task: Task, null: Expansion) -> None:
        self.task = task
        self.by_size: dict[int, Candidate] = {}
        self.rivals: list[Candidate] = []
        self._null_loss = null.totals.loss
        self.overdispersion = task.family.dispersion_range[1]  # until the null model lowers it
        self._keep([Candidate.of(null)])

    @property
    def noise(self) -> float:
        """The unit in which the best model's loss is judged."""
        return self.task.criterion.noise(self.best.loss, self.overdispersion)

    @property
    def penalty(self) -> float:
        """Of one more column beside the best model, in units of the loss."""
        return self.noise * self.task.criterion.next_penalty(self.size(self.best))

    def size(self, candidate: Candidate) -> int:
        return self.task.terms.size(candidate.at.model)

    def value(self, loss: float, effective_size: float) -> float:
        """The EBIC of a model with this loss."""
        return self.task.criterion.value(max(loss, 0.0), effective_size, self.overdispersion)

    def criterion(self, candidate: Candidate, optimism: float = 0.0) -> float:
        """Its EBIC, if it gained `optimism` times what its next step is predicted to gain."""
        return self.value(
            candidate.loss - optimism * candidate.gain, self.task.effective_size(candidate.at.model)
        )

    def done(self, candidate: Candidate, tolerance: float = SETTLED) -> bool:
        """Whether its next step would gain less than the `tolerance`, in units of the noise."""
        return candidate.gain <= tolerance * self.noise + ROUNDING * candidate.loss

    def contenders(self) -> list[Candidate]:
        """Unfinished models, other than the best, that might yet overtake it."""
        to_beat = self.rating(self.best)
        optimism = 1.0 if self.task.family.quadratic else OPTIMISM
        return [
            each
            for each in [*self.by_size.values(), *self.rivals]
            if each is not self.best
            and not self.done(each)
            and (self.rating(each, optimism) < to_beat or self._may_lower_overdispersion(each))
        ]

    def update(self, stepped: dict[Candidate, Expansion], entrants: Sequence[Expansion]) -> None:
        """After a round, with the answer for each model's step. Rivals that took none drop out."""
        moved = {fit: fit.after(answer) for fit, answer in stepped.items()}
        leaders = [moved.pop(fit, fit) for fit in self.by_size.values()]
        self._keep([*leaders, *moved.values(), *map(Candidate.of, entrants)])

    def admits(self, answer: Expansion) -> bool:
        """A start that is worse than the null model is wild, and not worth the rounds."""
        return answer.totals.loss <= self._null_loss * (1 + WILD_MARGIN)

    def _keep(self, candidates: Iterable[Candidate]) -> None:
        """Keep these models and no others."""
        self.by_size, self.rivals = {}, []
        seen = set()
        candidates = sorted(candidates, key=lambda each: each.loss)
        if self.task.terms.owners is not None and len(candidates) > 1:
            candidates.sort(key=self.criterion)  # models of one size may differ in their penalty
        for each in candidates:
            if each.support not in seen and self.size(each) <= self.task.largest_k:
                seen.add(each.support)
                if self.size(each) in self.by_size:
                    self.rivals.append(each)
                else:
                    self.by_size[self.size(each)] = each
        self.by_size = dict(sorted(self.by_size.items()))
        if self.overdispersion > 1:
            path = [(each.at.model, each.at.totals) for each in self.by_size.values()]
            self.overdispersion = overdispersion.lowered(self.overdispersion, path, self.task)
        self.choose(self.task)
        if self.overdispersion > 1:
            own = self.task.family.overdispersion(self.best.at.totals)
            self.overdispersion = min(self.overdispersion, own)
            self.choose(self.task)

    def choose(self, task: Task) -> None:
        """From now on, rate the models as this task does."""
        self.task = task
        self.best = min(self.by_size.values(), key=self.rating)

    def rating(self, candidate: Candidate, optimism: float = 0.0) -> tuple[int, float]:
        return self.task.rating(self.criterion(candidate, optimism), self.size(candidate))

    def _may_lower_overdispersion(self, candidate: Candidate) -> bool:
        if self.by_size[self.size(candidate)] is not candidate:
            return False
        return overdispersion.may_fall(self.overdispersion, candidate.loss, candidate.gain)
