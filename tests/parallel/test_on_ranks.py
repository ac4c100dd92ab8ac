"""Each test here runs on every rank of an mpirun; `test_mpirun.py` launches them."""

import time

import numpy as np
import pytest
from helpers import FAMILIES, make_data

import dvs_mpi
from dvs_mpi.errors import RankError
from dvs_mpi.model.shard import own_shards
from dvs_mpi.parallel import mpi
from dvs_mpi.study.methods import DVS_SETTINGS

pytestmark = pytest.mark.mpi
CUTS = [150, 170, 500, 501, 800]  # six unequal shards
BUFFERS = bytes | bytearray | memoryview | np.ndarray


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def mine(comm, values):
    parts = np.split(values, CUTS)
    return [parts[i] for i in own_shards(len(parts), comm.size, comm.rank)]


class Counting:
    """A communicator that notes the size in bytes of each call's largest buffer."""

    def __init__(self, comm):
        self.comm, self.calls = comm, []

    def __getattr__(self, name):
        def call(*args, **options):
            sizes = [memoryview(a).nbytes for a in args if isinstance(a, BUFFERS)]
            self.calls.append((name, max(sizes, default=0)))
            return getattr(self.comm, name)(*args, **options)

        return call


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("setting", DVS_SETTINGS.values(), ids=DVS_SETTINGS)
def test_the_same_shards_give_the_same_result_on_any_ranks(comm, family, setting):
    x, y, support = make_data(family, 1000, 120, rho=0.5)
    x[:, ::3] += 1e6
    options = {"max_k": 8, **setting}
    alone = mpi.MpiCommunicator(comm).from_root(
        lambda: dvs_mpi.screen(np.split(x, CUTS), np.split(y, CUTS), family, **options)
    )
    shared = dvs_mpi.screen(mine(comm, x), mine(comm, y), family, comm=comm, **options)
    assert set(support) <= set(shared.support)
    assert shared.support.tolist() == alone.support.tolist()
    assert shared.screened.tolist() == alone.screened.tolist()
    np.testing.assert_allclose(shared.coef, alone.coef, rtol=1e-7)


@pytest.mark.parametrize("setting", [{}, {"as_published": True}, {"method": "pearson", "k": 3}])
def test_a_counting_communicator_sees_one_round_and_nothing_else_large(comm, setting):
    x, y, _ = make_data("binomial", 1000, 3000)
    counting = Counting(comm)
    result = dvs_mpi.screen(
        mine(comm, x),
        mine(comm, y),
        "binomial",
        comm=counting,
        max_k=None if "k" in setting else 5,
        **setting,
    )
    assert [call for call in counting.calls if "reduce" in call[0].lower()] == [
        ("Iallreduce", result.bytes)
    ]
    others = [size for name, size in counting.calls if name != "Iallreduce"]
    assert max(others) == comm.size * mpi.LARGEST_SLOT
    assert result.rounds == 1
    assert sum(not name.startswith("Get_") for name, _ in counting.calls) <= 6
    assert 8 * 3000 <= result.bytes < 12 * 8 * 3000


def test_a_refined_run_counts_its_rounds_truly(comm):
    x, y, _ = make_data("binomial", 1000, 100)
    counting = Counting(comm)
    result = dvs_mpi.screen(mine(comm, x), mine(comm, y), "binomial", comm=counting, refine=True)
    sums = [size for name, size in counting.calls if name == "Iallreduce"]
    assert (len(sums), sum(sums)) == (result.rounds, result.bytes)


def test_a_long_sum_goes_in_pieces(comm, monkeypatch):
    monkeypatch.setattr(mpi, "MESSAGE_BYTES", 24)
    total = mpi.MpiCommunicator(comm).sum(np.arange(10.0).reshape(2, 5))
    np.testing.assert_array_equal(total.ravel(), comm.size * np.arange(10.0))


def test_long_messages_go_in_pieces(comm, monkeypatch):
    monkeypatch.setattr(mpi, "LARGEST_SLOT", 50)
    monkeypatch.setattr(mpi, "MESSAGE_BYTES", 300)
    counting = Counting(comm)
    world, last = mpi.MpiCommunicator(counting), comm.size - 1
    values = [np.random.default_rng(rank).bytes(2000 * rank + 700) for rank in range(comm.size)]
    assert world.gather(values[comm.rank]) == values
    assert world.broadcast(values[comm.rank], last) == values[last]
    assert world.gather("a" * 200 * comm.rank) == ["a" * 200 * at for at in range(comm.size)]
    assert max(size for _, size in counting.calls) == 300


def test_a_sum_that_is_not_a_number_is_no_failure(comm):
    total = mpi.MpiCommunicator(comm).sum(np.array([np.nan, 1.0]))
    np.testing.assert_array_equal(total, [np.nan, comm.size])


