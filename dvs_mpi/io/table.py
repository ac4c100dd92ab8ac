"""A file whose columns have their roles: rows of it come out as shards."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import quoted, take
from dvs_mpi.errors import InputError
from dvs_mpi.io.roles.assign import Roles, SideFile
from dvs_mpi.io.source import Piece, Source
from dvs_mpi.io.vectors import Vector, as_words, is_missing, is_number, numbers_if_possible
from dvs_mpi.matrix import Rows, as_indices
from dvs_mpi.model.shard import Shard

MISSING_ADVICE = "--missing drop leaves such rows out"
MEAN_ADVICE = ", and --missing mean fills in the column's mean"


class Table:
    """`side_vector(file, role)` gives another file's values for the rows of this one.

    If `strict`, a missing response, weight or offset is refused, as is a missing predictor in a
    format that is parsed. Otherwise they come out as NaN, or as '' among words.
    """

    def __init__(
        self,
        source: Source,
        roles: Roles,
        side_vector: Callable[[SideFile, str], Vector],
        strict: bool,
    ) -> None:
        self.source = source
        self.predictors = roles.predictors
        self.origins = roles.origins
        self.names = take(source.names, roles.predictors)
        self.strict = strict
        self._missing_advice = MISSING_ADVICE + (MEAN_ADVICE if roles.has_means else "")
        self._vectors: dict[str, Vector] = {}
        for role, origin in roles.origins.items():
            if isinstance(origin, str):
                self._vectors[role] = source.variable(origin)
                check_length(self._vectors[role], source.n_rows, source.path, source.n_columns)
            elif isinstance(origin, SideFile):
                keyed = source.keyed_vector(origin.path, origin.column, role)
                self._vectors[role] = keyed or side_vector(origin, role)
        self._fields = sorted({at for at in roles.origins.values() if isinstance(at, int)})
        self.notes = [f"{v.source}: {v.note}" for v in self._vectors.values() if v.note]

    def read(self, rows: Rows) -> Shard:
        """Rows to keep, for repeated passes."""
        piece = self.source.read(rows, self.predictors, self._fields)
        return self._shard(piece, as_indices(rows))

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
        bare = Shard(
            piece.design,
            np.zeros(len(rows)),
            source=source.path,
            row_ids=piece.row_ids,
            row_word=source.row_word,
        )
        values = {role: self._values(role, piece, rows, bare) for role in self.origins}
        if self.strict and source.parsed:
            self.refuse_non_finite(bare)
        return replace(
            bare,
            # `predict` has no response, and carries each row's ID in its place.
            response=values.get("response", values.get("id", bare.response)),
            weights=values.get("weights"),
            offset=np.log(values["exposure"]) if "exposure" in values else values.get("offset"),
        )

    def _values(self, role: str, piece: Piece, rows: Indices, bare: Shard) -> np.ndarray:
        origin, vector = self.origins[role], self._vectors.get(role)

        def fault(at: int, problem: str) -> InputError:
            if isinstance(origin, int):
                return InputError(f"{bare.place(at)}: {self.source.describe(origin)} {problem}")
            return InputError(f"{self._vectors[role].place(rows[at])}: the {role} {problem}")

        raw = piece.fields[origin] if isinstance(origin, int) else self._vectors[role].values[rows]
        if role == "id":
            return as_words(raw)
        values = numbers_if_possible(raw)
        if self.strict:
            for at in np.flatnonzero(is_missing(values))[:1]:
                why = f" ({vector.note})" if vector and vector.note else ""
                raise fault(at, f"is missing{why}; {MISSING_ADVICE}")
        if role == "response":
            return values
        if values.dtype.kind == "U":
            at = next(at for at, word in enumerate(values) if word and not is_number(word))
            raise fault(at, f"must be a number, not {quoted(values[at])}")
        if role == "exposure":
            for at in np.flatnonzero(values <= 0)[:1]:
                raise fault(at, f"is {values[at]:g}, but an exposure must be above 0")
        return values.astype(np.float64)


def check_length(vector: Vector, n_rows: int, data: str, n_columns: int) -> None:
    count = len(vector.values)
    if count != n_rows:
        advice = "; if the matrix has a column for each case, add --transpose"
        raise InputError(
            f"{vector.source}: {count} values for the {n_rows} rows of {data}"
            + (advice if count == n_columns else "")
        )
