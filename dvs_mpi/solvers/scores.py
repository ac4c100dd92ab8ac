"""What a score pass says about every column, given its anchors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, largest
from dvs_mpi.matrix.base import spans
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.solvers.numerics.linear import block_gains, block_ranks, left_over, whitener
from dvs_mpi.solvers.task import Task

STRIP_COLUMNS = 2**15  # keeps the scratch space small beside the scores themselves
SAMPLED_COLUMNS = 20_000  # groups further down the ranking go by their columns' mean gain
SAMPLED_ROWS = 100  # and 8 for each column of the group: a gain is then right within about a fifth
SAMPLED_RIDGE = 0.01  # rare columns can coincide in those rows by chance
MOST_OVERLAPPING = 200  # columns; a factor may span thousands, and a block costs their square
WORTH_REPLACING = 9.0  # a squared z


def partial_out(scores: Scores) -> tuple[Floats, Floats]:
    """Each column's gradient and curvature once the anchors are refitted.

    The curvature is infinite for a column that the anchors explain, such as a constant one.
    """
    whiten = whitener(scores.hessian_rows[:, scores.anchors])
    refit = whiten @ scores.gradient[scores.anchors]
    gradient, curvature = scores.gradient.copy(), np.empty_like(scores.diagonal)
    for strip in _strips(scores):
        explained = whiten @ scores.hessian_rows[:, strip]
        gradient[strip] -= refit @ explained
        curvature[strip] = left_over(scores.diagonal[strip], explained)
    curvature[scores.anchors] = curvature[-1] = np.inf
    return gradient, curvature


def addition_gains(scores: Scores, task: Task) -> Floats:
    """How far each column's term lowers the loss's quadratic model, over its effective size."""
    return term_gains(scores, *partial_out(scores), task)


def term_gains(scores: Scores, gradient: Floats, curvature: Floats, task: Task) -> Floats:
    """`addition_gains` for any `gradient`, with the `curvature` from `partial_out`.

    A group's gain needs its block of the Hessian, of which a pass gives the diagonal. That settles
    a factor's block. In other groups, a few rows show the correlations well enough to screen by.
    """
    z, terms = gradient / np.sqrt(curvature), task.terms
    gains = 0.5 * z**2
    if terms.owners is None:
        return gains
    gains[: terms.n_columns] = terms.groups.averaged(gains[: terms.n_columns])
    leading = np.zeros(len(gains), dtype=bool)
    leading[largest(gains[: terms.n_columns] * (terms.groups.widths > 1), SAMPLED_COLUMNS)] = True
    for index in terms.groups.blocks:
        width, is_factor = index.shape[1], np.isin(index[:, 0], terms.factors)
        for own in _batches_of_factors(index, scores, task):
            gains[own] = (
                block_gains(z[own], _factor_blocks(scores, own, curvature))[:, None] / width
            )
        others, n_rows = index[~is_factor & leading[index[:, 0]]], SAMPLED_ROWS + 8 * width
        if task.sample is not None and task.sample.shard.n_rows >= 4 * width:
            for span in spans(len(others), width * n_rows):
                blocks = _sampled_blocks(task.sample, others[span], n_rows)
                gains[others[span]] = block_gains(z[others[span]], blocks)[:, None] / width
    widths = np.where(terms.groups.widths <= task.most_degrees, terms.groups.widths, 0)
    gains[: terms.n_columns] *= widths / task.effective_sizes(terms.groups)
    return gains


def overlapping_terms(scores: Scores, task: Task) -> Indices:
    """The columns of the terms that the free anchors span, wholly or in part.

    Such a term gains little or nothing beside the anchors, yet it may do better in their place. So
    these terms are ranked by what they would gain if the free anchors were dropped.
    """
    terms, n_fixed = task.terms, len(task.fixed)
    if terms.owners is None or len(scores.anchors) == n_fixed:
        return NO_COLUMNS
    at_fixed = replace(
        scores, anchors=scores.anchors[:n_fixed], hessian_rows=scores.hessian_rows[:n_fixed]
    )
    whole_curvature, curvature = partial_out(at_fixed)[1], partial_out(scores)[1]
    spanned = np.isinf(curvature) & np.isfinite(whole_curvature)
    for index in terms.groups.blocks:
        for factors in _batches_of_factors(index, scores, task):
            ranks = block_ranks(_factor_blocks(scores, factors, curvature))
            spanned[factors[ranks < index.shape[1]]] = True
    spanned[scores.anchors] = False
    owners = np.unique(terms.owners_of(np.flatnonzero(spanned[: terms.n_columns])))
    if not len(owners):
        return NO_COLUMNS
    dropped = scores.model.on(scores.anchors[n_fixed:]).coef @ scores.hessian_rows[n_fixed:]
    gains = addition_gains(replace(at_fixed, gradient=scores.gradient - dropped), task)
    owners = owners[largest(gains[owners], len(owners))]
    widths = terms.groups.widths[owners]
    return terms.whole(owners[np.cumsum(widths) - widths < MOST_OVERLAPPING])


def _batches_of_factors(index: Indices, scores: Scores, task: Task) -> Iterator[Indices]:
    """The factors among some groups of one width, in batches that need little scratch space."""
    factors, width = index[np.isin(index[:, 0], task.terms.factors)], index.shape[1]
    for span in spans(len(factors), width * max(width, len(scores.anchors))):
        yield factors[span]


def _factor_blocks(scores: Scores, index: Indices, curvature: Floats) -> Floats:
    """The indicators' correlations, given the anchors."""
    whiten = whitener(scores.hessian_rows[:, scores.anchors])
    explained = whiten @ (scores.hessian_rows[:, index] / np.sqrt(curvature[index])).swapaxes(0, 1)
    blocks, diagonal = -explained.swapaxes(1, 2) @ explained, np.arange(index.shape[1])
    blocks[:, diagonal, diagonal] = 1
    return blocks


