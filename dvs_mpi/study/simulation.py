"""The simulation study's data: fresh shards of one of the paper's cases for each replication."""

from dataclasses import asdict, dataclass
from typing import Any

from dvs_mpi.model.shard import Dataset
from dvs_mpi.settings import check_count
from dvs_mpi.study.cases import CASES, make_shard
from dvs_mpi.study.checkpoints import Replication
from dvs_mpi.study.source import Cells, Trial, check_shards, method_seed

KIND = "simulation"


@dataclass(frozen=True)
class Simulation:
    rows: int
    columns: int
    seed: int

    def settings(self) -> dict[str, Any]:
        return {"kind": KIND, **asdict(self)}

    def check(self, cells: Cells) -> None:
        check_count("--seed", self.seed, 0)
        check_count("--rows", self.rows, 1)
        check_count("--columns", self.columns, max(len(CASES[c].leading_coef) for c, _ in cells))
        check_shards(cells, self.rows)

    def trial(self, replication: Replication) -> Trial:
        case, n_shards = CASES[replication.case], replication.shards
        key = (self.seed, int(case.name.replace(".", "")), n_shards, replication.number)
        shards = [
            make_shard(case, index, n_shards, self.rows, self.columns, key)
            for index in range(n_shards)
        ]
        return Trial(Dataset(shards), case.family, method_seed(*key))
