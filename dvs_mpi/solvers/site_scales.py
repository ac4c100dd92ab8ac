"""Selected columns whose scale at one site is far from that at the others."""

from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model, stored

FAR = 4.0  # a ratio of standard deviations; changes of unit are mostly 10 or more
ALIKE = 2.0  # most other sites must agree this well, which those of a rare column do not
FEWEST_ROWS = 10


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
    for column, spreads in zip(
        columns, np.sqrt(variances * (variances > 1e-9 * squares)), strict=True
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
            found += [
                UnlikeScale(int(column), int(sites[at]), ratios[at]) for at in np.flatnonzero(far)
            ]
    return found
