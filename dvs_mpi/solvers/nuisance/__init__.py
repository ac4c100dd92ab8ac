"""Parameters beside the coefficients. A family names its kind in `Family.nuisance`."""

from dvs_mpi.model.summary import DataSummary
from dvs_mpi.solvers.nuisance.base import Nuisance
from dvs_mpi.solvers.nuisance.baseline import Baseline
from dvs_mpi.solvers.nuisance.shape import Shape
from dvs_mpi.solvers.task import Task

KINDS: dict[str | None, type[Nuisance]] = {None: Nuisance, "shape": Shape, "baseline": Baseline}


def nuisance_for(task: Task, summary: DataSummary) -> Nuisance:
    return KINDS[task.family.nuisance](task, summary)