def test_only_the_last_rank_has_rows(comm):
    x, y, support = make_data("gaussian")
    rows = slice(None if comm.rank == comm.size - 1 else 0)
    names = [f"c{j}" for j in range(40)] if len(y[rows]) else None
    result = dvs_mpi.screen(x[rows] + 1e6, y[rows], comm=comm, refine=True, names=names)
    assert result.names == [f"c{j}" for j in support]


@pytest.mark.parametrize("fault", ["nan", "length", "label", "family"])
def test_bad_input_on_the_last_rank_raises_on_all(comm, fault):
    x, y, _ = make_data("binomial", seed=comm.rank)
    family = "binomial"
    if comm.rank == comm.size - 1:
        x[5, 6] = np.nan if fault == "nan" else 0
        y[5] = 3 if fault == "label" else 0
        y = y[1:] if fault == "length" else y
        family = "tweedie" if fault == "family" else family
    message = "tweedie" if fault == "family" else f"rank {comm.size - 1}'s X"
    with pytest.raises(dvs_mpi.InputError, match=message):
        dvs_mpi.screen(x, y, family, comm=comm)


@pytest.mark.mpi(min_size=2)
def test_ranks_that_disagree_are_refused(comm):
    x, y, _ = make_data("gaussian")
    with pytest.raises(dvs_mpi.InputError, match="other settings"):
        dvs_mpi.screen(x, y, comm=comm, refine=comm.rank == 1)
    with pytest.raises(dvs_mpi.InputError, match="39 columns"):
        dvs_mpi.screen(x[:, comm.rank :], y, comm=comm)
    with pytest.raises(dvs_mpi.InputError, match="columns differ"):
        dvs_mpi.screen(x, y, comm=comm, names=np.roll(np.arange(40), comm.rank))


def test_a_bug_in_rank_0s_solver_reaches_every_rank(comm, monkeypatch):
    monkeypatch.setattr("dvs_mpi.solvers.selection.check_kept", lambda *_, **__: 1 / 0)
    with pytest.raises(RankError if comm.rank else ZeroDivisionError, match="division by zero"):
        dvs_mpi.screen(*make_data("gaussian")[:2], comm=comm)


@pytest.mark.mpi(min_size=2)
def test_waiting_ranks_sleep(comm, monkeypatch):
    naps, sleep = [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: (naps.append(seconds), sleep(seconds)))
    world = mpi.MpiCommunicator(comm)
    world.leave()
    naps.clear()
    world.from_root(lambda: sleep(1))
    assert comm.rank == 0 or max(naps) > 10 * mpi.SHORTEST_SLEEP


def test_groups_and_warnings_count_on_whichever_rank_has_the_rows(comm):
    import pandas as pd

    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((300, 4)), np.arange(5, 605, 2), [*"abcd"])
    y = pd.Series(x["a"].to_numpy() + rng.standard_normal(300), index=x.index + 1000)
    own = [[each] * (comm.rank == comm.size - 1) for each in (x, y)]
    result = dvs_mpi.screen(*own, "gaussian", groups=[0, 0, 1, 1], comm=comm)
    assert result.names == ["a", "b"]
    assert len(result.warnings) == 1 and "by position" in result.warnings[0]


def test_outlying_rows_on_any_rank_are_named_without_another_sum(comm):
    x, y, _ = make_data("gaussian", 1000, 20)
    y[[3, 990]] = 5000, 9000
    counting = Counting(comm)
    result = dvs_mpi.screen(mine(comm, x), mine(comm, y), comm=counting)
    assert [name for name, _ in counting.calls].count("Iallreduce") == 1
    (warning,) = (each for each in result.warnings if "most of the noise" in each)
    assert ": row 190; " in warning and warning.endswith(": row 3")


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"hold_out": 0.3}], ids=str)
def test_clusters_may_be_scattered_over_the_ranks(comm, options):
    x, y, support = make_data("poisson", 1000, 30)
    vectors = {"cluster": np.arange(1000) % 90, "sampling_weights": 1.0 + np.arange(1000) % 3}
    whole = {name: np.split(each, CUTS) for name, each in vectors.items()}
    own = {name: mine(comm, each) for name, each in vectors.items()}
    alone = dvs_mpi.screen(np.split(x, CUTS), np.split(y, CUTS), "poisson", **whole, **options)
    shared = dvs_mpi.screen(mine(comm, x), mine(comm, y), "poisson", comm=comm, **own, **options)
    assert shared.support.tolist() == alone.support.tolist() == support.tolist()
    assert shared.n_clusters == 90
    np.testing.assert_allclose(shared.design_effects, alone.design_effects, rtol=1e-6)
