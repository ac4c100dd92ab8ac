"""The values that are read whole, for all of a source's rows: fetching them, and typing them.

These are the covariates, and any role that stands in an array or a side file. A role in one of the
source's own columns is instead read with each block of rows, by `Table`, which spares a pass.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dvs_mpi._util.names import listed, matches, quoted, suggestion
from dvs_mpi.errors import InputError
from dvs_mpi.io.cell_rules import CellRules
from dvs_mpi.io.options import TableOptions
from dvs_mpi.io.roles.assign import COVARIATES, EACH, ID, LISTS, ModelTypes, Roles
from dvs_mpi.io.roles.side_files import SideFile
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector, as_words, without
from dvs_mpi.model.terms import each_listed
from dvs_mpi.roles import ROLES, Holds

ZERO_RULE = "PLINK's case/control coding is assumed, in which 0 is missing among 1 and 2"


@dataclass(frozen=True)
class Fetched:
    """A vector that is lined up with the data's rows, and not yet typed."""

    use: str  # a role, `ID`, or one of `LISTS`
    name: str
    vector: Vector
    plink: bool = False  # it marks missing values as PLINK does


@dataclass
class Values:
    """Typed vectors for the rows of one source. Missing values are NaN, or '' among words."""

    roles: dict[str, Vector] = field(default_factory=dict)
    covariates: dict[str, Vector] = field(default_factory=dict)
    several: dict[tuple[str, str], Vector] = field(default_factory=dict)  # see `Shard`
    names: dict[str, str] = field(default_factory=dict)  # of the roles' columns
    notes: list[str] = field(default_factory=list)
    rule: str = ""  # a convention by which some of the response counts as missing


def fetch_own(source: Source, roles: Roles) -> list[Fetched]:
    """What the source itself holds, with PLINK's columns, since `ZERO_RULE` needs all rows."""
    uses = [
        (use, origin)
        for use, origin in roles.uses
        if not isinstance(origin, SideFile)
        and (isinstance(origin, str) or use in LISTS or source.plink_codes)
    ]
    source.vectors([origin for use, origin in uses if use != ID])  # all in one pass
    fetched = []
    for use, origin in uses:
        (vector,) = source.vectors([origin], verbatim=use == ID)
        check_length(vector, source.n_rows, source.path, source.n_columns)
        name = source.name_of(origin) or f"{stem_of(use)}{origin}"
        fetched.append(Fetched(use, name, vector, source.plink_codes))
    return fetched


def stem_of(use: str) -> str:
    """A column without a name is called by this and its position."""
    return "y" if use in EACH else "c"


def check_length(vector: Vector, n_rows: int, data: str, n_columns: int | None = None) -> None:
    count = len(vector.values)
    if count != n_rows:
        advice = "; if the matrix has a column for each case, add --transpose"
        raise InputError(
            f"{vector.source}: {count} values for the {n_rows} rows of {data}"
            + (advice if count == n_columns else "")
        )


def typed_values(
    fetched: Sequence[Fetched], source: Source, model: ModelTypes | None, options: TableOptions
) -> Values:
    """With a `model`, only its covariates are taken, and all of them must be there."""
    values = Values()
    for each in fetched:
        rules = options.cell_rules(source.literal)
        rules = rules.for_plink() if each.plink else rules
        if each.use == COVARIATES:
            _add_covariates(values, each, rules, model, options)
        elif each.use in EACH:
            _add_several(values, each, rules, options)
        else:
            values.roles[each.use] = typed_role(each.use, each.vector, rules, model)
            values.names[each.use] = each.name
        if each.use == "response" and each.plink:
            values.roles["response"] = _with_zero_rule(values.roles["response"], values, options)
        if each.use == "cluster" and each.name.removeprefix("#") == "FID":
            _apply_family_rule(values, source)
    absent = [name for name in model.covariates if name not in values.covariates] if model else []
    if absent:
        offered = [each for each in fetched if each.use == COVARIATES]
        hint, path = "give them with --covariates", source.path
        if offered:
            hint = suggestion([each.name for each in offered], absent[0])
            path = offered[-1].vector.source
        raise InputError(f"{path}: it lacks the model's covariates {listed(absent)}; {hint}")
    return values


