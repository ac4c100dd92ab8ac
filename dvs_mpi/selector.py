"""A scikit-learn feature selector. Importing this module needs the `sklearn` extra."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Mask
from dvs_mpi.api import screen
from dvs_mpi.settings import DEFAULT_GAMMA

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'DVSSelector needs scikit-learn 1.6 or later; install it with `pip install ".[sklearn]"` '
        "in the dvs_mpi checkout"
    ) from error


class DVSSelector(SelectorMixin, BaseEstimator):
    """Keeps the columns that `dvs_mpi.screen` selects, in one process.

    `family="auto"` is binomial for a response with two values, and otherwise Gaussian. With
    `screened=True` it keeps the larger candidate set. The other parameters are `screen`'s.
    After `fit`, `result_` holds the whole `Result`; its warnings are issued as `UserWarning`.
    """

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> "DVSSelector":
        X, y = validate_data(self, X, y, accept_sparse="csr", ensure_min_samples=2)
        options = self.get_params()
        del options["screened"]
        if self.family == "auto":
            options["family"] = "binomial" if len(np.unique(y)) == 2 else "gaussian"
        names = getattr(self, "feature_names_in_", None)
        self.result_ = screen(X, y, weights=sample_weight, offset=offset, names=names, **options)
        for warning in self.result_.warnings:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return self

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self, "result_")
        mask = np.zeros(self.n_features_in_, dtype=bool)
        mask[self.result_.screened if self.screened else self.result_.support] = True
        return mask

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
