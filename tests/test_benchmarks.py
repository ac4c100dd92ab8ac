"""The benchmarks run too long for the tests, but they must at least start."""

import os
import subprocess
import sys

import pytest
from helpers import MPI_ENV, ROOT


@pytest.mark.parametrize("name", ["families", "speed"])
def test_a_benchmark_starts(name):
    command = [sys.executable, ROOT / "benchmarks" / f"{name}.py", "--help"]
    run = subprocess.run(
        command, capture_output=True, text=True, timeout=60, env={**os.environ, **MPI_ENV}
    )
    assert run.stdout.startswith("usage:"), run.stderr