def _sampled_blocks(rows: Likelihood, index: Indices, most: int) -> Floats:
    count = rows.shard.n_rows
    spaced = np.unique(np.linspace(0, count - 1, min(most, count)).astype(np.intp))
    x = rows.shard.design.columns(index.ravel(), spaced).T
    x -= x.mean(axis=1, keepdims=True)
    x = x.reshape(*index.shape, -1)
    blocks, diagonal = x @ x.swapaxes(1, 2), np.arange(index.shape[1])
    lengths = np.sqrt(blocks[:, diagonal, diagonal] / (1 - SAMPLED_RIDGE))
    lengths[lengths == 0] = 1
    blocks /= lengths[:, :, None] * lengths[:, None]
    blocks[:, diagonal, diagonal] = 1
    return blocks


def gains_and_shares(scores: Scores, task: Task) -> tuple[Floats, Floats]:
    """`addition_gains`, and the largest share of a free anchor's worth that each has in its place.

    A close relative of an anchor adds little beside it, yet may be the better of the two.
    """
    (gradient, curvature), n_fixed = partial_out(scores), len(task.fixed)
    whiten = whitener(scores.hessian_rows[:, scores.anchors])
    inverse = (whiten.T @ whiten)[n_fixed:]
    coef = (
        scores.model.on(scores.anchors[n_fixed:]).coef - inverse @ scores.gradient[scores.anchors]
    )
    spread = inverse.diagonal(n_fixed)
    usable = (spread > 0) & (coef != 0)
    if task.terms.owners is not None:  # a group's column may be worth nothing, and anything as much
        usable &= coef**2 >= WORTH_REPLACING * spread * scores.totals.score_noise
    inverse, coef, spread = inverse[usable], coef[usable, None], spread[usable, None]
    shares = np.zeros(len(gradient))
    for strip in _strips(scores):
        slopes = inverse @ scores.hessian_rows[:, strip]
        freed = gradient[strip] * spread / coef - slopes
        with np.errstate(over="ignore", invalid="ignore"):  # a separating anchor's is infinite
            each = freed**2 / (curvature[strip] * spread + slopes**2)
        shares[strip] = each.max(axis=0, initial=0, where=np.isfinite(each))
    if task.terms.owners is not None:
        shares[: task.terms.n_columns] = task.terms.groups.averaged(shares[: task.terms.n_columns])
    return term_gains(scores, gradient, curvature, task), shares


def _strips(scores: Scores) -> Iterator[slice]:
    return (slice(at, at + STRIP_COLUMNS) for at in range(0, len(scores.gradient), STRIP_COLUMNS))
