"""Warnings of a time or a status that stands among the predictors."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dvs_mpi.model.preparation import Prepared

OUTER_COLUMNS = 1000  # a status stands near one end of a wide table
MOST_STATUSES = 3  # with a competing cause
FEWEST_ROWS = 20  # a column can put fewer in the right order by chance
USE_COX = "For survival times, use the cox family, with the time as the response and --status"

_ENDPOINT = r"(os|pfs|dfs|dss|rfs|efs|surv|survival|fu|follow.?up|death|event|vital)"
STATUS_NAME = re.compile(
    rf"({_ENDPOINT}.?)?(status|stat|event)(.?(observed|indicator))?"
    r"|(is.?)?(dead|death|died|deceased|cens|censor|censored|censoring)|delta",
    re.IGNORECASE,
)
TIME_NAME = re.compile(rf"time|{_ENDPOINT}.?(time|days|months|years)|time.?to.+", re.IGNORECASE)


def survival_warnings(model: Sequence[int], data: Prepared) -> list[str]:
    """`model` is the chosen columns. One warning at most."""
    chosen, names = [j for j in model if 0 <= j < data.summary.n_predictors], data.terms.names
    if not data.pilot.count:
        return []
    if data.pilot.family.censored:
        return list(islice(_outcomes(chosen, data), 1))
    return [] if names is None else list(islice(_namesakes(chosen, names, data), 1))


def _outcomes(chosen: Sequence[int], data: Prepared) -> Iterator[str]:
    """Chosen columns that put the rows in the order of their time or status, or in the reverse."""
    shard = data.pilot.shard
    for name, outcome in (("time", shard.response), ("status", shard.status)):
        assert outcome is not None
        order = np.argsort(outcome)
        steps = np.sign(np.diff(outcome[order]))
        for j, values in shard.values(chosen) if steps.any() and len(order) >= FEWEST_ROWS else ():
            own = np.sign(np.diff(values[order]))
            if np.array_equal(own, steps) or np.array_equal(own, -steps):
                label = data.terms.term_label(int(j))
                yield f"column {label} is the {name} itself, and not a predictor of it; drop it"


def _namesakes(chosen: Sequence[int], names: Sequence[str], data: Prepared) -> Iterator[str]:
    """The usual names of a status or a time, under another family."""
    shard, every = data.pilot.shard, range(len(names))
    of_status = STATUS_NAME.fullmatch(data.dataset.response_name)
    for j in sorted({*every[:OUTER_COLUMNS], *every[-OUTER_COLUMNS:], *chosen}):
        name, label = names[j], data.terms.term_label
        if data.pilot.family.labelled:
            sure = TIME_NAME.fullmatch(name)
            if (sure or name.lower().endswith("time")) if of_status else (sure and j in chosen):
                yield f"column {label(j)} looks like the time to this event. {USE_COX}"
        elif STATUS_NAME.fullmatch(name):
            n_values = len(np.unique(shard.design.columns(np.array([j]))))
            if n_values <= MOST_STATUSES and shard.response.min() >= 0:
                yield f"column {label(j)} looks like the status of a censored time. {USE_COX}"
