"""Every table of the SurvSet package as it comes, from pandas and from CSV, with the Cox family.

The only options are those for missing values. The exit status is 1 if a table is refused.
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


def refusal_from_pandas(table: pd.DataFrame, time: str) -> str | None:
    try:
        dvs_mpi.screen(
            table, time, "cox", status="event", missing="mean", missing_codes=MISSING_WORDS
        )
    except dvs_mpi.InputError as error:
        return str(error)
    return None


def refusal_from_csv(table: pd.DataFrame, time: str) -> str | None:
    options = f"--family cox --response {time} --status event --missing mean --missing-codes"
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
        time = "time2" if "time2" in table else "time"  # the end, where a row is an interval
        for route, refusal in routes.items():
            if message := refusal(table, time):
                print(f"{name} from {route}: {message}")
            else:
                n_ran[route] += 1
    for route, count in n_ran.items():
        print(f"From {route}, {count} of {len(names)} tables ran.")
    return 0 if min(n_ran.values()) == len(names) else 1


if __name__ == "__main__":
    sys.exit(main())
