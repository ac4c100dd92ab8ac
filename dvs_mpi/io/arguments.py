"""What a Python caller passes beside X: a vector for each role, covariates, and groups."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dvs_mpi._util.labels import label_of
from dvs_mpi._util.names import first_repeat, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.io.columns import Column, library_of, read_column
from dvs_mpi.io.frames import Frame, is_table
from dvs_mpi.io.options import TableOptions
from dvs_mpi.io.roles.assign import COVARIATES, EACH, ModelTypes, is_outcome
from dvs_mpi.io.roles.values import Fetched, is_factor
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector, numbers_if_possible
from dvs_mpi.matrix import as_array
from dvs_mpi.model.kinds import AS_FACTOR, groups_by_name
from dvs_mpi.roles import ROLES, Holds, noun_of


def named_columns(given: Any, what: str) -> list[tuple[str | None, Any]]:
    """The columns of a table, a matrix or a single vector, each with its name if it has one."""
    if isinstance(given, Mapping) and is_table(given):
        return [(str(name), column) for name, column in given.items()]
    if is_table(given):
        frame = Frame(given, what)
        names: Sequence[str | None] = frame.names or [None] * len(frame.keys)
        return [(name, frame.column(at)) for at, name in enumerate(names)]
    if library_of(given):
        name = getattr(given, "name", None)
        return [(None if name in (None, "") else str(name), given)]
    array = as_array(given.toarray() if hasattr(given, "toarray") else given, what)
    if array.ndim == 1:
        return [(None, given)]
    if array.ndim != 2:
        raise InputError(
            f"{what} must hold one value for each row, but has the shape {array.shape}"
        )
    return [(None, column) for column in array.T]


def fetch_role(role: str, given: Any, table: Any, source: Source) -> Fetched:
    """A role's values go with the rows of `table` by position. Doubts go to the source's notes."""
    what = f"the {noun_of(role)}"
    columns = named_columns(given, f"{source.path}: {what}")
    if len(columns) != 1:
        raise _misfit(source, what, (len(columns[0][1]) if columns else 0, len(columns)))
    source.notes += _check_order(index_of(table), index_of(given), what, source.path)
    column = read_column(columns[0][1], f"{source.path}: {what}")
    name = (columns[0][0] or role) if is_outcome(role) else role  # warnings go by that name
    return Fetched(role, name, _vector(column, ROLES[role].holds is Holds.LABELS, source, what))


def fetch_each(use: str, given: Any, table: Any, source: Source) -> list[Fetched]:
    """The columns of one of `EACH`. Those without a name are y0, y1 and so on."""
    columns = named_columns(given, f"{source.path}: the {ROLES[EACH[use]].plural}")
    if not columns:
        raise InputError(f"{source.path}: the table of {ROLES[EACH[use]].plural} has no columns")
    return [
        replace(fetch_role(EACH[use], column, table, source), use=use, name=name or f"y{at}")
        for at, (name, column) in enumerate(columns)
    ]


def fetch_covariates(
    given: Any, table: Any, source: Source, model: ModelTypes | None, options: TableOptions
) -> list[Fetched]:
    """Columns without a name are c0, c1 and so on. pandas' are joined on their index."""
    if isinstance(given, str) or _names_columns(given, source):
        raise InputError(
            f"{source.path}: the covariates must be a table, an array or a dict of columns; take "
            "them out of the predictors, and pass their values"
        )
    columns = named_columns(given, f"{source.path}: the covariates")
    names = [name or f"c{at}" for at, (name, _) in enumerate(columns)]
    if (repeat := first_repeat(names)) is not None:
        raise InputError(f"{source.path}: more than one covariate is named {quoted(repeat)}")
    fetched = []
    for name, (own_name, array) in zip(names, columns, strict=True):
        if model is not None and name not in model.covariates:
            continue
        what, as_labels = f"the covariate {quoted(name)}", bool(is_factor(name, model, options))
        if own_name is None and isinstance(array, np.ndarray) and not as_labels:
            array = numbers_if_possible(array)  # NumPy makes words of all columns if one has any
        rows, notes = _join(index_of(table), index_of(array), source.path)
        source.notes += [note for note in notes if note not in source.notes]
        column = read_column(array if rows is None else array.iloc[rows], f"{source.path}: {what}")
        as_labels |= column.categorical and model is None
        if not (as_labels or column.is_numeric or column.is_text or column.unit):
            raise InputError(
                f"{source.path}: {what} is of type {column.type_name}; make it real numbers, or "
                f"if it holds categories, {AS_FACTOR}"
            )
        fetched.append(Fetched(COVARIATES, name, _vector(column, as_labels, source, what)))
    return fetched


