"""The choices that define a run."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.roles import flag_of

FAMILY_NAMES = tuple(FAMILIES)
BASELINES = ("pearson", "kendall", "sirs", "dcor")
METHODS = ("dvs", *BASELINES)
TIES = ("breslow", "efron")

DEFAULT_MAX_K = 30  # the paper's method ends here; the others go on until the criterion turns
MOST_COLUMNS = 5000  # where a search ends unless told otherwise: its Gram matrices take gigabytes
DEFAULT_GAMMA = 0.5  # the paper's weight on ln p
DEFAULT_MAX_ROUNDS = 500  # a backstop: refinement stops by itself
DEFAULT_PILOT_ROWS = 5000  # bounds rank 0's serial work, however tall the shards are
DEFAULT_NOISE_COLUMNS = 1000
MOST_FOLDS = 20  # each is one more search, with Hessians of its own
MOST_KNOTS = 100  # each is one more sum over every column in a pass


@dataclass(frozen=True)
class Settings:
    """Checked on creation. `docs/usage.md` describes each field."""

    family: str
    method: str = "dvs"
    k: int | None = None
    max_k: int | None = None
    refine: bool = False
    as_published: bool = False
    intercept: bool = True
    lasso_lambda: float | None = None
    gamma: float = DEFAULT_GAMMA
    keep: tuple[int | str, ...] = ()
    event: str | float | None = None
    max_rounds: int | None = None
    pilot_rows: int | None = None
    noise_columns: int = DEFAULT_NOISE_COLUMNS
    seed: int = 0
    hold_out: float | None = None
    factors: tuple[int | str, ...] = ()
    smooth: tuple[int | str, ...] = ()
    knots: int | None = None
    grouped: bool = False  # the groups themselves are the data set's
    fdr: float | None = None
    cv: int | None = None
    ties: str = "breslow"

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Settings:
        """From the command line's options or `screen`'s arguments, which have the same names."""
        given = {each.name: options[each.name] for each in fields(cls) if each.name in options}
        given |= {name: as_tuple(given.get(name)) for name in ("keep", "factors", "smooth")}
        given |= {n: bool(given[n]) for n in ("refine", "as_published", "intercept") if n in given}
        given["grouped"] = options.get("groups") is not None
        if given.get("cv") is not None:
            given["refine"] = True
        settings = cls(**given)
        if options.get("checkpoint") is not None and not settings.refine:
            raise InputError("--checkpoint needs --refine, whose rounds it saves")
        return settings

    def __post_init__(self) -> None:
        for name, choices in (("family", tuple(FAMILIES)), ("method", METHODS), ("ties", TIES)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"--{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        least = {"k": 0, "max_k": 1, "max_rounds": 1, "pilot_rows": 1, "noise_columns": 1}
        for name, bound in {**least, "seed": 0, "knots": 2, "cv": 2}.items():
            if getattr(self, name) is not None or name in ("seed", "noise_columns"):
                check_count(flag_of(name), getattr(self, name), bound)
        if not isinstance(self.gamma, Real) or not 0 <= self.gamma < math.inf:
            raise InputError(f"--gamma must be a number, 0 or more, not {self.gamma!r}")
        if self.lasso_lambda is not None and not (
            isinstance(self.lasso_lambda, Real) and 0 < self.lasso_lambda < math.inf
        ):
            raise InputError(f"--lambda must be a positive number, not {self.lasso_lambda!r}")
        if self.hold_out is not None and not (
            isinstance(self.hold_out, Real) and 0 < self.hold_out < 1
        ):
            raise InputError(f"--hold-out must be a share between 0 and 1, not {self.hold_out!r}")
        if self.fdr is not None and not (isinstance(self.fdr, Real) and 0 < self.fdr < 1):
            raise InputError(f"--fdr must be a rate between 0 and 1, such as 0.1, not {self.fdr!r}")
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.k is not None and self.max_k is not None:
            raise InputError("give --k (one size) or --max-k (a sweep), not both")
        if self.fdr is not None:
            others = {"--k": self.k is not None, "--gamma": self.gamma != DEFAULT_GAMMA}
            _refuse(others, "--fdr, which chooses the size for a false-discovery rate")
        if self.cv is not None:
            self._check_cross_validation()
        if self.refine and self.as_published:
            raise InputError("--refine and --as-published exclude each other")
        if self.max_rounds is not None and not self.refine:
            raise InputError("--max-rounds needs --refine, whose search it limits")
        family = FAMILIES[self.family]
        if self.event is not None and not (family.labelled or family.censored):
            raise InputError("--event applies to the binomial and cox families only")
        if self.ties != Settings.ties and not family.censored:
            raise InputError("--ties applies to the cox family only")
        if self.knots is not None and not self.smooth:
            raise InputError("--knots needs --smooth")
        if (self.knots or 0) > MOST_KNOTS:
            raise InputError(f"--knots is limited to {MOST_KNOTS}, not {self.knots}")
        beyond_paper = {
            "--factor": bool(self.factors),
            "--smooth": bool(self.smooth),
            "--groups": self.grouped,
            "--keep": bool(self.keep),
            "--gamma": self.gamma != DEFAULT_GAMMA,
            "--fdr": self.fdr is not None,
            "--hold-out": self.hold_out is not None,
        }
        method = f"--method {self.method}"
        for name, option in (("intercept", "--no-intercept"), ("method", method)):
            if getattr(self, name) != getattr(Settings, name) and name in family.excludes:
                _refuse({option: True}, f"the {family.name} family: {family.excludes[name]}")
        if self.as_published:
            beyond_paper[f"the {family.name} family"] = not family.published
            _refuse(beyond_paper, "--as-published, which follows the paper to the letter")
        if self.method != "dvs":
            model_only = {
                "--refine": self.refine,
                "--as-published": self.as_published,
                "--max-k": self.max_k is not None,
                "--lambda": self.lasso_lambda is not None,
                "--pilot-rows": self.pilot_rows is not None,
                "--no-intercept": not self.intercept,
            }
            _refuse(beyond_paper | model_only, f"{method}, which fits no model")

    def _check_cross_validation(self) -> None:
        if (self.cv or 0) > MOST_FOLDS:
            raise InputError(f"--cv is limited to {MOST_FOLDS} folds, not {self.cv}")
        others = {
            "--fdr": self.fdr is not None,
            "--gamma": self.gamma != DEFAULT_GAMMA,
            "--hold-out": self.hold_out is not None,
            "--as-published": self.as_published,
            "--lambda": self.lasso_lambda is not None,
            "--pilot-rows": self.pilot_rows is not None,
            f"--method {self.method}": self.method != "dvs",
        }
        _refuse(others, "--cv, which chooses a size and a ridge by how well they predict")

    @property
    def pilot_limit(self) -> int | None:
        """The most rows that the pilot may use. The paper's pilot is a whole shard."""
        if self.pilot_rows is None and not self.as_published:
            return DEFAULT_PILOT_ROWS
        return self.pilot_rows

    @property
    def largest_k(self) -> int:
        return self.k if self.k is not None else self.max_k or DEFAULT_MAX_K


def as_tuple(values: Any) -> tuple[Any, ...]:
    """From None, one value, or any collection of them."""
    if isinstance(values, Set):
        values = sorted(values, key=str)
    return () if values is None else tuple(np.atleast_1d(np.asarray(values, object)).tolist())


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")


def _refuse(used: dict[str, bool], reason: str) -> None:
    for name, is_used in used.items():
        if is_used:
            raise InputError(f"{name} does not go with {reason}")
