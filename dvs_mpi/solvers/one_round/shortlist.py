"""The few columns of a wide design on which the pilot is worth fitting."""

from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.matrix import ROUGH
from dvs_mpi.model.checks import check_moments
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import COLLINEAR
from dvs_mpi.solvers.task import Task

# Of a million columns, these are the ones beyond 3.5 standard errors, and the pilot needs 6.
SHORTLISTED = 512


@dataclass(frozen=True)
class Shortlist:
    """The pilot's rows and task on some columns, which are numbered from 0."""

    columns: Indices  # increasing
    rows: Likelihood
    task: Task

    @staticmethod
    def beside(model: Model, rows: Likelihood, task: Task, gradient: Floats) -> Shortlist:
        """The model's columns, and those with the largest standardised `gradient`."""
        wanted = union(model.columns[stored(model.columns)], largest(np.abs(gradient), SHORTLISTED))
        columns = np.sort(task.terms.whole(wanted))
        shard = replace(rows.shard, design=rows.shard.design.take_columns(columns).in_memory())
        origin = None if rows.origin is None else rows.origin[columns]
        narrow = Likelihood(shard, rows.family, origin, rows.n_sites).with_response(rows.response)
        terms = task.terms.among(columns)
        return Shortlist(columns, narrow, replace(task, terms=terms, sample=narrow))

    def inside(self, model: Model) -> Model:
        places = np.searchsorted(self.columns, model.columns)
        return Model(np.where(stored(model.columns), places, model.columns), model.coef)

    def in_data(self, places: Indices) -> Indices:
        columns = places.copy()
        columns[stored(places)] = self.columns[places[stored(places)]]
        return columns


def first_look(rows: Likelihood, model: Model, task: Task) -> tuple[Floats, Floats]:
    """One pass: each column's gradient at the model, and the factor that standardises it."""
    weights, residual = rows.response.weights, _residual(rows, model)
    gradient, mean, square = rows.sums(np.array([residual, weights]), weights, ROUGH) / rows.count
    check_moments((mean, square), rows.shard, task.terms.names)
    scales = column_scales(mean, square, task)
    return gradient, np.divide(1, scales, out=scales, where=scales > 0)


def gradient_at(rows: Likelihood, model: Model) -> Floats:
    """One pass."""
    return rows.sums(_residual(rows, model)[None], None, ROUGH)[0]


def column_scales(mean: Floats, square: Floats, task: Task) -> Floats:
    """Standard deviations, or root mean squares without an intercept; 0 for constant columns."""
    return np.sqrt(column_variances(mean, square, task))


def column_variances(mean: Floats, square: Floats, task: Task) -> Floats:
    """The squares of `column_scales`."""
    spread = square - mean**2 if task.terms.intercept else square
    usable = spread > COLLINEAR * square
    usable[task.terms.n_columns :] = False
    return np.where(usable, spread, 0.0)


def _residual(rows: Likelihood, model: Model) -> Floats:
    return rows.table(model.columns).residual(model.coef)