def _names_columns(given: Any, source: Source) -> bool:
    """Whether it is a list of the table's names, where a value for each row was expected."""
    is_list = isinstance(given, list | tuple) and 0 < len(given) != source.n_rows
    return is_list and all(isinstance(name, str) and name in (source.names or ()) for name in given)


def _vector(column: Column, as_labels: bool, source: Source, what: str) -> Vector:
    if len(column.cells) != source.n_rows:
        raise _misfit(source, what, column.cells.shape)
    values, rows = column.labels() if as_labels else column.values(), range(source.n_rows)
    return Vector(values, source.path, rows, categorical=column.categorical, unit=column.unit)


def _misfit(source: Source, what: str, shape: tuple[int, ...]) -> InputError:
    return InputError(f"{source.path}: {source.n_rows} rows, but {what} has the shape {shape}")


def index_of(values: Any) -> Any:
    """pandas' labels for the rows, or None."""
    return getattr(values, "index", None) if library_of(values) == "pandas" else None


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _check_order(ours: Any, theirs: Any, what: str, path: str) -> list[str]:
    """Pairing rows by position is wrong if two indexes have the same labels in another order."""
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return []
    if set(ours) == set(theirs):
        raise InputError(
            f"{path}: {what} has the same index in another order; rows are paired by "
            "position, so align it with `.loc[X.index]`, or pass `.to_numpy()`"
        )
    if _counts_rows(ours) or _counts_rows(theirs):
        return []
    return [f"{path}: {what} has another index; rows are paired by position"]


def _join(ours: Any, theirs: Any, path: str) -> tuple[np.ndarray | None, list[str]]:
    """The covariates' row for each of the table's, by their indexes. None: by position.

    An index that runs 0, 1, 2 may be no ID at all, but only what pandas puts there by default.
    """
    if theirs is None or (ours is not None and ours.equals(theirs)):
        return None, []
    by_position = [f"{path} and its covariates share no index, so rows are paired by position"]
    if ours is None:
        return None, [] if _counts_rows(theirs) else by_position
    known = ours.isin(theirs)
    if (_counts_rows(ours) or _counts_rows(theirs)) and not known.all():
        return None, by_position
    if _counts_rows(theirs) and len(ours) == len(theirs):
        raise InputError(
            f"{path}: its index is in another order than the covariates', which may just count "
            "the rows; align them with `.loc[X.index]`, or pass `.to_numpy()`"
        )
    if _counts_rows(ours) and _counts_rows(theirs):
        return None, []
    if not known.all():
        raise InputError(f"{path}: the covariates' index lacks {ours[~known][0]!r}")
    if not theirs.is_unique:
        raise InputError(
            f"{path}: the covariates' index has {theirs[theirs.duplicated()][0]!r} twice"
        )
    counted = [f"{path}: covariates are joined on the index, which here just counts the rows"]
    return theirs.get_indexer(ours), counted if _counts_rows(ours) else []


def read_groups(groups: Any, names: Sequence[str] | None, n_columns: int) -> np.ndarray:
    """`Dataset.groups`, from a label for each column, or a mapping or Series of some columns'.

    A mapping may also give each label's list of columns.
    """
    index = index_of(groups)
    if isinstance(groups, Mapping) or (index is not None and not _counts_rows(index)):
        pairs = []
        for key, value in groups.items():
            if isinstance(value, Iterable) and not isinstance(value, str | bytes):
                pairs += [(column, label_of(key)) for column in value]
            else:
                pairs.append((key, label_of(value)))
        return groups_by_name(pairs, names, n_columns, "--groups")
    try:
        labels = read_column(groups, "--groups").labels()
    except InputError as error:
        advice = "give a label for each column, or a dict from columns to labels"
        raise InputError(f"--groups: {advice}") from error
    if len(labels) != n_columns:
        raise InputError(f"--groups: {len(labels)} labels for {n_columns} predictors")
    return labels
