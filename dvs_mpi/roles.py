"""The per-row roles: what a value for each row can be, beside the predictors.

This table is the only list of them. From a role's line follow its command-line option, its
reading and checking, its handling under `--missing`, its place in a `Shard`, and its file in a
shard folder. `screen` and `DVSSelector.fit` name it once more, in their signatures. A role
that suits only some families is listed in their `Family.roles`.
"""

from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any

ENTRY_STEMS = "start|begin|entry|enter|enrol|recruit|trunc"  # of the usual names of entry times


class Holds(Enum):
    """How a role's values are read."""

    NUMBERS = auto()
    LABELS = auto()  # as words, even where they are written as numbers
    OUTCOMES = auto()  # as the data have them, since only the family can tell what they mean


@dataclass(frozen=True)
class Role:
    holds: Holds
    plural: str  # for messages
    help: str
    stored: int | None = None  # the first version of the shard folder that keeps it
    predicts: bool = False  # a prediction depends on it
    observed: bool = False  # it is part of what was observed of a row, which `extract` writes
    per_response: bool = False  # each of several responses may have its own
    sampling: bool = False  # with it, the rows are no simple random sample


def _role(*arguments: Any, **options: Any) -> Any:
    return field(default=None, metadata={"role": Role(*arguments, **options)})


@dataclass(frozen=True, kw_only=True)
class PerRow[T]:
    """Something for each role but the response: in a shard its values, in options their origin."""

    weights: T | None = _role(
        Holds.NUMBERS, "weights", "each row counts as this many rows", stored=1
    )
    offset: T | None = _role(
        Holds.NUMBERS, "offsets", "added to each row's linear predictor", stored=1, predicts=True
    )
    # On reading, an exposure becomes the offset, and trials become weights.
    exposure: T | None = _role(
        Holds.NUMBERS, "exposures", "time or size at risk; its log is the offset", predicts=True
    )
    trials: T | None = _role(
        Holds.NUMBERS,
        "trials",
        "binomial: the response counts successes out of these",
        per_response=True,
    )
    site: T | None = _role(
        Holds.LABELS,
        "sites",
        "each row's site, which has an intercept of its own, or for cox a baseline hazard",
        stored=2,
        predicts=True,
    )
    status: T | None = _role(
        Holds.OUTCOMES,
        "statuses",
        "cox: 1 where the time is an event's, 0 if censored",
        stored=3,
        observed=True,
        per_response=True,
    )
    cluster: T | None = _role(
        Holds.LABELS,
        "clusters",
        "rows with one label, such as a person's or a family's, are not independent",
        stored=4,
        sampling=True,
    )
    sampling_weights: T | None = _role(
        Holds.NUMBERS,
        "sampling weights",
        "survey or propensity weights, whose scale does not matter",
        stored=4,
        sampling=True,
    )
    entry: T | None = _role(
        Holds.NUMBERS,
        "entry times",
        "cox: the row is at risk only after this time, as in late entry or start-stop rows",
        stored=6,
        observed=True,
    )

    @property
    def roles(self) -> dict[str, T]:
        """Those that are present, with the response."""
        found = {role: getattr(self, role) for role in ROLES}
        return {role: value for role, value in found.items() if value is not None}


ROLES: dict[str, Role] = {
    "response": Role(
        Holds.OUTCOMES,
        "responses",
        "default: the column or array named y, or the like",
        stored=1,
        observed=True,
        per_response=True,
    ),
    **{each.name: each.metadata["role"] for each in fields(PerRow)},
}


def flag_of(name: str) -> str:
    """A role's or a setting's option, as messages spell it."""
    return "--" + name.replace("_", "-")


def noun_of(role: str) -> str:
    """One row's value of the role, as it reads in a sentence."""
    return role.replace("_", " ").replace("weights", "weight")
