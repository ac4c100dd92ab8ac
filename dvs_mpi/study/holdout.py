"""Judging selected columns on held-out rows: a logistic refit and its AUC."""

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, Response
from dvs_mpi.model.likelihood import Table
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.newton import WithQuadratic, minimise

# On the summed loss, for standardised columns: a prior with a standard deviation of 10 logits.
# It keeps the refit finite where the classes separate, and barely moves any other.
RIDGE = 0.01
SETTLED = 5e-11  # a Newton step that promises less than this fall in the summed loss is the last


def split_rows(event: Mask, share: float, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """The training rows and the held-out rows, in order. Each class gives up the same share."""
    held_out = np.zeros(len(event), dtype=bool)
    for rows in (np.flatnonzero(event), np.flatnonzero(~event)):
        count = round(share * len(rows))
        if not 0 < count < len(rows):
            raise InputError(
                f"holding out {share:g} of a class of {len(rows)} rows leaves one side without it"
            )
        held_out[rng.choice(rows, count, replace=False)] = True
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def held_out_auc(x: Floats, event: Mask, training: Indices, held_out: Indices) -> float:
    """Refit on the training rows of the selected columns `x`, and rank the held-out rows."""
    x = x[:, np.ptp(x[training], axis=0) > 0]
    standard = (x - x[training].mean(axis=0)) / x[training].std(axis=0)
    coef = fit_logistic(standard[training], event[training])[1:]
    # Row by row, where a BLAS product may round equal rows differently and so break their ties.
    return auc((standard[held_out] * coef).sum(axis=1), event[held_out])


def fit_logistic(x: Floats, event: Mask) -> Floats:
    """The intercept and then the coefficients, with `RIDGE` on the latter."""
    ones, zero = np.ones(len(x)), np.zeros(x.shape[1] + 1)
    design = np.column_stack([ones, x])
    response = Response(event.astype(np.float64), ones, np.zeros(len(x)))
    table = Table(design, response, FAMILIES["binomial"])
    ridged = WithQuadratic(table, np.diag([0.0, *[RIDGE] * x.shape[1]]), zero, zero)
    coef = minimise(ridged, zero, SETTLED)[0]
    gradient, hessian = ridged.derivatives(coef)
    return coef - solve(hessian, gradient)


def auc(scores: Floats, event: Mask) -> float:
    """The chance that an event outscores a non-event, with ties counted as half."""
    others = np.sort(scores[~event])
    below = np.searchsorted(others, scores[event], side="left")
    not_above = np.searchsorted(others, scores[event], side="right")
    return float((below + not_above).mean() / (2 * len(others)))
