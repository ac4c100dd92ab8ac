import csv
import math
from functools import partial

import pytest
from helpers import run_in_process, run_on_ranks

from dvs_mpi._util.workers import usable_cores
from dvs_mpi.scaling.model import CostModel


def test_the_cost_model_follows_its_stated_formula():
    model = CostModel(2, 0.5, 0.25, 40, rounds=2, bytes=43_800, latency=1e-3, bandwidth=43_800)
    slow_start = math.log2(4 / 2) + math.log2(2.5 / 2)  # the third partner's bytes fit one window
    communication = (3 * (4 + 3 * 2) + 2 * slow_start) * 1e-3 + 2 * 7 / 8
    assert model.phases(8, weak=False) == pytest.approx(
        {"start": 0.5, "serial": 0.25, "shared": 10, "communication": communication}
    )
    assert model.phases(8, weak=True)["shared"] == 40
    assert model.crossover == 320


def test_a_sweep_measures_marks_and_projects(tmp_path):
    size = ("--rows", 3000, "--columns", 50, "--repeats", 1)
    done = run_in_process("scaling", "--ranks", 1, 3, *size, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader((tmp_path / "scaling.csv").read_text().splitlines()))
    one, three, small, large = measured = [r for r in rows if "projected" not in r["kind"]]
    assert [row["rows"] for row in measured] == ["3000", "3000", "1000", "3000"]
    assert one["selected"] == three["selected"] == "1 3 5"
    assert one["oversubscribed"] == "False"
    assert three["oversubscribed"] == "True" or len(usable_cores()) >= 3
    assert float(three["speed_up"]) == pytest.approx(
        float(one["seconds"]) / float(three["seconds"]), rel=1e-4
    )
    assert float(large["efficiency"]) == pytest.approx(
        float(small["seconds"]) / float(large["seconds"]), rel=1e-4
    )
    assert 0 < int(one["private_mb"]) < int(one["resident_mb"])
    assert [row["kind"] for row in rows if row["ranks"] == "1000"] == [
        "strong-projected",
        "weak-projected",
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scaling.csv", "scaling.png"]


@pytest.mark.parametrize(
    ("words", "ranks", "message"),
    [
        ([], 2, "without mpirun"),
        (["--launcher", "absent-launcher {ranks}"], None, "was not found"),
        (["--ranks", 4, "--shards", 2], None, "--shards must be a whole number, 4 or more"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(tmp_path, words, ranks, message):
    run = partial(run_on_ranks, ranks=ranks) if ranks else run_in_process
    done = run("scaling", "--out", tmp_path, *words)
    assert done.returncode == 2 and message in done.stderr
