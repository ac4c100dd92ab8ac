"""The classes of a binomial response or a status, and which is the event, alike on every rank."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.errors import InputError
from dvs_mpi.families.values import TRUTH_VALUES, Origin

Key = float | str
LABELS_SHOWN = 4
MOST_CLASSES = 1000  # a column with more values holds measurements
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
    except TypeError, ValueError:
        return "" if value is None else TRUTH_VALUES.get(word := str(text).strip().casefold(), word)
    return number if math.isfinite(number) else "nan"


def find_labels(
    response: np.ndarray, weights: Floats, origin: Origin, role: str = "response"
) -> tuple[Label, ...]:
    """A shard's distinct labels as they first come, up to one more than `MOST_CLASSES`."""
    if response.dtype.kind not in "biufOUS":
        raise InputError(f"{origin.source}: a {role} of type {response.dtype} has no labels")
    values, first, where = _distinct(response)
    totals = np.bincount(where, weights, len(values))
    found: dict[Key, Label] = {}
    for i in np.argsort(first):
        key, place = key_of(values[i]), origin.place(int(first[i]))
        if key in MISSING_WORDS:
            raise InputError(f"{place}: the {role} is missing or not finite ({values[i]!r})")
        if key not in found and len(found) > MOST_CLASSES:
            break
        _merge(found, Label(key, _plain(values[i]), float(totals[i]), place))
    return tuple(found.values())


def merged(labels: Iterable[Label]) -> list[Label]:
    """Several shards' labels, once each."""
    found: dict[Key, Label] = {}
    for label in labels:
        _merge(found, label)
    return list(found.values())


def agree_on_classes(labels: Sequence[Label], event: Any) -> tuple[Label, Label]:
    """From the `merged` labels: the one coded 0, and the event.

    Among more than two, the event must be named, and the rest together are coded 0.
    """
    shown = ", ".join(repr(label.value) for label in labels[:LABELS_SHOWN])
    if len(labels) > (2 if event is None else MOST_CLASSES):
        rarest = min(labels, key=lambda label: label.weight)
        advice = ""
        if len(labels) <= MOST_CLASSES:
            advice += (
                ". To set one class against the rest, name it with --event; --each-class fits all"
            )
        if all(isinstance(label.key, float) and label.key >= 0 for label in labels):
            advice += ". Successes need their trials, and proportions the trials as weights"
        raise InputError(
            f"{rarest.place}: the response {rarest.value!r} is one value too many; "
            f"a binomial response has two, but here are {shown}{advice}"
        )
    present = [label for label in labels if label.weight > 0]
    if len(present) < 2:
        raise InputError(
            f"{present[0].place}: the response is constant ({present[0].value!r} in every row)"
        )
    if event is not None and key_of(event) not in (label.key for label in present):
        raise InputError(f"the event {event!r} is not one of the response's values, {shown}")
    *others, chosen = sorted(labels, key=lambda label: _event_rank(label.key, event))
    if len(others) == 1:
        return others[0], chosen
    name, weight = f"not {chosen.value}", math.fsum(label.weight for label in others)
    return Label(name, name, weight, others[0].place), chosen


def code_labels(response: np.ndarray, event: Key) -> Floats:
    values, _, where = _distinct(response)
    return np.array([key_of(value) == event for value in values], dtype=np.float64)[where]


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
