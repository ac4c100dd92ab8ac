"""What the other ranks' cores and disks do while the pilot's rank works alone."""

import mmap
import os

import numpy as np
import pytest
from helpers import make_data
from scipy import sparse

import dvs_mpi
from dvs_mpi._util import paging, workers
from dvs_mpi.matrix import GenotypeMatrix, as_matrix, side_by_side
from dvs_mpi.parallel.communicator import Communicator, Place
from dvs_mpi.parallel.threads import borrowed_cores

PAGE = mmap.PAGESIZE


@pytest.mark.parametrize("view", [np.s_[:], np.s_[3:40], np.s_[:, :4096], np.s_[7]])
@pytest.mark.parametrize("order", "CF")
def test_every_page_of_a_view_is_touched_and_little_else(monkeypatch, view, order):
    monkeypatch.setattr(paging, "STEP_BYTES", 3 * PAGE)
    pages = (np.arange(64 * 8192) * 8 // PAGE).reshape((64, 8192), order=order)[view]
    touched = np.concatenate([each.ravel() for each in paging.one_on_each_page(pages)])
    assert len(set(pages.ravel()) - set(touched)) <= 1  # the last may be begun and not reached
    assert len(touched) <= max(len(set(pages.ravel())), 8192)


def test_views_give_the_arrays_of_their_own_rows():
    x, packed = np.arange(80.0).reshape(16, 5), np.arange(12, dtype=np.uint8).reshape(3, 4)
    whole = side_by_side(as_matrix(x), GenotypeMatrix(packed, 16), as_matrix(sparse.csr_array(x)))
    dense, calls, values, indices = whole.take_rows(np.array([4, 6, 11])).arrays()
    assert np.shares_memory(dense, x) and dense.tolist() == x[4:12].tolist()
    assert calls.tolist() == packed[:, 1:3].tolist()
    assert values.tolist() == x[4:12].ravel().tolist() and len(indices) == 40


def test_mapped_rows_are_fetched_before_the_round_and_others_are_not(tmp_path, monkeypatch):
    fetched = []
    monkeypatch.setattr(paging.Prefetch, "_touch", lambda _, arrays: fetched.extend(arrays))
    x, y, _ = make_data("gaussian")
    dvs_mpi.screen(x, y, shards=3)
    assert not fetched
    np.save(tmp_path / "x.npy", x)
    dvs_mpi.screen(np.load(tmp_path / "x.npy", mmap_mode="r"), y, shards=3)
    np.testing.assert_array_equal(np.vstack(fetched), x)


@pytest.mark.parametrize(("hosts", "threads"), [("aaa", 3), ("aba", 2), ("abb", 1)])
def test_the_solving_rank_borrows_the_cores_of_its_own_node(monkeypatch, hosts, threads):
    bound = [{0}]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: bound[-1], raising=False)
    monkeypatch.setattr(os, "sched_setaffinity", lambda _, to: bound.append(to), raising=False)
    monkeypatch.setattr(workers, "cpu_quota", lambda: 64)
    comm = Communicator()
    comm.places = tuple(Place(host, frozenset([at])) for at, host in enumerate(hosts))
    with workers.limited_to(1):
        with borrowed_cores(comm):
            assert workers.count() == threads
            assert bound[-1] == {at for at, host in enumerate(hosts) if host == "a"}
        assert (workers.count(), bound[-1]) == (1, {0})
