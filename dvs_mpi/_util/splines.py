"""Natural cubic splines: cubic between their knots, and straight beyond the outer two."""

from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats


def basis(knots: Floats, x: Floats) -> Floats:
    """(len(x), len(knots)): B-splines, which add up to 1 and are each 0 over most of the range."""
    from scipy.interpolate import BSpline

    inner = _scaled(knots, knots)
    # No curvature at an end: the second coefficient lies on the line through its neighbours.
    coef = np.eye(len(knots))[[0, 0, *range(1, len(knots) - 1), -1, -1]]
    padded = np.pad(inner, 3, "edge")
    places = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3
    for end, step in ((0, 1), (-1, -1)):
        far = end + 2 * step if len(knots) > 2 else -1 - end
        share = (places[end + step] - places[end]) / (places[far] - places[end])
        coef[end + step] = (1 - share) * coef[end] + share * coef[far]
    return _extended(BSpline(padded, coef, 3), _scaled(knots, x))


def curve(knots: Floats, values: Floats, x: Floats) -> Floats:
    """The spline that has these `values` at its knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(_scaled(knots, knots), values, bc_type="natural")
    return _extended(spline, _scaled(knots, x))


def _scaled(knots: Floats, x: Floats) -> Floats:
    """In units of the knots' range, so that cubes neither overflow nor vanish."""
    return (x - knots[len(knots) // 2]) / (knots[-1] - knots[0])


def _extended(spline: Any, x: Floats) -> Floats:
    breaks = spline.t if hasattr(spline, "t") else spline.x
    inside = np.clip(x, breaks[0], breaks[-1])
    values, beyond = spline(inside), np.flatnonzero(x != inside)
    values[beyond] += (spline(inside[beyond], 1).T * (x - inside)[beyond]).T
    return values
