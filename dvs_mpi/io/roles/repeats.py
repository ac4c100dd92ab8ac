"""Finding a person's ID whose labels repeat, which shows that the rows are not independent."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices
from dvs_mpi._util.labels import DATE
from dvs_mpi._util.names import as_argument
from dvs_mpi.errors import InputError
from dvs_mpi.io.columns import library_of
from dvs_mpi.io.roles.assign import EACH, Roles
from dvs_mpi.io.roles.identifiers import MOST_SEARCHED, likely_ids, readable
from dvs_mpi.io.source import Field, Source
from dvs_mpi.io.vectors import as_words, is_missing, numbers_if_possible

PERSON = (
    "subj(ect)?|patient|participant|person|individual|respondent|donor|sample|animal|mouse|"
    "fam(ily)?|household|hh|cluster|user|customer|student|firm"
)
PERSON_NAME = re.compile(
    rf"({PERSON})([ _.]?(id|no|nr|num|number|code))?|#?[efips]?id|id[ _.]?code|nr|usubjid",
    re.IGNORECASE,
)
# A dropped column counts under these names too, or under any if its labels are such as P0173.
# AnnData's own tables have many names like the first for other things, such as the cells' types.
DROPPED_NAME = re.compile(r".+[ _.](?i:id)|.*[a-z](ID|Id)")
CELL_TYPES = re.compile("obs/cluster", re.IGNORECASE)  # what AnnData's users mean by that word
SERIAL = re.compile(r"[\w.-]*[0-9]{2}[\w.-]*")
FEWEST_SERIALS = 20  # fewer are as likely doses or plates
FEWEST_LABELS = 3  # two mark groups, and not people
# Rows that share a row's label, on average. Fewer can raise a variance by a fifth at most.
FEWEST_MATES = 0.2
# So many times the root of the rows are sampled. If each row has one mate, 32 pairs then show.
SAMPLED_ROOTS = 8
FEWEST_SAMPLED = 500


def repeated_ids(source: Source, roles: Roles, given: Collection[str] = ()) -> list[str]:
    """A warning about the first such field that has no role, or is a predictor by mistake.

    It does not name the file, so that many files with one layout give one warning. `given`
    has the uses of values that come beside the source.
    """
    if not source.n_rows or "cluster" in roles.origins:
        return []
    for field, values, is_named in _candidates(source, roles):
        name = source.name_of(field) or str(field)
        if _repeat(values, source.n_rows, is_named, zero_is_none=name.removeprefix("#") == "FID"):
            uses = {*given, *(use for use, _ in roles.uses)}
            return [_warning(source.describe(field), f"give --cluster {as_argument(name)}", uses)]
    return []


def repeated_index(table: Any, uses: Collection[str]) -> list[str]:
    """The same for pandas' index. Numbers without a name repeat wherever frames were stacked."""
    index = getattr(table, "index", None) if library_of(table) == "pandas" else None
    if index is None or type(index).__name__ == "RangeIndex" or not len(index):
        return []
    sample = index[_sampled(len(index))]
    for level, name in enumerate(index.names):
        is_named = any(each.fullmatch(str(name)) for each in (PERSON_NAME, DROPPED_NAME))
        if _repeat(np.array(list(map(str, sample.get_level_values(level)))), len(index), is_named):
            labels = f"X.index.get_level_values({level})" if index.nlevels > 1 else "X.index"
            return [_warning("the index", f"give cluster={labels}", uses)]
    return []


def _warning(where: str, advice: str, uses: Collection[str]) -> str:
    """A person's start-stop rows add up to one row's likelihood, if at most one has an event."""
    if "entry" in uses:
        harm = (
            "That does no harm in start-stop rows with at most one event for each person. For "
            "repeated events or families, or to keep a person's rows together in a hold-out or fold"
        )
        return f"the labels in {where} repeat. {harm}, {advice}"
    harm = (
        "Rows of one person or family are not independent, and treating them so brings in false "
        "columns"
    )
    if any(EACH.get(use, use) == "status" for use in uses):
        harm = (
            "If these are start-stop rows, name each row's start with --entry. Otherwise they are "
            "not independent, and treating them so brings in false columns"
        )
    return f"the labels in {where} repeat. {harm}; {advice}"


def _candidates(source: Source, roles: Roles) -> Iterator[tuple[Field, np.ndarray, bool]]:
    """Fields with their sampled values, and whether their names are those of IDs."""
    used = {origin for _, origin in roles.uses}
    rows = _sampled(source.n_rows)
    arrays: list[Field] = [
        name
        for name in source.variables
        if name not in used
        and PERSON_NAME.fullmatch(source.name_of(name))
        and not CELL_TYPES.match(name)
    ]
    for field, vector in readable(source, arrays).items():
        yield field, vector.values[rows], True
    if source.variants is not None or source.labelled or not source.has_words:
        return
    left_out = np.delete(np.arange(source.n_columns), roles.predictors).tolist()
    columns = list(islice((at for at in left_out if at not in used), MOST_SEARCHED))
    columns += likely_ids(source, roles.predictors[:MOST_SEARCHED])
    cells = {}
    with suppress(InputError):  # it is reported when the data themselves are read
        cells = source.read(rows, NO_COLUMNS, sorted(columns)).fields if columns else {}
    for at, values in cells.items():
        name = source.name_of(at)
        yield at, values, any(each.fullmatch(name) for each in (PERSON_NAME, DROPPED_NAME))


def _sampled(n_rows: int) -> Indices:
    """At random, since a panel that is sorted by year has no repeats in its first rows."""
    size = min(n_rows, max(FEWEST_SAMPLED, SAMPLED_ROOTS * math.isqrt(n_rows)))
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))


def _repeat(sample: np.ndarray, n_rows: int, is_named: bool, zero_is_none: bool = False) -> bool:
    """Whether these are IDs, and repeat among all rows. PLINK writes 0 for no family."""
    values = numbers_if_possible(sample)
    values = values[~is_missing(values)]
    if values.dtype.kind == "f" and np.any(values != np.round(values)):
        return False
    if zero_is_none:
        values = values[as_words(values) != "0"]
    labels, counts = np.unique(values, return_counts=True)
    if len(labels) < FEWEST_LABELS or not (is_named or _are_serials(labels)):
        return False
    mates = counts @ (counts - 1) / len(sample) * (n_rows - 1) / (len(sample) - 1)
    return bool(mates >= FEWEST_MATES)


def _are_serials(labels: np.ndarray) -> bool:
    if labels.dtype.kind != "U" or len(labels) < FEWEST_SERIALS:
        return False
    serial = [bool(SERIAL.fullmatch(each) and not DATE.fullmatch(each)) for each in labels.tolist()]
    return 2 * sum(serial) > len(serial)  # P1 to P9 have one digit
