"""Response families. A new one is a file here, and an entry in `FAMILIES`."""

from dvs_mpi.families.base import Family, Response, Totals
from dvs_mpi.families.binomial import Binomial
from dvs_mpi.families.gaussian import Gaussian
from dvs_mpi.families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson())
}

__all__ = ["FAMILIES", "Family", "Response", "Totals"]
