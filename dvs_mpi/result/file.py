"""The result file: strict JSON, described in `docs/results.md`.

Its fields and their types are those that `Findings` declares. A file may lack any field that has a
default there, so that fields can be added.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, Field, asdict, fields, is_dataclass
from types import NoneType
from typing import Any, get_args, get_origin

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.atomic import PathLike, write_atomically
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.result.effects import BaselineHazard, Effect, Group, RunnerUp, SelectedVariant, Site
from dvs_mpi.result.findings import Columns, CvPoint, Findings, FloatOrNaN, Intervals, PathPoint

FORMAT_VERSION = 4
SEVERAL_VERSION = 4  # the first with several results in one file
# These fields are spread over several keys, by code of their own below.
SPREAD = ("support", "coef", "column_names", "variants")
# The order in which releases have written the keys; the last line is for a selected column's entry.
# A key that is not listed comes after these, so a new field needs no place here.
KEY_ORDER = """
    format_version intercept selected covariates effects groups sites turned_away other_names
    genotypes kept separating classes event warnings std_errors_note n_effective dispersion
    penalty_scale pilot_lambda threshold intercept_std_error log_likelihood deviance ebic explained
    held_out_rows held_out_explained held_out_auc shape family n_rows n_columns rounds bytes
    settings version kernel converged timings column_fields screened screened_names ebic_history
    quantiles path
    std_error score fill_value importance sandwich_error winsorized_coef p_value interval
""".split()  # noqa: SIM905
STD_ERRORS_NOTE = "not adjusted for selection"
HELD_OUT_NOTE = "from held-out rows"
# A baseline hazard may have thousands of steps, so each of its lists is written on one line.
LONG_LIST = re.compile(r'("(?:times|cumulative_hazard)": )(\[[-+.,e0-9\s]*\])')


def to_document(result: Findings) -> dict[str, Any]:
    """The file's content, as plain Python."""
    document, by_column = {}, {}
    for field in fields(result):
        value = getattr(result, field.name)
        if "key" in field.metadata:
            if value is not None:
                by_column[field.metadata["key"]] = value
        elif field.name not in SPREAD:
            document[field.name] = value
    by_column = _in_order(by_column)
    names, screened = result.column_names, set(result.screened.tolist())
    note = STD_ERRORS_NOTE if result.p_values is None else HELD_OUT_NOTE
    document |= {
        "format_version": _version(result),
        "selected": _selected_entries(result, by_column),
        "column_fields": list(by_column),
        "screened_names": None if names is None else [names[j] for j in result.screened.tolist()],
        "other_names": {str(j): name for j, name in (names or {}).items() if j not in screened},
        "genotypes": result.variants is not None,
        "event": result.event,
        "std_errors_note": None if result.std_errors is None else note,
    }
    return _plain(_in_order(document))


def _in_order(values: dict[str, Any]) -> dict[str, Any]:
    return {key: values[key] for key in KEY_ORDER if key in values} | values


def _selected_entries(result: Findings, by_column: dict[str, Any]) -> list[dict[str, Any]]:
    entries, ratios = [], result.hazard_ratios
    for at, index in enumerate(result.support.tolist()):
        entry = {"index": index, "name": result.name_of(index), "coef": result.coef[at]}
        entry |= {key: values[at] for key, values in by_column.items()}
        if ratios is not None:
            entry["hazard_ratio"] = ratios[at]
        if result.variants is not None:
            entry |= asdict(result.variants[at])
        entries.append(entry)
    return entries


def _version(result: Findings) -> int:
    """The first that holds all of the model, since older readers ignore what they do not know."""
    curved = any(each.knot is not None for each in result.covariates)
    if result.effects or result.groups or curved or not FAMILIES[result.family].published:
        return 3
    return 2 if result.covariates or result.sites else 1


def _entry(record: Any) -> dict[str, Any]:
    """An effect, a group, a site or a point of the path."""
    entry = asdict(record)
    if isinstance(record, Effect):
        always = ("level", "std_error")
        return {key: value for key, value in entry.items() if value is not None or key in always}
    if isinstance(record, Site) and math.isinf(record.intercept):
        entry["intercept"] = str(record.intercept)  # a word, since JSON has no infinity
    return entry


def save(result: Findings, path: PathLike) -> None:
    _write(to_document(result), path)


def save_several(
    results: Mapping[Any, Findings],
    failed: Mapping[Any, str],
    facts: dict[str, Any],
    path: PathLike,
) -> None:
    """Lists hold the keys, since those of a JSON object could only be text."""
    head = {"format_version": SEVERAL_VERSION, **facts}
    head["failed"] = [{"key": key, "cause": cause} for key, cause in failed.items()]
    entries = [{"key": _plain(key), "result": to_document(each)} for key, each in results.items()]
    _write(_plain(head) | {"results": entries}, path)


