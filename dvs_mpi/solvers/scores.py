"""What a survey says about every column, given its anchors."""

import numpy as np

from dvs_mpi.arrays import Floats
from dvs_mpi.glm.queries import Surveyed
from dvs_mpi.solvers.linear import whitener

STRIP_COLUMNS = 2**15  # keeps the scratch space small beside the survey itself


def partial_out(survey: Surveyed, tolerance: float) -> tuple[Floats, Floats]:
    """Each column's gradient and curvature once the anchors are refitted.

    The curvature is infinite for a column that the anchors explain, such as a constant one.
    """
    whiten = whitener(survey.hessian_rows[:, survey.anchors], tolerance)
    refit = whiten @ survey.gradient[survey.anchors]
    gradient, curvature = survey.gradient.copy(), survey.diagonal.copy()
    for start in range(0, len(gradient), STRIP_COLUMNS):
        strip = slice(start, start + STRIP_COLUMNS)
        explained = whiten @ survey.hessian_rows[:, strip]
        gradient[strip] -= refit @ explained
        curvature[strip] -= np.einsum("ij,ij->j", explained, explained)
    curvature[curvature <= tolerance * survey.diagonal] = np.inf
    curvature[survey.anchors] = curvature[-1] = np.inf
    return gradient, curvature


def addition_gains(survey: Surveyed, tolerance: float) -> Floats:
    """How far adding each column to the anchors lowers the loss's quadratic model."""
    gradient, curvature = partial_out(survey, tolerance)
    return 0.5 * (gradient / np.sqrt(curvature)) ** 2
