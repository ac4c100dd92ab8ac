"""A scikit-learn feature selector. Importing this module needs the `sklearn` extra."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi.api import screen
from dvs_mpi.errors import InputError
from dvs_mpi.families.labels import key_of
from dvs_mpi.frames import time_and_status
from dvs_mpi.frames.predictors import has_labels
from dvs_mpi.matrix import as_matrix
from dvs_mpi.settings import DEFAULT_GAMMA

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'DVSSelector needs scikit-learn 1.6 or later; install it with `pip install ".[sklearn]"` '
        "in the dvs_mpi checkout"
    ) from error

MOST_CLASSES = 50  # whole numbers with more values than this are taken as amounts unasked


class DVSSelector(SelectorMixin, BaseEstimator):
    """Keeps the columns that `dvs_mpi.screen` selects, in one process.

    `family="auto"` is Cox given a `status`, binomial for a response with two values, and otherwise
    Gaussian; more than two classes are refused, and a few whole numbers get a warning. With
    `screened=True` it keeps the larger candidate set. The other parameters are `screen`'s.
    After `fit`, `result_` holds the whole `Result`; its warnings are issued as `UserWarning`.
    """

    # For pickles that lack them.
    hold_out: float | None = None
    factors: Sequence[int | str] | None = None
    groups: Any = None
    smooth: Sequence[int | str] | None = None
    knots: int | None = None

    def __init__(
        self,
        family: str = "auto",
        *,
        k: int | None = None,
        max_k: int | None = None,
        refine: bool = False,
        shards: int | None = None,
        keep: Sequence[int | str] | None = None,
        gamma: float = DEFAULT_GAMMA,
        intercept: bool = True,
        screened: bool = False,
        seed: int = 0,
        hold_out: float | None = None,
        factors: Sequence[int | str] | None = None,
        groups: Any = None,
        smooth: Sequence[int | str] | None = None,
        knots: int | None = None,
    ) -> None:
        self.family = family
        self.k = k
        self.max_k = max_k
        self.refine = refine
        self.shards = shards
        self.keep = keep
        self.gamma = gamma
        self.intercept = intercept
        self.screened = screened
        self.seed = seed
        self.hold_out = hold_out
        self.factors = factors
        self.groups = groups
        self.smooth = smooth
        self.knots = knots

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        trials: Any = None,
        status: Any = None,
        covariates: Any = None,
        site: Any = None,
    ) -> "DVSSelector":
        if status is None:
            y, status = time_and_status(y)
        # scikit-learn's checks strip masks and indexes, and trust a sparse matrix's indices.
        if hasattr(X, "tocsr") and X.ndim == 2:
            as_matrix(X)
        if has_labels(X):  # which scikit-learn would make numbers, or refuse
            validate_data(self, X, y, skip_check_array=True)
            checked = X, column_or_1d(y, warn=True)
        else:
            checked = validate_data(self, X, y, accept_sparse="csr", ensure_min_samples=2)
        categorical = str(getattr(y, "dtype", "")) == "category"
        X, y = (
            given if _has_labels_or_mask(given) and not hasattr(plain, "tocsr") else plain
            for given, plain in zip((X, y), checked, strict=True)
        )
        options = self.get_params()
        del options["screened"]
        if self.family == "auto" and status is not None:
            options["family"] = "cox"
        elif self.family == "auto":
            grouped = trials is not None
            options["family"] = "binomial" if grouped else _family_for(checked[1], categorical)
        beside = {"offset": offset, "trials": trials, "covariates": covariates, "site": site}
        beside["status"] = status
        names = getattr(self, "feature_names_in_", None)
        if names is not None:
            names = names[self._predictors(beside)]
        self.result_ = screen(X, y, weights=sample_weight, names=names, **beside, **options)
        for warning in self.result_.warnings:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return self

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self, "result_")
        mask = np.zeros(self.n_features_in_, dtype=bool)
        chosen = self.result_.screened if self.screened else self.result_.support
        mask[self._predictors(self.result_.settings)[chosen]] = True
        return mask

    def _predictors(self, roles: Mapping[str, Any]) -> Indices:
        """The places of X's columns, but for those that are named as the site or the status."""
        taken = [roles[role] for role in ("site", "status") if isinstance(roles.get(role), str)]
        names = getattr(self, "feature_names_in_", [None] * self.n_features_in_)
        return np.flatnonzero([name not in taken for name in names])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _has_labels_or_mask(values: Any) -> bool:
    return hasattr(values, "iloc") or np.ma.is_masked(values)


def _family_for(y: np.ndarray, categorical: bool) -> str:
    values = sorted(set(map(key_of, np.unique(y.astype(str) if y.dtype == object else y))), key=str)
    if len(values) == 2:
        return "binomial"
    words = any(isinstance(value, str) for value in values)
    advice = "select for one class at a time, as with `y == label`"
    if len(values) > 2 and (words or categorical or y.dtype.kind in "US"):
        raise InputError(f"y has {len(values)} classes, but a family takes at most two; {advice}")
    if 2 < len(values) <= MOST_CLASSES and not words and all(float(v).is_integer() for v in values):
        warnings.warn(
            f"y has only {len(values)} values, all whole, and is fitted as a Gaussian response. If "
            f"they are classes, {advice}; if they are amounts, name the family",
            UserWarning,
            stacklevel=3,
        )
    return "gaussian"
