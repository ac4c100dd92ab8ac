"""The result file: strict JSON, described in `docs/results.md`."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from dvs_mpi._util.atomic import PathLike, write_atomically
from dvs_mpi.errors import InputError
from dvs_mpi.result import PathPoint, Result
from dvs_mpi.settings import FAMILY_NAMES

FORMAT_VERSION = 1
# Fields that the file holds under their own names, and what each must be.
REQUIRED = {
    "version": str,
    "family": str,
    "n_rows": int,
    "n_columns": int,
    "rounds": int,
    "bytes": int,
    "converged": bool,
    "timings": dict,
    "settings": dict,
}
OPTIONAL_NUMBERS = (
    "n_effective",
    "dispersion",
    "penalty_scale",
    "pilot_lambda",
    "threshold",
    "intercept_std_error",
    "log_likelihood",
    "deviance",
    "ebic",
)
# Fields with a value for each selected column, and their keys in its entry.
PER_COLUMN = {"std_errors": "std_error", "scores": "score", "fill_values": "fill_value"}
STD_ERRORS_NOTE = "not adjusted for selection"


def to_document(result: Result) -> dict[str, Any]:
    selected = []
    for at, index in enumerate(result.support.tolist()):
        entry = {"index": index, "name": result.name_of(index), "coef": result.coef[at]}
        for field, key in PER_COLUMN.items():
            if (values := getattr(result, field)) is not None:
                entry[key] = values[at]
        selected.append(entry)
    names = result.column_names
    document = {
        "format_version": FORMAT_VERSION,
        "intercept": result.intercept,
        "selected": selected,
        "kept": result.kept,
        "separating": result.separating,
        "classes": result.classes,
        "event": result.event,
        "warnings": result.warnings,
        "std_errors_note": None if result.std_errors is None else STD_ERRORS_NOTE,
        **{name: getattr(result, name) for name in (*OPTIONAL_NUMBERS, *REQUIRED)},
        "column_fields": [
            k for field, k in PER_COLUMN.items() if getattr(result, field) is not None
        ],
        "screened": result.screened,
        "screened_names": None if names is None else [names[j] for j in result.screened.tolist()],
        "ebic_history": result.ebic_history,
        "path": [asdict(point) for point in result.path],
    }
    return _plain(document)


def save(result: Result, path: PathLike) -> None:
    write_atomically(path, json.dumps(to_document(result), indent=1, allow_nan=False) + "\n")


def load(path: PathLike) -> Result:
    try:
        with open(path, "rb") as file:
            document = json.load(file)
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a result file: {error}") from error
    version = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: not a result file: it has no format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version}, but this release reads version {FORMAT_VERSION}; "
            "upgrade dvs_mpi"
        )
    try:
        return _from_document(document)
    except KeyError as error:
        raise InputError(f"{path}: damaged result file: {error} is missing") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: damaged result file: {error}") from error


def _from_document(document: dict[str, Any]) -> Result:
    for name, kind in REQUIRED.items():
        if not isinstance(document[name], kind):
            raise ValueError(f"{name} should be of type {kind.__name__}")
    if document["family"] not in FAMILY_NAMES:
        raise ValueError(f"unknown family {document['family']!r}")
    selected, names, classes = (document[key] for key in ("selected", "screened_names", "classes"))
    screened = _indices(document["screened"], document["n_columns"])
    if classes is not None and len(classes) != 2:
        raise ValueError("classes should hold two values")

    def numbers(key: str) -> np.ndarray:
        return np.array([_number(entry[key]) for entry in selected], dtype=np.float64)

    fields = {name: document[name] for name in REQUIRED}
    fields |= {n: float(document[n]) for n in OPTIONAL_NUMBERS if document[n] is not None}
    fields |= {f: numbers(key) for f, key in PER_COLUMN.items() if key in document["column_fields"]}
    if names is not None:
        fields["column_names"] = dict(zip(screened.tolist(), map(str, names), strict=True))
        fields["column_names"] |= {entry["index"]: str(entry["name"]) for entry in selected}
    return Result(
        **fields,
        support=_indices([entry["index"] for entry in selected], document["n_columns"]),
        coef=numbers("coef"),
        intercept=_number(document["intercept"]),
        screened=screened,
        kept=tuple(document["kept"]),
        separating=tuple(document["separating"]),
        classes=classes and tuple(classes),
        warnings=tuple(map(str, document["warnings"])),
        ebic_history=tuple(map(_number, document["ebic_history"])),
        path=tuple(
            PathPoint(
                int(point["k"]),
                tuple(point["support"]),
                _number(point["loss"]),
                _number(point["criterion"]),
                bool(point["converged"]),
            )
            for point in document["path"]
        ),
    )


def _indices(values: list[Any], n_columns: int) -> np.ndarray:
    for value in values:
        if not isinstance(value, int) or not 0 <= value < n_columns:
            raise ValueError(f"{value!r} is not the index of one of {n_columns} columns")
    return np.array(values, dtype=np.intp)


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _plain(value: Any) -> Any:
    """Plain Python, with null for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
