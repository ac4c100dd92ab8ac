"""What all tests share: one thread each, a cheap collection, and ranks that stay up."""

import gc
import os
import sys

import pytest
import standing

from dvs_mpi._util.workers import THREAD_VARIABLES

# For each test process and each program that a test starts, before NumPy loads. The tests already
# run side by side, and BLAS threads that wait for a busy core spin, which makes some tests ten
# times as slow. A test of threads sets its own number.
os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
# Or each process of each run would rewrite and compile the assertions of every test anew.
sys.dont_write_bytecode = False


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collection loads stays to the end, so the garbage collector need never visit it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_sessionfinish():
    standing.close_all()
