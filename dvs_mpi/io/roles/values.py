"""Fetching the values that are read whole: arrays beside the matrix, side files and covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dvs_mpi._util.names import listed, matches, quoted, suggestion
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles import side_files
from dvs_mpi.io.roles.assign import Roles
from dvs_mpi.io.roles.covariates import columns_of, each_field, typed
from dvs_mpi.io.roles.join import Join, join_rows
from dvs_mpi.io.roles.side_files import SideFile
from dvs_mpi.io.source import Field, Source
from dvs_mpi.io.vectors import Vector, numbers_if_possible, with_codes, with_plink_codes, without
from dvs_mpi.model.shard import SITE
from dvs_mpi.model.terms import each_listed

ZERO_RULE = "PLINK's case/control coding is assumed, in which 0 is missing among 1 and 2"
COVARIATES = "covariates"

Found = tuple[Vector, bool]  # and whether it has PLINK's codes


@dataclass
class Values:
    """For the rows of one data file. Missing values are NaN, or '' among words."""

    roles: dict[str, Vector] = field(default_factory=dict)
    covariates: dict[str, Vector] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rule: str = ""  # a convention by which some of the response counts as missing


class ValueReader:
    """Opens each side file once. One that goes by position holds the rows of all data files.

    A `local` one, by its path, may hold only the rows that are beside it.
    """

    def __init__(self, options: InputOptions, n_rows: int, local: Mapping[str, range]) -> None:
        self.options, self.n_rows, self._local = options, n_rows, local
        self.joins: dict[tuple[str, str], Join] = {}  # by data file and side file
        self._sides: dict[str, Source] = {}

    def read(self, data: Source, roles: Roles, span: slice) -> Values:
        values = Values()
        uses = [*roles.origins.items(), *((COVARIATES, each) for each in roles.covariates)]
        whole = [
            (role, origin)
            for role, origin in uses
            if not isinstance(origin, SideFile)
            and (isinstance(origin, str) or role in (COVARIATES, "site") or data.plink_codes)
        ]
        data.vectors([origin for role, origin in whole if role != "id"])
        found: list[tuple[str, str, Found]] = []
        for role, origin in whole:
            (vector,) = data.vectors([origin], verbatim=role == "id")
            _check_length(vector, data.n_rows, data.path, data.n_columns)
            found.append((role, data.name_of(origin) or f"c{origin}", (vector, data.plink_codes)))
        sides = [(role, origin) for role, origin in uses if isinstance(origin, SideFile)]
        for path in dict.fromkeys(origin.path for _, origin in sides):
            wanted = [(role, origin) for role, origin in sides if origin.path == path]
            found += self._from_side(data, roles, span, wanted, values.notes)

        for role, name, (vector, plink) in found:
            if role == "site" or name == SITE:  # a shard folder's is overruled by --site
                column = replace(vector, values=self._for_role("id", vector, plink, values).values)
                values.covariates.setdefault(
                    SITE, typed(SITE, column, partial(self._recode, plink), True)
                )
                continue
            if role != COVARIATES:
                values.roles[role] = self._for_role(role, vector, plink, values)
                continue
            for label, column in columns_of(name, vector).items():
                if roles.model_covariates is None or label in roles.model_covariates:
                    if label in values.covariates:
                        raise InputError(
                            f"{vector.source}: the covariate {quoted(label)} comes twice"
                        )
                    labels = (roles.model_covariates or {}).get(label)
                    if any(
                        matches([label], str(w)) for w in each_listed(self.options.factors, [label])
                    ):
                        labels = True
                    values.covariates[label] = typed(
                        label, column, partial(self._recode, plink), labels
                    )
        absent = [name for name in roles.model_covariates or () if name not in values.covariates]
        if absent:
            offered = [name for role, name, _ in found if role == COVARIATES]
            hint = suggestion(offered, absent[0]) if offered else "give them with --covariates"
            path = sides[-1][1].path if offered and sides else data.path
            raise InputError(f"{path}: it lacks the model's covariates {listed(absent)}; {hint}")
        return values

    def _from_side(
        self,
        data: Source,
        roles: Roles,
        span: slice,
        uses: list[tuple[str, SideFile]],
        notes: list[str],
    ) -> list[tuple[str, str, Found]]:
        """Each value's role, name and vector."""
        path = uses[0][1].path
        held = self._local.get(path, range(self.n_rows))
        if path not in self._sides:
            self._sides[path] = side_files.open_side(uses[0][1], self.options, data, len(held))
        side = self._sides[path]
        if side.n_rows == self.n_rows:
            held = range(self.n_rows)
        span = slice(span.start - held.start, span.stop - held.start)
        chosen = [
            (role, each) for role, file in uses for each in self._named(side, role, file.column)
        ]
        if (data.path, path) not in self.joins:
            used = {each for role, each in chosen if role != "id"}
            if not used and len(side_files.value_fields(side)) == 1:
                used = set(side_files.value_fields(side))
            strict = any(role == COVARIATES for role, _ in uses)
            same_length = span if side.n_rows == len(held) else None
            join = join_rows(data, roles, side, used, same_length, strict)
            self.joins[data.path, path] = join
        join = self.joins[data.path, path]
        notes += [*side.notes, *join.notes]

        for role, file in sorted(uses, key=lambda use: use[0] == COVARIATES):
            if file.column is None and role != COVARIATES:
                chosen.append((role, side_files.role_field(side, None, role, join.theirs)))
            elif file.column is None:
                taken = {*join.theirs, *(each for _, each in chosen)}
                rest = [each for each in side_files.value_fields(side) if each not in taken]
                if not rest:
                    raise InputError(f"{path}: it holds no covariates")
                chosen += [(role, each) for each in rest]
        for role, each in chosen:
            if role in ("response", "status") and (COVARIATES, each) in chosen:
                raise InputError(f"{path}: the {role} cannot be a covariate as well")

        side.vectors([each for role, each in chosen if role != "id"])
        found = []
        for role, each in chosen:
            (vector,) = side.vectors([each], verbatim=role == "id")
            if join.rows is None:
                _check_length(vector, len(held), ", ".join(self.options.data[:3]), data.n_columns)
                vector = vector.take(span)
            else:
                _check_length(vector, side.n_rows, path, -1)
                vector = side_files.joined(vector, join, data)
            plink = side.plink_codes or data.variants is not None or data.plink_codes
            found.append((role, _covariate_name(side, each), (vector, plink)))
        return found

    @staticmethod
    def _named(side: Source, role: str, words: str | None) -> list[Field]:
        if words is None:
            return []
        if role != COVARIATES:
            return [side_files.role_field(side, words, role)]
        fields = []
        find = partial(side_files.find_field, side)
        for word, each in each_field(words, find, side_files.value_fields(side)):
            if each is None:
                raise side_files.no_such_field(side, word)
            fields.append(each)
        return fields

    def _recode(self, plink: bool, values: np.ndarray) -> np.ndarray:
        return (with_plink_codes if plink else with_codes)(values, self.options.missing_codes)

    def _for_role(self, role: str, vector: Vector, plink: bool, into: Values) -> Vector:
        if vector.values.ndim > 1:
            shape = vector.values.shape
            raise InputError(f"{vector.source}: expected one value a row, found the shape {shape}")
        if role == "id":
            return vector
        values = self._recode(plink, numbers_if_possible(vector.values, truth=role != "response"))
        family = self.options.family
        if plink and role == "response" and family in (None, "binomial"):
            seen = set(values[values == values].tolist())
            if {0, 2} <= seen <= {0, 1, 2} and self.options.trials is None:
                values = without(values, values == 0)
                advice = "" if family else "; --family gaussian or poisson keeps the zeros"
                into.rule = ZERO_RULE + advice
                into.notes.append(f"{vector.source}: {into.rule}")
        return replace(vector, values=values)


def _covariate_name(side: Source, each: Field) -> str:
    """Empty for the one array of a .npy file."""
    if list(side.variables) == ["X"]:
        return ""
    named = side.plink_codes or side.name_of(each)
    usable = named and each not in side.ids.values()
    return side_files.label_of(side, each, "COVAR") if usable else side.name_of(each) or f"c{each}"


def _check_length(vector: Vector, n_rows: int, data: str, n_columns: int) -> None:
    count = len(vector.values)
    if count != n_rows:
        advice = "; if the matrix has a column for each case, add --transpose"
        raise InputError(
            f"{vector.source}: {count} values for the {n_rows} rows of {data}"
            + (advice if count == n_columns else "")
        )
