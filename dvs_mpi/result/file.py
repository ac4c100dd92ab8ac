"""The result file: strict JSON, described in `docs/results.md`.

A file may lack any field that a `Result` has a default for, so that fields can be added.
"""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from dvs_mpi._util.atomic import PathLike, write_atomically
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.result.effects import Effect, Group, SelectedVariant, Site
from dvs_mpi.result.findings import Findings, PathPoint

FORMAT_VERSION = 3
# Fields that the file holds under their own names, and what each must be.
REQUIRED = {
    "family": str,
    "n_rows": int,
    "n_columns": int,
    "rounds": int,
    "bytes": int,
    "settings": dict,
}
OPTIONAL = {"version": str, "kernel": str, "converged": bool, "timings": dict}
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
    "explained",
    "held_out_rows",
    "held_out_explained",
    "held_out_auc",
    "shape",
)
# Fields with a value for each selected column, and their keys in its entry.
PER_COLUMN = {
    "std_errors": "std_error",
    "scores": "score",
    "fill_values": "fill_value",
    "importance": "importance",
    "sandwich_errors": "sandwich_error",
    "winsorized_coef": "winsorized_coef",
    "p_values": "p_value",
    "intervals": "interval",
    "alternatives": "alternatives",
    "alternative_correlations": "alternative_correlations",
}
STD_ERRORS_NOTE = "not adjusted for selection"
HELD_OUT_NOTE = "from held-out rows"


def to_document(result: Findings) -> dict[str, Any]:
    selected, ratios = [], result.hazard_ratios
    for at, index in enumerate(result.support.tolist()):
        entry = {"index": index, "name": result.name_of(index), "coef": result.coef[at]}
        for field, key in PER_COLUMN.items():
            if (values := getattr(result, field)) is not None:
                entry[key] = values[at]
        if ratios is not None:
            entry["hazard_ratio"] = ratios[at]
        selected.append(entry if result.variants is None else entry | asdict(result.variants[at]))
    names, screened = result.column_names, set(result.screened.tolist())
    note = STD_ERRORS_NOTE if result.p_values is None else HELD_OUT_NOTE
    document = {
        "format_version": _version(result),
        "intercept": result.intercept,
        "selected": selected,
        "covariates": list(map(_effect_entry, result.covariates)),
        "effects": list(map(_effect_entry, result.effects)),
        "groups": list(map(asdict, result.groups)),
        # JSON has no infinity, so that such an intercept is written as a word.
        "sites": [
            asdict(site)
            | ({"intercept": str(site.intercept)} if math.isinf(site.intercept) else {})
            for site in result.sites
        ],
        "turned_away": result.turned_away,
        "other_names": {str(j): name for j, name in (names or {}).items() if j not in screened},
        "genotypes": result.variants is not None,
        "kept": result.kept,
        "separating": result.separating,
        "classes": result.classes,
        "event": result.event,
        "warnings": result.warnings,
        "std_errors_note": None if result.std_errors is None else note,
        **{name: getattr(result, name) for name in (*OPTIONAL_NUMBERS, *REQUIRED, *OPTIONAL)},
        "column_fields": [
            k for field, k in PER_COLUMN.items() if getattr(result, field) is not None
        ],
        "screened": result.screened,
        "screened_names": None if names is None else [names[j] for j in result.screened.tolist()],
        "ebic_history": result.ebic_history,
        "quantiles": result.quantiles,
        "path": [asdict(point) for point in result.path],
    }
    return _plain(document)


def _version(result: Findings) -> int:
    """The first that holds all of the model, since older readers ignore what they do not know."""
    curved = any(each.knot is not None for each in result.covariates)
    if result.effects or result.groups or curved or not FAMILIES[result.family].published:
        return 3
    return 2 if result.covariates or result.sites else 1


def _effect_entry(effect: Effect) -> dict[str, Any]:
    always = ("level", "std_error")
    return {k: v for k, v in asdict(effect).items() if v is not None or k in always}


def save(result: Findings, path: PathLike) -> None:
    write_atomically(path, json.dumps(to_document(result), indent=1, allow_nan=False) + "\n")


def load(path: PathLike) -> dict[str, Any]:
    """The fields of a `Result`."""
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
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version}, but this release reads up to version "
            f"{FORMAT_VERSION}; upgrade dvs_mpi"
        )
    try:
        return _from_document(document)
    except KeyError as error:
        raise InputError(f"{path}: damaged result file: {error} is missing") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: damaged result file: {error}") from error


