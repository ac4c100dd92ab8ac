"""The roles of a source's columns in a fit: whatever has no other role is a predictor."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.names import first_repeat, listed, matches, quoted, take
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, foreign_roles
from dvs_mpi.io.formats.container import RESPONSE_NAMES, find_array
from dvs_mpi.io.options import InputOptions, TableOptions
from dvs_mpi.io.roles.identifiers import likely_ids
from dvs_mpi.io.roles.lookup import Origin, find_dropped, find_listed, find_origin, what_it_has
from dvs_mpi.io.roles.side_files import SideFile
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.source import LABEL, Source
from dvs_mpi.roles import ROLES, Holds, flag_of, noun_of

# The uses of a column that are not in the table of roles.
COVARIATES = "covariates"
ID = "id"  # the column that `predict` copies into its output
# With several responses, these roles take a list of columns, as the covariates do.
EACH = {f"each {role}": role for role, spec in ROLES.items() if spec.per_response}
LISTS = frozenset({COVARIATES, *EACH})


@dataclass(frozen=True)
class ModelTypes:
    """How a fit read its columns. New rows are read in the same way, whatever their own types."""

    factors: Mapping[int, Sequence[str]]  # their levels, by their places among the predictors
    covariates: Mapping[str, Sequence[str] | None]  # their levels; None for numbers
    sites: Sequence[str]
    units: Mapping[str, str]  # of durations; see `Shard.types`
    has_means: bool  # to fill missing values with


@dataclass(frozen=True)
class Roles:
    """What each column of one source is for."""

    predictors: Indices
    origins: dict[str, Origin]  # by role
    covariates: tuple[Origin, ...] = ()
    unmatched: frozenset[str] = frozenset()  # the --drop names that this source lacks
    flipped: Mask | None = None  # the predictors that count the other allele than they should
    matched: bool = False  # the predictors are a model's variants, whatever they are called here
    model: ModelTypes | None = None  # for a prediction
    each: tuple[tuple[str, Origin], ...] = ()  # for the uses in `EACH`
    is_copied: bool = False  # by `extract`, which fits nothing

    @property
    def uses(self) -> list[tuple[str, Origin]]:
        """Each role with its origin, and then the uses in `LISTS` with each of theirs."""
        return [*self.origins.items(), *self.each, *((COVARIATES, o) for o in self.covariates)]

    def __contains__(self, origin: object) -> bool:
        """Whether it holds values, and so no IDs."""
        return origin in self._holding_values

    @cached_property
    def _holding_values(self) -> set[Origin]:
        return {*self.predictors.tolist(), *(origin for use, origin in self.uses if use != ID)}


def listed_uses(options: TableOptions) -> dict[str, Any]:
    """What the user gave for each role, under its use in `EACH` if there are several responses."""
    if options.responses is None:
        return options.roles
    uses = {role: use for use, role in EACH.items()}
    given = options.roles | {"response": options.responses}
    return {uses.get(role, role): words for role, words in given.items()}


def assign_roles(source: Source, options: InputOptions) -> Roles:
    """For a file, from the command line's words and the format's own conventions."""
    given = listed_uses(options)
    origins = {use: find_origin(source, use, w) for use, w in given.items() if use not in EACH}
    each = tuple(
        (use, origin)
        for use, role in EACH.items()
        if use in given
        for origin in find_listed(source, given[use], options.data, _option_of(role))
    )
    named = {EACH.get(use, use) for use in given}
    for role, name in source.defaults.items():
        if role in named or (role == "offset" and "exposure" in origins):
            continue
        origins[role] = name
        if "/" in str(name):  # such as obs/y, which may as well be a coordinate
            source.notes.append(f"{source.path}: {source.describe(name)} is taken as the {role}")
    dropped, unmatched = find_dropped(source, options.drop)
    covariates: list[Origin] = [*source.covariates]
    for words in options.covariates:
        covariates += find_listed(source, words, options.data)
    if "response" not in {*origins, *named}:
        origins["response"] = usual_response(source, {*dropped, *origins.values(), *covariates})
    beside = tuple(dict.fromkeys(covariates))
    roles = with_predictors(source, origins, beside, dropped, unmatched, each)
    source.notes += _idle_arrays(source, roles, options.family)
    return roles


def _option_of(role: str) -> str:
    return "responses" if role == "response" else role


def with_predictors(
    source: Source,
    origins: dict[str, Origin],
    covariates: tuple[Origin, ...] = (),
    dropped: Sequence[int] = (),
    unmatched: frozenset[str] = frozenset(),
    each: tuple[tuple[str, Origin], ...] = (),
) -> Roles:
    """The columns that remain are the predictors. Doubts about them go to the source's notes."""
    taken = [*dropped, *origins.values(), *covariates, *(origin for _, origin in each)]
    predictors = remaining_columns(source, taken)
    roles = Roles(predictors, origins, covariates, unmatched, each=each)
    _refuse_second_uses(source, roles)
    if source.n_rows and not len(predictors):  # a shard without rows may lack columns too
        raise InputError(f"{source.path}: no columns are left as predictors")
    source.notes += _doubts(source, roles)
    return roles


