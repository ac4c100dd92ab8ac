"""`extract`: write a result's columns, with the rows' IDs and their response, as a small table."""

import argparse
import csv
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BytesIO, StringIO
from itertools import chain
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.atomic import check_writable, is_stream, write_atomically
from dvs_mpi._util.names import quoted
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.output import csv_cell, print_warnings, refuse_input_as_output
from dvs_mpi.errors import InputError, require
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.io.options import OBSERVED_ROLES, RANK, with_rank
from dvs_mpi.io.roles.extracted import extracted_roles, id_columns
from dvs_mpi.io.table import Table
from dvs_mpi.io.vectors import as_words, join
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result.prediction import model_columns
from dvs_mpi.result.several import load_any, models_of

PARQUET_ENDINGS = (".parquet", ".pq")
TEXT_ENDINGS = (".csv", ".tsv", ".txt")
Key = tuple[str, Any]  # what a column is, and its name or place among those
Columns = dict[Key, np.ndarray]
ROW: Key = ("row", "row")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="a result file from `screen --out`")
    add_input_arguments(parser, "extract")
    add(
        "--out",
        required=True,
        metavar="FILE",
        help="a .csv, .tsv or .parquet; with {rank} in it, each rank writes its own rows",
    )
    add("--screened", action="store_true", help="write the wider set of candidates")
    add("--id", metavar="COLUMN", help="the rows' IDs (default: those that the file has)")
    add("--by-position", action="store_true", help="match columns by position, not by name")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    results = comm.from_root(lambda: models_of(load_any(args.result)))
    is_divided = bool(RANK.search(args.out))
    path = with_rank(args.out, comm.rank) if is_divided or comm.rank == 0 else None
    if path is not None:
        check_writable(path)
        if path.lower().endswith(PARQUET_ENDINGS):
            require("pyarrow.parquet", "parquet", "writing Parquet")
        elif not (path.lower().endswith(TEXT_ENDINGS) or is_stream(path)):
            raise InputError(f"{path}: the table's name must end in .csv, .tsv or .parquet")
    model = model_columns(results, args.screened)
    model = replace(model, id_column=args.id, by_position=args.by_position)
    codes = tuple(args.missing_codes) or tuple(model.fitted_with.get("missing_codes", ()))
    options = replace(input_options(args), missing="drop", missing_codes=codes)  # gaps stay gaps
    options = model.with_layer(replace(options, family=results[0].family))
    progress = Progress(show=comm.rank == 0)
    catalog = Catalog(options, comm, progress, partial(extracted_roles, model))
    refuse_input_as_output(path, (args.result, *catalog.files))
    names = model.names or [f"x{index}" for index in model.support.tolist()]

    parts = list(_own_parts(catalog, progress))
    empty = [{key: values[:0] for key, values in part.items()} for part in parts]
    types = _agreed_types([part for held in comm.gather(empty) for part in held])
    if not is_divided:
        parts = [part for held in comm.collect(parts) for part in held]
    columns = dict(zip(_headings(list(types), names), _merged(parts, types), strict=True))
    comm.together(lambda: None if path is None else _write(path, columns))
    if comm.rank == 0:
        print_warnings(catalog.notes)
        files = f"{comm.size} files, " if is_divided and comm.size > 1 else ""
        size = f"{catalog.n_rows:,} rows of {len(names):,} predictor"
        size += "" if len(names) == 1 else "s"
        print(f"Wrote {size} to {files}{printable(args.out)}.")


def _own_parts(catalog: Catalog, progress: Progress) -> Iterator[Columns]:
    for table, rows, block in catalog.own_blocks():
        progress.say(f"reading row {rows[0]:,} of {catalog.n_rows:,}")
        local = rows - catalog.start_of(rows[0])
        yield {ROW: rows, **_ids(table, local, block), **_values(table, block)}


def _ids(table: Table, rows: Indices, block: Shard) -> Columns:
    if block.row_names is not None:
        return {("id", "id"): block.row_names}
    fields = id_columns(table.source, table.roles)
    vectors = table.source.vectors(list(fields.values()), verbatim=True)
    return {("id", n): as_words(v.values[rows]) for n, v in zip(fields, vectors, strict=True)}


def _values(table: Table, block: Shard) -> Columns:
    """The outcomes, the covariates that were asked for, and the predictors."""
    columns: Columns = {
        (role, table.name_of(role)): block.roles[role]
        for role in OBSERVED_ROLES
        if role in table.roles.origins
    }
    columns |= dict(block.several) | {("covariate", n): v for n, v in block.covariates.items()}
    values = block.design.columns(np.arange(block.design.n_columns))
    for at, own in enumerate(values.T):
        if at in block.factors:
            labels, which = block.labels(at, own)
            own = np.array(labels)[which]
        elif block.design.dtype == np.float32:  # whose values have shorter decimals
            own = own.astype(np.float32)
        columns["predictor", at] = own
    return columns


def _agreed_types(parts: list[Columns]) -> Columns:
    """An empty vector for each column that any part has. One that some lack must allow gaps."""
    keys = dict.fromkeys(key for part in parts for key in part)
    order = sorted(keys, key=lambda key: (key[0] not in ("row", "id"), key[0] == "predictor"))
    return {key: join([part.get(key, np.empty(0)) for part in parts]) for key in order}


def _headings(keys: list[Key], names: list[str]) -> list[str]:
    """Predictors keep their names. Any later column of the same name gets a number."""
    wanted = [names[name] if kind == "predictor" else name for kind, name in keys]
    headings: dict[int, str] = {}
    taken: set[str] = set()
    for at in sorted(range(len(keys)), key=lambda at: keys[at][0] != "predictor"):
        heading, count = wanted[at], 0
        while heading in taken:
            heading = f"{wanted[at]}.{(count := count + 1)}"
        taken.add(headings.setdefault(at, heading))
    return [headings[at] for at in range(len(keys))]


def _merged(parts: list[Columns], types: Columns) -> Iterator[np.ndarray]:
    parts = sorted(parts, key=lambda part: part[ROW][0])
    for key, empty in types.items():
        own = (part[key] if key in part else np.full(len(part[ROW]), np.nan) for part in parts)
        yield join([empty, *own])


def _write(path: str, columns: dict[str, np.ndarray]) -> None:
    if path.lower().endswith(PARQUET_ENDINGS):
        import pyarrow
        import pyarrow.parquet

        arrays = {
            name: pyarrow.array(
                values, mask=values == "" if values.dtype.kind == "U" else values != values
            )
            for name, values in columns.items()
        }
        pyarrow.parquet.write_table(pyarrow.table(arrays), content := BytesIO())
        write_atomically(path, content.getvalue())
        return
    delimiter = "\t" if path.lower().endswith(".tsv") else ","
    writer = csv.writer(output := StringIO(), delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(csv_cell, columns))
    writer.writerows(zip(*(map(csv_cell, values) for values in columns.values()), strict=True))
    write_atomically(path, output.getvalue())
    labels = (np.unique(each).tolist() for each in columns.values() if each.dtype.kind == "U")
    if changed := [word for word in chain(columns, *labels) if csv_cell(word) != word]:
        note = f"text such as {quoted(changed[0])} is escaped, so that no spreadsheet runs it"
        print_warnings([f"{path}: {note}; a .parquet file keeps it as it is"])
