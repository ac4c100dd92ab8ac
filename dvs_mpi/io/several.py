"""Several responses over one matrix: from the data that were loaded once to each one's own.

A response's data set is what a separate run would have loaded. It lacks the rows where that
response is missing, and has the column means and the pilot's sample of the rows that remain.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS
from dvs_mpi._util.names import first_repeat, listed, natural_key, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.families.labels import MOST_CLASSES, Label, find_labels, merged
from dvs_mpi.io.cell_rules import require_numbers
from dvs_mpi.io.loading import Loaded
from dvs_mpi.io.missing import lacks_role
from dvs_mpi.model.shard import Dataset, Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.roles import ROLES

# For each of a response's roles, the name of its column in `Shard.several`.
Columns = dict[str, str]


def responses_of(dataset: Dataset, comm: Communicator) -> list[Columns]:
    """Collective. A role beside the response has one column for all, or one for each in turn."""
    own = [(shard.source, list(shard.several)) for shard in dataset.shards if shard.several]
    (source, keys), *others = (each for held in comm.gather(own) for each in held)
    for other, theirs in others:
        if set(theirs) != set(keys):
            odd = min(set(theirs) ^ set(keys))
            raise InputError(f"only one of {source} and {other} has the {odd[0]} {quoted(odd[1])}")
    by_role: dict[str, list[str]] = {}
    for role, name in keys:
        by_role.setdefault(role, []).append(name)
    count = len(by_role["response"])
    for role, names in by_role.items():
        if len(names) not in (1, count):
            raise InputError(
                f"{source}: there are {count} responses, but {len(names)} {ROLES[role].plural} "
                f"({listed(names)}); give one for all of them, or one for each"
            )
    return [{r: names[at % len(names)] for r, names in by_role.items()} for at in range(count)]


def classes_of(dataset: Dataset, comm: Communicator) -> list[Label]:
    """Collective. The response's distinct values, in their natural order."""
    filled = (shard for shard in dataset.shards if shard.n_rows)
    own = [c for s in filled for c in find_labels(s.response, np.ones(s.n_rows), s)]
    labels = merged(label for held in comm.gather(own) for label in held)
    if len(labels) > min(MOST_CLASSES, max(sum(label.weight for label in labels) / 2, 2)):
        raise InputError(
            f"{labels[-1].place}: the response has too many distinct values to be classes, such "
            f"as {listed(str(label.value) for label in labels)}"
        )
    if (repeat := first_repeat([str(label.value) for label in labels])) is not None:
        raise InputError(f"{labels[0].place}: two of the classes are written {quoted(repeat)}")
    numbers = sorted((c for c in labels if isinstance(c.key, float)), key=lambda c: c.key)
    words = (c for c in labels if isinstance(c.key, str))
    return numbers + sorted(words, key=lambda c: natural_key(str(c.key)))


def for_response(loaded: Loaded, columns: Columns, comm: Communicator) -> Loaded:
    """Collective, inside `Communicator.guarded`."""
    whole, found = loaded.dataset, replace(loaded.missing, waits=False)
    shards = [_with_response(shard, columns) for shard in whole.shards]
    lacking = [lacks_role(shard) for shard in shards]
    gone = [s.take_rows(np.flatnonzero(m)) for s, m in zip(shards, lacking, strict=True) if m.any()]
    sites = Counter(name for s in gone if s.site is not None for name in s.site.tolist())
    starts = np.array(whole.starts or (), np.intp)
    own = [start + np.flatnonzero(mask) for start, mask in zip(starts, lacking, strict=True)]
    reports = comm.gather((np.concatenate([NO_COLUMNS, *own]), sites))
    dropped = np.sort(np.concatenate([rows for rows, _ in reports]))
    pilot, sample = whole.pilot, whole.sample
    if len(dropped) + len(found.dropped) == found.n_rows:
        raise InputError(f"the response {quoted(columns['response'])} is missing in every row")
    if len(dropped):
        totals = np.zeros_like(found.totals)
        if totals.size:
            comm.sum(totals, lambda: _add_totals(totals, gone))
        found = found.without(dropped, sum((counts for _, counts in reports), Counter()), totals)
        shards = [_without(shard, mask) for shard, mask in zip(shards, lacking, strict=True)]
        if whole.draw_pilot is not None:
            pilot, sample = whole.draw_pilot(dropped)
            if whole.pilot and not whole.pilot_of_all and 2 * pilot.n_rows <= whole.pilot.n_rows:
                pilot = sample = None  # its file mostly lacks this response, so another takes over
    common = loaded.missing.notes
    notes = [note for note in whole.warnings if note not in common]
    dataset = replace(
        whole,
        shards=[found.fill(_out_of_trials(shard)) for shard in shards],
        pilot=pilot and found.fill(_out_of_trials(_with_response(pilot, columns))),
        sample=sample,
        starts=(starts - np.searchsorted(dropped, starts)).tolist(),
        warnings=(*notes, *found.notes),
        dropped=found.by_site,
        response_name=columns["response"],
        status_name=columns.get("status", ""),
    )
    return replace(loaded, dataset=dataset, missing=found)


def _with_response(shard: Shard, columns: Columns) -> Shard:
    if not shard.several:  # it has no rows
        return shard
    roles = {role: shard.several[role, name] for role, name in columns.items()}
    keys = {f"each {role} {name}": role for role, name in columns.items()}
    types = {keys.get(key, key): kind for key, kind in shard.types.items()}
    types = {key: kind for key, kind in types.items() if not key.startswith("each ")}
    files = {**shard.side_files}
    files |= {role: files[role, name] for role, name in columns.items() if (role, name) in files}
    return replace(shard.with_roles(roles), several={}, types=types, side_files=files)


def _out_of_trials(shard: Shard) -> Shard:
    if shard.trials is None:
        return shard
    successes = require_numbers(shard.response, "response", "the response", shard.place)
    trials = require_numbers(shard.trials, "trials", "the trials", shard.place)
    return replace(shard, trials=None, response=successes).out_of(trials)


def _without(shard: Shard, lacking: np.ndarray) -> Shard:
    return shard.take_rows(np.flatnonzero(~lacking)) if lacking.any() else shard


def _add_totals(totals: np.ndarray, shards: list[Shard]) -> None:
    for shard in shards:
        totals += shard.design.totals()
