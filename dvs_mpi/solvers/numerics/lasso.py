"""The Lasso on one shard, by an active-set Newton method.

It minimises `mean loss + lambda * sum(scale * |coef|)`, where `scale` is each column's standard
deviation. Only the active columns are ever dense; one pass over the shard checks the others.
"""

from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.likelihood import Likelihood, Table
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.newton import MAX_HALVINGS

TOLERANCE = 1e-7  # of lambda: how far the optimality conditions may be off
WORKING_COLUMNS = 40  # inactive columns held dense, beside as many again as are active
ENTRANTS = 8  # more at one step mostly enter with the wrong sign
# Backstops against cycling. A Lasso only proposes columns, so an unfinished one does no harm.
MAX_STEPS = 500
MAX_PASSES = 50
SHALLOWEST = 1e-3  # a path ends at this share of the lambda where the first column enters


class Lasso:
    """Holds the latest solution, from which the next lambda starts.

    `null` is the fit on the unpenalised columns. A column with `scale` 0 never enters.
    """

    def __init__(self, rows: Likelihood, null: Model, scale: Floats) -> None:
        self._rows = rows
        self._fixed = null.columns
        self._count = rows.count
        self._scale = scale
        self._inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        self._inverse_scale[null.columns] = 0
        self.restart(null)
        self.largest_lambda = float(self.pull.max())

    def path(
        self, ratio: float, end: float | None = None, tolerance: float = TOLERANCE
    ) -> Iterator[float]:
        """Solve for lambdas that fall by `ratio` down to `end`, yielding each when it is solved."""
        end = self.largest_lambda * SHALLOWEST if end is None else end
        strength = self.largest_lambda
        while strength > end:
            strength = max(strength * ratio, end)
            self.solve(strength, tolerance)
            yield strength

    def solve(self, strength: float, tolerance: float = TOLERANCE) -> None:
        for _ in range(MAX_PASSES):
            room = WORKING_COLUMNS + 2 * len(self.model.columns)
            start = self.model.on(union(self.model.columns, largest(self.pull, room)))
            table = self._rows.table(start.columns)
            penalty = strength * self._count * self._scale[start.columns]
            penalty[: len(self._fixed)] = 0
            coef = _solve_dense(table, start.coef, penalty, tolerance)
            active = (coef != 0) | (penalty == 0)
            model = Model(start.columns[active], coef[active])
            self._update(model, table.with_columns(table.x[:, active]))
            outside = np.delete(self.pull, start.columns)
            if outside.max(initial=0) <= strength * (1 + tolerance):
                return

    def restart(self, model: Model) -> None:
        self._update(model, self._rows.table(model.columns))

    @property
    def leading(self) -> Indices:
        """The penalised columns in use, largest standardised coefficient first."""
        free = slice(len(self._fixed), None)
        columns, coef = self.model.columns[free], self.model.coef[free]
        return columns[largest(np.abs(coef) * self._scale[columns], len(columns))]

    def _update(self, model: Model, table: Table) -> None:
        self.model = model
        self.loss = table.loss(model.coef)
        gradient = self._rows.sums(table.residual(model.coef)[None])[0]
        self.pull = np.abs(gradient) * self._inverse_scale / self._count  # at most lambda


def _solve_dense(table: Table, coef: Floats, penalty: Floats, tolerance: float) -> Floats:
    """Minimise `table.loss + penalty @ |coef|`: Newton steps within an orthant."""
    penalised = penalty > 0
    if not penalised.any():
        return coef
    size = np.sqrt(table.weights @ table.x**2)
    size[size == 0] = 1
    allowed = tolerance * np.where(penalised, penalty, size * (penalty / size)[penalised].min())
    value = table.loss(coef) + float(penalty @ np.abs(coef))
    for _ in range(MAX_STEPS):
        gradient = table.residual(coef) @ table.x
        idle = (coef == 0) & penalised
        sign = np.where(idle, -np.sign(gradient), np.sign(coef)) * penalised
        slope = gradient + penalty * sign
        slope[idle & (np.abs(gradient) <= penalty)] = 0
        off = np.abs(slope) / allowed
        if off.max() <= 1:
            break
        moving = union(np.flatnonzero(~idle), largest(off * idle, ENTRANTS))
        hessian = table.with_columns(table.x[:, moving]).derivatives(coef[moving])[1]
        step = np.zeros_like(coef)
        step[moving] = _orthant_step(hessian, slope[moving], (sign * idle)[moving])
        moved = _line_search(table, coef, step, sign, penalty, value)
        if moved is None:
            break
        coef, value = moved
    return coef


def _orthant_step(hessian: Floats, slope: Floats, entering_sign: Floats) -> Floats:
    """A Newton step that holds at zero each entrant which would go the wrong way."""
    free = np.ones(len(slope), dtype=bool)
    while True:
        step = np.zeros(len(slope))
        step[free] = -solve(hessian[np.ix_(free, free)], slope[free])
        wrong = step * entering_sign < 0
        if not wrong.any():
            return step
        free &= ~wrong


def _line_search(
    table: Table, coef: Floats, step: Floats, sign: Floats, penalty: Floats, value: float
) -> tuple[Floats, float] | None:
    """Try the whole step with sign changes cut off at zero, then up to the first, then less."""
    crossing = (coef + step) * sign < 0
    first = float((-coef[crossing] / step[crossing]).min(initial=1.0))
    # Just past the crossing, so that rounding cannot leave that coefficient a hair from zero.
    lengths = [first * (1 + 1e-12) / 2**i for i in range(MAX_HALVINGS)]
    if first < 1:
        lengths.insert(0, 1.0)
    for length in lengths:
        trial = coef + length * step
        trial[trial * sign < 0] = 0
        trial_value = table.loss(trial) + float(penalty @ np.abs(trial))
        if trial_value <= value + 1e-15 * abs(value):
            return (trial, trial_value) if np.any(trial != coef) else None
    return None
