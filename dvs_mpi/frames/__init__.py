"""What callers hold beside the matrix, such as data frames: checking labels, and covariates."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.labels import first_typo, number_label
from dvs_mpi._util.names import first_repeat, quoted, suggestion
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import as_array
from dvs_mpi.model.kinds import AS_FACTOR, groups_by_name


def check_order(matrix: Any, values: Any, name: str, source: str) -> list[str]:
    """Values go with rows by position, which two pandas indexes can show to be wrong."""
    ours, theirs = _labels(matrix), _labels(values)
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return []
    if set(ours) == set(theirs):
        raise InputError(
            f"{source}: the {name} has the same index in another order; rows are paired by "
            "position, so align it with `.loc[X.index]`, or pass `.to_numpy()`"
        )
    if _counts_rows(ours) or _counts_rows(theirs):
        return []
    return [f"{source}: the {name} has another index; rows are paired by position"]


def read_covariates(
    covariates: Any, matrix: Any, n_rows: int, source: str, labels: Mapping[str, bool | None]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each as float64 or as words, for the rows of `matrix`; and warnings.

    `labels` names those that are wanted, and says whether each is categorical, if that is known.
    """
    columns, notes = {}, []
    for name, column in _columns(covariates, source):
        if name not in labels:
            continue
        rows, note = _join(_labels(matrix), _labels(column), source)
        notes += note
        values = _typed(column, name, source, rows, labels[name])
        if values.shape != (n_rows,):
            raise InputError(
                f"{source}: {n_rows} rows, but the covariate {quoted(name)} has the shape "
                f"{values.shape}"
            )
        columns[name] = values
    return columns, list(dict.fromkeys(notes))


def covariate_names(covariates: Any, source: str) -> list[str]:
    return [] if covariates is None else [name for name, _ in _columns(covariates, source)]


def read_groups(groups: Any, names: Sequence[str] | None, n_columns: int) -> np.ndarray:
    """From a label for each column, or from a mapping or a Series of some columns' labels.

    A mapping may also give each label's list of columns.
    """
    index = _labels(groups)
    if isinstance(groups, Mapping) or (index is not None and not _counts_rows(index)):
        pairs = []
        for key, value in groups.items():
            lists = isinstance(value, Iterable) and not isinstance(value, str | bytes)
            pairs += (
                [(each, label_of(key)) for each in value] if lists else [(key, label_of(value))]
            )
        return groups_by_name(pairs, names, n_columns, "groups")
    if (
        isinstance(groups, np.ndarray)
        and groups.dtype.kind in "iuU"
        and groups.shape == (n_columns,)
    ):
        return groups.astype(str)
    if isinstance(groups, str) or not hasattr(groups, "__len__") or any(map(np.ndim, groups)):
        raise InputError("groups: give a label for each column, or a dict from columns to labels")
    if len(groups) != n_columns:
        raise InputError(f"groups: {len(groups)} labels for {n_columns} predictors")
    return np.array(list(map(label_of, np.asarray(groups, object).tolist())), dtype=str)


def column_names(matrix: Any) -> list[str] | None:
    """A data frame's, unless they are only positions."""
    columns = list(getattr(matrix, "column_names", None) or getattr(matrix, "columns", ()))
    return None if columns == list(range(len(columns))) else [str(name) for name in columns]


def without_column(frames: Any, name: str, role: str) -> tuple[Any, Any]:
    """A data frame without a column, and that column; or lists of both."""
    if isinstance(frames, list | tuple):
        pairs = [without_column(frame, name, role) for frame in frames]
        return [frame for frame, _ in pairs], [column for _, column in pairs]
    names = column_names(frames) or []
    if names.count(name) != 1:
        hint = suggestion(names, name) if names else "for an array, pass a value for each row"
        raise InputError(f"{role}: X has no one column named {quoted(name)}; {hint}")
    rest = frames.drop(columns=name) if hasattr(frames, "iloc") else frames.drop([name])
    return rest, frames[name]


def time_and_status(y: Any) -> tuple[Any, Any]:
    """From scikit-survival's array of (event, time) records, or a list of them; else y and None."""
    if isinstance(y, list | tuple) and y and all(map(_is_survival, y)):
        times, statuses = zip(*map(time_and_status, y), strict=True)
        return times, statuses
    return (y[y.dtype.names[1]], y[y.dtype.names[0]]) if _is_survival(y) else (y, None)


def _is_survival(y: Any) -> bool:
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    return len(fields) == 2 and y.dtype[0].kind == "b"


def read_sites(site: Any, matrix: Any, n_rows: int, source: str) -> np.ndarray:
    """A word for each row. Given a `matrix`, `site` may name its column, or be one for all rows."""
    if matrix is not None and np.ndim(site) == 0:
        named = isinstance(site, str) and site in (column_names(matrix) or ())
        site = matrix[site] if named else np.full(n_rows, site)
    check_order(matrix, site, "site", source)
    labels = _typed(site, "site", source, None, True)
    if labels.shape != (n_rows,):
        raise InputError(f"{source}: {n_rows} rows, but the site has the shape {labels.shape}")
    return labels


