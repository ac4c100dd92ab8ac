"""The default's surrogate loss, on a working set of columns.

It is the pilot rows' exact loss plus the other rows' second-order expansion about the pilot.
With one shard there are no other rows, and it is the exact loss.
"""

from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, union
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import solve, whitener
from dvs_mpi.solvers.numerics.newton import WithQuadratic, minimise
from dvs_mpi.solvers.one_round.hessian import Curvature, HessianEstimate
from dvs_mpi.solvers.task import Task

TOLERANCE = 1e-4  # of the summed loss, in units of the noise: far below any column's penalty
FINAL_TOLERANCE = 1e-14
STAND_IN_SHARE = 0.85  # of the curvature; the parabola that keeps the rest bounds the loss below
LARGEST_STRETCH = 1.5  # the pilot's rows cannot stand in where they hardly vary


class StableSurrogate:
    """Models here number columns by their place in `columns`, which starts with the anchors."""

    floor = -np.inf

    def __init__(
        self, evidence: HessianEstimate, task: Task, columns: Indices, signs: Floats
    ) -> None:
        scores = evidence.scores
        self.columns = columns
        self.n_anchors = len(scores.anchors)
        self.fixed = np.arange(len(task.fixed))
        self.table = evidence.rows.table(columns)
        self.pilot = scores.model.on(columns).coef
        self._task = task
        self._other_share = task.share_beyond(evidence.rows.count)
        own_gradient, self._own_hessian = self.table.derivatives(self.pilot)
        self._own_loss = self.table.loss(self.pilot)
        self._loss, self._gradient = self._own_loss, own_gradient
        self.others = Curvature(np.zeros_like(self._own_hessian), np.zeros_like(self._own_hessian))
        if self._other_share:
            self.others = evidence.curvature(self.table.x, columns, signs)
            self._loss, self._gradient = scores.totals.loss, scores.gradient[columns]
        self.hessian = self._own_hessian + self.others.matrix
        self._whole = WithQuadratic(
            self.table,
            self.others.matrix,
            self._gradient - own_gradient,
            self.pilot,
            self._loss - self._own_loss,
        )
        self.target = self.hessian @ self.pilot - self._gradient
        self._noise = scores.totals.score_noise if task.family.has_scale else 1.0
        self.tolerance = TOLERANCE * self._noise + task.least_loss * task.family.has_scale

        self.absorb, given_fixed = self._regress_on_first(len(self.fixed))
        self.curvature = given_fixed.diagonal().copy()
        self.curvature[self.curvature <= task.collinear * self.hessian.diagonal()] = np.inf
        self._given_anchors = self._regress_on_first(self.n_anchors)[1]

    def on(self, columns: Indices) -> WithQuadratic:
        return self._whole.on(columns)

    def gradient(self, model: Model) -> Floats:
        coef, whole = self.spread(model), self._whole
        own = self.table.residual(coef) @ self.table.x
        return own + whole.slope + whole.curvature @ (coef - self.pilot)

    def quadratic_loss(self, coef: Floats) -> float:
        """The surrogate to second order."""
        step = coef - self.pilot
        return self._loss + float(step @ (self._gradient + 0.5 * self.hessian @ step))

    def spread(self, model: Model) -> Floats:
        """A model's coefficients over the whole working set."""
        coef = np.zeros(len(self.columns))
        coef[model.columns] = model.coef
        return coef

    def unanchored(self, coef: Floats) -> float:
        """The summed square of the part of a model's eta that the anchors cannot express."""
        rest = coef[self.n_anchors :]
        block = self._given_anchors[self.n_anchors :, self.n_anchors :]
        return max(0.0, float(rest @ block @ rest))

    def members(self, model: Model) -> tuple[Floats, Floats]:
        """For each free column: what dropping it would cost, and the doubt about its gradient.

        The doubt is a variance in units of the column's curvature, as the noise is.
        """
        block = self.hessian[model.columns][:, model.columns]
        free = slice(len(self.fixed), None)
        inverse = np.abs(solve(block, np.eye(len(block))).diagonal()[free])
        doubt = self.others.doubt[model.columns[free]] @ self.spread(model) ** 2
        return 0.5 * model.coef[free] ** 2 / inverse, doubt * inverse

    def in_data(self, model: Model) -> Model:
        """A model with its columns numbered as in the data."""
        return Model(self.columns[model.columns], model.coef)

    def finish(self, model: Model) -> Model:
        """The best coefficients on a support.

        A parabola is safe for choosing columns, but it misjudges large coefficients. So here the
        pilot's rows stand in for all rows' higher-order terms, as in the paper's surrogate, after
        being stretched to have all rows' Hessian.
        """
        surrogate = self._whole
        if 0 < self._other_share < 1 and not self._task.family.quadratic and len(model.columns):
            surrogate = self._stand_in(union(model.columns, np.flatnonzero(self.pilot)))
        smooth = surrogate.on(model.columns)
        return Model(model.columns, minimise(smooth, model.coef, FINAL_TOLERANCE * self._noise)[0])

    def _stand_in(self, moved: Indices) -> WithQuadratic:
        block = np.ix_(moved, moved)
        whiten = whitener(self.hessian[block], self._task.collinear)
        share = 1 / (1 - self._other_share)
        ratios, axes = np.linalg.eigh(share * whiten @ self._own_hessian[block] @ whiten.T)
        factors = np.maximum(ratios, 1 / LARGEST_STRETCH**2) ** -0.5
        stretch = np.zeros_like(self.hessian)
        stretch[block] = whiten.T @ (axes * factors) @ axes.T @ whiten @ self.hessian[block]
        x = self.table.x @ stretch
        response = replace(self.table.response, offset=self.table.eta(self.pilot) - x @ self.pilot)
        table = replace(self.table, x=x, response=response)
        share *= STAND_IN_SHARE
        gradient, hessian = table.derivatives(self.pilot)
        return WithQuadratic(
            table,
            self.hessian - share * hessian,
            self._gradient - share * gradient,
            self.pilot,
            self._loss - share * self._own_loss,
            share,
        )

    def _regress_on_first(self, count: int) -> tuple[Floats, Floats]:
        """Every column's slopes on the first `count`, and the Hessian of what is left."""
        whiten = whitener(self.hessian[:count, :count], self._task.collinear)
        explained = whiten @ self.hessian[:count]
        return whiten.T @ explained, self.hessian - explained.T @ explained
