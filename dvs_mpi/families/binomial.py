"""A response with two values, or shares of trials, with the logit link."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.names import listed
from dvs_mpi.families.base import Family, NullFit, Response, ResponseSummary
from dvs_mpi.families.labels import Label, agree_on_classes, code_labels, find_labels, merged
from dvs_mpi.families.values import Origin

AGAINST_THE_REST = "is set against the rest"
FEW_EVENTS = 10  # a common rule of thumb asks for this many for each column
TRIED_LEVELS = np.arange(-32.0, 33.0, 2.0)  # between these, the offsets' effect is nearly linear
BLOCK_ROWS = 2048  # times those levels, within the L2 cache
LARGEST_OFFSET = 600.0  # a probability stays above zero
# The curvature of a row whose class was thought impossible. A third would be right to the third
# order, but costs power where events are rare. This much keeps such a row's step in eta below 10.
SECANT_SHARE = 0.1


class Binomial(Family):
    name = "binomial"
    dispersion_range = (1.0, 1.0)
    mean_range = (0.0, 1.0)
    labelled = True
    roles = ("trials",)
    published = True
    prediction = "probability"

    def mean(self, eta: Floats) -> Floats:
        tail = np.exp(-np.abs(eta))
        return np.where(eta >= 0, 1.0, tail) / (1 + tail)

    def loss(self, response: Response, eta: Floats) -> Any:
        each = np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0) - response.values * eta)
        return each @ response.weights

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        tail = np.exp(-np.abs(eta))
        rarer = tail / (1 + tail)  # the less likely class's probability, exact when it is tiny
        residual = (~np.signbit(eta) - response.values) - np.copysign(rarer, eta)
        return residual, rarer * (1 - rarer)

    def secant(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        skew = residual * (1 - 2 * (residual + response.values))
        return np.maximum(curvature - SECANT_SHARE * skew, 0)

    def null_sums(self, response: Response) -> tuple[float, ...]:
        """The events, the rows, and the expected events and others at each of `TRIED_LEVELS`."""
        weights, offset, count = response.weights, response.offset, float(response.weights.sum())
        events, expected = float(weights @ response.values), np.zeros((2, len(TRIED_LEVELS)))
        if not offset.any():
            weights, offset = np.array([count]), np.zeros(1)
        for top in range(0, len(offset), BLOCK_ROWS):
            rows = slice(top, top + BLOCK_ROWS)
            odds = np.outer(
                np.exp(TRIED_LEVELS), np.exp(offset[rows].clip(-LARGEST_OFFSET, LARGEST_OFFSET))
            )
            others = 1 / (1 + odds)
            expected += (odds * others) @ weights[rows], others @ weights[rows]
        return events, count, *expected.T.ravel().tolist()

    def null_eta(self, *sums: float) -> float:
        events, count, *expected = sums
        wanted = math.log((events or 0.5) / (count - events if count > events else 0.5))
        reached = np.log(np.divide(expected[::2], expected[1::2]))
        return wanted - float(np.interp(wanted, reached, reached - TRIED_LEVELS))

    def perfect_log_likelihood(self, response: Response) -> float:
        return 0.0

    def checked(self, values: np.ndarray, origin: Origin) -> np.ndarray:
        return values  # labels can be judged only beside the other shards'

    def summarise(self, response: Response, origin: Origin) -> ResponseSummary:
        """The events are left out of the sums, since no rank knows yet which label they are."""
        sums = self.null_sums(replace(response, values=np.zeros(len(response.values))))
        if not _are_shares(response):
            labels = find_labels(response.values, response.weights, origin)
            return ResponseSummary(sums, 0.0, 1.0, labels=labels)
        counts = (response.weights @ share for share in (1 - response.values, response.values))
        labels = tuple(
            Label(float(at), at, float(n), origin.place(0)) for at, n in enumerate(counts)
        )
        return ResponseSummary(sums, 0.0, 1.0, labels=labels, grouped=True)

    def fit_null(self, parts: Sequence[ResponseSummary], event: Any, source: str) -> NullFit:
        labels = merged(label for part in parts for label in part.labels)
        classes = agree_on_classes(labels, event)
        rarer = min(label.weight for label in classes)
        few = f"the rarer class has only {rarer:g} rows, too few to select columns by"
        warnings: tuple[str, ...] = (few,) if rarer < FEW_EVENTS else ()
        if len(labels) > 2:
            others = listed(str(label.value) for label in labels if label != classes[1])
            warnings += (f"the class {classes[1].value!r} {AGAINST_THE_REST}: {others}",)
        sums = classes[1].weight, *[0.0] * (len(parts[0].null_sums) - 1)
        events = ResponseSummary(sums, 0.0, 1.0, warnings=warnings)
        return replace(super().fit_null([*parts, events], event, source), classes=classes)

    def code(self, values: np.ndarray, null: NullFit) -> Floats:
        assert null.classes is not None
        if values.dtype.kind == "f" and {label.key for label in null.classes} == {0, 1}:
            shares = values.astype(np.float64)
            return shares if null.classes[1].key else 1 - shares
        return code_labels(values, null.classes[1].key)


def _are_shares(response: Response) -> bool:
    """Proportions of successes, with the trials as weights."""
    values = response.values
    if values.dtype.kind != "f" or np.all(response.weights == 1):
        return False
    return bool(np.all((values >= 0) & (values <= 1)) and np.any(values % 1))
