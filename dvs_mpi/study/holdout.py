"""Judging selected columns on held-out rows: a logistic refit and its AUC."""

import numpy as np

from dvs_mpi.arrays import Floats, Indices, Mask
from dvs_mpi.errors import InputError

# On the summed loss, for standardised columns: a prior with a standard deviation of 10 logits.
# It keeps the refit finite where the classes separate, and barely moves any other.
RIDGE = 0.01
MAX_NEWTON_STEPS = 200  # a backstop: separated data takes some tens
SHORTEST_STEP = 2.0**-30
SETTLED = 1e-10  # a Newton step that promises less than this fall in the summed loss is the last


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
    """The intercept and then the coefficients, with `RIDGE` on the latter; damped Newton."""
    signed = np.column_stack([np.ones(len(x)), x]) * np.where(event, 1.0, -1.0)[:, None]
    ridge = np.concatenate([[0.0], np.full(x.shape[1], RIDGE)])

    def loss(coef: Floats) -> float:
        return float(np.logaddexp(0, -signed @ coef).sum() + ridge @ coef**2 / 2)

    coef = np.zeros(len(ridge))
    for _ in range(MAX_NEWTON_STEPS):
        miss = np.exp(-np.logaddexp(0, signed @ coef))
        descent = miss @ signed - ridge * coef
        weighted = signed * np.sqrt(miss * (1 - miss))[:, None]
        step = np.linalg.solve(weighted.T @ weighted + np.diag(ridge), descent)
        if descent @ step < SETTLED:
            return coef + step
        length, before = 1.0, loss(coef)
        while loss(coef + length * step) > before and length > SHORTEST_STEP:
            length /= 2
        coef = coef + length * step
    return coef


def auc(scores: Floats, event: Mask) -> float:
    """The chance that an event outscores a non-event, with ties counted as half."""
    others = np.sort(scores[~event])
    below = np.searchsorted(others, scores[event], side="left")
    not_above = np.searchsorted(others, scores[event], side="right")
    return float((below + not_above).mean() / (2 * len(others)))
