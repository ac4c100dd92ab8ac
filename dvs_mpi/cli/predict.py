"""`predict`: apply a result file to data, and write one CSV row for each row of the data."""

import argparse
import csv
import sys
from dataclasses import replace
from io import StringIO
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.atomic import check_writable, write_atomically
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import for_csv, is_number, printable
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.output import print_warnings, refuse_input_as_output
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result
from dvs_mpi.result.prediction import Predictor, as_fitted, check_fitted, model_columns


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result file from `screen --out`")
    add_input_arguments(parser, fitting=False)
    parser.add_argument("--out", metavar="FILE", help="the CSV file (default: standard output)")
    parser.add_argument("--id", metavar="COLUMN", help="a column to copy into the output")
    parser.add_argument(
        "--by-position", action="store_true", help="match columns by position, not by name"
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    """Only the selected columns are used, so one rank does it all."""
    comm.from_root(lambda: _predict(args))


def _predict(args: argparse.Namespace) -> None:
    if args.out is not None:
        check_writable(args.out)
    result = Result.load(args.result)
    check_fitted(result, args.result, args.offset is not None or args.exposure is not None)
    progress = Progress(show=True)
    catalog = _open(args, result, progress)
    output = StringIO()
    writer = csv.writer(output, lineterminator="\n")
    ids = [] if args.id is None else ["id"]
    family = FAMILIES[result.family]
    outcomes = [family.prediction, "class"] if family.labelled else [family.prediction]
    writer.writerow(["row", *ids, "linear_predictor", *outcomes])
    predictor = Predictor(result, fill=args.missing in (None, "mean"))
    for table, rows, block in catalog.blocks(np.arange(catalog.n_rows)):
        progress.say(f"predicting row {rows[0]:,} of {catalog.n_rows:,}")
        eta = predictor.linear(table, rows - catalog.start_of(rows[0]), block)
        id_cells = [] if block.row_names is None else [map(_cell, block.row_names.tolist())]
        writer.writerows(zip(rows.tolist(), *id_cells, *_outcomes(result, eta), strict=True))

    print_warnings([*catalog.notes, *predictor.notes()])
    if args.out is None:
        sys.stdout.buffer.write(output.getvalue().encode())  # UTF-8 in any locale
    else:
        write_atomically(args.out, output.getvalue())
        print(f"Wrote predictions for {catalog.n_rows:,} rows to {printable(args.out)}.")


def _open(args: argparse.Namespace, result: Result, progress: Progress) -> Catalog:
    options = input_options(args)
    if options.per_rank:
        raise InputError(
            f"{options.data[0]}: `predict` runs on one rank, so {{rank}} does not apply; name the "
            "files"
        )
    if result.fill_values is None and options.missing == "mean":
        raise InputError(f"{args.result}: it holds no column means; fit with --missing mean")
    model = replace(model_columns(result), id_column=args.id, by_position=args.by_position)
    options = as_fitted(options, model, policy_given=args.missing is not None)
    earlier = model.fitted_with
    if all(path.endswith(".h5ad") for path in (*options.data, *earlier.get("data", ()))):
        # Another layer has the same genes on another scale.
        matrix, names = (getattr(options, key) or earlier.get(key) for key in ("matrix", "names"))
        options = replace(options, matrix=matrix, names=names)
    catalog = Catalog(options, Communicator(), progress, model.choose)
    refuse_input_as_output(args.out, (args.result, *catalog.files))
    return catalog


def _outcomes(result: Result, eta: Floats) -> list[np.ndarray]:
    """The output's columns, with None for an empty cell."""
    with np.errstate(over="ignore", invalid="ignore"):
        columns: list[np.ndarray] = [eta, FAMILIES[result.family].predict(eta, result.quantiles)]
    if FAMILIES[result.family].labelled:
        classes = np.array([_cell(label) for label in result.classes or (0, 1)])
        columns.append(classes[(eta > 0).astype(int)])
    return [np.where(np.isnan(eta), np.array(None), column) for column in columns]


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return str(value).removesuffix(".0")
    return value if is_number(value) else for_csv(value)