def _labels(values: Any) -> Any:
    index = getattr(values, "index", None)
    return index if hasattr(index, "get_indexer") else None


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _columns(covariates: Any, source: str) -> list[tuple[str, Any]]:
    """Columns without a name are c0, c1 and so on."""
    if isinstance(covariates, Mapping):
        return [(str(name), column) for name, column in covariates.items()]
    names = getattr(covariates, "column_names", None) or getattr(covariates, "columns", None)
    if names is None:
        names = getattr(getattr(covariates, "dtype", None), "names", None)
    if names is not None:
        if (repeat := first_repeat(list(map(str, names)))) is not None:
            raise InputError(f"{source}: more than one covariate is named {quoted(repeat)}")
        prefix = "c" if list(names) == list(range(len(names))) else ""
        return [(f"{prefix}{name}", covariates[name]) for name in names]
    if hasattr(covariates, "name") and np.ndim(covariates) == 1:
        return [(str(covariates.name or "c0"), covariates)]
    dense = covariates.toarray() if hasattr(covariates, "toarray") else covariates
    array = as_array(dense, f"{source}'s covariates")
    if array.ndim not in (1, 2):
        raise InputError(f"{source}: covariates must be a table, an array or a dict of columns")
    if array.dtype.kind == "U":  # NumPy makes words of all columns if one holds any
        return [(f"c{at}", _numbers_or_words(c)) for at, c in enumerate(np.atleast_2d(array.T))]
    return [(f"c{at}", column) for at, column in enumerate(np.atleast_2d(array.T))]


def _numbers_or_words(column: np.ndarray) -> np.ndarray:
    try:
        return column.astype(np.float64)
    except ValueError:
        return column


def _join(ours: Any, theirs: Any, source: str) -> tuple[np.ndarray | None, list[str]]:
    """The covariates' row for each of the matrix's, by their indexes. None: by position."""
    if theirs is None or (ours is not None and ours.equals(theirs)):
        return None, []
    by_position = [f"{source} and its covariates share no index, so rows are paired by position"]
    if ours is None:
        return None, [] if _counts_rows(theirs) else by_position
    known = ours.isin(theirs)
    if (_counts_rows(ours) or _counts_rows(theirs)) and not known.all():
        return None, by_position
    if _counts_rows(theirs) and len(ours) == len(theirs):
        raise InputError(
            f"{source}: its index is in another order than the covariates', which may just count "
            "the rows; align them with `.loc[X.index]`, or pass `.to_numpy()`"
        )
    if _counts_rows(ours) and _counts_rows(theirs):
        return None, []
    for label in ours[~known][:1]:
        raise InputError(f"{source}: the covariates' index lacks {label!r}")
    for label in theirs[theirs.duplicated()][:1]:
        raise InputError(f"{source}: the covariates' index has {label!r} twice")
    counted = [f"{source}: covariates are joined on the index, which here just counts the rows"]
    return theirs.get_indexer(ours), counted if _counts_rows(ours) else []


def _typed(
    column: Any, name: str, source: str, rows: np.ndarray | None, categorical: bool | None
) -> np.ndarray:
    declared = is_categorical(getattr(column, "dtype", getattr(column, "type", "")))
    values = as_array(column, f"{source}'s covariate {quoted(name)}")
    values = values if rows is None else values[rows]
    if values.dtype.kind not in "biufOUS":
        raise InputError(f"{source}: the covariate {quoted(name)} is of type {values.dtype}")
    if values.ndim != 1 or (values.dtype.kind in "biuf" and not declared and not categorical):
        return values if values.ndim != 1 else values.astype(np.float64)
    cells = [
        None if str(cell) in ("nan", "<NA>") and not isinstance(cell, str) else cell
        for cell in values.tolist()
    ]
    if not (categorical or (declared and categorical is None)):
        if not any(isinstance(cell, str | bytes) for cell in cells):
            try:
                return np.array([np.nan if cell is None else float(cell) for cell in cells])
            except TypeError as error:
                raise InputError(f"{source}: the covariate {quoted(name)}: {error}") from error
        if categorical is False:
            raise InputError(f"{source}: the covariate {quoted(name)} must hold numbers")
    words = np.array(list(map(label_of, cells)), dtype=str)
    row = None if declared or categorical else first_typo(words)
    if row is not None:
        raise InputError(
            f"{source}: row {row}: the covariate {quoted(name)} holds numbers, but here "
            f"{quoted(words[row])}; correct it, or if they are categories, {AS_FACTOR}"
        )
    return words


def is_categorical(dtype: Any) -> bool:
    """In pandas, Polars or Arrow."""
    return str(dtype).lower().startswith(("categor", "enum", "dictionary"))


def label_of(cell: Any) -> str:
    """'' for a missing value."""
    if isinstance(cell, float | np.floating):
        return number_label(float(cell))
    if isinstance(cell, str | bytes):
        return cell if isinstance(cell, str) else cell.decode(errors="replace")
    return "" if cell is None or str(cell) in ("<NA>", "NaT") else str(cell)
