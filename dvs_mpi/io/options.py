"""What to read, and how."""

import codecs
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES, admit_roles
from dvs_mpi.io.cell_rules import CellRules
from dvs_mpi.roles import ROLES, PerRow
from dvs_mpi.settings import check_count

FORMATS = ("csv", "libsvm", "npy", "npz", "mat", "hdf5", "parquet", "plink")
MISSING_POLICIES = ("refuse", "drop", "mean")
# A prediction needs none of these. `extract` writes them in this order, which is that of R's Surv.
OBSERVED_ROLES = tuple(sorted(role for role, spec in ROLES.items() if spec.observed))
# The options that only some formats have a use for.
APPLIES_TO = {
    "transpose": ("npy", "npz", "mat", "hdf5"),
    "matrix": ("npz", "mat", "hdf5"),
    "names": ("npz", "mat", "hdf5"),
    "index_base": ("libsvm",),
    "delimiter": ("csv",),
    "header": ("csv",),
    "skip_lines": ("csv", "libsvm"),
}
RANK = re.compile(r"\{rank(?::(0[0-9])d?)?\}")  # {rank}, or with leading zeros {rank:03}
MAX_SHARDS = 100_000  # each costs a Python object, and in a folder several files


def with_rank(words: str, rank: int) -> str:
    return RANK.sub(lambda match: format(rank, match[1] or ""), words)


class ColumnNames(tuple[str, ...]):
    """Several of a table's columns, as opposed to a word for each row."""


@dataclass(frozen=True, kw_only=True)
class TableOptions(PerRow[Any]):
    """How to read a table, wherever it is. Checked on creation.

    A role is a column's name, or in Python its values. On the command line it may also be an
    array beside the matrix, FILE or FILE:COLUMN.
    """

    response: Any = None
    responses: Any = None  # several, in its place; a status or trials may then be several too
    site_effects: bool = False
    # Predictors, as results name or number them, or covariates.
    factors: tuple[int | str, ...] = ()
    smooth: tuple[int | str, ...] = ()
    missing: str = "refuse"
    missing_codes: tuple[float | str, ...] = ()
    family: str | None = None  # of the fit, if known: it decides what a PLINK phenotype of 0 means

    def __post_init__(self) -> None:
        if self.offset is not None and self.exposure is not None:
            raise InputError("give --offset or --exposure (whose log is the offset), not both")
        if self.response is not None and self.responses is not None:
            raise InputError("give --response or --responses, not both")
        if self.site is not None and self.site_effects:
            raise InputError("give --site or --site-effects, not both")
        if self.family is not None:
            admit_roles(FAMILIES[self.family], self.roles)
        if not isinstance(self.missing, str) or self.missing not in MISSING_POLICIES:
            raise InputError(f"--missing must be one of {', '.join(MISSING_POLICIES)}")

    def cell_rules(self, literal: bool = False) -> CellRules:
        codes = [str(code).strip() for code in self.missing_codes]
        words = frozenset(code for code in codes if not is_number(code))
        return CellRules(tuple(float(code) for code in codes if code not in words), words, literal)


@dataclass(frozen=True)
class InputOptions(TableOptions):
    """Which files to read, and how. None means: find out from the file."""

    data: tuple[str, ...]
    covariates: tuple[str, ...] = ()  # each is FILE, FILE:A,B or A,B
    drop: tuple[str, ...] = ()
    shards: int | None = None
    node_local: bool = False
    format: str | None = None
    matrix: str | None = None
    names: str | None = None
    transpose: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    index_base: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.data:
            raise InputError("no data were named")
        for words in (*self.data, *self.beside):
            if self.per_rank and words in self.data and not RANK.search(words):
                raise InputError(f"{words}: give {{rank}} in every DATA path, or in none")
            if RANK.search(words) and not self.per_rank:
                raise InputError(f"{words}: {{rank}} here needs {{rank}} in DATA too")
        if self.per_rank and self.node_local:
            raise InputError("give --node-local or a path with {rank}, not both")
        if self.shards is not None:
            check_count("--shards", self.shards, 1)
            if self.shards > MAX_SHARDS:
                raise InputError(f"--shards is limited to {MAX_SHARDS:,}, not {self.shards:,}")
        check_count("--skip-lines", self.skip_lines, 0)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"--delimiter must be one character, `tab` or `space`, not {self.delimiter!r}"
            )
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, UnicodeError) as error:
                raise InputError(
                    f"--encoding {self.encoding} is unknown; examples are utf-8, cp1252 and gbk"
                ) from error

    def refuse_unused(self, formats: set[str]) -> None:
        """Refuse an option that none of the data's `formats` would heed."""
        for name, takers in APPLIES_TO.items():
            if getattr(self, name) != getattr(InputOptions, name) and formats.isdisjoint(takers):
                advice = "; save it with a row for each case" if name == "transpose" else ""
                raise InputError(
                    f"{self.data[0]}: --{name.replace('_', '-')} applies to {', '.join(takers)} "
                    f"data, not to {', '.join(sorted(formats))}{advice}"
                )

    @property
    def per_rank(self) -> bool:
        return any(map(RANK.search, self.data))

    def for_rank(self, rank: int) -> InputOptions:
        """With that number in place of `{rank}`."""
        filled = partial(with_rank, rank=rank)
        roles: dict[str, Any] = {role: filled(words) for role, words in self.roles.items()}
        roles["responses"] = self.responses and filled(self.responses)
        data, covariates = (tuple(map(filled, each)) for each in (self.data, self.covariates))
        return replace(self, data=data, covariates=covariates, **roles)

    @property
    def beside(self) -> tuple[str, ...]:
        """The words that may name a side file."""
        return (*self.roles.values(), *self.covariates, *filter(None, [self.responses]))
