"""Loading data in this process, on ranks that are threads."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

from dvs_mpi.io.loading import Loaded, load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.matrix import to_dense
from dvs_mpi.parallel.communicator import Communicator, Place


class ThreadCommunicator(Communicator):
    """One rank runs at a time. Real ranks share no interpreter, and some of what a reader calls is
    not safe in two threads, such as `warnings.catch_warnings`.
    """

    def __init__(self, rank, slots, barrier, turn):
        self.rank, self.size, self.slots = rank, len(slots), slots
        self.barrier, self.turn = barrier, turn

    def resume(self):
        """Called whenever this rank's turn begins."""

    def _exchange(self, value, failure=None):
        self.slots[self.rank] = value, failure
        self.turn.release()
        try:
            self.barrier.wait()
            values, failures = zip(*self.slots, strict=True)
            self.barrier.wait()
        finally:
            self.turn.acquire()
            self.resume()
        for self.shared_error in filter(None, failures):
            raise self.shared_error
        return list(values)

    def sum(self, buffer):
        buffer[...] = sum(self.gather(buffer.copy()))
        return buffer


@dataclass
class Whole:
    """What all ranks hold, joined."""

    ranks: list[Loaded]

    def __post_init__(self):
        self.root = self.ranks[0]
        self.shards = [shard for loaded in self.ranks for shard in loaded.dataset.shards]
        self.x = np.vstack([self.values(shard) for shard in self.shards])
        self.y = self.joined("response")
        names = self.root.dataset.names
        self.names = None if names is None else list(names)
        self.warnings = "\n".join(self.root.dataset.warnings)

    @staticmethod
    def values(shard):
        return to_dense(shard.design.read(slice(0, shard.n_rows)))

    @property
    def covariates(self):
        names = self.shards[0].covariates
        return {n: np.concatenate([s.covariates[n] for s in self.shards]).tolist() for n in names}

    def joined(self, field):
        return np.concatenate([getattr(shard, field) for shard in self.shards])


@pytest.fixture
def load(tmp_path, monkeypatch):
    """`load(path, ..., ranks=3, missing="drop")`, in a scratch working folder."""
    monkeypatch.chdir(tmp_path)

    def load(*data, ranks=1, seed=0, pilot_limit=None, hosts=None, **options):
        """`hosts` has a folder for each rank, which is its host's name and its working folder."""
        ranks = len(hosts) if hosts else ranks
        options = InputOptions(tuple(map(str, data)), **options)
        slots, barrier = [None] * ranks, threading.Barrier(ranks, timeout=30)
        turn = threading.Lock()

        def run(rank):
            comm = ThreadCommunicator(rank, slots, barrier, turn)
            if hosts:
                comm.places = tuple(Place(host, frozenset()) for host in hosts)
                comm.resume = lambda: os.chdir(tmp_path / hosts[rank])
            with turn:
                comm.resume()
                return comm.together(
                    lambda: load_dataset(options, comm, seed=seed, pilot_limit=pilot_limit)
                )

        with ThreadPoolExecutor(ranks) as pool:
            futures = [pool.submit(run, rank) for rank in range(ranks)]
        os.chdir(tmp_path)
        return Whole([future.result() for future in futures])

    return load


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes small files cross the boundaries that large ones do."""
    monkeypatch.setattr("dvs_mpi.matrix.base.BLOCK_VALUES", 20)
    monkeypatch.setattr("dvs_mpi.matrix.stored.BLOCK_VALUES", 20)
    monkeypatch.setattr("dvs_mpi.matrix.stored.GAP_VALUES", 8)
    monkeypatch.setattr("dvs_mpi.io.text.lines.MARK_CHARACTERS", 30)
    monkeypatch.setattr("dvs_mpi.io.text.lines.MOST_MARKS", 6)
    monkeypatch.setattr("dvs_mpi.io.text.lines.BATCH_CHARACTERS", 50)
    monkeypatch.setattr("dvs_mpi.io.formats.parquet.BLOCK_VALUES", 1)
    monkeypatch.setattr("dvs_mpi.io.formats.parquet.LEAST_BATCH_ROWS", 3)
