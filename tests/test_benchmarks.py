"""The benchmarks run too long for the tests, but they must at least start."""

import pytest
from helpers import ROOT, run_python


@pytest.mark.parametrize(
    "name", ["cox", "false_discoveries", "families", "prediction", "quality", "speed"]
)
def test_a_benchmark_starts(name):
    run = run_python(ROOT / "benchmarks" / f"{name}.py", "--help", timeout=60)
    assert run.stdout.startswith("usage:"), run.stderr
