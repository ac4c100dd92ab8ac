"""Any two values as a binomial response, coded alike on every rank."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.errors import InputError
from dvs_mpi.families.values import TRUTH_VALUES, Origin

Key = float | str
LABELS_SHOWN = 4  # enough to prove that there are too many
MISSING_WORDS = frozenset({"", "nan", "<na>", "nat"})
# The event is the larger number or the later word, but by default never a word like these.
NON_EVENT = re.compile(r"controls?|ctrl|healthy|normal|unaffected|-|(no|not|non)[ _-].*")


@dataclass(frozen=True)
class Label:
    key: Key  # what makes two spellings one label
    value: Any  # as the data has it
    weight: float
    place: str  # where it first appears


def key_of(value: Any) -> Key:
    """A number where the value is one, else its text without case or padding."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    try:
        number = float(text)
    except (TypeError, ValueError):
        return "" if value is None else TRUTH_VALUES.get(word := str(text).strip().casefold(), word)
    return number if math.isfinite(number) else "nan"


def find_labels(response: np.ndarray, weights: Floats, origin: Origin) -> tuple[Label, ...]:
    """A shard's first few distinct labels."""
    if response.dtype.kind not in "biufOUS":
        raise InputError(f"{origin.source}: a response of type {response.dtype} has no labels")
    values, first, where = _distinct(response)
    totals = np.bincount(where, weights, len(values))
    found: dict[Key, Label] = {}
    for i in np.argsort(first):
        key, place = key_of(values[i]), origin.place(int(first[i]))
        if key in MISSING_WORDS:
            raise InputError(f"{place}: the response is missing or not finite ({values[i]!r})")
        if key not in found and len(found) == LABELS_SHOWN:
            break
        _merge(found, Label(key, _plain(values[i]), float(totals[i]), place))
    return tuple(found.values())


def agree_on_classes(labels: Sequence[Label], event: Any) -> tuple[Label, Label]:
    """From every shard's labels: the one coded 0, and the event."""
    found: dict[Key, Label] = {}
    for label in labels:
        _merge(found, label)
    distinct = list(found.values())
    shown = ", ".join(repr(label.value) for label in distinct[:LABELS_SHOWN])
    if len(distinct) > 2:
        rarest = min(distinct, key=lambda label: label.weight)
        amounts = all(isinstance(label.key, float) and label.key >= 0 for label in distinct)
        raise InputError(
            f"{rarest.place}: the response {rarest.value!r} is one value too many; "
            f"a binomial response has two, but here are {shown}"
            + ". Successes need their trials, and proportions the trials as weights"
            * amounts
        )
    present = [label for label in distinct if label.weight > 0]
    if len(present) < 2:
        raise InputError(
            f"{present[0].place}: the response is constant ({present[0].value!r} in every row)"
        )
    if event is not None and key_of(event) not in found:
        raise InputError(f"the event {event!r} is not one of the response's values, {shown}")
    other, chosen = sorted(distinct, key=lambda label: _event_rank(label.key, event))
    return other, chosen


def code_labels(response: np.ndarray, event: Label) -> Floats:
    values, _, where = _distinct(response)
    return np.array([key_of(value) == event.key for value in values], dtype=np.float64)[where]


def _event_rank(key: Key, event: Any) -> tuple[bool, bool, bool, Key]:
    named = event is not None and key == key_of(event)
    return named, not NON_EVENT.fullmatch(str(key)), isinstance(key, str), key


def _merge(found: dict[Key, Label], label: Label) -> None:
    earlier = found.get(label.key)
    found[label.key] = replace(earlier, weight=earlier.weight + label.weight) if earlier else label


def _distinct(response: np.ndarray) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The distinct values, where each first appears, and which of them each row has."""
    sortable = response
    if response.dtype == object:
        sortable = np.array([repr(value) for value in response], dtype=str)
    _, first, where = np.unique(sortable, return_index=True, return_inverse=True)
    return response[first].tolist(), first, where


def _plain(value: Any) -> Any:
    """The label as JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, int | float):
        return value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
