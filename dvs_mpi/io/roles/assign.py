"""Which of a file's columns are predictors, and where the response, weights and offset are."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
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
from dvs_mpi.io.formats.container import RESPONSE_NAMES, find_array
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.covariates import each_field
from dvs_mpi.io.roles.identifiers import likely_ids
from dvs_mpi.io.roles.side_files import SideFile, locate
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.source import LABEL, Field, Source

POSITION = re.compile(r"-?[0-9]{1,18}")


Origin = Field | SideFile


@dataclass(frozen=True)
class Roles:
    predictors: Indices
    origins: dict[str, Origin]
    unmatched: frozenset[str] = frozenset()  # the --drop names that this file lacks
    has_means: bool = True  # whether --missing mean can be used
    covariates: tuple[Origin, ...] = ()
    flipped: Mask | None = None  # the predictors that count the other allele than they should
    # For `predict`: the model's covariates, each with whether it is categorical; and whether
    # the predictors are the model's variants, whatever they are called here.
    model_covariates: dict[str, bool] | None = None
    matched: bool = False
    model_factors: tuple[int, ...] | None = None  # places among the predictors

    def __contains__(self, origin: object) -> bool:
        """Whether it holds values, and so no IDs."""
        return origin in self._used

    @cached_property
    def _used(self) -> set[Origin]:
        used = (origin for role, origin in self.origins.items() if role != "id")
        return {*self.predictors.tolist(), *used, *self.covariates}


def assign_roles(source: Source, options: InputOptions) -> Roles:
    """For fitting: whatever has no other role, and is not dropped, is a predictor."""
    origins = {role: resolve(source, role, words) for role, words in options.roles.items()}
    for role, name in source.defaults.items():
        if role not in origins and not (role == "offset" and "exposure" in origins):
            origins[role] = name
            if "/" in str(name):  # such as obs/y, which may as well be a coordinate
                source.notes.append(
                    f"{source.path}: {source.describe(name)} is taken as the {role}"
                )
    dropped, unmatched = find_dropped(source, options.drop)
    given = [
        each for words in options.covariates for each in find_covariates(source, words, options)
    ]
    covariates = tuple(dict.fromkeys([*source.covariates, *given]))
    if "response" not in origins:
        origins["response"] = _usual_response(source, {*dropped, *origins.values(), *covariates})
    own = (("covariate", each) for each in covariates if not isinstance(each, SideFile))
    for role, origin in (*origins.items(), *own):
        for outcome in ("response", "status"):
            if role not in ("response", outcome) and origin == origins.get(outcome):
                raise InputError(f"{source.path}: the {outcome} cannot be the {role} as well")
    predictors = remaining_columns(source, [*dropped, *origins.values(), *covariates])
    if not len(predictors):
        raise InputError(f"{source.path}: no columns are left as predictors")
    _add_notes(source, predictors, origins, covariates)
    return Roles(predictors, origins, unmatched, covariates=covariates)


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
            if not found and word not in source.partition:
                unmatched.add(word)
    return columns, frozenset(unmatched)


def find_field(source: Source, words: str) -> Field | None:
    found = find_columns(source, words)
    if len(found) > 1:
        raise InputError(f"{source.path}: {len(found)} columns are named {quoted(words)}")
    field = found[0] if found else find_array(list(source.variables), words)
    if field is None and words == "obs_names" and len(source.ids) == 1:  # AnnData's word
        return next(iter(source.ids.values()))
    return field


def find_covariates(source: Source, words: str, options: InputOptions) -> list[Origin]:
    """FILE or FILE:A,B; or the data's own A,B, which may follow `obs:` or a data file's name."""
    side = None if find_field(source, words) is not None else locate(words)
    if side is not None and not any(
        os.path.samefile(side.path, p) for p in options.data if os.path.exists(p)
    ):
        return [side]
    if side is not None and side.column is None:
        raise InputError(f"{side.path}: name its covariates, as in --covariates age,sex")
    if side is not None:
        words = side.column or ""
    order: list[Field] = [*source.variables, *range(source.n_columns if source.parsed else 0)]
    found = each_field(words.removeprefix("obs:"), partial(find_field, source), order)
    return [_unknown(source, "covariates", word) if each is None else each for word, each in found]


def resolve(source: Source, role: str, words: str) -> Origin:
    """What the user's words for a role refer to. A column or array wins over a file."""
    field = find_field(source, words)
    return field if field is not None else locate(words) or _unknown(source, role, words)


def _unknown(source: Source, role: str, words: str) -> NoReturn:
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
    if not found and (key := find_array(list(source.partition), *RESPONSE_NAMES)) is not None:
        return key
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


def _add_notes(
    source: Source, predictors: Indices, origins: dict[str, Origin], covariates: tuple[Origin, ...]
) -> None:
    # Variants with one ID are told apart by their positions and alleles.
    repeat = first_repeat(take(source.names, predictors)) if source.variants is None else None
    if repeat is not None:
        source.notes.append(f"{source.path}: more than one column is named {quoted(repeat)}")
    for column in likely_ids(source, predictors):
        source.notes.append(
            f"{source.path}: {source.describe(column)} is used as a predictor; if it numbers or "
            "identifies rows, leave it out with --drop"
        )
    unused = [key for key in source.partition if key not in (*origins.values(), *covariates)]
    if unused:
        source.notes.append(
            f"the partition columns {listed(unused)} are left out; --covariates takes them"
        )
    for role in ("weights", "offset", "exposure", "trials"):
        if role in source.variables and role not in (*origins, *origins.values()):
            source.notes.append(f"{source.path}: '{role}' is not used without --{role} {role}")
