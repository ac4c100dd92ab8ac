"""What a score pass says about every column, given its anchors."""

from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.solvers.numerics.linear import COLLINEAR, whitener

STRIP_COLUMNS = 2**15  # keeps the scratch space small beside the scores themselves


def partial_out(scores: Scores) -> tuple[Floats, Floats]:
    """Each column's gradient and curvature once the anchors are refitted.

    The curvature is infinite for a column that the anchors explain, such as a constant one.
    """
    whiten = whitener(scores.hessian_rows[:, scores.anchors])
    refit = whiten @ scores.gradient[scores.anchors]
    gradient, curvature = scores.gradient.copy(), scores.diagonal.copy()
    for strip in _strips(scores):
        explained = whiten @ scores.hessian_rows[:, strip]
        gradient[strip] -= refit @ explained
        curvature[strip] -= np.einsum("ij,ij->j", explained, explained)
    curvature[curvature <= COLLINEAR * scores.diagonal] = np.inf
    curvature[scores.anchors] = curvature[-1] = np.inf
    return gradient, curvature


def addition_gains(scores: Scores) -> Floats:
    """How far adding each column to the anchors lowers the loss's quadratic model."""
    return _gains(*partial_out(scores))


def gains_and_shares(scores: Scores, n_fixed: int) -> tuple[Floats, Floats]:
    """`addition_gains`, and the largest share of a free anchor's worth that each has in its place.

    A close relative of an anchor adds little beside it, yet may be the better of the two.
    """
    gradient, curvature = partial_out(scores)
    whiten = whitener(scores.hessian_rows[:, scores.anchors])
    inverse = (whiten.T @ whiten)[n_fixed:]
    coef = (
        scores.model.on(scores.anchors[n_fixed:]).coef - inverse @ scores.gradient[scores.anchors]
    )
    spread = inverse.diagonal(n_fixed)
    usable = (spread > 0) & (coef != 0)
    inverse, coef, spread = inverse[usable], coef[usable, None], spread[usable, None]
    shares = np.zeros(len(gradient))
    for strip in _strips(scores):
        slopes = inverse @ scores.hessian_rows[:, strip]
        freed = gradient[strip] * spread / coef - slopes
        with np.errstate(over="ignore", invalid="ignore"):  # a separating anchor's is infinite
            each = freed**2 / (curvature[strip] * spread + slopes**2)
        shares[strip] = each.max(axis=0, initial=0, where=np.isfinite(each))
    return _gains(gradient, curvature), shares


def _gains(gradient: Floats, curvature: Floats) -> Floats:
    return 0.5 * (gradient / np.sqrt(curvature)) ** 2


def _strips(scores: Scores) -> Iterator[slice]:
    return (slice(at, at + STRIP_COLUMNS) for at in range(0, len(scores.gradient), STRIP_COLUMNS))
