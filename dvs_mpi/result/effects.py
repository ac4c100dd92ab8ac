"""What a result says beside its coefficients: levels, curves, groups, sites and variants."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dvs_mpi._util import splines
from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.labels import plain_form
from dvs_mpi._util.names import listed, quoted
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.model.kinds import MISSING_LEVEL, describe

SCORE_HEADER = ("#ID", "ALT", "BETA", "REF", "ALT_FREQS", "CHR", "BP")
MULTIALLELIC_HEADER = ("#VARIANT", "ALLELE", "BETA", "ID", "REF", "ALT", "ALT_FREQS", "CHR", "BP")


@dataclass(frozen=True)
class Effect:
    """A covariate's coefficient, a level's, or a curve's value at a knot.

    One level of each factor, and the middle knot of each curve, is the reference, with 0.
    """

    name: str
    level: str | None
    coef: float
    std_error: float | None = None
    knot: float | None = None
    index: int | None = None  # of the predictor; None for a covariate
    count: float | None = None  # the level's rows, each as often as its weight says
    # Under a hold-out.
    p_value: float | None = None
    interval: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        if self.knot is not None:
            return f"{self.name} at {self.knot:.6g}"
        return self.name if self.level is None else f"{self.name}={self.level}"


CovariateEffect = Effect  # as pickles name it


@dataclass(frozen=True)
class Group:
    """Selected columns that entered together."""

    label: str
    columns: tuple[int, ...]
    p_value: float | None = None  # under a hold-out: of all of them at once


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
    """`plink2 --score` reads the first three columns, and `--read-freq` those that it names.

    `--score` takes a line for each allele of a variant, but `--read-freq` one line for all. So
    where the model has several alleles of one variant, each reads columns of its own.
    """
    alleles = [variant.effect_allele.partition(",")[0] for variant in selected]
    records = [(name, v.position, v.other_allele) for name, v in zip(names, selected, strict=True)]
    separate = len(set(records)) < len(records)
    rows: list[tuple[object, ...]] = [MULTIALLELIC_HEADER if separate else SCORE_HEADER]
    for at, variant in enumerate(selected):
        frequencies: tuple[object, ...] = variant.other_allele, variant.frequency
        if separate:
            same = [j for j, record in enumerate(records) if record == records[at]]
            frequencies = (
                names[at] if at == same[0] else f"{names[at]}:{alleles[at]}",  # PLINK skips this
                variant.other_allele,
                ",".join(alleles[j] for j in same),
                ",".join(str(selected[j].frequency) for j in same),
            )
        place = variant.chromosome, variant.position
        rows.append((names[at], alleles[at], float(coef[at]), *frequencies, *place))
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def covariate_kinds(effects: Sequence[Effect]) -> dict[str, bool]:
    """Each covariate, with whether it is categorical."""
    return {effect.name: effect.level is not None for effect in effects}


def covariate_terms(
    effects: Sequence[Effect], values: Mapping[str, np.ndarray], place: Callable[[str, int], str]
) -> Floats | float:
    """Their part of the linear predictor; NaN where one is missing. `place` is for messages."""
    total: Floats | float = 0.0
    for name, categorical in covariate_kinds(effects).items():
        own = [effect for effect in effects if effect.name == name]
        if categorical:
            labels, which = np.unique(values[name], return_inverse=True)
            total = total + factor_term(own, labels.tolist(), which, partial(place, name))
        else:
            total = total + numeric_term(own, values[name])
    return total


def numeric_term(effects: Sequence[Effect], values: Floats) -> Floats:
    """Of a coefficient, or of a curve."""
    if effects[0].knot is None:
        return effects[0].coef * values
    knots, heights = np.array([(effect.knot, effect.coef) for effect in effects]).T
    return splines.curve(knots, heights, values)


def factor_term(
    effects: Sequence[Effect],
    labels: Sequence[str],
    which: Indices,
    place: Callable[[int], str],
    fill: bool = False,
) -> Floats:
    """Each row has the label `which`. A missing one gives NaN, unless it is to be filled.

    It then takes the fit's level for missing values, or failing that the mean over its rows.
    """
    coef = {effect.level or "": effect.coef for effect in effects}
    mean = np.average(list(coef.values()), weights=[effect.count or 1 for effect in effects])
    gap = coef.get(MISSING_LEVEL, float(mean))
    known = {"": gap if fill else np.nan, MISSING_LEVEL: gap, **coef}
    # One reader gives 7 or True where another gives 007 or TRUE.
    forms = Counter(map(plain_form, coef))
    numbers = {plain_form(level): value for level, value in coef.items()}
    for at, label in enumerate(labels):
        form = plain_form(label)
        if label not in known and isinstance(form, float) and forms[form] == 1:
            known[label] = numbers[form]
        if label not in known:
            first = effects[0]
            what = describe(first.name if first.index is None else first.index, first.name)
            raise InputError(
                f"{place(int(np.argmax(which == at)))}: {what} has the level {quoted(label)}, "
                f"which the fit did not see; it had {listed(coef)}"
            )
    return np.array([known[label] for label in labels])[which]