def typed_role(role: str, vector: Vector, rules: CellRules, model: ModelTypes | None) -> Vector:
    if vector.values.ndim > 1:
        shape = vector.values.shape
        raise InputError(f"{vector.source}: expected one value a row, found the shape {shape}")
    if role == ID:
        return vector
    if ROLES[role].holds is Holds.LABELS:
        rules = rules.for_column(vector.categorical, model.sites if model else None)
    return replace(vector, values=rules.role_values(role, vector))


def is_factor(name: str, model: ModelTypes | None, options: TableOptions) -> bool | None:
    """Whether a covariate is one, by the model's or the user's word. None if neither says."""
    if model is not None:
        return model.covariates.get(name) is not None
    named = any(matches([name], str(word)) for word in each_listed(options.factors, [name]))
    return True if named else None


def _add_covariates(
    values: Values,
    fetched: Fetched,
    rules: CellRules,
    model: ModelTypes | None,
    options: TableOptions,
) -> None:
    for name, vector in _columns_of(fetched):
        if model is not None and name not in model.covariates:
            continue
        if name in values.covariates:
            raise InputError(f"{vector.source}: the covariate {quoted(name)} comes twice")
        own = rules.for_column(vector.categorical, model.covariates[name] if model else None)
        typed = own.covariate_values(name, vector, is_factor(name, model, options))
        values.covariates[name] = replace(vector, values=typed)


def _add_several(values: Values, fetched: Fetched, rules: CellRules, options: TableOptions) -> None:
    role = EACH[fetched.use]
    for name, vector in _columns_of(fetched):
        if (role, name) in values.several:
            raise InputError(f"{vector.source}: the {role} {quoted(name)} comes twice")
        typed = typed_role(role, vector, rules, None)
        if role == "response" and fetched.plink:
            typed = _with_zero_rule(typed, values, options)
        values.several[role, name] = typed


def _columns_of(fetched: Fetched) -> Iterator[tuple[str, Vector]]:
    """An array with several values a row is several columns, numbered from 0."""
    name, vector, unnamed = fetched.name, fetched.vector, stem_of(fetched.use)
    if vector.values.ndim > 2:
        raise InputError(f"{vector.source}: expected rows by columns, found {vector.values.shape}")
    if vector.values.ndim == 1:
        yield name or f"{unnamed}0", vector
        return
    stem = f"{name}_" if name else unnamed
    for at, column in enumerate(vector.values.T):
        yield f"{stem}{at}", replace(vector, values=column)


def _with_zero_rule(response: Vector, values: Values, options: TableOptions) -> Vector:
    """PLINK codes controls as 1 and cases as 2. A count of 0, 1 or 2 looks just the same."""
    if options.family not in (None, "binomial") or options.trials is not None:
        return response
    codes = response.values
    if not {0, 2} <= set(codes[codes == codes].tolist()) <= {0, 1, 2}:
        return response
    advice = "" if options.family else "; --family gaussian or poisson keeps the zeros"
    values.rule = ZERO_RULE + advice
    values.notes.append(f"{response.source}: {values.rule}")
    return replace(response, values=without(codes, codes == 0))


def _apply_family_rule(values: Values, source: Source) -> None:
    """PLINK's FID is 0 for a person without a family, who is then a cluster alone."""
    families = values.roles["cluster"]
    labels = families.values
    if "IID" in source.ids and np.any(labels == "0"):
        people = as_words(source.vectors([source.ids["IID"]], verbatim=True)[0].values)
        labels = np.where(labels == "0", np.char.add("0 ", people), labels)
        values.roles["cluster"] = replace(families, values=labels)
    if 1 < len(labels) == len(np.unique(labels)):
        values.notes.append(
            f"{families.source}: no two people share an FID, so --cluster finds no relatives "
            "there; name a file of families instead, as in --cluster FILE:COLUMN"
        )
