"""What a result says beside its coefficients: levels, curves, groups, sites and variants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util import splines
from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.labels import MISSING_LEVEL, matching_level
from dvs_mpi._util.names import listed, quoted
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.model.kinds import describe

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
    winsorized_coef: float | None = None  # under heavy tails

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
class RunnerUp:
    """A term that was left out. A group goes by its first column."""

    index: int
    name: str
    gain: float  # in log-likelihood, beside the selected terms and after its design effect
    needed: float  # to be selected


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
class BaselineHazard:
    """Breslow's estimate in one stratum, for a row whose linear predictor is 0.

    It is a step function: 0 before the first of the `times`, and constant after the last.
    """

    site: str | None  # None without sites
    times: tuple[float, ...]  # increasing
    cumulative_hazard: tuple[float, ...]  # at each of them
    longest_time: float  # of the stratum's rows: the estimate says nothing of later times

    def at(self, times: Floats) -> Floats:
        """The cumulative hazard, with the events at each of these times included."""
        return np.append(0.0, self.cumulative_hazard)[np.searchsorted(self.times, times, "right")]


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


def levels_of(effects: Sequence[Effect]) -> list[str] | None:
    """Of one term's effects. None unless it is a factor."""
    return [effect.level for effect in effects if effect.level is not None] or None


def by_name(effects: Sequence[Effect]) -> dict[str, list[Effect]]:
    found: dict[str, list[Effect]] = {}
    for effect in effects:
        found.setdefault(effect.name, []).append(effect)
    return found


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
    values = []
    for at, label in enumerate(labels):
        if label in ("", MISSING_LEVEL):
            values.append(gap if fill or label else np.nan)
        elif (level := matching_level(label, coef)) is not None:
            values.append(coef[level])
        else:
            first = effects[0]
            what = describe(first.name if first.index is None else first.index, first.name)
            raise InputError(
                f"{place(int(np.argmax(which == at)))}: {what} has the level {quoted(label)}, "
                f"which the fit did not see; it had {listed(coef)}"
            )
    return np.array(values)[which]
