"""Answering the solver from the journal for as long as it asks what it asked before.

The solver is deterministic, so this rebuilds its state without knowing anything of it. A query's
answer must depend on the query and the rows alone, and not on the queries before it.
"""

import json
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from hashlib import sha256
from io import BytesIO
from typing import Any

import numpy as np

from dvs_mpi import __version__
from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.progress import Progress
from dvs_mpi.checkpoint.fingerprint import Fingerprint
from dvs_mpi.checkpoint.journal import Journal, StoredRound, open_journal
from dvs_mpi.errors import InputError
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Query
from dvs_mpi.model.risk_sets import Cells, RiskSums
from dvs_mpi.model.rounds import Rounds
from dvs_mpi.model.score_pass import ScorePass
from dvs_mpi.settings import Settings

# Another processor or number of threads changes a query's last digits. The stored answer to a
# query this close is as good as a new one.
ROUNDING = 1e-9
ADVICE = "delete it, or name another file"


@dataclass(frozen=True)
class _Sums[T]:
    """A query whose answer is its buffer."""

    query: Query[T]

    def size(self, width: int) -> int:
        return self.query.size(width)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        self.query.add(rows, buffer)

    def read(self, buffer: Floats) -> Floats:
        return buffer


class Replay:
    """An `Ask` that keeps a journal."""

    def __init__(self, journal: Journal, rounds: Rounds, progress: Progress) -> None:
        self._journal, self._rounds, self._progress = journal, rounds, progress
        self.replayed = 0
        self.warnings: list[str] = []

    def __call__[T](self, query: Query[T], /) -> T:
        journal, (form, numbers) = self._journal, _taken_apart(query)
        stored = journal.peek()
        if stored and stored.form == form and _close(stored.numbers, numbers):
            journal.accept()
            self.replayed += 1
            self._rounds.count_earlier(stored.sums.nbytes)
            self._progress.say(f"round {self._rounds.traffic[0]}, from the checkpoint")
            return query.read(stored.sums)
        if stored or journal.damaged:
            cause = "it is damaged" if journal.damaged else "this run takes another course"
            self.warnings.append(
                f"{journal.path}: only {self.replayed} of the checkpoint's rounds were used, since "
                f"{cause} after them"
            )
            journal.damaged = False
        sums = self._rounds.ask(_Sums(query))
        journal.append(StoredRound(form, numbers, sums))
        return query.read(sums)


@contextmanager
def resumed(
    path: str, data: Prepared, settings: Settings, rounds: Rounds, progress: Progress
) -> Iterator[Replay]:
    """Starts a checkpoint, or opens one of the same data and settings. Takes one round."""
    header = {"version": __version__, "settings": _plain(asdict(settings))}
    header |= {"rows": data.summary.n_rows, "columns": data.summary.n_columns, "wide": data.is_wide}
    header |= {
        "groups": _digest(data.terms.owners),
        "pilot rows": _digest(data.pilot.shard.row_ids),
    }
    query = Fingerprint(data.summary.n_columns)
    sums = rounds.ask(query)  # first, so that bad data leave no file
    with open_journal(path, header) as journal:
        _check_header(journal, header)
        _check_data(journal, data, query, sums)
        yield Replay(journal, rounds, progress)


def _check_header(journal: Journal, ours: dict[str, Any]) -> None:
    theirs = journal.header
    for field in fields(Settings):  # one that a later release has added is at its default there
        stored = theirs.get("settings", {}).get(field.name, _plain(field.default))
        if stored != (given := ours["settings"][field.name]):
            raise InputError(
                f"{journal.path}: the checkpoint is for other settings: {field.name} was "
                f"{stored!r:.60}, and is now {given!r:.60}; {ADVICE}"
            )
    for name in ("rows", "columns"):
        if theirs.get(name) != ours[name]:
            raise InputError(
                f"{journal.path}: the checkpoint is for other data: they had {theirs.get(name)} "
                f"{name}, and these have {ours[name]}; {ADVICE}"
            )
    for name in ("groups", "pilot rows"):
        if theirs.get(name) != ours[name]:
            raise InputError(f"{journal.path}: the checkpoint has other {name}; {ADVICE}")


def _check_data(journal: Journal, data: Prepared, query: Fingerprint, sums: Floats) -> None:
    stored = journal.peek()
    if stored is None:
        if journal.damaged:
            raise InputError(f"{journal.path}: the checkpoint is damaged; {ADVICE}")
        journal.append(StoredRound(b"", np.zeros(0), sums.ravel()))
        return
    if (column := query.differing(sums, query.read(stored.sums))) is not None:
        what = "the response, status, entry, weights, offset, sites or clusters differ"
        if column < query.n_columns:
            what = f"column {data.terms.label(column)} differs"
        raise InputError(f"{journal.path}: the checkpoint is for other data: {what}; {ADVICE}")
    journal.accept()


def _digest(numbers: Indices | range | None) -> str | None:
    return None if numbers is None else sha256(np.asarray(numbers, "<i8").tobytes()).hexdigest()


def _plain(value: Any) -> Any:
    """As it comes back from JSON."""
    return json.loads(json.dumps(value, default=lambda each: np.asarray(each).astype(str).tolist()))


def _taken_apart(query: Query[Any]) -> tuple[bytes, Floats]:
    """A digest of all but its real numbers, and those.

    The digest covers the names of its classes and fields, and any cached property that has been
    read, such as a model's `support`. If one of these changes, older checkpoints replay only up to
    that query.
    """
    numbers = [np.zeros(0)]

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if not isinstance(value, float | np.ndarray | np.number):
                return None
            array = np.asarray(value)
            if array.dtype.kind != "f":
                return repr(array.tolist())
            numbers.append(array.ravel())
            return repr(array.shape)

        def reducer_override(self, value: Any) -> Any:
            if not isinstance(value, ScorePass | Cells | RiskSums):
                return NotImplemented
            state = {name: each for name, each in vars(value).items() if _is_known(name, each)}
            return *value.__reduce_ex__(4)[:2], state

    pickler = Pickler(stream := BytesIO(), protocol=4)
    pickler.fast = True  # whether equal parts are one object must not matter
    pickler.dump(query)
    return sha256(stream.getvalue()).digest(), np.concatenate(numbers)


def _is_known(name: str, value: Any) -> bool:
    """Whether a query's field belongs in its digest. Earlier releases lack some of them."""
    if name in ("efron", "ends", "has_entry", "by_breslow"):
        return value is not False and value is not None
    return name != "precision"  # their exact sums serve for any


def _close(stored: Floats, numbers: Floats) -> bool:
    sizes = np.abs(stored[np.isfinite(stored) & (stored != 0)])
    usual = float(np.median(sizes)) if len(sizes) else 0.0
    return bool(np.allclose(stored, numbers, ROUNDING, ROUNDING * usual, equal_nan=True))
