"""Response families. A new one is a file here, and an entry in `FAMILIES`."""

from collections.abc import Iterable

from dvs_mpi.errors import InputError
from dvs_mpi.families.base import Family, Response, Totals
from dvs_mpi.families.binomial import Binomial
from dvs_mpi.families.cox import Cox
from dvs_mpi.families.gamma import Gamma
from dvs_mpi.families.gaussian import Gaussian
from dvs_mpi.families.negative_binomial import NegativeBinomial
from dvs_mpi.families.poisson import Poisson
from dvs_mpi.families.single_index import SingleIndex
from dvs_mpi.roles import flag_of

FAMILIES: dict[str, Family] = {
    kind.name: kind()
    for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Cox, SingleIndex)
}

__all__ = ["FAMILIES", "Family", "Response", "Totals", "admit_roles"]


def admit_roles(family: Family, roles: Iterable[str]) -> None:
    """Raises for a role that only other families list."""
    for role in roles:
        takers = [name for name, other in FAMILIES.items() if role in other.roles]
        if takers and family.name not in takers:
            only = f"the {' or '.join(takers)} family only"
            raise InputError(f"{flag_of(role)} goes with {only}, not {family.name}")
