"""`predict`: apply a result file to data, and write one CSV row for each row of the data."""

import argparse
import csv
import re
import sys
from dataclasses import replace
from datetime import timedelta
from io import StringIO

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.atomic import check_writable, write_atomically
from dvs_mpi._util.labels import SECONDS_IN
from dvs_mpi._util.names import listed, quoted
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import is_number, printable
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.output import csv_cell, print_warnings, refuse_input_as_output
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result
from dvs_mpi.result.curves import Curves
from dvs_mpi.result.prediction import Predictors, as_fitted, check_fitted, model_columns
from dvs_mpi.result.several import Results, load_any, models_of

DURATION = re.compile(rf"([0-9]{{1,7}}(?:\.[0-9]+)?) ?({'|'.join(SECONDS_IN)})s?")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result file from `screen --out`")
    add_input_arguments(parser, "predict")
    parser.add_argument("--out", metavar="FILE", help="the CSV file (default: standard output)")
    parser.add_argument("--id", metavar="COLUMN", help="a column to copy into the output")
    parser.add_argument(
        "--by-position", action="store_true", help="match columns by position, not by name"
    )
    parser.add_argument(
        "--times",
        action="extend",
        nargs="+",
        default=[],
        metavar="T",
        help="cox: add the probability of surviving past each of these times. If the fit's times "
        "were durations, give their unit, as in 365days",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    """Only the selected columns are used, so one rank does it all."""
    comm.from_root(lambda: _predict(args))


def _predict(args: argparse.Namespace) -> None:
    if args.out is not None:
        check_writable(args.out)
    found = load_any(args.result)
    results = models_of(found)
    check_fitted(results[0], args.result, args.offset is not None or args.exposure is not None)
    words = list(dict.fromkeys(word for each in args.times for word in each.split(",")))
    times = list(map(_time, words))
    curves = [Curves(result, times, args.result) for result in results] if times else []
    progress = Progress(show=True)
    catalog = _open(args, results, progress)
    output = StringIO()
    writer = csv.writer(output, lineterminator="\n")
    ids = [] if args.id is None else ["id"]
    writer.writerow(["row", *ids, *_headings(found), *_survival_headings(found, words)])
    predictor = Predictors(results, fill=args.missing in (None, "mean"))
    for table, rows, block in catalog.blocks(np.arange(catalog.n_rows)):
        progress.say(f"predicting row {rows[0]:,} of {catalog.n_rows:,}")
        eta = predictor.linear(table, rows - catalog.start_of(rows[0]), block)
        id_cells = [] if block.row_names is None else [map(csv_cell, block.row_names.tolist())]
        cells = _of_one(found, eta[:, 0]) if isinstance(found, Result) else _of_several(found, eta)
        for at, each in enumerate(curves):
            cells += map(_with_blanks, each.survival(table, block, eta[:, at]).T)
        writer.writerows(zip(rows.tolist(), *id_cells, *cells, strict=True))

    of_curves = dict.fromkeys(note for each in curves for note in each.notes())
    print_warnings([*catalog.notes, *predictor.notes(), *of_curves, *_absent(found)])
    if args.out is None:
        sys.stdout.buffer.write(output.getvalue().encode())  # UTF-8 in any locale
    else:
        write_atomically(args.out, output.getvalue())
        print(f"Wrote predictions for {catalog.n_rows:,} rows to {printable(args.out)}.")


def _time(word: str) -> float | timedelta:
    if is_number(word):
        return float(word)
    if duration := DURATION.fullmatch(word):
        return timedelta(seconds=float(duration[1]) * float(SECONDS_IN[duration[2]]))
    raise InputError(f"--times: {quoted(word)} is neither a number nor a duration such as 365days")


def _open(args: argparse.Namespace, results: list[Result], progress: Progress) -> Catalog:
    options = input_options(args)
    if options.per_rank:
        raise InputError(
            f"{options.data[0]}: `predict` runs on one rank, so {{rank}} does not apply; name the "
            "files"
        )
    if results[0].fill_values is None and options.missing == "mean":
        raise InputError(f"{args.result}: it holds no column means; fit with --missing mean")
    model = replace(model_columns(results), id_column=args.id, by_position=args.by_position)
    options = as_fitted(options, model, policy_given=args.missing is not None)
    catalog = Catalog(model.with_layer(options), Communicator(), progress, model.choose)
    refuse_input_as_output(args.out, (args.result, *catalog.files))
    return catalog


def _headings(found: Result | Results) -> list[str]:
    if isinstance(found, Result):
        family = FAMILIES[found.family]
        return ["linear_predictor", family.prediction, *(["class"] if family.labelled else [])]
    if found.each_class:
        return ["class", *(f"probability_{printable(str(key))}" for key in found)]
    what = FAMILIES[models_of(found)[0].family].prediction
    return [f"{what}_{printable(key)}" for key in found]


def _survival_headings(found: Result | Results, times: list[str]) -> list[str]:
    keys = [""] if isinstance(found, Result) else [f"{printable(str(key))}_" for key in found]
    return [f"survival_{key}{time.strip()}" for key in keys for time in times]


def _with_blanks(values: Floats) -> np.ndarray:
    return np.where(np.isnan(values), np.array(None), values)


def _absent(found: Result | Results) -> list[str]:
    if isinstance(found, Result) or not found.failed:
        return []
    return [f"there is no model for {listed(map(str, found.failed))}, and so no prediction"]


def _of_several(results: Results, eta: Floats) -> list[np.ndarray]:
    values = results.from_linear(eta)
    columns = list(map(_with_blanks, values.T))
    if not results.each_class:
        return columns
    likeliest = np.array([csv_cell(key) for key in results])[values.argmax(axis=1)]
    return [np.where(np.isnan(values[:, 0]), np.array(None), likeliest), *columns]


def _of_one(result: Result, eta: Floats) -> list[np.ndarray]:
    """The output's columns, with None for an empty cell."""
    with np.errstate(over="ignore", invalid="ignore"):
        columns: list[np.ndarray] = [eta, FAMILIES[result.family].predict(eta, result.quantiles)]
    if FAMILIES[result.family].labelled:
        classes = np.array([csv_cell(label) for label in result.classes or (0, 1)])
        columns.append(classes[(eta > 0).astype(int)])
    return [np.where(np.isnan(eta), np.array(None), column) for column in columns]
