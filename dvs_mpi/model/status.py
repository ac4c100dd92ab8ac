"""A status that is not coded 1 and 0, from which the user names the event."""

from dataclasses import replace
from typing import Any

from dvs_mpi._util.labels import number_label
from dvs_mpi._util.names import listed
from dvs_mpi.errors import InputError
from dvs_mpi.families.labels import MISSING_WORDS, Key, Label, code_labels, key_of
from dvs_mpi.model.shard import Dataset, Shard
from dvs_mpi.parallel.communicator import Communicator

MOST_OUTCOMES = 20  # causes of death and of censoring; a column with more is no status


def with_event(dataset: Dataset, event: Any, comm: Communicator) -> Dataset:
    """With 1 for the `event`, and 0 for every other status. One small collective."""
    chosen, own = Label(key_of(event), event, 0.0, ""), list(map(_outcomes, dataset.shards))
    found = dict.fromkeys(key for held in comm.gather(own) for keys in held for key in keys)
    shown = {key: key if isinstance(key, str) else number_label(key) for key in found}
    if found and chosen.key not in found:
        raise InputError(
            f"the event {event!r} is not one of the status's values, {listed(shown.values())}"
        )
    others = [word for key, word in shown.items() if key != chosen.key]
    notes = [f"each of the statuses {listed(others)} counts as censoring"] * (len(others) > 1)

    def coded(shard: Shard) -> Shard:
        status = shard.status
        return shard if status is None else replace(shard, status=code_labels(status, chosen))

    return replace(
        dataset,
        shards=list(map(coded, dataset.shards)),
        pilot=dataset.pilot and coded(dataset.pilot),
        warnings=(*dataset.warnings, *notes),
    )


def _outcomes(shard: Shard) -> list[Key]:
    cells = [] if shard.status is None else shard.status.tolist()
    keys = dict.fromkeys(map(key_of, dict.fromkeys(cells)))
    if not MISSING_WORDS.isdisjoint(keys):
        row = next(at for at, cell in enumerate(cells) if key_of(cell) in MISSING_WORDS)
        raise InputError(f"{shard.place(row)}: the status is missing")
    if len(keys) > MOST_OUTCOMES:
        raise InputError(
            f"{shard.source}: the status has {len(keys):,} values; name the column that says "
            "whether each time ended in an event"
        )
    return list(keys)
