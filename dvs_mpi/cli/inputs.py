"""The arguments that say what to read, shared by `screen`, `shard`, `predict` and `extract`."""

import argparse
from dataclasses import fields

from dvs_mpi._util.text import is_number
from dvs_mpi.io.options import FORMATS, MISSING_POLICIES, OBSERVED_ROLES, InputOptions
from dvs_mpi.roles import ROLES, flag_of

DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
WHERE = "COLUMN|FILE"


def add_input_arguments(parser: argparse.ArgumentParser, command: str = "screen") -> None:
    """The `command` is one of those that share them."""
    fitting = command in ("screen", "shard")
    parser.add_argument(
        "data",
        nargs="+",
        metavar="DATA",
        help="one file, several files or a folder of shards: CSV, TSV, LIBSVM, .npy, .npz, .mat, "
        "Parquet, HDF5, AnnData, or PLINK .bed or .pgen",
    )
    add = parser.add_argument_group(
        "data",
        "A COLUMN is a name, or a position from 0 (-1 is the last). Where FILE is shown, "
        "FILE:COLUMN works too.",
    ).add_argument
    for role, spec in ROLES.items():
        if command == "extract":
            if role in OBSERVED_ROLES:
                add(flag_of(role), metavar=WHERE, help="to write too (default: the fit's)")
        elif fitting or spec.predicts:
            add(flag_of(role), metavar=WHERE, help=spec.help)
        elif role in OBSERVED_ROLES:
            add(
                flag_of(role), metavar="COLUMN", help="not needed; left out if matching by position"
            )
    use = "to write too" if command == "extract" else "that are always in the model"
    if command in ("screen", "extract"):
        add(
            "--responses",
            metavar="FILE[:A,B]",
            help="several responses: a file's columns, or A,B for the data's own. --status and "
            "--trials then take one column for all, or a list with one for each",
        )
    add(
        "--covariates",
        action="append",
        default=[],
        metavar="FILE[:A,B]",
        help=f"columns {use}, from a file that is joined by ID; or A,B for the data's own, such as "
        "AnnData's obs. May be repeated",
    )
    if fitting:
        add("--site-effects", action="store_true", help="give each file an intercept, as a site")
        add(
            "--factor",
            dest="factors",
            action="extend",
            nargs="+",
            default=[],
            metavar="COLUMN",
            help="predictors (as for --keep) or covariates whose numbers are categories; text "
            "columns are factors unasked",
        )
    add(
        "--drop",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns that are not predictors, such as IDs",
    )
    if fitting:
        add(
            "--shards",
            type=int,
            metavar="M",
            help="cut a file into M parts, and fit the pilot on 1/M of its rows",
        )
    if command != "extract":
        add(
            "--missing",
            choices=MISSING_POLICIES,
            help="on a missing value: stop (the default), drop the row, or use the column's mean"
            if fitting
            else "on a missing value: stop, leave the row's prediction empty, or use the mean "
            "that the fit used (the default, if it used one)",
        )
    add(
        "--missing-codes",
        action="extend",
        nargs="+",
        type=lambda code: float(code) if is_number(code) else code,
        default=[],
        metavar="CODE",
        help="numbers or words that stand for a missing value, such as -999",
    )

    add = parser.add_argument_group("file format", "Found from the file unless given.").add_argument
    add("--format", choices=FORMATS, metavar="NAME", help=", ".join(FORMATS))
    add("--matrix", metavar="NAME", help="the predictors' array in .npz, .mat or HDF5")
    add("--names", metavar="NAME", help="the array that names its columns, such as var/symbol")
    add("--transpose", action="store_true", help="that array has a column for each case")
    add("--encoding", metavar="NAME", help="of text, such as cp1251 or shift_jis")
    add("--delimiter", metavar="CHAR", help="between fields: a character, `tab` or `space`")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds names")
    add("--skip-lines", type=int, default=0, metavar="N", help="lines above the table")
    add("--index-base", type=int, choices=(0, 1), help="the first feature's index in LIBSVM")


def input_options(args: argparse.Namespace) -> InputOptions:
    given = {f.name: getattr(args, f.name) for f in fields(InputOptions) if hasattr(args, f.name)}
    given.update(
        data=tuple(args.data),
        drop=tuple(args.drop),
        factors=tuple(given.get("factors", ())),
        smooth=tuple(given.get("smooth", ())),
        covariates=tuple(args.covariates),
        missing_codes=tuple(args.missing_codes),
        missing=given.get("missing") or InputOptions.missing,
        delimiter=DELIMITER_WORDS.get(args.delimiter, args.delimiter),
    )
    return InputOptions(**given)
