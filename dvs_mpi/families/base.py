"""What the rest of the program may ask of a response family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.quantiles import Quantiles
from dvs_mpi.errors import InputError
from dvs_mpi.families.labels import Label
from dvs_mpi.families.values import Origin, as_numbers

SMALLEST_VARIANCE = 1e-100  # keeps Pearson's statistic finite where a fitted mean underflows
# Residuals below this share of the response's range, or of its size, are rounding.
PERFECT_FIT = (1e-9, 1e-14)
LARGE_DEVIANCE = 1.25  # a smaller mean deviance is at most a sixth above the Gamma dispersion


@dataclass(frozen=True)
class Response:
    """Some rows' response, with their weights and offsets. Vectors are (n,)."""

    values: np.ndarray  # as the data has them until `Family.code`, and then float64
    weights: Floats
    offset: Floats
    times: Floats | None = None  # of a censored response, whose values are then the status
    entry: Floats | None = None  # ... and the time after which a row is at risk
    clusters: Indices | None = None  # each row's, by number
    sampling: Floats | None = None  # the sampling weights, which are a factor of the `weights`
    shape: float = math.inf  # for a family that has one

    def take(self, rows: slice | Indices) -> Self:
        """Here and in `stack`, a subclass's arrays are over the rows too."""
        return self._with({name: each[rows] for name, each in self._arrays()})

    @staticmethod
    def stack(parts: Sequence[Response]) -> Response:
        first = parts[0]
        if len(parts) == 1:
            return first
        names = (name for name, _ in first._arrays())
        return first._with({n: np.concatenate([vars(part)[n] for part in parts]) for n in names})

    def _with(self, arrays: dict[str, Any]) -> Self:
        return type(self)(**vars(self) | arrays)

    def _arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        return ((name, each) for name, each in vars(self).items() if isinstance(each, np.ndarray))


@dataclass(frozen=True)
class ResponseSummary:
    """One shard's response in a few numbers."""

    null_sums: tuple[float, ...]  # see `Family.null_sums`
    low: float
    high: float
    perfect_log_likelihood: float = 0.0
    labels: tuple[Label, ...] = ()
    warnings: tuple[str, ...] = ()
    grouped: bool = False  # a row stands for as many trials as its weight says
    readings: tuple[str, ...] = ()  # see `Family.other_reading`
    quantiles: Quantiles | None = None


@dataclass(frozen=True)
class NullFit:
    """What all ranks agree on about the response."""

    eta: float  # the best constant predictor
    low: float
    high: float
    perfect_log_likelihood: float
    warnings: tuple[str, ...]
    classes: tuple[Label, Label] | None = None  # the labels coded 0 and 1
    quantiles: Quantiles | None = None  # of the response, where it is coded by its ranks
    events: float | None = None  # where it is these that carry the information, and not the rows


@dataclass(frozen=True)
class Totals:
    """Weighted sums over rows, at one model."""

    loss: float
    squared_residuals: float
    variance: float
    squared_variance: float
    pearson: float

    COUNT: ClassVar[int] = 5

    @property
    def score_noise(self) -> float:
        """How much more an irrelevant column's gradient varies than the Hessian implies."""
        return self.squared_residuals / self.variance if self.variance > 0 else 1.0


def likeliest_dispersion(mean_deviance: float, slope: float) -> float:
    """About the maximum-likelihood estimate, given a family's `dispersion_slope`."""
    if slope == 1 or mean_deviance <= LARGE_DEVIANCE:
        return mean_deviance
    return LARGE_DEVIANCE + slope * (mean_deviance - LARGE_DEVIANCE)


