"""What a result says beside its coefficients: the covariates' effects, sites and variants."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.names import listed, quoted
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError

SCORE_HEADER = ("#ID", "ALT", "BETA", "REF", "ALT_FREQS", "CHR", "BP")


@dataclass(frozen=True)
class CovariateEffect:
    """A covariate's coefficient, or that of one of its levels. The first level's is 0."""

    name: str
    level: str | None
    coef: float
    std_error: float | None = None

    @property
    def label(self) -> str:
        return self.name if self.level is None else f"{self.name}={self.level}"


@dataclass(frozen=True)
class Site:
    """Its intercept is infinite if its response never varies, and NaN if it has no rows left."""

    name: str
    n_rows: int
    dropped: int  # for missing values
    mean: float  # of the response
    intercept: float
    std_error: float | None = None


@dataclass(frozen=True)
class SelectedVariant:
    """A selected column of genotypes. It counts the effect allele, which has this frequency."""

    chromosome: str
    position: int
    effect_allele: str
    other_allele: str
    frequency: float


def selected_variants(variants: Variants, means: Floats) -> tuple[SelectedVariant, ...]:
    return tuple(SelectedVariant(*variants[at][1:], float(m) / 2) for at, m in enumerate(means))


def as_variants(names: Sequence[str], selected: Sequence[SelectedVariant]) -> Variants:
    fields = ("chromosome", "position", "effect_allele", "other_allele")
    return Variants.of(names, *([getattr(each, field) for each in selected] for field in fields))


def score_file(names: Sequence[str], selected: Sequence[SelectedVariant], coef: Floats) -> str:
    """`plink2 --score` reads the first three columns, and `--read-freq` those that it names."""
    rows = [
        (name, v.effect_allele, beta, v.other_allele, v.frequency, v.chromosome, v.position)
        for name, v, beta in zip(names, selected, coef.tolist(), strict=True)
    ]
    return "".join("\t".join(map(str, row)) + "\n" for row in (SCORE_HEADER, *rows))


def covariate_kinds(effects: Sequence[CovariateEffect]) -> dict[str, bool]:
    """Each covariate, with whether it is categorical."""
    return {effect.name: effect.level is not None for effect in effects}


def covariate_terms(
    effects: Sequence[CovariateEffect],
    values: Mapping[str, np.ndarray],
    place: Callable[[str, int], str],
) -> Floats | float:
    """Their part of the linear predictor; NaN where one is missing. `place` is for messages."""
    total: Floats | float = 0.0
    for name, categorical in covariate_kinds(effects).items():
        coef = {effect.level: effect.coef for effect in effects if effect.name == name}
        if not categorical:
            total = total + coef[None] * values[name]
            continue
        words = values[name].tolist()
        for row, word in enumerate(words):
            if word and word not in coef:
                raise InputError(
                    f"{place(name, row)}: the covariate {quoted(name)} has the level "
                    f"{quoted(word)}, which the fit did not see; it had {listed(map(str, coef))}"
                )
        total = total + np.array([coef.get(word, np.nan) for word in words])
    return total
