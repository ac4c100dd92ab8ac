"""The status of a survival time: 1 is an event and 0 is censoring, unless `event` names another.

Each shard codes its own rows. Whether that coding makes sense is judged from all shards' labels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.names import listed
from dvs_mpi.errors import InputError
from dvs_mpi.families.labels import Label, code_labels, find_labels, key_of, merged
from dvs_mpi.model.shard import Shard

MOST_OUTCOMES = 20  # causes of death and of censoring; a column with more is no status
LEAST_ROWS_A_CAUSE = 5  # a rarer value is more likely a slip than a competing cause


def coded_status(shard: Shard, event: Any) -> Floats:
    if not shard.n_rows:
        return np.empty(0)
    if shard.status is None:
        raise InputError(
            f"{shard.source}: the cox family needs a status beside the time, with 1 for an event "
            "and 0 for censoring; name it with --status"
        )
    return code_labels(shard.status, key_of(1 if event is None else event))


def statuses(shard: Shard) -> tuple[Label, ...]:
    """Its distinct statuses, each with its number of rows."""
    if shard.status is None:
        return ()
    return find_labels(shard.status, np.ones(shard.n_rows), shard.origin_of("status"), "status")


def check_statuses(found: Sequence[Label], event: Any) -> list[str]:
    """From every shard's `statuses`. Gives a warning if several of them count as censoring."""
    labels = merged(found)
    if len(labels) > MOST_OUTCOMES:
        raise InputError(
            f"{labels[MOST_OUTCOMES].place}: the status has over {MOST_OUTCOMES} values; name the "
            "column that says whether each time ended in an event"
        )
    chosen = key_of(1 if event is None else event)
    others = [str(label.value) for label in labels if label.key != chosen]
    if event is not None and labels and len(others) == len(labels):
        raise InputError(f"the event {event!r} is not one of the status's values, {listed(others)}")
    unusual = [label for label in labels if label.key not in (0, 1)]
    if event is None and unusual and not _are_competing_causes(labels):
        raise InputError(
            f"{unusual[0].place}: the status must be 1 for an event and 0 for censoring, but here "
            f"it is {unusual[0].value!r}; for another coding, name the event with --event"
        )
    if len(others) < 2:
        return []
    note = f"each of the statuses {listed(sorted(others))} counts as censoring"
    if event is None:
        note += ", and only 1 as the event; for the hazard of another cause, name it with --event"
    return [note]


def _are_competing_causes(labels: Sequence[Label]) -> bool:
    """Whether they are coded in the usual way: 0 for censoring, and then 1, 2 and so on."""
    in_turn = {label.key for label in labels} == set(range(len(labels)))
    return in_turn and all(label.weight >= LEAST_ROWS_A_CAUSE for label in labels)
