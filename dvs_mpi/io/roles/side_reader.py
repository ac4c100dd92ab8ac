"""Fetching roles and covariates from side files, for the rows of one data file at a time."""

from collections.abc import Mapping
from functools import partial

from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles import side_files
from dvs_mpi.io.roles.assign import COVARIATES, EACH, ID, LISTS, Roles, is_outcome
from dvs_mpi.io.roles.join import Join, join_rows
from dvs_mpi.io.roles.lookup import listed_fields
from dvs_mpi.io.roles.side_files import SideFile
from dvs_mpi.io.roles.values import Fetched, check_length, stem_of
from dvs_mpi.io.source import Field, Source
from dvs_mpi.roles import noun_of

Request = tuple[str, SideFile]  # a use, and the file and column that the user named for it
Choice = tuple[str, Field]  # a use, and the field of a side file that serves it
WHOLE_FILE = {"each response": "responses", COVARIATES: "covariates"}  # in the order of choosing


class SideReader:
    """Opens each side file once.

    A side file that is paired by position holds the rows of all `n_rows` of the data, one data
    file after another. One on a node's own disk may instead hold just the rows that are beside it;
    `local` gives those rows for each such path.
    """

    def __init__(self, options: InputOptions, n_rows: int, local: Mapping[str, range]) -> None:
        self.options, self.n_rows, self._local = options, n_rows, local
        self.joins: dict[tuple[str, str], Join] = {}  # by data file and side file
        self._sides: dict[str, Source] = {}

    def fetch(self, data: Source, roles: Roles, first_row: int) -> tuple[list[Fetched], list[str]]:
        """`first_row` is the data file's place among all rows. Also gives warnings."""
        by_path: dict[str, list[Request]] = {}
        for use, origin in roles.uses:
            if isinstance(origin, SideFile):
                by_path.setdefault(origin.path, []).append((use, origin))
        fetched, notes = [], []
        for path, requests in by_path.items():
            fetched += self._fetch_from(path, requests, data, roles, first_row)
            notes += [*self._sides[path].notes, *self.joins[data.path, path].notes]
        return fetched, notes

    def _fetch_from(
        self, path: str, requests: list[Request], data: Source, roles: Roles, first_row: int
    ) -> list[Fetched]:
        held = self._local.get(path, range(self.n_rows))
        if path not in self._sides:
            self._sides[path] = side_files.open_side(requests[0][1], self.options, data, len(held))
        side = self._sides[path]
        if side.n_rows == self.n_rows:
            held = range(self.n_rows)
        span = slice(first_row - held.start, first_row - held.start + data.n_rows)

        # Columns that were asked for by name hold no IDs. The join then finds the IDs, and only
        # after that is it clear which columns a request for the whole file means.
        chosen = _named_fields(side, requests)
        if (data.path, path) not in self.joins:
            by_position = span if side.n_rows == len(held) else None
            strict = any(use in LISTS for use, _ in requests)
            holding_values = _holding_values(side, chosen)
            join = join_rows(data, roles, side, holding_values, by_position, strict)
            self.joins[data.path, path] = join
        join = self.joins[data.path, path]
        chosen = _with_unnamed_fields(side, requests, chosen, join)

        side.vectors([field for use, field in chosen if use != ID])  # all in one pass
        plink = side.plink_codes or data.plink_codes or data.variants is not None
        fetched = []
        for use, field in chosen:
            (vector,) = side.vectors([field], verbatim=use == ID)
            if join.rows is None:
                check_length(vector, len(held), ", ".join(self.options.data[:3]), data.n_columns)
                vector = vector.take(span)
            else:
                check_length(vector, side.n_rows, path)
                vector = side_files.joined(vector, join, data)
            fetched.append(Fetched(use, _name_of(side, field, use), vector, plink))
        return fetched


def _named_fields(side: Source, requests: list[Request]) -> list[Choice]:
    """For the requests of the form FILE:COLUMN."""
    find, refusal = partial(side_files.find_field, side), partial(side_files.no_such_field, side)
    chosen: list[Choice] = []
    for use, file in requests:
        if file.column is not None and use in LISTS:
            fields = listed_fields(file.column, find, side_files.value_fields(side), refusal)
            chosen += [(use, field) for field in fields]
        elif file.column is not None:
            chosen.append((use, side_files.role_field(side, file.column, use)))
    return chosen


def _holding_values(side: Source, chosen: list[Choice]) -> set[Field]:
    """The fields that cannot be the IDs: those that were named, or a file's only one."""
    named = {field for use, field in chosen if use != ID}
    fields = side_files.value_fields(side)
    return set(fields) if len(fields) == 1 and not named else named


def _with_unnamed_fields(
    side: Source, requests: list[Request], named: list[Choice], join: Join
) -> list[Choice]:
    """Given just FILE, a role takes the likeliest column, and a list takes all that are left."""
    chosen = list(named)
    unnamed = [use for use, file in requests if file.column is None]
    for use in unnamed:
        if use not in WHOLE_FILE:
            role = EACH.get(use, use)
            chosen.append((use, side_files.role_field(side, None, role, join.theirs)))
    for use, noun in WHOLE_FILE.items():
        if use in unnamed:
            taken = {*join.theirs, *(field for _, field in chosen)}
            rest = [field for field in side_files.value_fields(side) if field not in taken]
            if not rest:
                raise InputError(f"{side.path}: it holds no {noun}")
            chosen += [(use, field) for field in rest]
    outcomes = {field: EACH.get(use, use) for use, field in chosen if is_outcome(use)}
    for use, field in chosen:
        if field in outcomes and use != ID and not is_outcome(use):
            other = "a covariate" if use == COVARIATES else f"the {noun_of(use)}"
            raise InputError(f"{side.path}: the {outcomes[field]} cannot be {other} as well")
    return chosen


def _name_of(side: Source, field: Field, use: str) -> str:
    """Its own, or else PLINK's name for it, or one by its position. A .npy file's has none."""
    if list(side.variables) == ["X"]:
        return ""
    if side.plink_codes and field not in side.ids.values():
        return side_files.label_of(side, field, "PHENO" if use in EACH else "COVAR")
    return side.name_of(field) or f"{stem_of(use)}{field}"
