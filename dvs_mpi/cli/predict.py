"""`predict`: apply a result file to data, and write one CSV row for each row of the data."""

import argparse
import csv
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from io import StringIO
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.atomic import check_writable, write_atomically
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import for_csv, is_number, printable
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.output import print_warnings, refuse_input_as_output
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.io.roles.model_columns import ModelColumns
from dvs_mpi.io.table import Table
from dvs_mpi.matrix import BLOCK_VALUES, DenseMatrix
from dvs_mpi.model.shard import SITE, Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result
from dvs_mpi.result.effects import as_variants, covariate_kinds, covariate_terms
from dvs_mpi.result.prediction import check_fitted, predictor_terms, site_notes, site_terms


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
    outcomes = [family.prediction, *["class"] * family.labelled]
    writer.writerow(["row", *ids, "linear_predictor", *outcomes])
    n_blank, unknown, given = 0, set[str](), False
    for table, rows, shard in _blocks(catalog):
        progress.say(f"predicting row {rows[0]:,} of {catalog.n_rows:,}")
        eta = _linear_predictor(result, table, shard, args.missing)
        eta += _covariate_terms(result, table, rows - catalog.start_of(rows[0]), shard)
        labels = _site_labels(result, table, shard)
        eta += site_terms(result, labels, unknown)
        given |= labels is not None
        n_blank += int(np.isnan(eta).sum())
        id_cells = [map(_cell, shard.response.tolist())] if ids else []
        writer.writerows(zip(rows.tolist(), *id_cells, *_outcomes(result, eta), strict=True))

    blank = [f"{n_blank:,} rows have missing values, and no prediction"] if n_blank else []
    print_warnings([*catalog.notes, *blank, *site_notes(result, given, unknown, "--site")])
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
    if result.fill_values is not None and args.missing is None:
        options = replace(options, missing="mean")
    earlier: dict[str, Any] = {role: result.settings.get(role) for role in ("site", "status")}
    earlier |= result.settings.get("input") or {}
    options = replace(
        options, missing_codes=options.missing_codes or tuple(earlier.get("missing_codes", ()))
    )
    if all(path.endswith(".h5ad") for path in (*options.data, *earlier.get("data", ()))):
        # Another layer has the same genes on another scale.
        matrix, names = (getattr(options, key) or earlier.get(key) for key in ("matrix", "names"))
        options = replace(options, matrix=matrix, names=names)
    model = ModelColumns(
        result.support,
        result.n_columns,
        None if result.column_names is None else result.names,
        earlier,
        result.settings.get("offset"),
        args.id,
        by_position=args.by_position,
        has_means=result.fill_values is not None,
        variants=None if result.variants is None else as_variants(result.names, result.variants),
        covariates=covariate_kinds(result.covariates),
        has_sites=bool(result.sites),
        factors=tuple(np.searchsorted(result.support, result.factors).tolist()),
    )
    catalog = Catalog(options, Communicator(), progress, model.choose)
    refuse_input_as_output(args.out, (args.result, *catalog.files))
    return catalog


def _blocks(catalog: Catalog) -> Iterator[tuple[Table, Indices, Shard]]:
    """The model's columns, dense, for a bounded number of rows at a time."""
    step = max(1, BLOCK_VALUES // max(catalog.n_columns, 1))
    for table, rows, piece in catalog.blocks(np.arange(catalog.n_rows)):
        for start in range(0, len(rows), step):
            span = slice(start, min(start + step, len(rows)))
            values = piece.design.columns(np.arange(catalog.n_columns), span)
            yield table, rows[span], replace(piece.take_rows(span), design=DenseMatrix(values))


def _linear_predictor(result: Result, table: Table, shard: Shard, policy: str | None) -> Floats:
    """NaN for a row that has a missing value and is to be dropped."""
    fill = result.fill_values is not None and (
        policy in (None, "mean") or table.source.always_filled
    )
    values = shard.design.read(slice(0, shard.n_rows))
    offset = np.zeros(shard.n_rows) if shard.offset is None else shard.offset
    for row in np.flatnonzero(np.isinf(offset))[:1]:
        raise InputError(f"{shard.place(row)}: the offset is infinite")
    allowed = np.isnan(values) & (fill or not table.strict)
    table.refuse_non_finite(replace(shard, design=DenseMatrix(np.where(allowed, 0, values))))
    return predictor_terms(result, values, shard.kinds, shard.place, fill) + offset


def _covariate_terms(result: Result, table: Table, rows: Indices, shard: Shard) -> Floats | float:
    def place(name: str, at: int) -> str:
        return table.values.covariates[name].place(rows[at])

    return covariate_terms(result.covariates, shard.covariates, place)


def _site_labels(result: Result, table: Table, shard: Shard) -> np.ndarray | None:
    """The rows' own, or where the fit's files were its sites, the name of their file."""
    if SITE in shard.covariates or not (result.settings.get("input") or {}).get("site_effects"):
        return shard.covariates.get(SITE)
    path = os.path.abspath(table.source.path)
    known = (site.name for site in result.sites if path.endswith(os.sep + site.name))
    return np.full(shard.n_rows, max(known, key=len, default=table.source.path))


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
