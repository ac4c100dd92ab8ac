"""Criteria, published figures and tables, from records whose answers are worked out by hand."""

import csv
import itertools

import pytest
from helpers import ROOT

from dvs_mpi.study import checkpoints
from dvs_mpi.study.cases import CASES, PAPER_SHARDS
from dvs_mpi.study.checkpoints import Replication, RunRecord
from dvs_mpi.study.metrics import CRITERIA, criteria
from dvs_mpi.study.published import impossible, published
from dvs_mpi.study.report import write_report

PAPER_TABLES = ROOT.parent / "shared" / "paper" / "tables.csv"
SIMULATION = {"kind": "simulation", "rows": 3000, "columns": 6000, "seed": 0}
TRUE = [1, 3, 5]  # of cases 2.1 and 2.2


def fill(folder, study, method, case, shards, supports, **extras):
    checkpoints.open_study(folder, study, {method: {"max_k": 30}})
    for number, support in enumerate(supports):
        fields = {name: values[number] for name, values in extras.items()}
        where = Replication(case, shards, number)
        record = RunRecord(method, where, support, number**2 + 1, 0.1, [], **fields)
        checkpoints.save_record(folder, record)


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def table_under(page, heading):
    section = page.split(heading)[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line[1:-1].split(" | ")] for line in lines[2:]]


@pytest.mark.parametrize(
    "selected, expected",
    [
        ([1, 3, 5], (1, 1, 3, 1, 0)),
        ([0, 1, 3, 5], (1, 0, 4, 1, 1 / 4)),
        ([1, 3, 7], (0, 0, 3, 2 / 3, 1 / 3)),
        ([], (0, 0, 0, 0, 0)),
    ],
)
def test_criteria_follow_the_papers_definitions(selected, expected):
    assert criteria(selected, TRUE) == dict(zip(CRITERIA, expected, strict=True))


def test_published_dvs_rows():
    rows = [published("default", *cell) for cell in itertools.product(CASES, PAPER_SHARDS)]
    assert sum(row["sc"] for row in rows) / 18 == pytest.approx(0.916, abs=5e-4)
    assert sum(row["cf"] for row in rows) / 18 == pytest.approx(0.666, abs=5e-4)
    assert sum(bool(impossible(row)) for row in rows) == 12
    assert published("default", "1.1", 7) is None


@pytest.mark.skipif(not PAPER_TABLES.exists(), reason="the paper's tables are absent")
def test_every_figure_and_mark_matches_the_papers_tables():
    for row in read_csv(PAPER_TABLES):
        method = {"DVS": "refine", "DC": "dcor"}.get(row["method"], row["method"].lower())
        figures = published(method, row["case"], int(row["m"]))
        assert figures == {name: float(row[name.upper()]) for name in CRITERIA}
        assert impossible(figures) == row["impossible"].split()


def test_simulation_tables(tmp_path):
    fill(tmp_path, SIMULATION, "default", "2.1", 10, [TRUE] * 2)
    fill(tmp_path, SIMULATION, "default", "2.2", 50, [TRUE, TRUE, [0, *TRUE], [1]])
    fill(tmp_path, SIMULATION, "sirs", "2.2", 7, [TRUE])
    page = write_report(tmp_path)
    assert page == (tmp_path / "results.md").read_text()
    _, unpublished, mixed = read_csv(tmp_path / "results.csv")
    expected = {"sc": 0.75, "sc_se": 0.25, "cf": 0.5, "cf_se": 12**-0.5, "ams": 2.75, "psr": 5 / 6}
    expected |= {"fdr": 1 / 16, "median_rounds": 3.5, "replications": 4, "published_cf": 0.54}
    assert {name: float(mixed[name]) for name in expected} == pytest.approx(expected, abs=1e-6)
    assert mixed["published_impossible"] == "FDR>1-CF"
    assert (unpublished["sc"], unpublished["sc_se"], unpublished["published_sc"]) == ("1.0", "", "")
    assert table_under(page, "Means over the cells") == [
        ["default", "2", "2", "0.875 (0.125)", "0.860", "0.750 (0.144)", "0.755"],
        ["sirs", "1", "1", "1.000", "", "1.000", ""],
    ]
    assert read_csv(tmp_path / "summary.csv")[0]["sc_se"] == "0.125"
    assert table_under(page, "## Where the") == [["2.2", "50", "CF", "0.50 (0.29)", "0.54"]]
    assert "not comparable" not in page


def test_a_tie_does_not_beat_and_another_size_is_flagged(tmp_path):
    study = {**SIMULATION, "rows": 500}
    fill(tmp_path, study, "default", "2.1", 50, [TRUE] * 9 + [[1]])
    page = write_report(tmp_path)
    assert table_under(page, "## Where the") == [["2.1", "50", "SC", "0.90 (0.10)", "0.90"]]
    assert "not comparable" in page


def test_real_data_tables_keep_names_inert(tmp_path):
    study, name = {"kind": "real data", "hold_out": 0.2}, "=a|b\x1b\n"
    names = [["plain", name], [name], []]
    fill(tmp_path, study, "default", "data", 10, [[2, 7], [7], []], names=names, auc=[1, 0.9, 0.5])
    fill(tmp_path, study, "refine", "data", 10, [[]], names=[[]], auc=[0.5])
    page = write_report(tmp_path)
    assert table_under(page, "Model sizes")[0] == (
        ["10", "default", "3", "1.00 (0.58)", "0 to 2", "0.800 (0.153)", "2"]
    )
    assert table_under(page, "selected by default") == [
        ["7", r"=a\|b\\x1b\\n", "0.67"],
        ["2", "plain", "0.33"],
    ]
    columns = [(r["index"], r["name"], r["times"]) for r in read_csv(tmp_path / "columns.csv")]
    assert columns == [("7", r"'=a|b\x1b\n", "2"), ("2", "plain", "1")]
