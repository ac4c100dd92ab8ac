"""Every table of the SurvSet package as it comes, from pandas and from CSV, with the Cox family.

The only options are those for missing values, and the entry for start-stop rows. The exit status
is 1 if a table is refused.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import pandas as pd
from SurvSet.data import SurvLoader

import dvs_mpi
from dvs_mpi.cli.main import main as command_line

MISSING_WORDS = ["missing", "x"]  # what these tables write for an unknown value, beside NA


def refusal_from_pandas(table: pd.DataFrame, time: str, entry: str | None) -> str | None:
    missing = {"missing": "mean", "missing_codes": MISSING_WORDS}
    try:
        dvs_mpi.screen(table, time, "cox", status="event", entry=entry, **missing)
    except dvs_mpi.InputError as error:
        return str(error)
    return None


def refusal_from_csv(table: pd.DataFrame, time: str, entry: str | None) -> str | None:
    options = f"--family cox --response {time} --status event --missing mean --missing-codes"
    options = f"--entry {entry} {options}" if entry else options
    errors = io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        data, out = str(Path(folder, "table.csv")), str(Path(folder, "result.json"))
        table.to_csv(data, index=False)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
            status = command_line(["screen", data, *options.split(), *MISSING_WORDS, "--out", out])
    return errors.getvalue().splitlines()[-1] if status else None


def main() -> int:
    loader = SurvLoader()
    names = list(loader.df_ds.ds)
    routes = {"pandas": refusal_from_pandas, "CSV": refusal_from_csv}
    n_ran = dict.fromkeys(routes, 0)
    for name in names:
        table = loader.load_dataset(name)["df"]
        times = ("time2", "time") if "time2" in table else ("time", None)
        for route, refusal in routes.items():
            if message := refusal(table, *times):
                print(f"{name} from {route}: {message}")
            else:
                n_ran[route] += 1
    for route, count in n_ran.items():
        print(f"From {route}, {count} of {len(names)} tables ran.")
    return 0 if min(n_ran.values()) == len(names) else 1


if __name__ == "__main__":
    sys.exit(main())
