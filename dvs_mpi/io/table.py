"""A source whose columns have their roles. Every shard of a user's data is made here."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.labels import MISSING_LEVEL
from dvs_mpi._util.names import quoted, take
from dvs_mpi.errors import InputError
from dvs_mpi.io.cell_rules import require_numbers
from dvs_mpi.io.options import TableOptions
from dvs_mpi.io.roles.assign import ID, Roles
from dvs_mpi.io.roles.values import Values, typed_role
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.vectors import Vector, as_words, is_missing
from dvs_mpi.matrix import Matrix, Rows, as_indices
from dvs_mpi.matrix.recoded import flipped, with_gaps
from dvs_mpi.model.kinds import Key, Kind, find_marked, name_of, with_smooth
from dvs_mpi.model.shard import CATEGORIES, Shard
from dvs_mpi.roles import ROLES, Holds, noun_of

MISSING_ADVICE = "--missing drop leaves such rows out"
MEAN_ADVICE = ", and --missing mean fills in the column's mean"


class Table:
    """If `strict`, a missing role or covariate is refused, as is a missing predictor in a format
    that is parsed. Otherwise they come out as NaN, or as '' among words.
    """

    def __init__(self, source: Source, roles: Roles, values: Values, options: TableOptions) -> None:
        self.source, self.roles, self.values = source, roles, values
        self.predictors = roles.predictors
        self.strict = options.missing == "refuse"
        self._rules = options.cell_rules(source.literal)
        source.rules = replace(self._rules, numbers=predictor_codes(source, options))
        # The roles that are read with each block of rows.
        self._columns = {
            role: at
            for role, at in roles.origins.items()
            if isinstance(at, int) and role not in values.roles
        }
        source.label_fields = [
            at
            for role, at in self._columns.items()
            if role != ID and ROLES[role].holds is Holds.LABELS
        ]
        self._kinds = self._marked(options)

    def make_one_site(self, name: str) -> None:
        """All its rows belong to a site of this name."""
        n_rows = self.source.n_rows
        labels = np.broadcast_to(name, n_rows)
        self.values.roles["site"] = Vector(labels, self.source.path, range(n_rows))

    def read(self, rows: Rows) -> Shard:
        """Rows to keep, for repeated passes."""
        shard = self._shard(self.source.read(rows, self.predictors, self._fields), rows)
        if self.source.rules.numbers and self.source.parsed:
            return replace(shard, design=shard.design.in_memory())
        return shard

    def blocks(self, rows: Rows) -> Iterator[tuple[Indices, Shard]]:
        """Rows for one pass, in pieces of bounded memory, each with its row numbers."""
        index = as_indices(rows)
        for excerpt in self.source.blocks(rows, self.predictors, self._fields):
            mine, index = index[: excerpt.design.n_rows], index[excerpt.design.n_rows :]
            yield mine, self._shard(excerpt, mine)
        if len(index):
            raise InputError(f"{self.source.path}: it holds fewer rows than it did, or states")

    def name_of(self, role: str) -> str:
        """Of its column, or else the role's own."""
        at = self._columns.get(role)
        return (self.values.names.get(role) if at is None else self.source.name_of(at)) or role

    def refuse_non_finite(self, shard: Shard) -> None:
        """Name the first missing or infinite predictor, if there is one."""
        found = shard.design.first_non_finite()
        if found is None:
            return
        row, column, value = found
        where = f"{shard.place(row)}: {self.source.describe(int(self.predictors[column]))}"
        if not np.isnan(value):
            raise InputError(f"{where} is infinite")
        has_means = self.roles.model is None or self.roles.model.has_means
        raise InputError(f"{where} is missing{self._advice(MEAN_ADVICE if has_means else '')}")

    def _advice(self, more: str = "") -> str:
        """`Result.predict` has no option for missing values."""
        in_python = self.source.literal and self.roles.model is not None
        return "" if in_python else f"; {MISSING_ADVICE}{more}"

    @property
    def _side_files(self) -> dict[str | tuple[str, str], str]:
        if self.source.literal:  # a caller's arrays are no files
            return {}
        vectors = self.values.roles | self.values.several
        return {
            key: each.source for key, each in vectors.items() if each.source != self.source.path
        }

    @property
    def _fields(self) -> list[int]:
        return sorted(set(self._columns.values()))

    def _marked(self, options: TableOptions) -> dict[Key, Kind]:
        """The factors and the smooth columns. For a prediction, the model says which they are."""
        source, model = self.source, self.roles.model
        levels = {} if model is None else model.factors
        by_type = [*source.kinds, *(() if model else source.factors_by_type(self.predictors))]
        if not (by_type or levels or options.factors or options.smooth):
            return {}
        names = take(source.names, self.predictors)
        beside = {name: vector.values for name, vector in self.values.covariates.items()}
        named, smooth = (
            find_marked(f"{source.path}: {option}", words, names, len(self.predictors), [*beside])
            for option, words in (("--factor", options.factors), ("--smooth", options.smooth))
        )
        declared = {key for key in (*named, *levels) if isinstance(key, int)}
        factors = declared.union(np.flatnonzero(np.isin(self.predictors, by_type)).tolist())
        kinds: dict[Key, Kind] = {}
        for at in sorted(factors):
            column = int(self.predictors[at])
            kinds[at] = source.as_factor(column, name_of(at, names), at in declared, levels.get(at))
            mean = np.nan if source.fill_values is None else source.fill_values[column]
            if column not in source.kinds and mean % 1 > 0:  # `shard` took it for a number
                filled = float(source.dtype.type(mean))
                kinds[at] = replace(kinds[at], labels={filled: MISSING_LEVEL} if filled % 1 else {})
        return with_smooth(kinds, smooth, names, beside)

    def _shard(self, excerpt: Excerpt, rows: Rows) -> Shard:
        source = self.source
        vectors = {role: vector.take(rows) for role, vector in self.values.roles.items()}
        for role, column in self._columns.items():
            vector = source.vector_of(column, excerpt)
            vectors[role] = typed_role(role, vector, self._rules, self.roles.model)
        ids = vectors.pop(ID, None)
        covariates = {name: vector.take(rows) for name, vector in self.values.covariates.items()}
        several = self.values.several
        shard = Shard(
            self._design(excerpt),
            np.zeros(excerpt.design.n_rows),  # for a prediction, or for several responses
            source=source.path,
            row_ids=excerpt.row_ids,
            row_word=source.row_word,
            row_names=None if ids is None else as_words(ids.values),
            kinds=self._kinds,
            types=_types(vectors, covariates, several),
            several={key: vector.values[rows] for key, vector in several.items()},
            side_files=self._side_files,
        )
        has_trials = "trials" in vectors
        roles = {role: self._role(role, vector, has_trials) for role, vector in vectors.items()}
        if self.strict and source.parsed:
            self.refuse_non_finite(shard)
        if "exposure" in roles:
            roles["offset"] = np.log(roles.pop("exposure"))
        trials = roles.pop("trials", None)
        beside = {name: self._covariate(name, vector) for name, vector in covariates.items()}
        shard = replace(shard.with_roles(roles), covariates=beside)
        return shard if trials is None else shard.out_of(trials)

    def _design(self, excerpt: Excerpt) -> Matrix:
        """With NaN for the codes of missing values, which a factor's made-up codes are not."""
        source, codes = self.source, self.source.rules.numbers
        coded = [*source.coders, *(at for at, kind in source.kinds.items() if kind.recoded)]
        spared = np.isin(self.predictors, coded) if coded and codes else None
        design = with_gaps(excerpt.design, codes, spared)
        return design if self.roles.flipped is None else flipped(design, self.roles.flipped)

    def _role(self, role: str, vector: Vector, has_trials: bool) -> np.ndarray:
        values, origin = vector.values, self.roles.origins.get(role)
        what = self.source.describe(origin) if isinstance(origin, int) else f"the {noun_of(role)}"
        rule = f" ({self.values.rule})" if role == "response" and self.values.rule else ""
        self._refuse_missing(vector, what, rule)
        if ROLES[role].holds is not Holds.NUMBERS and not (role == "response" and has_trials):
            return values
        values = require_numbers(values, role, what, vector.place)
        if role == "exposure" and np.any(values <= 0):
            at = int(np.argmax(values <= 0))
            raise InputError(
                f"{vector.place(at)}: {what} is {values[at]:g}, but an exposure must be above 0"
            )
        return self._in_unit_of_model(noun_of(role), values, vector.unit)

    def _covariate(self, name: str, vector: Vector) -> np.ndarray:
        what = f"the covariate {quoted(name)}"
        self._refuse_missing(vector, what)
        if vector.values.dtype.kind == "U":
            return vector.values
        if (infinite := np.isinf(vector.values)).any():
            raise InputError(f"{vector.place(int(np.argmax(infinite)))}: {what} is infinite")
        return self._in_unit_of_model(f"covariate {name}", vector.values, vector.unit)

    def _refuse_missing(self, vector: Vector, what: str, why: str = "") -> None:
        if self.strict and (missing := is_missing(vector.values)).any():
            place = vector.place(int(np.argmax(missing)))
            raise InputError(f"{place}: {what} is missing{why}{self._advice()}")

    def _in_unit_of_model(self, name: str, values: np.ndarray, unit: str | None) -> np.ndarray:
        fitted = None if self.roles.model is None else self.roles.model.units.get(name)
        if unit is None or fitted is None:
            return values
        return values * (np.array(1, f"m8[{unit}]") / np.array(1, f"m8[{fitted}]"))


def _types(
    roles: dict[str, Vector], covariates: dict[str, Vector], several: dict[tuple[str, str], Vector]
) -> dict[str, str]:
    """`Shard.types`."""
    named = {noun_of(role): vector for role, vector in roles.items()}
    named |= {f"covariate {name}": vector for name, vector in covariates.items()}
    named |= {f"each {role} {name}": vector for (role, name), vector in several.items()}
    types = {
        name: vector.unit
        for name, vector in named.items()
        if vector.unit and vector.values.dtype.kind == "f"
    }
    responses = (name for name in named if name == "response" or name.startswith("each response "))
    return types | {name: CATEGORIES for name in responses if named[name].categorical}


def predictor_codes(source: Source, options: TableOptions) -> tuple[float, ...]:
    """The numbers that stand for a missing predictor. Genotypes have their own mark."""
    if source.always_filled:
        return ()
    return (*source.missing_codes, *options.cell_rules(source.literal).numbers)
