"""What a round tells refinement about a model: its loss's second-order expansion."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Totals
from dvs_mpi.model.evaluation import Evaluated
from dvs_mpi.model.terms import Model


@dataclass(frozen=True)
class Expansion:
    """A model's exact loss and gradient on its own k columns, with a Hessian."""

    model: Model
    totals: Totals
    gradient: Floats  # (k,)
    hessian: Floats  # (k, k)
    borrowed: bool = False  # the Hessian is an estimate, from a model nearby

    @staticmethod
    def of(answer: Evaluated) -> Expansion:
        """From the answer for a model whose own Hessian was asked for."""
        if answer.hessian is None:
            raise ValueError("the model was evaluated without its Hessian")
        return Expansion(answer.model, answer.totals, answer.gradient, answer.hessian)

    def narrowed(self, width: int) -> Expansion:
        """On its first columns; the others' coefficients are zero."""
        model = Model(self.model.columns[:width], self.model.coef[:width])
        hessian = self.hessian[:width, :width].copy()  # a view would keep the whole block
        return replace(self, model=model, gradient=self.gradient[:width], hessian=hessian)

    def lent_to(self, model: Model, places: Indices) -> Expansion:
        """A block of the Hessian, for a model on the columns at these places to borrow."""
        hessian = self.hessian[places[:, None], places]
        return Expansion(model, self.totals, np.zeros(len(places)), hessian)


@dataclass(frozen=True, eq=False)
class Trial:
    """A model to evaluate. It borrows the Hessian of `near`, if given, which saves the sum."""

    model: Model
    near: Expansion | None = None  # on the same columns

    def expansion(self, answer: Evaluated, quadratic: bool) -> Expansion:
        """The round's answer for this model, with its own Hessian or the borrowed one."""
        if self.near is None:
            return Expansion.of(answer)
        hessian = self.near.hessian if quadratic else _updated_hessian(self.near, answer)
        return Expansion(answer.model, answer.totals, answer.gradient, hessian, borrowed=True)


def _updated_hessian(near: Expansion, answer: Evaluated) -> Floats:
    """The Hessian H of `near`, scaled to the answer's mean curvature, after a BFGS update.

    With s the change in the coefficients and y that in the gradient, the update is
    H + y y' / (s'y) - H s s' H / (s'H s).
    """
    if not (0 < answer.totals.variance < math.inf and near.totals.variance > 0):
        return near.hessian
    hessian = near.hessian * (answer.totals.variance / near.totals.variance)
    step, change = answer.model.coef - near.model.coef, answer.gradient - near.gradient
    expected = hessian @ step
    if step @ change > 0 and step @ expected > 0:
        hessian += np.outer(change, change / (step @ change))
        hessian -= np.outer(expected, expected / (step @ expected))
    return hessian
