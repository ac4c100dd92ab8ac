"""What every command does alike with its warnings and its --out."""

import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from dvs_mpi._util.text import for_csv, is_number, printable
from dvs_mpi.errors import InputError

if TYPE_CHECKING:
    from dvs_mpi.result import Result
    from dvs_mpi.result.several import Results


def publish(result: Result | Results, out: str | None) -> None:
    """Write the result file and print the summary. Neither is lost if the other fails."""
    from dvs_mpi.result import Result, text  # only rank 0 needs them

    try:
        if out is not None:
            result.save(out)
    finally:
        print(text.summary(result) if isinstance(result, Result) else result.summary(), flush=True)
        print_warnings(result.warnings)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"dvs-mpi: warning: {printable(warning)}", file=sys.stderr, flush=True)


def refuse_input_as_output(out: str | None, files: Iterable[str], flag: str = "--out") -> None:
    if out is not None and os.path.exists(out) and any(os.path.samefile(out, f) for f in files):
        raise InputError(f"{out}: {flag} would overwrite this input file")


def csv_cell(value: Any) -> str:
    """Empty for NaN, and inert in a spreadsheet."""
    if not isinstance(value, str):
        return str(value).removesuffix(".0") if value == value else ""
    return value if is_number(value) else for_csv(value)
