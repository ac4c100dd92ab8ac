"""Response families. A new one is a file here, and an entry in `FAMILIES`."""

from dvs_mpi.families.base import Family, Response, Totals
from dvs_mpi.families.binomial import Binomial
from dvs_mpi.families.cox import Cox
from dvs_mpi.families.gamma import Gamma
from dvs_mpi.families.gaussian import Gaussian
from dvs_mpi.families.negative_binomial import NegativeBinomial
from dvs_mpi.families.poisson import Poisson
from dvs_mpi.families.single_index import SingleIndex

FAMILIES: dict[str, Family] = {
    kind.name: kind()
    for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Cox, SingleIndex)
}

__all__ = ["FAMILIES", "Family", "Response", "Totals"]
