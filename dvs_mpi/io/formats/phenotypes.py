"""PLINK's text tables and phenotype files, whose rows are matched to samples by ID."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS
from dvs_mpi._util.names import ROW_NAME_HEADER, listed, matches, quoted, suggestion
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats import detect, inspect
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.text.cells import SPACES, Cutter
from dvs_mpi.io.text.lines import Text, decoded
from dvs_mpi.io.vectors import Vector, as_words, numbers_if_possible

MISSING_PHENOTYPE = -9
ZERO_RULE = "PLINK's case/control coding is assumed, in which 0 is missing among 1 and 2"

Row = tuple[int, Sequence[str]]  # a line's number and its cells


def read_rows(path: str, width: int | None, encoding: str | None) -> list[Row]:
    """A table of `width` columns, or of as many as its first line has."""
    with reading(path):
        rows = decoded(path, encoding, lambda text: list(_cut(text, width is None)))
    short = width is None and len(rows) > 1 and len(rows[0][1]) == len(rows[1][1]) - 1
    if short and matches(rows[0][1], "IID"):
        rows[0] = rows[0][0], ("", *rows[0][1])  # R writes no name above its row names
    for line, cells in rows:
        if len(cells) != (width or len(rows[0][1])):
            expected = width or len(rows[0][1])
            raise InputError(f"{path}: line {line}: {len(cells)} fields, not {expected}")
    return rows


def by_sample(
    path: str, column: str | None, samples: list[Row], fam: str, encoding: str | None
) -> Vector | None:
    """A column's value for each of the .fam file's `samples`. None if the file has no IDs."""
    options = InputOptions((path,), encoding=encoding)
    with reading(path):
        kind = detect(path, options)
        if kind not in ("csv", "parquet"):
            return None
        rows = (_from_text if kind == "csv" else _from_parquet)(path, column, options)
    if not rows:
        return None
    by_id: dict[tuple[str, ...], str] = {}
    for place, (*key, value) in rows:
        if tuple(key) in by_id:
            where = f"{path}: {'line' if kind == 'csv' else 'row'} {place}"
            raise InputError(f"{where}: sample {quoted(' '.join(key))} is listed twice")
        by_id[tuple(key)] = value
    ids = [tuple(cells[2 - len(key) : 2]) for _, cells in samples]
    if not any(key in by_id for key in ids):
        raise InputError(
            f"{path}: none of its samples is in {fam}; it needs columns named FID and IID, or "
            "lines that start with them"
        )
    values = np.array([by_id.get(key, "") for key in ids], dtype=str)
    return Vector(values, path, np.array([quoted(" ".join(key)) for key in ids]), "sample")


def as_phenotypes(vector: Vector, family: str | None) -> Vector:
    """PLINK's conventions: -9 is missing, and so is 0 among controls (1) and cases (2)."""
    values = numbers_if_possible(vector.values)
    if values.dtype.kind == "U":
        return replace(vector, values=np.where(values == str(MISSING_PHENOTYPE), "", values))
    values[values == MISSING_PHENOTYPE] = np.nan
    seen = set(values[~np.isnan(values)].tolist())
    note = ""
    if seen == {0}:  # what programs write when there are no phenotypes
        values[:] = np.nan
    elif family in (None, "binomial") and {0, 2} <= seen <= {0, 1, 2}:
        values[values == 0] = np.nan
        note = ZERO_RULE + ("" if family else "; --family gaussian or poisson keeps the zeros")
    return replace(vector, values=values, note=note)


def _from_text(path: str, column: str | None, options: InputOptions) -> list[Row]:
    """Each row's IDs and then its value."""
    rows = read_rows(path, None, options.encoding)
    if not rows or len(rows[0][1]) == 1:
        return []  # one value a line, in the order of the .fam file
    header = [cell.lstrip("#") for cell in rows[0][1]]
    if matches(header, "IID"):
        rows = rows[1:]
    else:
        header = ["FID", "IID", *(f"PHENO{at}" for at in range(1, len(header) - 1))]
    wanted = _wanted(path, header, column)
    return [(line, [cells[at] for at in wanted]) for line, cells in rows]


def _from_parquet(path: str, column: str | None, options: InputOptions) -> list[Row]:
    source = inspect(path, options).open(options)
    header = [name.lstrip("#") for name in source.names or ()]
    if not matches(header, "IID"):
        return []
    wanted = _wanted(path, header, column)
    fields = source.read(slice(0, source.n_rows), NO_COLUMNS, wanted).fields
    columns = [
        fields[at].astype(float) if fields[at].dtype == bool else fields[at] for at in wanted
    ]
    cells = zip(*(as_words(values).tolist() for values in columns), strict=True)
    return list(enumerate(map(list, cells)))


def _wanted(path: str, header: list[str], column: str | None) -> list[int]:
    """Where FID, if there is one, IID and the chosen column stand."""
    iid = matches(header, "IID")[0]
    family = [0] if iid == 1 and header[0].lower().startswith("fam") else []
    keys = [*(matches(header, "FID")[:1] or family), iid]
    others = [
        at for at, name in enumerate(header) if not (at in keys or ROW_NAME_HEADER.fullmatch(name))
    ]
    names = [header[at] for at in others]
    if not names:
        raise InputError(f"{path}: expected FID, IID and a value on each line")
    if column is None and len(names) > 1:
        raise InputError(f"{path}: it holds {listed(names)}; choose one as {path}:NAME")
    found = [0] if column is None else matches(names, column)
    if len(found) != 1:
        hint = suggestion(names, str(column))
        raise InputError(f"{path}: no single column {quoted(str(column))}; {hint}")
    return [*keys, others[found[0]]]


def _cut(text: Text, any_delimiter: bool) -> Iterator[Row]:
    cutter = None
    with text.open() as stream:
        for number, line in enumerate(stream, 1):
            if line.isspace():
                continue
            if cutter is None:
                marks = [mark for mark in "\t," if any_delimiter and mark in line]
                whole = marks and not (marks[0] == "\t" and " " in line.strip())
                cutter = Cutter(text.path, marks[0] if whole else SPACES)
            plain = cutter.delimiter == SPACES and '"' not in line
            # The collector stops following a tuple of strings, and a .bim has millions of lines.
            yield number, tuple(line.split() if plain else map(str.strip, cutter.cells(line)))
