"""Cox fits on SurvSet's tables against R's survival package, which must be installed.

Each table's first numeric columns are all kept. The exit status is 1 if a coefficient (in standard
errors), a standard error (as a share) or a probability differs by more than 1e-5.
"""

import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from SurvSet.data import SurvLoader

import dvs_mpi
from dvs_mpi._util.tables import markdown_table

TOLERANCE = 1e-5
N_COLUMNS = 3
RIGHT_CENSORED = ("veteran", "GBSG2", "flchain", "colon", "rott2")
SCRIPT = """
library(survival)
args <- commandArgs(TRUE)
d <- read.csv(args[1])
x <- paste(grep("^num_", names(d), value = TRUE), collapse = "+")
is_design <- args[3] == "True"
formula <- as.formula(paste("Surv(entry, time, event) ~", x, if (is_design) "+ strata(site)"))
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
fit <- coxph(formula, d, ties = args[2], control = control)
if (is_design) fit <- update(fit, weights = w, cluster = pid)
curve <- summary(survfit(fit, d[1, ], ctype = 1), times = median(d$time), extend = TRUE)$surv
cat(sprintf("%.15g", c(coef(fit), sqrt(diag(vcov(fit))), curve, concordance(fit)$concordance)))
"""


def tables():
    loader = SurvLoader()
    for name in (*loader.df_ds.ds[loader.df_ds.is_td], *RIGHT_CENSORED):
        frame = loader.load_dataset(name)["df"]
        if "time2" in frame:
            frame = frame.rename(columns={"time": "entry", "time2": "time"})
        names = list(frame.filter(like="num_"))[:N_COLUMNS]
        frame = frame.assign(entry=frame.get("entry", -1.0))
        frame = frame[["pid", "entry", "time", "event", *names]].dropna().query("entry < time")
        person = frame.pid.factorize()[0]
        if names:
            yield name, frame.assign(site=person % 2, w=1 + person % 7 / 3), names


def differences(frame, names, ties: str, is_design: bool, folder: Path) -> dict[str, float]:
    """With `is_design`, there are strata, sampling weights and clusters."""
    frame.to_csv(folder / "table.csv", index=False)
    words = ["Rscript", folder / "fit.R", folder / "table.csv", ties, str(is_design)]
    *theirs, curve, c = map(float, subprocess.check_output(words, text=True).split())
    coef, errors = np.reshape(theirs, (2, -1))
    given = {"site": frame.site, "sampling_weights": frame.w, "cluster": frame.pid}
    options = {"keep": names, "ties": ties, "refine": True, "shards": 3}
    options |= given if is_design else {}
    ours = dvs_mpi.screen(frame[names], frame[["entry", "time", "event"]], "cox", **options)
    site = frame.site.iloc[0] if is_design else None
    probability = ours.survival(frame[names].iloc[:1], frame.time.median(), site=site).item()
    return {
        "coefficients": np.abs((ours.coef - coef) / errors).max(),
        "errors": np.abs(ours.std_errors / errors - 1).max(),
        "survival": abs(probability - curve),
        "C": abs(ours.concordance - c),
    }


def main() -> int:
    warnings.simplefilter("ignore")
    rows, worst = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fit.R").write_text(SCRIPT)
        for name, frame, names in tables():
            cases = product(("breslow", "efron"), (False, True))
            found = [differences(frame, names, *case, Path(folder)) for case in cases]
            largest = {key: max(each[key] for each in found) for key in found[0]}
            rows.append({"table": name} | {key: f"{each:.1e}" for key, each in largest.items()})
            worst = max(worst, *(each for key, each in largest.items() if key != "C"))
    print(markdown_table(rows))
    return int(not worst <= TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
