"""The file of `--groups`: a label for each predictor, or some predictors' names and labels."""

import numpy as np

from dvs_mpi._util.labels import without_point
from dvs_mpi._util.names import Names, clean
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats import detect, inspect, reader
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.text.cells import SPACES, Cutter
from dvs_mpi.io.text.lines import Text, decoded, lines_of
from dvs_mpi.io.vectors import MISSING_CELLS, as_words
from dvs_mpi.model.kinds import groups_by_name

DELIMITERS = "\t,;|"
NAME_HEADINGS = ("column", "name", "predictor", "variable", "feature", "index", "id", "snp", "")
LABEL_HEADINGS = ("group", "groups", "label", "labels", "gene", "set", "block")


def read_groups(
    path: str, names: Names | None, n_columns: int, options: InputOptions
) -> np.ndarray:
    """`Dataset.groups`."""
    with reading(path):
        rows = _rows(path, InputOptions((path,), encoding=options.encoding), names)
    widths = set(map(len, rows))
    if widths == {2} and (len(rows) > 1 or n_columns != 2):
        pairs = [(name, _label(label)) for name, label in rows]
        known = rows[0][0] in (names or ()) or rows[0][0].removeprefix("x").isdecimal()
        headed = not known and (
            rows[0][0].lower().lstrip("#") in NAME_HEADINGS or rows[0][1].lower() in LABEL_HEADINGS
        )
        # R writes row numbers from 1 beside a list of labels.
        if [name for name, _ in pairs[headed:]] != [str(j + 1) for j in range(n_columns)]:
            return groups_by_name(pairs[headed:], names, n_columns, path)
        rows, widths = [row[1:] for row in rows[headed:]], {1}
    if len(rows) == 2 and rows[0] == list(names or ()):  # a header of the names, and one row
        rows = rows[1:]
    if len(rows) > 1 and widths != {1}:
        raise InputError(f"{path}: each line should hold a label, or a column's name and its label")
    labels = [cell for row in rows for cell in row]
    if len(labels) == n_columns + 1 and labels[0].lower() in (*LABEL_HEADINGS, "x"):
        labels = labels[1:]
    if len(labels) != n_columns or labels[0].lower() in ("group", "groups"):
        raise InputError(
            f"{path}: {len(labels)} lines for {n_columns} predictors; give a label for each, below "
            "the heading `group` or none, or else lines of a column's name and its label"
        )
    return np.array(list(map(_label, labels)), dtype=str)


def _label(cell: str) -> str:
    return "" if cell.lower() in MISSING_CELLS else without_point(cell)


def _rows(path: str, options: InputOptions, names: Names | None) -> list[list[str]]:
    kind = detect(path, options)
    if kind in ("csv", "libsvm"):
        return decoded(path, options.encoding, lambda text: _text_rows(text, names))
    if hasattr(reader(kind), "open_container"):
        container = reader(kind).open_container(path)
        only = next(iter(container.shapes)) if len(container.shapes) == 1 else "groups"
        table = container.vector(container.named(only)).values
        columns = list(np.atleast_2d(table.T))
    else:
        source = inspect(path, options).open(options)
        fields = sorted(range(source.n_columns), key=lambda at: at not in source.ignored)
        columns = [vector.values for vector in source.vectors(fields[:3])]
    return np.array(list(map(as_words, columns))).T.tolist()


def _text_rows(text: Text, names: Names | None) -> list[list[str]]:
    with text.open() as stream:
        lines = [line for line in lines_of(stream) if line.strip()]
    delimiter = next((d for d in DELIMITERS if lines and d in lines[0]), None)
    if delimiter is None:
        # Spaces divide a name from its label, unless they are inside the labels of a list.
        first = {line.split()[0].strip('"') for line in lines[1:]}
        named = first <= set(names or ()) or all(w.removeprefix("x").isdecimal() for w in first)
        delimiter = SPACES if named else "\t"
    return [list(map(clean, Cutter(text.path, delimiter).cells(line))) for line in lines]
