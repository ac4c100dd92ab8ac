"""Columns that predict some rows perfectly, so that their coefficients have no finite optimum.

As such a coefficient grows, its standard error grows much faster (the Hauck-Donner effect). So a
tiny z marks a suspect, and a variance far above the one at the null model confirms it.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Mask, without
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import invert
from dvs_mpi.solvers.refine.batched_newton import Candidate
from dvs_mpi.solvers.refine.expansion import Expansion, Trial
from dvs_mpi.solvers.task import Task

# A separating column's variance is this many times what the null model would give it, and its
# coefficient a tiny share of its standard error.
SEPARATED_VARIANCE = 1e5
SEPARATED_Z = 0.05


@dataclass(frozen=True)
class SeparationCheck:
    """The models to evaluate for a fit that has suspects."""

    fit: Candidate
    at_null: Trial  # the null model on the fit's columns, which gives their usual variances
    removals: list[Trial]  # the fit without each suspect's term, which gives its worth

    @staticmethod
    def of(fit: Candidate, task: Task) -> SeparationCheck | None:
        model, terms = fit.at.model, task.terms
        suspects = model.columns[_is_suspect(fit.at, _variances(fit.at))]
        if not len(suspects):
            return None
        owners = terms.owners_of(model.columns)
        removals = [
            Trial(model.on(model.columns[owners != owner]))
            for owner in np.unique(terms.owners_of(without(suspects, terms.fixed)))
        ]
        return SeparationCheck(fit, Trial(task.null_model.on(model.columns)), removals)

    @property
    def trials(self) -> list[Trial]:
        return [self.at_null, *self.removals]

    def removal_costs(self, answers: dict[Trial, Expansion]) -> dict[int, float]:
        """By the first column of each suspect's term."""
        rests = (Candidate.of(answers[trial]) for trial in self.removals)
        return {
            min(self.fit.support - rest.support): rest.loss - rest.gain - self.fit.loss
            for rest in rests
        }


def separating_columns(fit: Expansion, at_null: Expansion | None) -> tuple[int, ...]:
    """`at_null` is the answer for `SeparationCheck.at_null`, if there was a check."""
    if at_null is None or at_null.model.support != fit.model.support:
        return ()
    variances = _variances(fit)
    usual = Model(at_null.model.columns, _variances(at_null)).on(fit.model.columns).coef
    confirmed = (variances > SEPARATED_VARIANCE * usual) & _is_suspect(fit, variances)
    return tuple(sorted(fit.model.columns[confirmed].tolist()))


def _is_suspect(fit: Expansion, variances: Floats) -> Mask:
    return (fit.model.coef**2 < SEPARATED_Z**2 * variances) & stored(fit.model.columns)


def _variances(fit: Expansion) -> Floats:
    return np.abs(invert(fit.hessian).diagonal())