def _write(document: dict[str, Any], path: PathLike) -> None:
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    write_atomically(path, LONG_LIST.sub(lambda m: m[1] + "".join(m[2].split()), text))


def load(path: PathLike) -> dict[str, Any]:
    """The fields of a `Result`."""
    if holds_several(document := read(path)):
        raise InputError(f"{path}: it holds several results; read it with `Results.load`")
    return fields_of(document, path)


def holds_several(document: dict[str, Any]) -> bool:
    return "results" in document


def read(path: PathLike) -> dict[str, Any]:
    """The document, in a version that this release knows."""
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
    return document


def fields_of(document: dict[str, Any], path: PathLike) -> dict[str, Any]:
    with _naming_damage(path):
        return _from_document(document)


def several_of(document: dict[str, Any], path: PathLike) -> tuple[dict[Any, Any], dict[str, Any]]:
    """Each result's fields by its key, and the other arguments of `Results`."""
    with _naming_damage(path):
        results = {each["key"]: _from_document(each["result"]) for each in document["results"]}
        if len(results) != len(document["results"]):
            raise ValueError("two results have the same key")
        if len({(each["family"], each["n_columns"]) for each in results.values()}) != 1:
            raise ValueError("it should hold results of one family, over the same columns")
        return results, {
            "failed": {each["key"]: str(each["cause"]) for each in document["failed"]},
            "each_class": bool(document["each_class"]),
            "rounds": int(document["rounds"]),
            "timings": {str(name): float(took) for name, took in document["timings"].items()},
        }


@contextmanager
def _naming_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise InputError(f"{path}: damaged result file: {error} is missing") from error
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: damaged result file: {error}") from error


def _from_document(document: dict[str, Any]) -> dict[str, Any]:
    present = {key: value for key, value in document.items() if value is not None}
    found = _declared_fields(document, present)
    if found["family"] not in FAMILIES:
        raise ValueError(f"unknown family {found['family']!r}")
    selected = document["selected"]
    found["support"] = _indices([entry["index"] for entry in selected], found["n_columns"])
    found["coef"] = _numbers([entry["coef"] for entry in selected])
    _check_effects(found)
    _check_baseline_sites(found)
    ranked = FAMILIES[found["family"]].ranked
    if ranked and np.isfinite(found["intercept"]) and not found.get("quantiles"):
        raise KeyError("quantiles")
    if present.get("genotypes"):
        found["variants"] = tuple(map(_variant, selected))
    if "classes" in found and len(found["classes"]) != 2:
        raise ValueError("classes should hold two values")
    if "screened_names" in present:
        names = dict(zip(document["screened"], map(str, present["screened_names"]), strict=True))
        names |= {int(j): str(name) for j, name in dict(present.get("other_names", ())).items()}
        found["column_names"] = names | {entry["index"]: str(entry["name"]) for entry in selected}
    return found


def _declared_fields(document: dict[str, Any], present: dict[str, Any]) -> dict[str, Any]:
    """All but the `SPREAD` ones. `present` is the document without its nulls."""
    found: dict[str, Any] = {}
    for field in fields(Findings):
        name, kind = field.name, _type_of(field)
        required = field.default is MISSING and field.default_factory is MISSING
        if "key" in field.metadata:
            key, selected = field.metadata["key"], document["selected"]
            if key in present.get("column_fields", selected[0] if selected else ()):
                found[name] = _read(kind, [entry[key] for entry in selected], found["n_columns"])
        elif name not in SPREAD and (required or name in present):
            if kind in (str, int, bool, dict):  # JSON has these, so they need no conversion
                if not isinstance(document[name], kind):
                    raise ValueError(f"{name} should be of type {kind.__name__}")
                found[name] = document[name]
            else:
                found[name] = _read(kind, document[name], found["n_columns"])
    return found


def _type_of(field: Field[Any]) -> Any:
    """The declared type, without `| None`, and without the types of a dict's keys and values."""
    kind = field.type
    if NoneType in get_args(kind):
        kind = get_args(kind)[0]
    return dict if get_origin(kind) is dict else kind


def _read(kind: Any, value: Any, n_columns: int) -> Any:
    """A value of the file, as the type `kind`."""
    if kind == Indices:
        return _indices(value, n_columns)
    if kind == Columns:
        return tuple(_indices(value, n_columns).tolist())
    if get_origin(kind) is tuple:
        return tuple(_read(get_args(kind)[0], each, n_columns) for each in value)
    return _READERS[kind](value)


