"""The default's surrogate loss, on a working set of columns.

It is the pilot rows' exact loss plus the other rows' second-order expansion about the pilot.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, union
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import invert, left_over, removal_costs, whitener
from dvs_mpi.solvers.numerics.newton import WithQuadratic, minimise
from dvs_mpi.solvers.numerics.quadratic import Quadratic
from dvs_mpi.solvers.numerics.subset import Subset
from dvs_mpi.solvers.one_round.hessian import HessianEstimate
from dvs_mpi.solvers.solution import Parabola
from dvs_mpi.solvers.task import Task

TOLERANCE = 1e-4  # of the summed loss, in units of the noise: far below any column's penalty
FINAL_TOLERANCE = 1e-14
STAND_IN_SHARE = 0.85  # of the curvature; the parabola that keeps the rest bounds the loss below
LARGEST_STRETCH = 1.5  # the pilot's rows cannot stand in where they hardly vary


class WorkingSurrogate:
    """Models here number columns by their place in `columns`, which starts with the anchors."""

    floor = -np.inf

    def __init__(
        self, estimate: HessianEstimate, task: Task, columns: Indices, signs: Floats
    ) -> None:
        scores = estimate.scores
        self.columns = columns
        self.groups = task.terms.groups_of(columns)
        self.fixed = np.arange(len(task.fixed))
        self.table, self._own_hessian = estimate.own_part(columns)
        self.pilot = scores.model.on(columns).coef
        self._task = task
        self.other_share = task.share_beyond(estimate.rows.count)
        own_gradient = self.table.residual(self.pilot) @ self.table.x
        self._own_loss = self.table.loss(self.pilot)
        self.pilot_loss, self._gradient = scores.totals.loss, scores.gradient[columns]
        self.others = estimate.others(columns, signs, task.terms)
        self._whole = WithQuadratic(
            self.table,
            self.others.matrix,
            self._gradient - own_gradient,
            self.pilot,
            self.pilot_loss - self._own_loss,
        )
        self.unit = task.criterion.unit(scores.totals.score_noise)
        self.tolerance = TOLERANCE * self.unit + task.criterion.rounding

        self._at_pilot = hessian = self._own_hessian + self.others.matrix
        self._n_anchors = first = len(scores.anchors)
        self._anchored = whitener(hessian[:first, :first]) @ hessian[:first, first:]
        self._set_model(self.pilot, self.pilot_loss, self._gradient, hessian)

    def expand(self, model: Model) -> None:
        """Take the quadratic model about these coefficients from now on."""
        coef = self.spread(model)
        self._set_model(coef, self._whole.loss(coef), *self._whole.derivatives(coef))

    def _set_model(self, centre: Floats, loss: float, gradient: Floats, hessian: Floats) -> None:
        null_loss = -np.inf
        if not self._task.family.quadratic:
            null_loss = minimise(self.on(self.fixed), self._task.null_model.coef, self.tolerance)[1]
        self.quadratic = Quadratic(centre, loss, gradient, hessian, len(self.fixed), null_loss)
        whiten = whitener(hessian[np.ix_(self.fixed, self.fixed)])
        explained = whiten @ hessian[self.fixed]
        self.absorb = whiten.T @ explained
        self.curvature = left_over(hessian.diagonal(), explained)

    def on(self, columns: Indices) -> WithQuadratic:
        return self._whole.on(columns)

    def gradient(self, model: Model) -> Floats:
        coef, whole = self.spread(model), self._whole
        own = self.table.residual(coef) @ self.table.x
        return own + whole.slope + whole.curvature @ (coef - self.pilot)

    def spread(self, model: Model) -> Floats:
        """A model's coefficients over the whole working set."""
        coef = np.zeros(len(self.columns))
        coef[model.columns] = model.coef
        return coef

    def along(self, subsets: Sequence[Subset]) -> tuple[Floats, Floats, Floats]:
        """For each: its quadratic loss, and two things that the surrogate's error grows with.

        One is the summed square of the part of its eta that the anchors cannot express. The other
        is what `members` gives as the variance of its weakest column.
        """
        coefs = np.array([self.spread(subset.model) for subset in subsets])
        rest = coefs[:, self._n_anchors :]
        block = self._at_pilot[self._n_anchors :, self._n_anchors :]
        anchored = rest @ self._anchored.T
        unanchored = ((rest @ block) * rest).sum(axis=1) - (anchored**2).sum(axis=1)
        unsure = np.zeros(len(subsets))
        if self.others.variances is not None:
            free = slice(len(self.fixed), None)
            for at, subset in enumerate(subsets[1:], 1):
                variances = subset.variances[free]
                weakest = np.argmin(subset.model.coef[free] ** 2 / variances)
                column = subset.model.columns[free][weakest]
                unsure[at] = self.others.variances[column] @ coefs[at] ** 2 * variances[weakest]
        losses = np.array([self.quadratic.loss(subset.gain) for subset in subsets])
        return losses, np.maximum(unanchored, 0), unsure

    def mean_variance(self, coef: Floats) -> float:
        """The posterior variance of an unanchored column's gradient, in units of its curvature."""
        if self.others.variances is None:
            return 0.0
        rest = slice(self._n_anchors, None)
        return float(
            np.mean(self.others.variances[rest] @ coef**2 / self._at_pilot.diagonal()[rest])
        )

    def members(self, model: Model) -> tuple[Floats, Floats]:
        """For each column: what dropping its term costs, and its gradient's posterior variance.

        That is in units of the column's curvature, as the noise is.
        """
        block = self.quadratic.hessian[np.ix_(model.columns, model.columns)]
        inverse = invert(block)
        variances = np.zeros(len(inverse))
        if self.others.variances is not None:
            variances = self.others.variances[model.columns] @ self.spread(model) ** 2
        groups = self._task.terms.groups_of(self.columns[model.columns])
        return removal_costs(model.coef, inverse, groups), variances * np.abs(inverse.diagonal())

    def is_exact_at(self, coef: Floats) -> bool:
        """Whether no estimated correlation enters the parabola there."""
        return self.others.variances is None or not coef[self._n_anchors :].any()

    def parabola_about(self, places: Indices, chosen: Model) -> Parabola:
        """The quadratic model, moved so that its minimum on these `places` is the `chosen` one."""
        quadratic = self.quadratic
        gradient = quadratic.hessian[:, places] @ quadratic.minimiser(places) - quadratic.target
        gradient[places] = 0
        return Parabola(chosen.on(self.columns), gradient, quadratic.hessian)

    def in_data(self, model: Model) -> Model:
        """A model with its columns numbered as in the data."""
        return Model(self.columns[model.columns], model.coef)

    def finish(self, model: Model) -> Model:
        """The best coefficients on a support.

        A parabola is safe for choosing columns, but it misjudges large coefficients. So here the
        pilot's rows stand in for all rows' higher-order terms, as in the paper's surrogate, after
        being stretched to have all rows' Hessian.
        """
        if self.other_share < 1 and not self._task.family.quadratic and len(model.columns):
            surrogate = self._stand_in(union(model.columns, np.flatnonzero(self.pilot)))
            smooth = surrogate.on(np.arange(len(model.columns)))
        else:
            smooth = self.on(model.columns)
        return Model(model.columns, minimise(smooth, model.coef, FINAL_TOLERANCE * self.unit)[0])

    def _stand_in(self, moved: Indices) -> WithQuadratic:
        """On these columns, which include all of the pilot's."""
        block, pilot = np.ix_(moved, moved), self.pilot[moved]
        whole, share = self._at_pilot[block], 1 / (1 - self.other_share)
        whiten = whitener(whole)
        ratios, axes = np.linalg.eigh(share * whiten @ self._own_hessian[block] @ whiten.T)
        lengths = np.maximum(ratios, 1 / LARGEST_STRETCH**2) ** -0.5
        stretch = whiten.T @ (axes * lengths) @ axes.T @ whiten @ whole
        x = (stretch.T @ self.table.x.T[moved]).T
        response = replace(self.table.response, offset=self.table.eta(self.pilot) - x @ pilot)
        table = replace(self.table, x=x, response=response)
        share *= STAND_IN_SHARE
        gradient, hessian = table.derivatives(pilot)
        return WithQuadratic(
            table,
            whole - share * hessian,
            self._gradient[moved] - share * gradient,
            pilot,
            self.pilot_loss - share * self._own_loss,
            share,
        )
