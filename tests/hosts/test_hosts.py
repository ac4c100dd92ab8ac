"""MPI over TCP, between hosts that cannot see each other's data."""

import os
import re
import signal

import numpy as np
import pandas as pd
import pytest
from helpers import make_data, run_cli
from network import shell, wait_until

from dvs_mpi import Result

SCREEN = ("-m", "dvs_mpi", "screen", "--family", "binomial", "--out", "result.json")
OWN_FILES = {"disks", "hosts", "local", "rsh"}


def deal(net, name="part.npz", columns=700):
    """One file on each host's disk. Returns their paths from outside, and the true columns."""
    x, y, support = make_data("binomial", 1500, columns, rho=0.5)
    paths = [host.disk / name.format(rank=at) for at, host in enumerate(net.hosts)]
    for path, rows in zip(paths, np.array_split(np.arange(len(y)), len(paths)), strict=True):
        np.savez(path, X=x[rows], y=y[rows])
    return paths, support


def on_one_host(net, paths, *flags):
    done = run_cli(*SCREEN[2:-1], net.folder / "alone.json", *paths, *flags)
    assert done.returncode == 0, done.stderr
    return Result.load(net.folder / "alone.json")


def assert_same(net, done, expected):
    assert done.returncode == 0, done.stderr
    result = Result.load(net.folder / "result.json")
    assert result.support.tolist() == expected.support.tolist()
    np.testing.assert_allclose(result.coef, expected.coef, rtol=1e-7)
    return result


def errors(text):
    return [line for line in text.splitlines() if line.startswith("dvs-mpi: error")]


def test_a_host_sees_only_its_own_disk_and_the_other_hosts(hosts):
    net = hosts(2)
    deal(net, "part{rank}.npz")
    for at, host in enumerate(net.hosts):
        found = shell(f"{host.enter} find {net.folder} -name '*.npz'")
        assert found.split() == [str(net.local / f"part{at}.npz")]
        assert shell(f"{host.enter} ip route").split()[::9] == ["192.0.2.0/24"]


@pytest.mark.parametrize("flags", [[], ["--refine"], ["--hold-out", "0.3"]])
@pytest.mark.parametrize("ranks", [[0, 1, 2], [0, 1, 2, 0, 1]], ids=["one each", "interleaved"])
def test_node_local_data_give_the_one_host_answer(hosts, ranks, flags):
    net = hosts(3)
    paths, support = deal(net)
    done = net.run(ranks, *SCREEN, "local/part.npz", "--node-local", *flags)
    result = assert_same(net, done, on_one_host(net, paths, *flags))
    assert result.support.tolist() == support.tolist()


def test_a_path_with_the_rank_gives_it_over_a_slow_network_and_no_rows_travel(hosts):
    net = hosts(2, round_trip_ms=50)
    paths, _ = deal(net, "part{rank}.npz")
    done = net.run([0, 1], *SCREEN, "local/part{rank}.npz")
    result = assert_same(net, done, on_one_host(net, paths))
    counters = shell(f"{net.hosts[1].enter} grep eth0 /proc/net/dev").split()
    assert result.bytes < int(counters[9]) < paths[1].stat().st_size / 10  # the bytes sent


@pytest.mark.parametrize("fault", ["missing", "columns", "copy", "not local", "absent"])
def test_a_missing_or_different_file_names_its_rank_and_host(hosts, fault):
    net = hosts(2)
    paths, _ = deal(net)
    if fault in ("missing", "absent"):
        paths[1].unlink()
    elif fault == "columns":
        np.savez(paths[1], X=np.eye(4), y=[0, 1, 0, 1])
    elif fault == "copy":
        paths[1].write_bytes(paths[0].read_bytes())
    flags = ["--node-local"] * (fault not in ("not local", "absent"))
    done = net.run([0, 0, 1], *SCREEN, "local/part.npz", *flags)
    (message,) = errors(done.stderr)
    assert done.returncode == 2 and "rank 2 on host1" in message and "local/part.npz" in message
    assert flags or "add --node-local" in message
    assert set(os.listdir(net.folder)) == OWN_FILES


def in_mid_run(net, *flags):
    """A refinement that has saved some of its rounds, and has more to go."""
    words = *SCREEN, "local/part.npz", "--node-local", "--refine", "--checkpoint", "rounds", *flags
    process, saved = net.start([0, 1], *words), net.folder / "rounds"
    wait_until(lambda: saved.exists() and saved.stat().st_size > 30_000, "a round", 60)
    return process, words


@pytest.mark.parametrize("fate", ["dies", "is cut off", "falls silent"])
def test_a_lost_host_ends_the_job_and_the_run_resumes(hosts, fate):
    net = hosts(2, round_trip_ms=200)
    paths, _ = deal(net)
    process, words = in_mid_run(net, *["--timeout", "6"] * (fate != "dies"))
    lost = net.hosts[1]
    if fate != "dies":
        lost.cut_off()
    if fate != "is cut off":
        lost.send(signal.SIGKILL if fate == "dies" else signal.SIGSTOP)
    out, err = process.communicate(timeout=30)
    assert process.returncode != 0 and "Selected" not in out
    if fate == "dies":
        assert "mpiexec@host0" in err  # it has seen the connection close
    else:
        (message,) = errors(err)
        assert re.search(r"rank 0 on host0 has waited \d+ s .* cut off", message)
    assert set(os.listdir(net.folder)) == OWN_FILES | {"rounds"}
    wait_until(lambda: not net.hosts[0].processes(), "the first host's ranks to end")
    if fate == "is cut off":
        wait_until(lambda: not lost.processes(), "the other host's ranks to end")
    if fate == "dies":
        result = assert_same(net, net.run([0, 1], *words), on_one_host(net, paths, "--refine"))
        assert 0 < result.settings["resumed_rounds"] < result.rounds - 1


def test_the_timeout_covers_a_host_that_is_cut_off_while_mpi_starts(hosts):
    net = hosts(2)
    late = "import os, sys, time; time.sleep(2 * int(os.environ['PMI_RANK'])); print(flush=True)"
    run = "from dvs_mpi.cli.main import main; sys.exit(main(['demo', '--timeout', '2']))"
    process = net.start([0, 1], "-c", f"{late}; {run}")
    process.stdout.readline()
    net.hosts[1].cut_off()
    (message,) = errors(process.communicate(timeout=30)[1])
    assert process.returncode != 0 and "rank 0 on host0 has waited 2 s for MPI to start" in message


def test_levels_and_text_are_agreed_across_hosts(hosts):
    net, rng = hosts(2), np.random.default_rng(0)
    paths = [host.disk / "t.csv" for host in net.hosts]

    def write(path, levels):
        table = pd.DataFrame(rng.standard_normal((400, 3)), columns=["p", "q", "r"])
        table["ward"] = rng.choice(levels, 400)
        table["y"] = (rng.logistic(size=400) < 3 * (table.ward == "west") + table.q - 1).astype(int)
        table.to_csv(path, index=False)

    write(paths[0], ["north", "south"])
    write(paths[1], ["west", "south"])
    words = *SCREEN, "local/t.csv", "--node-local", "--refine"
    result = assert_same(net, net.run([0, 1, 1], *words), on_one_host(net, paths, "--refine"))
    assert list(result.terms) == ["q", "ward"]
    write(paths[1], rng.standard_normal(400))
    done = net.run([0, 1], *words)
    (message,) = errors(done.stderr)
    assert done.returncode == 2 and "'ward'" in message and "rank 1 on host1" in message, message