def remaining_columns(source: Source, taken: Iterable[Origin]) -> Indices:
    columns = [at for at in (*source.ignored, *taken) if isinstance(at, int) and at != LABEL]
    return np.delete(np.arange(source.n_columns), np.array(columns, dtype=np.intp))


def _refuse_second_uses(source: Source, roles: Roles) -> None:
    """A model that is given its own outcome explains it perfectly."""
    outcomes = {origin: EACH.get(use, use) for use, origin in roles.uses[::-1] if is_outcome(use)}
    for use, origin in roles.uses:
        whole_file = use == COVARIATES and isinstance(origin, SideFile)  # less the outcome
        outcome, role = outcomes.get(origin), EACH.get(use, use)
        if outcome is not None and outcome != role and not whole_file:
            first, other = sorted([outcome, role]) if is_outcome(use) else (outcome, role)
            other = "covariate" if other == COVARIATES else noun_of(other)
            raise InputError(f"{source.path}: the {first} cannot be the {other} as well")


def is_outcome(use: str) -> bool:
    role = ROLES.get(EACH.get(use, use))
    return role is not None and role.holds is Holds.OUTCOMES


def usual_response(source: Source, taken: set[Origin]) -> Origin:
    """Where none was named: a LIBSVM file's label, or the one column with a name such as y."""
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


def _doubts(source: Source, roles: Roles) -> list[str]:
    """Warnings of predictors that may be none, and of values that the user may think are used."""
    notes = []
    if source.variants is None:  # variants with one ID differ in their positions or alleles
        repeat = first_repeat(take(source.names, roles.predictors))
        if repeat is not None:
            notes.append(f"{source.path}: more than one column is named {quoted(repeat)}")
    for column in likely_ids(source, roles.predictors):
        notes.append(
            f"{source.path}: {source.describe(column)} is among the predictors; if it numbers "
            "or identifies rows, leave it out (--drop)"
        )
    used = [origin for _, origin in roles.uses]
    unused = [key for key in source.partition if key not in used]
    if unused:
        notes.append(
            f"the partition columns {listed(unused)} are left out; --covariates takes them"
        )
    return notes


def _idle_arrays(source: Source, roles: Roles, family: str | None) -> list[str]:
    """Warnings of unused arrays that are named after a role, unless the family would refuse it."""
    used = [each for use, origin in roles.uses for each in (EACH.get(use, use), origin)]
    refused = set() if family is None else foreign_roles(FAMILIES[family])
    return [
        f"{source.path}: '{role}' is not used without {flag_of(role)} {role}"
        for role, spec in ROLES.items()
        if spec.holds is Holds.NUMBERS and role in source.variables
        if role not in (*used, *refused)
    ]
