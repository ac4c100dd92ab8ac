"""Output to a log, a pipe or a device adds to it, and holds nothing but the output."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import MPI_ENV, launcher, write_bed

from dvs_mpi._util.atomic import write_atomically
from dvs_mpi.cli.main import main

SCREEN = ["screen", "g.bed", "--family", "gaussian", "--refine"]


@pytest.fixture(autouse=True)
def fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.4, (80, 5))
    write_bed("g", counts, counts[:, 1] + 0.3 * rng.normal(size=80))
    assert main([*SCREEN, "--out", "r.json", "--score-file", "score.txt"]) == 0
    assert main(["predict", "r.json", "g.bed", "--out", "p.csv"]) == 0


@pytest.mark.parametrize(
    ("mode", "name"),
    [("a", "/dev/fd/{}"), ("w", "/dev/fd/{}"), ("w", "link"), ("a", "log")]
    + ([("w", "/proc/self/fd/{}")] if sys.platform == "linux" else []),
)
def test_an_open_log_keeps_its_lines(mode, name):
    with open("log", mode) as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        print("before", file=log, flush=True)
        name = name.format(log.fileno())
        assert main(["predict", "r.json", "g.bed", "--out", name]) == 0
        assert main([*SCREEN, "--score-file", name]) == 0
        assert main([*SCREEN, "--checkpoint", name]) == 2
        print("after", file=log)
    outputs = Path("p.csv").read_text() + Path("score.txt").read_text()
    assert Path("log").read_text() == f"before\n{outputs}after\n"


def test_standard_output_holds_the_output_alone(capfdbinary):
    capfdbinary.readouterr()
    assert main([*SCREEN, "--out", "/dev/stdout"]) == 0
    out, said = capfdbinary.readouterr()
    assert json.loads(out)["selected"][0]["name"] == "rs1" and b"rs1" in said
    assert main(["plot", "r.json", "--out", "/dev/stdout"]) == 0
    picture = capfdbinary.readouterr().out
    assert picture.startswith(b"\x89PNG") and picture[-8:-4] == b"IEND"


def test_a_descriptor_that_cannot_be_written_is_refused(capsys):
    with open("p.csv") as file:
        assert main([*SCREEN, "--out", f"/dev/fd/{file.fileno()}"]) == 2
    assert "not open for writing" in capsys.readouterr().err
    assert Path("p.csv").read_text().startswith("row,")


def test_a_slow_socket_and_a_named_pipe_get_every_byte():
    content = np.random.default_rng(0).bytes(3_000_000)
    os.mkfifo("pipe")
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    with ThreadPoolExecutor(1) as pool, theirs, theirs.makefile("rb") as reader:
        with ours:
            received = pool.submit(reader.read)
            write_atomically(f"/dev/fd/{ours.fileno()}", content)
        assert received.result() == content
        received = pool.submit(Path("pipe").read_bytes)
        write_atomically("pipe", content)
        assert received.result() == content


def test_a_jobs_log_on_real_ranks():
    with open("log", "w") as log:
        print("before", file=log, flush=True)
        words = [
            *launcher(2),
            "-m",
            "dvs_mpi",
            "predict",
            "r.json",
            "g.bed",
            "--out",
            "/dev/stdout",
        ]
        subprocess.run(words, stdout=log, env=os.environ | MPI_ENV, timeout=90, check=True)
        print("after", file=log)
    assert Path("log").read_text() == f"before\n{Path('p.csv').read_text()}after\n"
