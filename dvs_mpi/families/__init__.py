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

__all__ = ["FAMILIES", "Family", "Response", "Totals", "admit_roles", "foreign_roles"]


def foreign_roles(family: Family) -> set[str]:
    """Those that only other families list."""
    return {role for other in FAMILIES.values() for role in other.roles} - set(family.roles)


def admit_roles(family: Family, roles: Iterable[str]) -> None:
    if refused := [role for role in roles if role in foreign_roles(family)]:
        takers = " or ".join(name for name, other in FAMILIES.items() if refused[0] in other.roles)
        raise InputError(
            f"{flag_of(refused[0])} goes with the {takers} family only, not {family.name}"
        )
