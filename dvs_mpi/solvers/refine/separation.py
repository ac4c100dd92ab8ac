"""Columns that predict some rows perfectly, so that their coefficients have no finite optimum."""

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.model.evaluation import Evaluated
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.numerics.linear import invert

# A separating column's variance is this many times what the null model would give it, and its
# coefficient a tiny share of its standard error.
SEPARATED_VARIANCE = 1e5
SEPARATED_Z = 0.05


def undetermined(fit: Evaluated) -> Indices:
    return fit.model.columns[_undetermined(fit, _variances(fit))]


def columns(fit: Evaluated, null: Evaluated | None) -> tuple[int, ...]:
    """`null` is the null model on the same columns, if some were `undetermined`."""
    if null is None or null.model.support != fit.model.support:
        return ()
    variances = _variances(fit)
    usual = Model(null.model.columns, _variances(null)).on(fit.model.columns).coef
    loose = (variances > SEPARATED_VARIANCE * usual) & _undetermined(fit, variances)
    return tuple(sorted(fit.model.columns[loose].tolist()))


def _undetermined(fit: Evaluated, variances: Floats) -> Mask:
    return (fit.model.coef**2 < SEPARATED_Z**2 * variances) & stored(fit.model.columns)


def _variances(fit: Evaluated) -> Floats:
    assert fit.hessian is not None
    return np.abs(invert(fit.hessian).diagonal())
