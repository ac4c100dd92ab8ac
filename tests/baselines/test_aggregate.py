"""Selection by the top k or the noise threshold, on one rank and on several."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import FAMILIES, exec_on_ranks, make_data

from dvs_mpi.baselines.aggregate import select_columns
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.shard import Shard, part
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import BASELINES, Settings

each_method = pytest.mark.parametrize("method", BASELINES)


def select(method, x, y, n_shards=4, comm=None, **options):
    table = Shard(as_matrix(x), y, source="data")
    shards = [table.take_rows(part(table.n_rows, n_shards, at)) for at in range(n_shards)]
    return select_columns(
        shards, x.shape[1], Settings("gaussian", method, **options), comm or Communicator()
    )


@each_method
@pytest.mark.parametrize("family", FAMILIES)
def test_both_rules_find_the_true_columns(method, family):
    x, y, support = make_data(family, rows=1500)
    top = select(method, x, y, k=3)
    assert top.support.tolist() == support.tolist()
    assert top.threshold is None
    found = select(method, x, y, noise_columns=400)
    assert set(support) <= set(found.support)
    assert len(found.support) <= 4
    assert found.support.tolist() == np.flatnonzero(found.scores >= found.threshold).tolist()


@each_method
def test_null_columns_pass_the_threshold_at_the_expected_rate(method):
    """Each of p null columns beats q exchangeable noise columns with chance 1 / (q + 1)."""
    sizes = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, y = rng.exponential(size=(60, 100)), rng.standard_normal(60)
        sizes.append(len(select(method, x, y, 2, noise_columns=19, seed=seed).support))
    assert np.mean(sizes) == pytest.approx(100 / 20, abs=2.5)  # three standard errors


def test_rows_sorted_by_response_do_not_raise_pearsons_threshold():
    x, y, support = make_data("gaussian")
    order = np.argsort(y)
    found = select("pearson", x[order], y[order], 10)
    assert found.support.tolist() == support.tolist()
    assert 2.5 < found.threshold * np.sqrt(len(y)) < 4.5  # the largest of 1000 normal deviates


@each_method
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_constant_columns_are_never_selected(method, store):
    x, y, _ = make_data("gaussian", rows=101, columns=7)
    x[:, [1, 2, 4, 6]] = [0, 0.1, 1e6 + 1 / 3, -7e15]
    found = select(method, store(x), y, k=7)
    assert found.support.tolist() == [0, 3, 5]
    assert found.scores[[1, 2, 4, 6]].tolist() == [0, 0, 0, 0]
    assert found.warnings == ("k is 7, but only 3 columns have a score",)
    assert set(select(method, store(x), y, noise_columns=7).support) <= {0, 3, 5}
    assert select(method, store(x[:, [1, 2]]), y).support.tolist() == []


@each_method
def test_equal_scores_go_to_the_lower_index(method):
    x, y, support = make_data("gaussian", rows=100)
    copies = x[:, support[:1]] * [3, 1, 0.1, 7]
    assert select(method, copies, y, k=2).support.tolist() == [0, 1]
    assert select(method, copies, y, k=0).support.tolist() == []


@each_method
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_non_finite_value_is_refused_with_its_place(method, store, value):
    x, y, _ = make_data("gaussian", rows=40, columns=9)
    x[27, 5] = value
    with pytest.raises(InputError, match=rf"data: row 27, column 5: {value}"):
        select(method, store(x), y)


@pytest.mark.parametrize("method", ["pearson", "sirs", "dcor"])
def test_overflow_is_refused(method):
    x, y, _ = make_data("gaussian", rows=40, columns=9)
    with pytest.raises(InputError, match="too large"):
        select(method, x * 1e200, y)


def test_shards_that_say_nothing_are_reported():
    x, y, _ = make_data("gaussian", rows=10, columns=5)
    assert "which hold 4 of the rows" in select("sirs", x, y, 4, k=1).warnings[0]
    with pytest.raises(InputError, match="needs a shard with 3 or more rows"):
        select("dcor", x, y, 5)
    with pytest.raises(InputError, match="every noise column is constant"):
        select("pearson", x, y, 10)
    labels = np.repeat([0.0, 1.0], 5)
    assert "constant in 2 of 3 shards" in select("kendall", x, labels, 3).warnings[0]
    with pytest.raises(InputError, match="constant in 2 of 2 shards"):
        select("kendall", x, labels, 2)


@each_method
def test_there_is_one_sum_and_bytes_is_its_size(method):
    class Counting(Communicator):
        sizes = ()

        def sum(self, buffer):
            self.sizes += (buffer.nbytes,)
            return buffer

    x, y, _ = make_data("gaussian", rows=40)
    comm = Counting()
    found = select(method, x, y, comm=comm)
    assert comm.sizes == (found.bytes,)


def test_the_seed_sets_the_threshold_and_the_data_is_untouched():
    x, y, _ = make_data("gaussian", rows=40)
    x.flags.writeable = y.flags.writeable = False
    shards, settings = [Shard(as_matrix(x), y)], Settings("gaussian", "dcor", noise_columns=50)
    first, same, other = (
        select_columns(shards, 40, replace(settings, seed=seed), Communicator()).threshold
        for seed in (1, 1, 2)
    )
    assert first == same != other


ON_RANKS = """
import json
from mpi4py import MPI
from dvs_mpi import InputError
from dvs_mpi.baselines.aggregate import select_columns
from dvs_mpi.model.shard import own_shards
from dvs_mpi.parallel.mpi import MpiCommunicator
from dvs_mpi.settings import BASELINES, Settings
from dvs_mpi.study.cases import CASES, make_shard

comm = MpiCommunicator(MPI.COMM_WORLD)
shards = [make_shard(CASES["3.1"], i, 3, 500, 80) for i in own_shards(3, comm.size, comm.rank)]
for shard in shards:
    shard.design.matrix += 1e6
settings = [Settings("poisson", method, noise_columns=9) for method in BASELINES]
found = [select_columns(shards, 80, each, comm) for each in settings]
mine = [each.support.tolist() for each in found], [each.threshold for each in found]
for shard in shards:
    if shard.source.endswith("2"):
        shard.design.matrix[4, 7] = float("nan")
try:
    select_columns(shards, 80, Settings("poisson", "kendall"), comm)
except InputError as error:
    everyone = comm.gather((*mine, str(error)))
if comm.rank == 0:
    print(json.dumps(everyone))
"""


def test_any_number_of_ranks_gives_the_same_answer():
    alone, several = (json.loads(exec_on_ranks(ON_RANKS, ranks=n).stdout) for n in (1, 4))
    [(supports, thresholds, message)] = alone
    assert all({1, 2, 4} <= set(support) for support in supports)
    assert message.startswith("case 3.1, shard 2: row 4, column 7: nan")
    assert several == [[supports, pytest.approx(thresholds, abs=1e-10), message]] * 4