class Family(ABC):
    """A loss of some rows' linear predictor, and what it takes to judge that loss.

    Wherever `eta` is passed, it includes the offset, and is (n,) or, for m models, (m, n).
    """

    name: ClassVar[str]
    # The values that the dispersion may take. One that may fall below 1 is a parameter of the
    # likelihood. There is no default, since a wrong range silently gives every column
    # the wrong penalty.
    dispersion_range: ClassVar[tuple[float, float]]
    # Beyond `LARGE_DEVIANCE`, how fast the likeliest dispersion grows with the mean deviance.
    dispersion_slope: ClassVar[float] = 1.0
    mean_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    largest_offset: ClassVar[float] = math.inf  # under a log link, more is an exposure itself
    quadratic: ClassVar[bool] = False  # the loss is its own second-order expansion
    labelled: ClassVar[bool] = False  # the response names classes, and `event` picks one
    censored: ClassVar[bool] = False  # the response is a time, and needs a status
    roles: ClassVar[tuple[str, ...]] = ()  # those that only some families take
    ranked: ClassVar[bool] = False  # the response is coded by its ranks
    published: ClassVar[bool] = False  # the paper's method covers it
    prediction: ClassVar[str] = "mean"  # what `predict` gives
    nuisance: ClassVar[str | None] = None  # "shape" or "baseline": see `solvers/nuisance`
    expected_errors: ClassVar[bool] = False  # standard errors come from the `information`
    # Which of "intercept" (leaving it out), "offset" and "method" make no sense, and why.
    excludes: ClassVar[Mapping[str, str]] = {}
    # Beyond the largest eta that the pilot saw, the loss is trusted this far; see `ScorePass`.
    trusted_margin: ClassVar[float] = math.inf

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def loss(self, response: Response, eta: Floats) -> Any:
        """Half the deviance, summed with the weights: a number, or (m,)."""

    @abstractmethod
    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        """The loss's gradient and curvature in each row's eta, for each unit of its weight."""

    @abstractmethod
    def null_sums(self, response: Response) -> tuple[float, ...]:
        """Sums that add up over shards, and then determine `null_eta`."""

    @abstractmethod
    def null_eta(self, *sums: float) -> float:
        """The best constant predictor, kept finite."""

    @abstractmethod
    def perfect_log_likelihood(self, response: Response) -> float:
        """The log-likelihood where the loss is zero, at a dispersion of 1."""

    @property
    def has_scale(self) -> bool:
        """Whether the likelihood has a dispersion to estimate."""
        return self.dispersion_range[0] < 1

    @property
    def has_outliers(self) -> bool:
        """Whether the response can stray arbitrarily far from its mean."""
        return self.dispersion_range[1] > 1

    def predict(self, eta: Floats, quantiles: Sequence[float]) -> Floats:
        """What users are given. The `quantiles` are the fit's, if it is `ranked`."""
        return self.mean(eta)

    def information(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        """The curvature's expected value, from the `derivatives`."""
        return curvature

    def secant(self, response: Response, residual: Floats, curvature: Floats) -> Floats:
        """A curvature of the same expected value, whose parabola is right to the third order.

        A pass rates columns by parabolas. Where a row can have almost no curvature yet a large
        residual, the tangent one would make any column that singles out such rows look decisive.
        """
        return curvature

    def shape_derivatives(self, response: Response, eta: Floats) -> tuple[float, float, Floats]:
        """Of the negative log-likelihood in the log shape: first, second, and each row's mixed."""
        raise NotImplementedError

    def log_likelihood(self, loss: float, count: float, dispersion: float) -> float | None:
        """Less the perfect one's, if the criterion's normal law for the deviance is not exact."""
        return None

    def resolution(self, null: NullFit) -> float:
        """Residuals below this are rounding, and not misfit."""
        return max(
            PERFECT_FIT[0] * (null.high - null.low), PERFECT_FIT[1] * max(-null.low, null.high)
        )

    def residuals(self, response: Response, eta: Floats) -> Floats:
        """On a scale where their variance is about the dispersion, whatever the mean.

        A family that `has_outliers` needs this and its inverse.
        """
        raise NotImplementedError

    def with_residuals(self, response: Response, eta: Floats, residuals: Floats) -> Floats:
        """The values that have those `residuals`."""
        raise NotImplementedError

    def overdispersion(self, totals: Totals) -> float:
        """The factor by which scores vary more than the likelihood allows, if they clearly do."""
        return 1.0

    def overdispersion_warning(self, dispersion: float) -> str | None:
        return None

    def totals(self, response: Response, loss: Any, residual: Floats, variance: Floats) -> Floats:
        """The fields of `Totals`, along the last axis."""
        squared = residual**2
        pearson = squared / np.maximum(
            self.information(response, residual, variance), SMALLEST_VARIANCE
        )
        sums = [each @ response.weights for each in (squared, variance, variance**2, pearson)]
        return np.array([loss, *sums]).T

    def checked(self, values: np.ndarray, origin: Origin) -> np.ndarray:
        """One shard's response, or an error that names the row at fault."""
        return as_numbers(values, "response", origin)

    def admit_offset(self) -> None:
        """Raises where an offset makes no sense."""
        if cause := self.excludes.get("offset"):
            raise InputError(f"an offset does not go with the {self.name} family: {cause}")

    def summarise(self, response: Response, origin: Origin) -> ResponseSummary:
        """Of a `checked` response."""
        used = self.variation(response)[response.weights > 0]
        return ResponseSummary(
            self.null_sums(response),
            float(used.min(initial=math.inf)),
            float(used.max(initial=-math.inf)),
            self.perfect_log_likelihood(response),
        )

    def variation(self, response: Response) -> Floats:
        """Values that are all equal if there is nothing to explain."""
        return response.values

    def comparable(self, response: Response) -> Response:
        """In a form in which a constant eta is a fair model, by which to compare shards."""
        return response

    def fit_null(self, parts: Sequence[ResponseSummary], event: Any, source: str) -> NullFit:
        """From every shard's summary, in the shards' order."""
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        if low == high and not self.censored:  # matched sets have one time for all rows
            raise InputError(f"{source}: the response is constant ({low:g} in every row)")
        sums = map(math.fsum, zip(*(part.null_sums for part in parts), strict=True))
        return NullFit(
            self.null_eta(*sums),
            low,
            high,
            math.fsum(part.perfect_log_likelihood for part in parts),
            tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        )

    def other_reading(self, parts: Sequence[ResponseSummary]) -> str | None:
        """If all shards' responses make sense only as something else, a warning that says so."""
        return None

    def restated(self, response: Response, reading: str) -> Response:
        """A `checked` response in that reading, in the family's own terms."""
        return response

    def code(self, values: np.ndarray, null: NullFit) -> Floats:
        """A `checked` response as the loss takes it."""
        return values
