"""Selected columns whose scale at one site is far from that at the others."""

from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats, Mask
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model, stored

FAR = 4.0  # a ratio of standard deviations; changes of unit are mostly 10 or more
ALIKE = 2.0  # most other sites must agree this well, which those of a rare column do not
FEWEST_ROWS = 10
MANY_CARRIERS = 9.0  # rows that are expected to differ; chance gives none once in 8,000 times


class UnlikeScale(NamedTuple):
    column: int
    site: int  # among the fitted ones
    ratio: float  # of its standard deviation there to the usual one


def unlike_scales(scores: Scores, model: Model, counts: Floats) -> list[UnlikeScale]:
    """`counts` are the sites' rows. Their intercepts are the first anchors."""
    if scores.site_squares is None:
        return []
    columns, rows = model.columns[stored(model.columns)], scores.hessian_rows[: len(counts)]
    totals = rows[:, scores.anchors[: len(counts)]].diagonal()
    sites = np.flatnonzero((counts >= FEWEST_ROWS) & (totals > 0))
    means, squares = (
        each[np.ix_(sites, columns)].T / totals[sites] for each in (rows, scores.site_squares)
    )
    variances = squares - means**2
    found = []
    for column, centres, spreads in zip(
        columns, means, np.sqrt(variances * (variances > 1e-9 * squares)), strict=True
    ):
        # Between two sites there is no majority, and the larger one sets the scale.
        usual = (
            np.median(spreads) if len(sites) > 2 else spreads[np.argsort(counts[sites])[-1:]].sum()
        )
        ratios = spreads / (usual or np.inf)
        far = (ratios > FAR) | (ratios < 1 / FAR)
        alike = (ratios < ALIKE) & (ratios > 1 / ALIKE)
        if alike.sum() >= max(far.sum(), 0.8 * (~far).sum(), 1) and (
            ratios[far].all() or far.sum() == 1
        ):
            far &= ~_absent_by_chance(centres, spreads, counts[sites])
            found += [
                UnlikeScale(int(column), int(sites[at]), ratios[at]) for at in np.flatnonzero(far)
            ]
    return found


def _absent_by_chance(means: Floats, spreads: Floats, counts: Floats) -> Mask:
    """The sites at which a rare column is constant only because they have few rows.

    If some rows share another value, their share follows from the mean and the variance. A mean
    that cannot be told from the constant is no sign of that: the column may have been filled in.
    """
    others = counts * (spreads > 0)
    gaps = (means - np.average(means, weights=others)) ** 2
    shares = gaps / (gaps + np.average(spreads**2, weights=others))
    rare = (shares * counts < MANY_CARRIERS) & (shares * others.sum() > MANY_CARRIERS)
    return rare & (spreads == 0)
