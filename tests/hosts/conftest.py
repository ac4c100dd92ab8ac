import shutil
from contextlib import ExitStack

import pytest
from network import ISOLATED, network


@pytest.fixture
def hosts(tmp_path):
    """`hosts(2, round_trip_ms=50)` makes a network, which ends with the test."""
    if not ISOLATED:
        pytest.skip("needs the namespaces of `make test-hosts`")
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, tmp_path)
        yield lambda *words, **options: stack.enter_context(network(tmp_path, *words, **options))
