"""The paper's five criteria, and means with their Monte Carlo errors."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

CRITERIA = ("sc", "cf", "ams", "psr", "fdr")


@dataclass(frozen=True)
class Estimate:
    mean: float
    error: float | None  # the standard error; None from a single replication


def criteria(selected: Collection[int], true: Collection[int]) -> dict[str, float]:
    """One replication's term in each criterion. An empty selection has no false discovery."""
    hits = len(set(selected) & set(true))
    return {
        "sc": float(hits == len(true)),
        "cf": float(hits == len(true) == len(selected)),
        "ams": float(len(selected)),
        "psr": hits / len(true),
        "fdr": (len(selected) - hits) / max(len(selected), 1),
    }


def estimate(values: Sequence[float]) -> Estimate:
    error = stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
    return Estimate(fmean(values), error)


def average(estimates: Sequence[Estimate]) -> Estimate:
    """The plain mean of independent estimates."""
    errors = [each.error for each in estimates if each.error is not None]
    error = math.hypot(*errors) / len(errors) if len(errors) == len(estimates) else None
    return Estimate(fmean(each.mean for each in estimates), error)
