"""A study's folder: one small file for each finished run. `docs/study.md` gives the format.

Files appear whole or not at all, and no two runs share one. So a study survives a kill at any
instant, and any number of processes can add to one folder without locks.
"""

import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dvs_mpi._util.atomic import write_atomically
from dvs_mpi.errors import InputError

FORMAT_VERSION = 1
STUDY_FILE = "study.json"
TUNING_FILE = "settings.json"
RECORDS_FOLDER = "records"


@dataclass(frozen=True, order=True)
class Replication:
    """One data set, split into shards, which all methods share."""

    case: str
    shards: int
    number: int  # from 0

    @property
    def file_name(self) -> str:
        return f"{self.case}_m{self.shards}_r{self.number}.json"


@dataclass(frozen=True)
class RunRecord:
    """What one method found in one replication."""

    method: str
    replication: Replication
    support: list[int]
    rounds: int
    seconds: float
    warnings: list[str]
    names: list[str] | None = None  # of the selected columns, for real data
    auc: float | None = None  # on held-out rows


def open_study(
    folder: Path, study: Mapping[str, Any], tunings: Mapping[str, Mapping[str, Any]]
) -> None:
    """Start a folder, or check that it was started with these settings, and so for each method."""
    _claim(folder / STUDY_FILE, study, "repeat its settings, or name another --out folder")
    for method, tuning in tunings.items():
        advice = f"repeat its settings, or discard its records with --redo {method}"
        _claim(_method_folder(folder, method) / TUNING_FILE, tuning, advice)


def read_study(folder: Path) -> dict[str, Any]:
    if not (folder / STUDY_FILE).is_file():
        raise InputError(f"{folder}: no study here: {STUDY_FILE} is missing")
    return _read(folder / STUDY_FILE)


def read_tuning(folder: Path, method: str) -> dict[str, Any]:
    """Empty for a method that the folder does not have."""
    path = _method_folder(folder, method) / TUNING_FILE
    return _read(path) if path.exists() else {}


def finished(folder: Path, method: str) -> set[str]:
    """The file names of a method's records."""
    home = _method_folder(folder, method)
    names = os.listdir(home) if home.is_dir() else []
    return {n for n in names if n.endswith(".json") and n != TUNING_FILE and n[0] != "."}


def save_record(folder: Path, record: RunRecord) -> None:
    _write(_method_folder(folder, record.method) / record.replication.file_name, asdict(record))


def load_records(folder: Path, method: str) -> list[RunRecord]:
    """A method's records, by case, shards and replication."""
    records = []
    for name in finished(folder, method):
        path = _method_folder(folder, method) / name
        fields = _read(path)
        try:
            record = RunRecord(**{**fields, "replication": Replication(**fields["replication"])})
        except (KeyError, TypeError) as error:
            raise _damaged(path) from error
        if (record.method, record.replication.file_name) != (method, name):
            raise InputError(f"{path}: holds another run's record; delete it")
        records.append(record)
    return sorted(records, key=lambda record: record.replication)


def discard(folder: Path, method: str) -> None:
    """Remove a method's records. Renaming first means that a kill cannot leave some of them."""
    home = _method_folder(folder, method)
    if home.exists():
        doomed = _hidden_twin(home)
        home.rename(doomed)
        shutil.rmtree(doomed)


def _method_folder(folder: Path, method: str) -> Path:
    return folder / RECORDS_FOLDER / method


def _hidden_twin(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")


def _claim(path: Path, settings: Mapping[str, Any], advice: str) -> None:
    if not path.exists():
        _create_once(path, settings)
    stored = _read(path)
    changes = [
        f"{name} was {stored.get(name)} and is now {value}"
        for name, value in settings.items()
        if stored.get(name) != value
    ]
    if changes:
        raise InputError(f"{path}: cannot resume: {changes[0]}; {advice}")


def _create_once(path: Path, settings: Mapping[str, Any]) -> None:
    """Of several processes that start together, the first sets the settings."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot make the folder: {error.strerror}") from error
    draft = _hidden_twin(path)
    _write(draft, settings)
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # a file system without hard links
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _write(path: Path, fields: Mapping[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, **fields}
    write_atomically(path, json.dumps(content, allow_nan=False) + "\n")


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
        version = fields.pop("format_version")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise _damaged(path) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this program reads {FORMAT_VERSION}; "
            "name another --out folder"
        )
    return fields


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: damaged, or not a study's file; delete it and run the study again")
