"""Times to an event, some of them censored, with proportional hazards.

Given the baseline's cumulative hazard as an offset, the partial likelihood's gradient is that of a
Poisson count of 0 or 1. So `Response.values` is the status here, and the solver supplies that
offset from the risk sets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.errors import InputError
from dvs_mpi.families.base import Family, NullFit, Response, ResponseSummary
from dvs_mpi.families.binomial import FEW_EVENTS
from dvs_mpi.families.poisson import LARGEST_LOG_OFFSET
from dvs_mpi.families.values import Origin, as_numbers, refuse
from dvs_mpi.matrix.intervals import Intervals

LARGEST_LOG_RISK = 300.0  # sums of such risks stay finite, and above zero
LARGEST_LOG_EVENTS = 50.0  # expected of a row; only a wild model gets there
NULL_RANGE = (-30.0, 30.0)
# Times this close are tied: a share of their size, as in R's survival package, but no more than an
# amount that keeps the seconds of a time stamp apart.
ROUND_OFF_SHARE, LARGEST_ROUND_OFF = 1.5e-8, 1e-4


@dataclass(frozen=True, kw_only=True)
class PlacedResponse(Response):
    """With each row's place among the risk sets. `model/exposure.py` explains it."""

    cells: Indices
    nodes: Indices | None = None  # with entry times: those of `intervals` that a row meets, (n, 4)
    shares: Floats | None = None  # ... and how much of each
    intervals: Intervals | None = None
    baseline: Floats | None = None  # the part of the offset that is the model's own log hazard


def placed(response: Response) -> PlacedResponse:
    if not isinstance(response, PlacedResponse):
        raise TypeError("the rows have not been given their cells")
    return response


def round_off(times: Floats) -> Floats:
    """How far another time may lie from each of these, and still be the same."""
    return np.minimum(ROUND_OFF_SHARE * np.abs(times), LARGEST_ROUND_OFF)


def check_entry(entry: Floats, times: Floats, origin: Origin) -> None:
    if len(late := np.flatnonzero(entry + round_off(entry) >= times)):
        advice = "drop a row that was never at risk, or add a little to its time"
        if 2 * len(late) > len(times):
            advice = "since most rows are like this, the two may be swapped"
        raise InputError(
            f"{origin.place(int(late[0]))}: the entry must be before the time, but it is "
            f"{entry[late[0]]:.10g} and the time {times[late[0]]:.10g}. Both must be on one scale, "
            f"such as age; {advice}"
        )


def clipped(eta: Floats) -> tuple[Floats, Mask | None]:
    """Linear predictors whose risks cannot overflow and, if any had to change, which did not.

    A row that changes, such as one with an extreme value in a skewed column, is all of its risk
    sets or none of them either way. It must then add nothing to the derivatives.
    """
    if max(eta.max(initial=0), -eta.min(initial=0)) <= LARGEST_LOG_RISK:
        return eta, None
    return np.clip(eta, -LARGEST_LOG_RISK, LARGEST_LOG_RISK), np.abs(eta) <= LARGEST_LOG_RISK


def _as_in_risk_sets(response: Response, eta: Floats) -> tuple[Floats, Mask | None]:
    """`clipped`, for an `eta` that includes the baseline from those very risks."""
    if not isinstance(response, PlacedResponse) or response.baseline is None:
        return eta, None
    own, is_within = clipped(eta - response.baseline)
    return eta if is_within is None else own + response.baseline, is_within


def derivatives_at_hazards(
    response: Response, eta: Floats, hazards: Floats
) -> tuple[Floats, Floats]:
    """`Cox.derivatives`, where `eta` lacks the log of the baseline `hazards` that the rows meet."""
    eta, is_within = clipped(eta)
    expected = np.minimum(np.exp(eta) * hazards, math.exp(LARGEST_LOG_EVENTS))
    return _derivatives(response, expected, is_within)


def _derivatives(
    response: Response, expected: Floats, is_within: Mask | None
) -> tuple[Floats, Floats]:
    if is_within is not None:
        return (expected - response.values) * is_within, expected * is_within
    return expected - response.values, expected


class Cox(Family):
    name = "cox"
    dispersion_range = (1.0, 1.0)
    mean_range = (0.0, math.inf)
    largest_offset = LARGEST_LOG_OFFSET
    nuisance = "baseline"
    censored = True
    roles = ("status", "entry")
    prediction = "relative_hazard"
    excludes: ClassVar = {
        "intercept": "it has no intercept to leave out",
        "method": "a marginal measure cannot allow for censoring",
    }

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_LOG_EVENTS))

    def predict(self, eta: Floats, quantiles: Sequence[float]) -> Floats:
        return np.exp(eta)

    def loss(self, response: Response, eta: Floats) -> Any:
        eta = _as_in_risk_sets(response, eta)[0]
        return (self.mean(eta) - response.values * (eta + 1)) @ response.weights

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        eta, is_within = _as_in_risk_sets(response, eta)
        return _derivatives(response, self.mean(eta), is_within)

    def secant(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        return curvature - residual / 3

    def null_sums(self, response: Response) -> tuple[float, ...]:
        """The events, the time at risk, and the censored rows."""
        status, at_risk = response.values, np.exp(self.comparable(response).offset)
        return tuple(float(response.weights @ each) for each in (status, at_risk, 1 - status))

    def null_eta(self, *sums: float) -> float:
        """Any constant would do, since the baseline absorbs it."""
        events, exposure, _ = sums
        return (
            float(np.clip(math.log((events or 0.5) / exposure), *NULL_RANGE)) if exposure else 0.0
        )

    def perfect_log_likelihood(self, response: Response) -> float:
        return 0.0  # ties add to it, across shards too, so it comes with the risk sets

    def checked(self, values: np.ndarray, origin: Origin) -> np.ndarray:
        times = as_numbers(values, "time", origin)
        refuse(times, times < 0, "time cannot be negative", origin)
        return times

    def variation(self, response: Response) -> Floats:
        assert response.times is not None
        return response.times

    def fit_null(self, parts: Sequence[ResponseSummary], event: Any, source: str) -> NullFit:
        null = super().fit_null(parts, event, source)
        if not (events := math.fsum(part.null_sums[0] for part in parts)):
            raise InputError(f"{source}: there are no events; the status is 0 in every row")
        if null.low == null.high and all(part.null_sums[2] == 0 for part in parts):
            raise InputError(
                f"{source}: the response is constant (an event at {null.low:g} in every row)"
            )
        few = f"the events number only {events:g}, too few to select columns by"
        return replace(null, events=events, warnings=(few,) if events < FEW_EVENTS else ())

    def comparable(self, response: Response) -> Response:
        """At a constant hazard."""
        assert response.times is not None
        exposure = response.times - (0 if response.entry is None else response.entry)
        if not exposure.any():  # matched sets may have the time 0
            return response
        exposure = np.maximum(exposure, np.finfo(float).tiny)
        return replace(response, offset=response.offset + np.log(exposure))
