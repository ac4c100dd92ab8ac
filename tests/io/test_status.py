"""The status of survival data reaches each shard, from every kind of input."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import run_in_process

from dvs_mpi import InputError, Result, api
from dvs_mpi.cli.main import main
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.parallel.communicator import Communicator

TABLE = "time,dead,a,b\n3,TRUE,1,2\n4,FALSE,3,5\n5,{},4,4\n6,FALSE,0,1\n"


def loaded(path, **options):
    return load_dataset(InputOptions((str(path),), **options), Communicator()).dataset


def statuses(dataset):
    return np.concatenate([shard.status for shard in dataset.shards]).tolist()


def test_a_column_or_a_file_and_then_a_shard_folder(tmp_path):
    table, folder = tmp_path / "t.csv", tmp_path / "shards"
    table.write_text(TABLE.format("TRUE"))
    dataset = loaded(table, response="time", status="dead", shards=2)
    assert (statuses(dataset), list(dataset.names)) == ([1, 0, 1, 0], ["a", "b"])
    np.save(tmp_path / "s.npy", [False, True, True, False])
    dataset = loaded(table, response="time", status=str(tmp_path / "s.npy"), drop=("dead",))
    assert statuses(dataset) == [0, 1, 1, 0]
    roles = "--response", "time", "--status", "dead"
    run = run_in_process("shard", table, *roles, "--shards", 2, "--keep-order", "--out", folder)
    assert run.returncode == 0, run.stderr
    assert statuses(loaded(folder)) == [1, 0, 1, 0]
    assert json.loads((folder / "shards.json").read_text())["format_version"] == 3


def test_a_missing_status_is_refused_or_dropped(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text(TABLE.format("NA"))
    with pytest.raises(InputError, match="line 4: column 'dead' is missing"):
        loaded(table, response="time", status="dead")
    assert statuses(loaded(table, response="time", status="dead", missing="mean")) == [1, 0, 0]


def test_in_python_it_is_a_column_an_array_or_a_list(monkeypatch):
    def stop(dataset, *_):
        raise LookupError(statuses(dataset), list(dataset.names))

    monkeypatch.setattr(api, "screen_dataset", stop)
    frame = pd.DataFrame({"a": [1.0, 2, 4], "dead": [True, False, True]})
    rest, time = frame[["a"]], np.arange(1.0, 4)
    for x, y, status in [
        (frame, time, "dead"),
        (rest, time, frame.dead),
        ([frame[:1], frame[1:]], [time[:1], time[1:]], "dead"),
        ([rest[:1], rest[1:]], [time[:1], time[1:]], [[1], [0, 1]]),
    ]:
        with pytest.raises(LookupError) as seen:
            api.screen(x, y, "cox", status=status)
        assert seen.value.args == ([1, 0, 1], ["a"])


def survival(n=200):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((n, 3)).round(3), columns=list("abc"))
    return table, rng.exponential(np.exp(-table.a)).round(3), np.arange(n) >= n // 2


@pytest.mark.parametrize(("censored", "event"), [(1, 2), (1, 0), ("Alive", "Dead"), ("0", "D")])
def test_the_event_may_be_named_though_a_shard_has_none(censored, event, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, time, died = survival()
    status = np.where(died, event, censored)
    table.assign(y=time, end=status).to_csv("t.csv", index=False)
    assert main(["shard", "t.csv", "--status=end", "--shards=2", "--keep-order", "--out=s"]) == 0
    results = [api.screen(table, time, "cox", status=status, event=event, refine=True)]
    for data in (["t.csv", "--status=end", "--shards=2"], ["s"]):
        assert (
            main(["screen", *data, "--family=cox", f"--event={event}", "--refine", "--out=r"]) == 0
        )
        results.append(Result.load("r"))
    expected = api.screen(table, time, "cox", status=died, refine=True).coef
    assert [each.coef.tolist() for each in results] == [pytest.approx(expected, abs=1e-6)] * 3


def test_other_outcomes_are_censoring_and_are_named():
    table, time, died = survival()
    status = np.where(died, "dead", "alive").astype(object)
    status[[3, 150]] = "daed", " Dead"
    fit = partial(api.screen, table, time, "cox")
    result = fit(status=status, event="dead")
    assert result.n_effective == 100
    assert result.warnings == ("each of the statuses 'alive', 'daed' counts as censoring",)
    for given, event, message in [
        (died + 1, 3, "not one of the status's values, '1', '2'"),
        (np.where(np.arange(200) == 7, None, status), "dead", "row 7: the status is missing"),
        (np.arange(200), 1, "row 20: the status has over 20 values"),
        (None, 1, "needs a status"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(status=given, event=event)


@pytest.mark.parametrize("role", [{"weights": "dead"}, {"site": "dead"}, {"covariates": ("dead",)}])
def test_the_status_has_no_second_role(role, tmp_path):
    (tmp_path / "t.csv").write_text(TABLE.format("TRUE"))
    with pytest.raises(InputError, match="the status cannot be the"):
        loaded(tmp_path / "t.csv", response="time", status="dead", **role)


def test_a_time_or_a_status_among_the_predictors_is_named(tmp_path, capsys):
    table, time, died = survival()
    for column, what in ((time / 365, "time"), (2 - died, "status")):
        result = api.screen(table.assign(z=column), time, "cox", status=died)
        assert f"column 3 ('z') is the {what} itself" in result.warnings[0]
    causes = table.assign(status=np.arange(200) % 3)
    assert "use the cox family" in api.screen(causes, time, "gamma").warnings[0]
    table = table.assign(dtime=time)  # which does not predict the status
    assert api.screen(table, pd.Series(died, name="sold"), "binomial").warnings == ()
    assert "'dtime'" in api.screen(table, pd.Series(died, name="death"), "binomial").warnings[0]
    table.assign(death=died).to_csv(tmp_path / "t.csv", index=False)
    assert main(["screen", str(tmp_path / "t.csv"), "--response=death", "--family=binomial"]) == 0
    assert "use the cox family" in capsys.readouterr().err
