"""Which of a file's columns are predictors, and where the response, weights and offset are."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import (
    FeatureNames,
    first_repeat,
    listed,
    matches,
    quoted,
    suggestion,
    take,
)
from dvs_mpi.errors import InputError
from dvs_mpi.io.container import RESPONSE_NAMES, find_array
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.identifiers import likely_ids
from dvs_mpi.io.roles.side_files import locate
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.source import LABEL, Source

POSITION = re.compile(r"-?[0-9]{1,18}")


@dataclass(frozen=True)
class SideFile:
    path: str
    column: str | None


Origin = int | str | SideFile  # a column of the file, an array in it, or another file


@dataclass(frozen=True)
class Roles:
    predictors: Indices
    origins: dict[str, Origin]
    unmatched: frozenset[str] = frozenset()  # the --drop names that this file lacks
    has_means: bool = True  # whether --missing mean can be used


def assign_roles(source: Source, options: InputOptions) -> Roles:
    """For fitting: whatever has no other role, and is not dropped, is a predictor."""
    origins = {role: resolve(source, role, words) for role, words in options.roles.items()}
    for role, name in source.defaults.items():
        if role not in origins and not (role == "offset" and "exposure" in origins):
            origins[role] = name
            if "/" in name:  # such as obs/y, which may as well be a coordinate
                source.notes.append(f"{source.path}: {quoted(name)} is taken as the {role}")
    dropped, unmatched = find_dropped(source, options.drop)
    if "response" not in origins:
        origins["response"] = _usual_response(source, {*dropped, *origins.values()})
    for role, origin in origins.items():
        if role != "response" and origin == origins["response"]:
            raise InputError(f"{source.path}: the response cannot be the {role} as well")
    predictors = remaining_columns(source, [*dropped, *origins.values()])
    if not len(predictors):
        raise InputError(f"{source.path}: no columns are left as predictors")
    _add_notes(source, predictors, origins)
    return Roles(predictors, origins, unmatched)


def remaining_columns(source: Source, taken: Iterable[Origin]) -> Indices:
    columns = [at for at in (*source.ignored, *taken) if isinstance(at, int) and at != LABEL]
    return np.delete(np.arange(source.n_columns), np.array(columns, dtype=np.intp))


def find_columns(source: Source, words: str) -> list[int]:
    """By name, or else by 0-based position, where -1 is the last."""
    found = matches(source.names, words)
    if found or not POSITION.fullmatch(words) or isinstance(source.names, FeatureNames):
        return found
    count = source.n_columns
    return [int(words) % count] if -count <= int(words) < count else []


def find_dropped(source: Source, drop: Iterable[str]) -> tuple[list[int], frozenset[str]]:
    """The columns to drop, and the names not found. `a,b` is two names unless it is one."""
    columns: list[int] = []
    unmatched = set()
    for words in drop:
        for word in [words] if find_columns(source, words) else words.split(","):
            found = find_columns(source, word)
            columns += found
            if not found:
                unmatched.add(word)
    return columns, frozenset(unmatched)


def resolve(source: Source, role: str, words: str) -> Origin:
    """What the user's words for a role refer to. A column or array wins over a file."""
    found = find_columns(source, words)
    if len(found) > 1:
        raise InputError(f"{source.path}: {len(found)} columns are named {quoted(words)}")
    if found:
        return found[0]
    variable = find_array(source.variables, words)
    if variable is not None:
        return variable
    side = locate(words)
    if side is not None:
        return SideFile(*side)
    stored = "offset" if role == "exposure" else role
    if manifest.shard_stem(source.path) is not None and stored in source.defaults:
        raise InputError(
            f"--{role} {quoted(words)} is neither a file nor a column of {source.path}; a shard "
            f"folder already holds its {stored}, so leave out --{role}"
        )
    raise InputError(
        f"--{role} {quoted(words)} is neither a file nor a column of {source.path}; "
        + what_it_has(source, words)
    )


def what_it_has(source: Source, wanted: str) -> str:
    """The end of a message about a column that was not found."""
    if isinstance(source.names, FeatureNames):
        return f"it has {listed(source.names)}"
    known = [*source.variables, *(source.names or ())]
    advice = [suggestion(known, wanted)] if known else []
    if source.names is None:
        advice.append(f"its columns have no names, so give a position, 0 to {source.n_columns - 1}")
    return "; ".join(advice) + source.header_advice


def _usual_response(source: Source, taken: set[Origin]) -> Origin:
    if source.labelled:
        return LABEL
    stem = manifest.shard_stem(source.path)
    if stem is not None:
        raise InputError(f"{stem}.y.npy: missing, so {source.path} has no response")
    found = [at for word in RESPONSE_NAMES for at in matches(source.names, word) if at not in taken]
    if len(found) != 1:
        raise InputError(
            f"{source.path}: which is the response? Name a column or a file with --response; "
            + what_it_has(source, "")
        )
    if found != matches(source.names, "y"):
        source.notes.append(
            f"{source.path}: {source.describe(found[0])} is taken as the response; "
            "--response chooses another"
        )
    return found[0]


def _add_notes(source: Source, predictors: Indices, origins: dict[str, Origin]) -> None:
    names = take(source.names, predictors)
    repeat = first_repeat(names)
    if repeat is not None:
        source.notes.append(f"{source.path}: more than one column is named {quoted(repeat)}")
    for column in likely_ids(source, predictors):
        source.notes.append(
            f"{source.path}: {source.describe(column)} is used as a predictor; if it numbers or "
            "identifies rows, leave it out with --drop"
        )
    for role in ("weights", "offset", "exposure"):
        if role in source.variables and role not in (*origins, *origins.values()):
            source.notes.append(f"{source.path}: '{role}' is not used without --{role} {role}")
