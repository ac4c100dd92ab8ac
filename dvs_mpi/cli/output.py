"""What every command does alike with its warnings and its --out."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError

if TYPE_CHECKING:
    from dvs_mpi.result import Result


def publish(result: Result, out: str | None) -> None:
    """Write the result file and print the summary. Neither is lost if the other fails."""
    from dvs_mpi.result.text import summary  # only rank 0 needs it

    try:
        if out is not None:
            result.save(out)
    finally:
        print(summary(result), flush=True)
        print_warnings(result.warnings)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"dvs-mpi: warning: {printable(warning)}", file=sys.stderr, flush=True)


def refuse_input_as_output(out: str | None, files: Iterable[str], flag: str = "--out") -> None:
    if out is not None and os.path.exists(out) and any(os.path.samefile(out, f) for f in files):
        raise InputError(f"{out}: {flag} would overwrite this input file")
