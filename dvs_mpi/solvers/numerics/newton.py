"""Damped Newton's method for a smooth convex loss of a few coefficients."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.model.likelihood import Table
from dvs_mpi.solvers.numerics.linear import solve

MAX_STEPS = 100  # where there is no minimum, as under separation, steps would go on for ever
MAX_HALVINGS = 40  # a step is then 1e-12 of Newton's, which the loss's rounding hides
ROUNDING = 1e-13  # of the loss: differences below this are noise


class Smooth(Protocol):
    def loss(self, coef: Floats) -> float: ...
    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class WithQuadratic:
    """`share * inner(b) + constant + slope @ d + d @ curvature @ d / 2`, with d = b - centre."""

    inner: Table
    curvature: Floats
    slope: Floats
    centre: Floats
    constant: float = 0.0
    share: float = 1.0

    def on(self, columns: Indices) -> WithQuadratic:
        """As a function of these columns' coefficients, with the others at zero."""
        dropped = -self.centre
        dropped[columns] = 0
        bend = self.curvature @ dropped
        return WithQuadratic(
            self.inner.with_columns(self.inner.x[:, columns]),
            self.curvature[columns][:, columns],
            (self.slope + bend)[columns],
            self.centre[columns],
            self.constant + float(dropped @ (self.slope + 0.5 * bend)),
            self.share,
        )

    def loss(self, coef: Floats) -> float:
        step = coef - self.centre
        added = self.constant + step @ (self.slope + 0.5 * (self.curvature @ step))
        return self.share * self.inner.loss(coef) + float(added)

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        gradient, hessian = self.inner.derivatives(coef)
        added = self.slope + self.curvature @ (coef - self.centre)
        return self.share * gradient + added, self.share * hessian + self.curvature


def parabola_minimum(places: Floats, values: Floats) -> tuple[float, float]:
    """Where a function with these values is lowest, and how low, going by the three lowest."""
    best = int(np.argmin(values))
    if 0 < best < len(values) - 1:
        near = slice(best - 1, best + 2)
        bend, slope, _ = np.polyfit(places[near] - places[best], values[near] - values[best], 2)
        if bend > 0:
            return float(places[best] - slope / (2 * bend)), float(
                values[best] - slope**2 / (4 * bend)
            )
    return float(places[best]), float(values[best])


def minimise(
    objective: Smooth, coef: Floats, tolerance: float, floor: float = -np.inf
) -> tuple[Floats, float, bool]:
    """Returns coefficients, their loss, and whether less than `tolerance` was left to gain.

    The loss never rises. Below `floor` it is taken to have no minimum.
    """
    loss = objective.loss(coef)
    for _ in range(MAX_STEPS):
        gradient, hessian = objective.derivatives(coef)
        with np.errstate(over="ignore", invalid="ignore"):
            step = solve(hessian, gradient)
            gain = 0.5 * gradient @ step
            if gain <= tolerance + ROUNDING * abs(loss):
                return coef, loss, True
            for _ in range(MAX_HALVINGS):
                trial = objective.loss(coef - step)
                if -np.inf < trial < loss:
                    break
                step /= 2
            else:
                break
        coef, loss = coef - step, trial
        if loss < floor:
            break
    return coef, loss, False
