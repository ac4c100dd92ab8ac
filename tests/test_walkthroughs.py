"""The walk-throughs in docs/: their commands run, and give what the pages say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
from helpers import MPI_ENV, ROOT, needs_plink2
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from dvs_mpi import Result
from dvs_mpi.cli.main import main


def follow(page, folder, monkeypatch, exact="result.json"):
    """Runs the page's commands, and goes where they worked. Gives the result and the truth."""
    text = (ROOT / "docs" / page).read_text()
    (folder / "examples").symlink_to(ROOT / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        ["timeout", "120", "bash", "-ec", "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))],
        cwd=folder,
        env={**os.environ, **MPI_ENV, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    monkeypatch.chdir(next((folder / "out").iterdir()))
    result, causal = Result.load(exact), Path("causal.txt").read_text().split()
    assert sorted(result.names) == sorted(causal)
    assert result.warnings == ()
    return result, causal


def unadjusted(*words):
    assert main(["screen", *words, "--refine", "--out", "bare.json"]) == 0
    return set(Result.load("bare.json").names)


@needs_plink2
def test_genetics(tmp_path, monkeypatch):
    result, causal = follow("genetics.md", tmp_path, monkeypatch)
    people = pd.read_csv("predicted.csv").rename(columns={"id": "IID"})
    for name in ("traits.txt", "pcs.eigenvec", "new.sscore"):
        people = people.merge(pd.read_csv(name, sep=r"\s+").filter(regex="^(?!#?FID)"), on="IID")
    columns = pd.get_dummies(people, columns=["sex"], prefix_sep="=")
    adjustment = sum(effect.coef * columns[effect.label] for effect in result.covariates)
    assert (len(people), result.n_clusters) == (500, 750)
    assert_allclose(people["mean"], result.intercept + adjustment + people["SCORE1_SUM"], atol=1e-4)
    assert people["mean"].corr(people["bmi"]) > 0.7
    files = map(str, Path().glob("chr*.bed"))
    assert unadjusted(*files, "--family", "gaussian", "--response", "traits.txt:bmi") > set(causal)


def test_single_cells(tmp_path, monkeypatch):
    import anndata

    _, causal = follow("single-cell.md", tmp_path, monkeypatch, exact="within.json")
    result = Result.load("result.json")
    assert sorted([*result.names, result.runners_up[0].name]) == sorted(causal)
    assert (result.n_clusters, result.warnings) == (80, ())
    predicted, cells = pd.read_csv("predicted.csv"), anndata.read_h5ad("new.h5ad").obs
    assert predicted["id"].tolist() == cells.index.tolist()
    assert (predicted["class"].to_numpy() == cells["state"].to_numpy()).mean() > 0.65
    words = ["run1.h5ad", "run2.h5ad", "--family", "binomial", "--response", "state"]
    assert unadjusted(*words, "--covariates", "batch") > set(causal)
    assert "give --cluster donor" in Result.load("bare.json").warnings[0]


def test_survival(tmp_path, monkeypatch):
    result, causal = follow("survival.md", tmp_path, monkeypatch)
    shown = re.findall(r"^ .*\d to [\d.]+$", (ROOT / "docs/survival.md").read_text(), re.MULTILINE)
    assert len(shown) == 6 and set(shown) <= set(str(result).splitlines())
    new, predicted = pd.read_csv("new.csv"), pd.read_csv("predicted.csv")
    assert predicted["id"].tolist() == new["patient"].tolist()
    risk = predicted[["relative_hazard"]].apply("log")
    assert abs(PHReg(new["days"], risk, new["died"]).fit().params[0] - 1) < 0.15
    south, curves = pd.read_csv("south.csv"), pd.read_csv("survival.csv")
    known = south.died.astype(bool) | (south.days > 365)
    assert abs(curves.survival_365.mean() - (south.days > 365)[known].mean()) < 0.02
    visits = Result.load("visits.json")
    assert visits.names == Path("causal_markers.txt").read_text().split() and not visits.warnings
    words = ["--family", "cox", "--response", "days", "--status", "died", "--drop", "patient"]
    assert unadjusted("north.csv", "south.csv", "east.csv", *words) == {*causal, "P5"}