def _from_document(document: dict[str, Any]) -> dict[str, Any]:
    present = {key: value for key, value in document.items() if value is not None}
    kinds = REQUIRED | {name: kind for name, kind in OPTIONAL.items() if name in present}
    for name, kind in kinds.items():
        if not isinstance(document[name], kind):
            raise ValueError(f"{name} should be of type {kind.__name__}")
    if document["family"] not in FAMILIES:
        raise ValueError(f"unknown family {document['family']!r}")
    selected, n_columns = document["selected"], document["n_columns"]

    def numbers(key: str) -> np.ndarray:
        return np.array([_number(entry[key]) for entry in selected], dtype=np.float64)

    fields = {name: document[name] for name in kinds}
    fields |= {name: float(present[name]) for name in OPTIONAL_NUMBERS if name in present}
    fields |= {n: tuple(map(read, present[n])) for n, read in _SEQUENCES.items() if n in present}
    column_fields = present.get("column_fields", selected[0] if selected else ())
    for field, key in PER_COLUMN.items():
        if key in column_fields and field == "alternatives":
            fields[field] = tuple(tuple(_indices(e[key], n_columns).tolist()) for e in selected)
        elif key in column_fields and field == "alternative_correlations":
            fields[field] = tuple(tuple(map(float, entry[key])) for entry in selected)
        elif key in column_fields and field == "intervals":
            ends = [[_number(end) for end in entry[key]] for entry in selected]
            fields[field] = np.array(ends, dtype=np.float64).reshape(len(selected), 2)
        elif key in column_fields:
            fields[field] = numbers(key)
    fields |= {
        "support": _indices([entry["index"] for entry in selected], n_columns),
        "coef": numbers("coef"),
        "intercept": _number(document["intercept"]),
        "screened": _indices(document["screened"], n_columns),
    }
    _check_effects(fields)
    if (
        FAMILIES[fields["family"]].ranked
        and np.isfinite(fields["intercept"])
        and not fields.get("quantiles")
    ):
        raise KeyError("quantiles")
    if present.get("genotypes"):
        fields["variants"] = tuple(map(_variant, selected))
    if "classes" in fields and len(fields["classes"]) != 2:
        raise ValueError("classes should hold two values")
    if "screened_names" in present:
        names = dict(zip(document["screened"], map(str, present["screened_names"]), strict=True))
        names |= {int(j): str(name) for j, name in dict(present.get("other_names", ())).items()}
        fields["column_names"] = names | {entry["index"]: str(entry["name"]) for entry in selected}
    return fields


def _path_point(point: dict[str, Any]) -> PathPoint:
    values = _number(point["loss"]), _number(point["criterion"])
    return PathPoint(int(point["k"]), tuple(point["support"]), *values, bool(point["converged"]))


def _site(entry: dict[str, Any]) -> Site:
    counts, error = (int(entry["n_rows"]), int(entry["dropped"])), entry.get("std_error")
    levels = _number(entry["mean"]), _number(entry["intercept"])
    return Site(str(entry["name"]), *counts, *levels, None if error is None else float(error))


def _variant(entry: dict[str, Any]) -> SelectedVariant:
    alleles = str(entry["effect_allele"]), str(entry["other_allele"])
    site = str(entry["chromosome"]), int(entry["position"])
    return SelectedVariant(*site, *alleles, _number(entry["frequency"]))


def _effect(entry: dict[str, Any]) -> Effect:
    numbers = dict.fromkeys(("std_error", "knot", "count", "p_value"), float)
    readers: dict[str, Any] = {
        **numbers,
        "index": int,
        "interval": lambda e: tuple(map(_number, e)),
    }
    optional = {
        key: read(entry[key]) for key, read in readers.items() if entry.get(key) is not None
    }
    level = None if entry["level"] is None else str(entry["level"])
    return Effect(str(entry["name"]), level, float(entry["coef"]), **optional)


def _group(entry: dict[str, Any]) -> Group:
    p_value = None if entry["p_value"] is None else float(entry["p_value"])
    return Group(str(entry["label"]), tuple(map(int, entry["columns"])), p_value)


def _check_effects(fields: dict[str, Any]) -> None:
    support, knots = set(fields["support"].tolist()), dict[Any, float]()
    members = [index for group in fields.get("groups", ()) for index in group.columns]
    for index in (*members, *(effect.index for effect in fields.get("effects", ()))):
        if index not in support:
            raise ValueError(
                f"a level, knot or group has the column {index}, which is not selected"
            )
    for effect in (*fields.get("effects", ()), *fields.get("covariates", ())):
        if effect.knot is not None:
            if not knots.get((effect.name, effect.index), -math.inf) < effect.knot < math.inf:
                raise ValueError(f"the knots of {effect.name!r} do not rise")
            knots[effect.name, effect.index] = effect.knot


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


# Fields that are tuples, and how to read each of their items.
_SEQUENCES: dict[str, Callable[[Any], Any]] = {
    "kept": int,
    "separating": int,
    "classes": _plain,
    "warnings": str,
    "ebic_history": _number,
    "quantiles": float,
    "path": _path_point,
    "covariates": _effect,
    "effects": _effect,
    "groups": _group,
    "sites": _site,
    "turned_away": int,
}
