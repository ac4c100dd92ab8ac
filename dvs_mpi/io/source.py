"""An open file of any format, or a caller's own table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi._util.labels import Coder
from dvs_mpi._util.names import Names, quoted
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.reading import check_size
from dvs_mpi._util.text import printable
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.cell_rules import CellRules
from dvs_mpi.io.vectors import Vector, join
from dvs_mpi.matrix import DenseMatrix, Matrix, Rows, as_indices, one_below_another
from dvs_mpi.model.kinds import Kind

LABEL = -1  # as a field: the label that starts a LIBSVM line, which is no column

Field = int | str  # a column, or the name of an array beside the columns


@dataclass(frozen=True)
class Excerpt:
    """Some rows of a file."""

    design: Matrix
    fields: dict[int, np.ndarray]  # the columns asked for one by one: numbers, or text
    row_ids: range | Indices


class Source(ABC):
    """A file's columns, and the arrays stored beside them. A subclass needs only `blocks`."""

    row_word = "row"
    parsed = True  # values pass through a parser, so looking for missing ones adds little
    literal = False  # its strings are a program's own, and need no tidying: see `CellRules`
    always_filled = False  # missing predictors take the mean under every policy
    plink_codes = False  # phenotypes and covariates mark missing values as PLINK does
    labelled = False  # rows have a LABEL
    has_words = False  # `blocks` can read a predictor's cells as labels, with its `coders`
    sparse = False
    dtype: np.dtype = np.dtype(np.float64)

    def __init__(self, path: str, n_rows: int, n_columns: int, names: Names | None) -> None:
        check_size(path, n_rows, n_columns)
        self.path = path
        self.n_rows = n_rows
        self.n_columns = n_columns
        self.names = names
        self.ignored: Sequence[int] = ()  # row names and blank columns: never predictors
        self.row_name_column: int | None = None
        self.ids: dict[str, Field] = {}  # what the format itself identifies rows by, by name
        self.variables: dict[str, Callable[[], Vector]] = {}  # readers of the arrays beside them
        self.defaults: dict[str, Field] = {}  # for each role that is not given
        self.covariates: Sequence[str] = ()  # variables that are covariates unasked
        self.partition: Sequence[str] = ()  # variables that the file's folders stand for
        self.categorical: set[int] = set()  # columns that the file declares to be categories
        self.worded: Collection[int] = ()  # columns that hold text
        self.units: dict[int, str] = {}  # of the fields that have turned out to be durations
        self.rules = CellRules(literal=self.literal)  # for the predictors
        self.coders: dict[int, Coder] = {}
        self.kinds: dict[int, Kind] = {}  # factors that the file holds as codes
        self.missing_codes: tuple[float, ...] = ()  # that the file declares for its predictors
        self.shuffled = False  # `shard` has dealt the rows out at random
        self.fill_values: Floats | None = None  # the means that `shard` has filled in
        self.variants: Variants | None = None  # genotypes: what each column counts
        self.verbatim: Sequence[int] = ()  # fields wanted as they are written, not as numbers
        self.label_fields: Sequence[int] = ()  # fields whose numbers or dates are wanted as labels
        self.header_advice = ""  # ends a message that a wrongly chosen header may explain
        self.files = [path]
        self.notes: list[str] = []
        self.progress = Progress()
        self._whole: dict[tuple[Field, bool], Vector] = {}

    @abstractmethod
    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        """The given rows, in order, in pieces that each hold a bounded amount of memory."""

    def read(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Excerpt:
        """The given rows in one piece, fit for repeated passes."""
        row_ids = np.empty_like(as_indices(rows))
        dense = np.empty((0 if self.sparse else len(row_ids), len(predictors)), self.dtype)
        sparse = []
        parts: dict[int, list[np.ndarray]] = {field: [] for field in fields}
        done = 0
        for excerpt in self.blocks(rows, predictors, fields):
            span = slice(done, done + excerpt.design.n_rows)
            if self.sparse:
                sparse.append(excerpt.design)
            else:
                dense[span] = excerpt.design.read(slice(0, excerpt.design.n_rows))
            row_ids[span], done = excerpt.row_ids, span.stop
            self.progress.say(f"reading {printable(self.path)}: {done:,} of {len(row_ids):,} rows")
            for field, values in excerpt.fields.items():
                parts[field].append(values)
        if done != len(row_ids):
            raise InputError(f"{self.path}: it holds fewer rows than it did, or than it states")
        design = one_below_another(sparse) if sparse else DenseMatrix(dense)
        return Excerpt(design, {field: join(parts[field]) for field in parts}, row_ids)

    def vectors(self, fields: Sequence[Field], verbatim: bool = False) -> list[Vector]:
        """Some fields for all rows. The columns among them take one pass, the first time."""
        keys = [(field, verbatim and isinstance(field, int)) for field in fields]
        new = {field for field, as_written in keys if (field, as_written) not in self._whole}
        self._whole |= {(f, False): self.variables[f]() for f in new if isinstance(f, str)}
        if columns := sorted(field for field in new if isinstance(field, int)):
            earlier, self.verbatim = self.verbatim, columns if verbatim else ()
            try:
                excerpt = self.read(slice(0, self.n_rows), NO_COLUMNS, columns)
            finally:
                self.verbatim = earlier
            self._whole |= {(at, verbatim): self.vector_of(at, excerpt) for at in excerpt.fields}
        return [self._whole[key] for key in keys]

    def vector_of(self, field: int, excerpt: Excerpt) -> Vector:
        values, categorical = excerpt.fields[field], field in self.categorical
        unit = self.units.get(field)
        return Vector(values, self.path, excerpt.row_ids, self.row_word, categorical, unit)

    def factors_by_type(self, predictors: Indices) -> Collection[int]:
        """The columns that are factors unasked, since they hold text or categories."""
        return {*self.worded, *self.categorical}

    def as_factor(
        self, column: int, name: str, declared: bool, levels: Sequence[str] | None
    ) -> Kind:
        """From now on, this predictor comes as codes. `levels` are those of a fitted model."""
        if column in self.kinds:
            return replace(self.kinds[column], name=name)
        if not self.has_words:
            return Kind(name)
        rules = self.rules.for_column(column in self.categorical, levels)
        coder = self.coders.setdefault(column, Coder(lambda cell: rules.label(self.spelled(cell))))
        declared |= column in self.categorical
        return Kind(name, coder.labels, declared, from_text_file=self.row_word == "line")

    def spelled(self, cell: str) -> str:
        """A cell as it stands, but a number as Python writes it."""
        return cell

    def name_of(self, field: Field) -> str:
        """Without an array's group, and empty where the columns have no names."""
        if isinstance(field, str):
            return field.partition("/")[2] or field
        return "" if self.names is None or field == LABEL else self.names[field]

    def describe(self, field: Field) -> str:
        """For a message."""
        if isinstance(field, str):
            return quoted(field)
        if field == LABEL:
            return "the label"
        return f"column {field if self.names is None else quoted(self.names[field])}"

    def text_predictor(self, place: str, column: int, text: str, why: str = "") -> InputError:
        name = column if self.names is None else quoted(self.names[column])
        return InputError(
            f"{place}: {self.describe(column)} holds the text {quoted(text)}{why}, but is read as "
            f"numbers; correct it, or leave the column out (--drop {name}). Name a word for a "
            f"missing value with --missing-codes, and a column of categories with --factor"
            + self.header_advice
        )
