"""Turning all the records in a study's folder into its tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dvs_mpi._util.atomic import write_atomically
from dvs_mpi.errors import InputError
from dvs_mpi.study import checkpoints, real_data, simulation
from dvs_mpi.study.cells import cells_of
from dvs_mpi.study.methods import METHODS
from dvs_mpi.study.real_data_report import real_data_report
from dvs_mpi.study.simulation_report import simulation_report

PAGE_FILE = "results.md"
REPORTS = {simulation.KIND: simulation_report, real_data.KIND: real_data_report}

NO_LIMIT = "no largest k"


def write_report(folder: Path) -> str:
    """Write the CSV files and the Markdown page, and return the page.

    They hold no timings, so the same records always give the same bytes.
    """
    study = checkpoints.read_study(folder)
    records = {method: checkpoints.load_records(folder, method) for method in METHODS}
    if not any(records.values()):
        raise InputError(f"{folder}: the study has no finished replication yet")
    cells = cells_of([record for found in records.values() for record in found])
    blocks, files = REPORTS[study["kind"]](study, cells)
    settings = [f"- data: {_in_words(study)}"] + [
        f"- {method}: {_in_words(checkpoints.read_tuning(folder, method)) or NO_LIMIT}"
        for method in METHODS
        if records[method]
    ]
    page = "\n\n".join([f"# Study: {study['kind']}", "\n".join(settings), *blocks]) + "\n"
    for name, text in {**files, PAGE_FILE: page}.items():
        write_atomically(folder / name, text)
    return page


def _in_words(settings: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {value}"
        for name, value in settings.items()
        if value is not None and name not in ("kind", "checksum")
    )
