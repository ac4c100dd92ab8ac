"""A file whose columns have their roles: rows of it come out as shards."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import quoted, take
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.assign import Roles
from dvs_mpi.io.roles.values import Values
from dvs_mpi.io.source import Piece, Source
from dvs_mpi.io.vectors import as_words, is_missing, numbers_if_possible, with_codes
from dvs_mpi.matrix import Rows, as_indices
from dvs_mpi.matrix.recoded import flipped, with_gaps
from dvs_mpi.model.kinds import MISSING_LEVEL, Key, Kind, find_marked, name_of, with_smooth
from dvs_mpi.model.shard import SITE, Shard

MISSING_ADVICE = "--missing drop leaves such rows out"
MEAN_ADVICE = ", and --missing mean fills in the column's mean"


class Table:
    """If `strict`, a missing response, weight, offset or covariate is refused, as is a missing
    predictor in a format that is parsed. Otherwise they come out as NaN, or as '' among words.
    """

    def __init__(self, source: Source, roles: Roles, values: Values, options: InputOptions) -> None:
        self.source, self.values = source, values
        self.predictors, self.roles = roles.predictors, roles
        self.origins = {role: at for role, at in roles.origins.items() if role != "site"}
        self.strict = options.missing == "refuse"
        self._codes = options.missing_codes
        self._predictor_codes = predictor_codes(source, options)
        self._missing_advice = MISSING_ADVICE + (MEAN_ADVICE if roles.has_means else "")
        columns = (at for role, at in self.origins.items() if role not in values.roles)
        self._fields = sorted({at for at in columns if isinstance(at, int)})
        self._kinds = self._marked(options)

    def _marked(self, options: InputOptions) -> dict[Key, Kind]:
        """The factors and the smooth columns. For a fitted model, it says which are factors."""
        source, given = self.source, self.roles.model_factors
        found = [
            *source.kinds,
            *(() if given is not None else (*source.worded, *source.categorical)),
        ]
        if not (found or given or options.factors or options.smooth):
            return {}
        names = take(source.names, self.predictors)
        beside = {name: v.values for name, v in self.values.covariates.items() if name != SITE}
        named, smooth = (
            find_marked(f"{source.path}: {option}", words, names, len(self.predictors), [*beside])
            for option, words in (("--factor", options.factors), ("--smooth", options.smooth))
        )
        declared = {key for key in (*named, *(given or ())) if isinstance(key, int)}
        kinds: dict[Key, Kind] = {}
        for at in sorted(declared.union(np.flatnonzero(np.isin(self.predictors, found)).tolist())):
            column, name = int(self.predictors[at]), name_of(at, names)
            kinds[at] = source.as_factor(column, name, at in declared, self._predictor_codes)
            mean = np.nan if source.fill_values is None else source.fill_values[column]
            if column not in source.kinds and mean % 1 > 0:  # `shard` took it for a number
                filled = float(source.dtype.type(mean))
                kinds[at] = replace(kinds[at], labels={filled: MISSING_LEVEL} if filled % 1 else {})
        return with_smooth(kinds, smooth, names, beside)

    def read(self, rows: Rows) -> Shard:
        """Rows to keep, for repeated passes."""
        piece = self.source.read(rows, self.predictors, self._fields)
        shard = self._shard(piece, as_indices(rows))
        if self._predictor_codes and self.source.parsed:
            return replace(shard, design=shard.design.in_memory())
        return shard

    def blocks(self, rows: Rows) -> Iterator[tuple[Indices, Shard]]:
        """Rows for one pass, in pieces of bounded memory, each with its row numbers."""
        index = as_indices(rows)
        for piece in self.source.blocks(rows, self.predictors, self._fields):
            mine, index = index[: piece.design.n_rows], index[piece.design.n_rows :]
            yield mine, self._shard(piece, mine)
        if len(index):
            raise InputError(f"{self.source.path}: it holds fewer rows than it did, or states")

    def refuse_non_finite(self, shard: Shard) -> None:
        """Name the first missing or infinite predictor, if there is one."""
        found = shard.design.first_non_finite()
        if found is not None:
            row, column, value = found
            where = f"{shard.place(row)}: {self.source.describe(int(self.predictors[column]))}"
            if np.isnan(value):
                raise InputError(f"{where} is missing; {self._missing_advice}")
            raise InputError(f"{where} is infinite")

    def _shard(self, piece: Piece, rows: Indices) -> Shard:
        source = self.source
        coded = [*source.coders, *(at for at, kind in source.kinds.items() if kind.recoded)]
        spared = np.isin(self.predictors, coded) if coded and self._predictor_codes else None
        design = with_gaps(piece.design, self._predictor_codes, spared)
        bare = Shard(
            design if self.roles.flipped is None else flipped(design, self.roles.flipped),
            np.zeros(len(rows)),
            source=source.path,
            row_ids=piece.row_ids,
            row_word=source.row_word,
            kinds=self._kinds,
        )
        values = {role: self._values(role, piece, rows, bare) for role in self.origins}
        if self.strict and source.parsed:
            self.refuse_non_finite(bare)
        shard = replace(
            bare,
            # `predict` has no response, and carries each row's ID in its place.
            response=values.get("response", values.get("id", bare.response)),
            weights=values.get("weights"),
            offset=np.log(values["exposure"]) if "exposure" in values else values.get("offset"),
            status=values.get("status"),
            covariates={name: self._covariate(name, rows) for name in self.values.covariates},
        )
        return shard.out_of(values["trials"]) if "trials" in values else shard

    def _covariate(self, name: str, rows: Indices) -> np.ndarray:
        vector = self.values.covariates[name]
        values = vector.values[rows]
        for at in rows[is_missing(values)][: self.strict]:
            what = "site" if name == SITE else f"covariate {quoted(name)}"
            raise InputError(f"{vector.place(at)}: the {what} is missing; {MISSING_ADVICE}")
        for at in rows[np.isinf(values)][:1] if values.dtype.kind == "f" else ():
            raise InputError(f"{vector.place(at)}: the covariate {quoted(name)} is infinite")
        return values

    def _values(self, role: str, piece: Piece, rows: Indices, bare: Shard) -> np.ndarray:
        origin, vector = self.origins[role], self.values.roles.get(role)

        def fault(at: int, problem: str) -> InputError:
            if isinstance(origin, int):
                return InputError(f"{bare.place(at)}: {self.source.describe(origin)} {problem}")
            return InputError(f"{self.values.roles[role].place(rows[at])}: the {role} {problem}")

        if vector is not None:
            values = vector.values[rows]
        else:
            assert isinstance(origin, int)
            values = piece.fields[origin]
            if role != "id":
                values = with_codes(numbers_if_possible(values, role != "response"), self._codes)
        if role == "id":
            return as_words(values)
        if self.strict:
            for at in np.flatnonzero(is_missing(values))[:1]:
                why = f" ({self.values.rule})" if role == "response" and self.values.rule else ""
                raise fault(at, f"is missing{why}; {MISSING_ADVICE}")
        if role == "status" or (role == "response" and "trials" not in self.origins):
            return values
        if values.dtype.kind == "U":
            at = next(at for at, word in enumerate(values) if word and not is_number(word))
            raise fault(at, f"must be a number, not {quoted(values[at])}")
        if role == "exposure":
            for at in np.flatnonzero(values <= 0)[:1]:
                raise fault(at, f"is {values[at]:g}, but an exposure must be above 0")
        return values.astype(np.float64)


def predictor_codes(source: Source, options: InputOptions) -> tuple[float, ...]:
    """The numbers that stand for a missing predictor. Genotypes have their own mark."""
    return () if source.always_filled else (*source.missing_codes, *options.missing_codes)