def _path_point(point: dict[str, Any]) -> PathPoint:
    values = _number(point["loss"]), _number(point["criterion"])
    return PathPoint(int(point["k"]), tuple(point["support"]), *values, bool(point["converged"]))


def _cv_point(point: dict[str, Any]) -> CvPoint:
    loss = math.inf if point["loss"] is None else float(point["loss"])
    return CvPoint(int(point["k"]), float(point["ridge"]), loss, _number(point["error"]))


def _site(entry: dict[str, Any]) -> Site:
    counts, error = (int(entry["n_rows"]), int(entry["dropped"])), entry.get("std_error")
    levels = _number(entry["mean"]), _number(entry["intercept"])
    return Site(str(entry["name"]), *counts, *levels, None if error is None else float(error))


def _baseline_hazard(entry: dict[str, Any]) -> BaselineHazard:
    times, hazards = (tuple(map(float, entry[key])) for key in ("times", "cumulative_hazard"))
    if len(times) != len(hazards):
        raise ValueError(f"a baseline hazard has {len(times)} times, but {len(hazards)} values")
    if not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
        raise ValueError("the times of a baseline hazard do not rise")
    if not (np.isfinite(hazards).all() and np.all(np.diff(hazards, prepend=0) >= 0)):
        raise ValueError("a cumulative hazard falls, or is not finite")
    site = None if entry["site"] is None else str(entry["site"])
    return BaselineHazard(site, times, hazards, float(entry["longest_time"]))


def _variant(entry: dict[str, Any]) -> SelectedVariant:
    alleles = str(entry["effect_allele"]), str(entry["other_allele"])
    site = str(entry["chromosome"]), int(entry["position"])
    return SelectedVariant(*site, *alleles, _number(entry["frequency"]))


def _effect(entry: dict[str, Any]) -> Effect:
    numbers = dict.fromkeys(("std_error", "knot", "count", "p_value", "winsorized_coef"), float)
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


def _runner_up(entry: dict[str, Any]) -> RunnerUp:
    figures = _number(entry["gain"]), _number(entry["needed"])
    return RunnerUp(int(entry["index"]), str(entry["name"]), *figures)


def _check_effects(found: dict[str, Any]) -> None:
    support, knots = set(found["support"].tolist()), dict[Any, float]()
    members = [index for group in found.get("groups", ()) for index in group.columns]
    for index in (*members, *(effect.index for effect in found.get("effects", ()))):
        if index not in support:
            raise ValueError(
                f"a level, knot or group has the column {index}, which is not selected"
            )
    for effect in (*found.get("effects", ()), *found.get("covariates", ())):
        if effect.knot is not None:
            if not knots.get((effect.name, effect.index), -math.inf) < effect.knot < math.inf:
                raise ValueError(f"the knots of {effect.name!r} do not rise")
            knots[effect.name, effect.index] = effect.knot


def _check_baseline_sites(found: dict[str, Any]) -> None:
    """Each site has one baseline hazard at most. Without sites, its site is None."""
    left = {site.name for site in found.get("sites", ())} or {None}
    for baseline in found.get("baseline_hazards", ()):
        if baseline.site not in left:
            raise ValueError(f"a baseline hazard's site, {baseline.site!r}, is unknown or repeated")
        left.remove(baseline.site)


def _indices(values: list[Any], n_columns: int) -> Indices:
    for value in values:
        if not isinstance(value, int) or not 0 <= value < n_columns:
            raise ValueError(f"{value!r} is not the index of one of {n_columns} columns")
    return np.array(values, dtype=np.intp)


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _numbers(values: list[Any]) -> Floats:
    return np.array([_number(value) for value in values], dtype=np.float64)


def _intervals(pairs: list[Any]) -> Floats:
    ends = [[_number(end) for end in pair] for pair in pairs]
    return np.array(ends, dtype=np.float64).reshape(len(pairs), 2)


def _plain(value: Any) -> Any:
    """Plain Python, with null for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = _entry(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


# How to read each type that a field, or an item of a tuple, may have.
_READERS: dict[Any, Callable[[Any], Any]] = {
    int: int,
    str: str,
    bool: bool,
    float: float,
    FloatOrNaN: _number,
    Floats: _numbers,
    Intervals: _intervals,
    Any: _plain,
    PathPoint: _path_point,
    CvPoint: _cv_point,
    BaselineHazard: _baseline_hazard,
    Effect: _effect,
    Group: _group,
    RunnerUp: _runner_up,
    Site: _site,
}
