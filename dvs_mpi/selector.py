"""A scikit-learn feature selector. Importing this module needs the `sklearn` extra."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.atomic import PathLike
from dvs_mpi._util.spelling import errors_in_python
from dvs_mpi.api import screen, screen_many
from dvs_mpi.errors import InputError
from dvs_mpi.families.labels import MISSING_WORDS, Key, key_of
from dvs_mpi.io.arguments import named_columns
from dvs_mpi.io.columns import Column, library_of, read_column
from dvs_mpi.io.frames import is_table, open_table
from dvs_mpi.io.in_memory import is_list_of_tables
from dvs_mpi.io.responses import COLUMN_COUNTS, response_columns, status_column
from dvs_mpi.matrix import as_matrix
from dvs_mpi.result import Result
from dvs_mpi.result.provenance import fitted_with
from dvs_mpi.result.several import Results, models_of
from dvs_mpi.roles import ROLES
from dvs_mpi.settings import DEFAULT_GAMMA, DEFAULT_NOISE_COLUMNS

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'DVSSelector needs scikit-learn 1.6 or later; install it with `pip install ".[sklearn]"` '
        "in the dvs_mpi checkout"
    ) from error

MOST_CLASSES = 50  # whole numbers with more values than this are taken as amounts unasked


class DVSSelector(SelectorMixin, BaseEstimator):
    """A scikit-learn feature selector that keeps the columns that `dvs_mpi.screen` selects.

    It takes everything that `screen` takes: the options here, and whatever has a value for each
    row in `fit`. Text columns are factors, and come out as they went in.

    Parameters
    ----------
    family : str
        As for `screen`. "auto" is Cox for a time with a status. It is binomial for two values, for
        words or categories, for trials or for a named `event`, and otherwise Gaussian. It warns of
        a response with only a few whole numbers. Among more than two classes, a binomial selector
        selects for each class against the rest, and keeps the union.
    screened : bool
        Keep the wider set of candidates, `Result.screened`, in place of the selected columns.
    cv : int, splitter or list of splits, optional
        The number of folds, as for `screen`, or scikit-learn's own folds. Each row must be tested
        in just one of them. A splitter gets `cluster` as its groups.
    k, max_k, refine, and the others
        See `dvs_mpi.screen`.

    Attributes
    ----------
    result_ : Result, or Results for more than two classes
        The whole result of `fit`. Its warnings are issued as `UserWarning`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 50))
    >>> y = 2 * X[:, 3] + rng.logistic(size=500) > 0
    >>> DVSSelector(refine=True).fit(X, y).get_support(indices=True).tolist()
    [3]
    """

    def __init__(
        self,
        family: str = "auto",
        *,
        k: int | None = None,
        max_k: int | None = None,
        fdr: float | None = None,
        cv: Any = None,
        ties: str = "breslow",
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
        event: Any = None,
        as_published: bool = False,
        method: str = "dvs",
        site_effects: bool = False,
        names: Sequence[str] | None = None,
        missing: str = "refuse",
        missing_codes: Sequence[float | str] | None = None,
        lasso_lambda: float | None = None,
        max_rounds: int | None = None,
        pilot_rows: int | None = None,
        noise_columns: int = DEFAULT_NOISE_COLUMNS,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        comm: Any = None,
        timeout: float | None = None,
    ) -> None:
        self.family = family
        self.k = k
        self.max_k = max_k
        self.fdr = fdr
        self.cv = cv
        self.ties = ties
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
        self.event = event
        self.as_published = as_published
        self.method = method
        self.site_effects = site_effects
        self.names = names
        self.missing = missing
        self.missing_codes = missing_codes
        self.lasso_lambda = lasso_lambda
        self.max_rounds = max_rounds
        self.pilot_rows = pilot_rows
        self.noise_columns = noise_columns
        self.progress = progress
        self.checkpoint = checkpoint
        self.comm = comm
        self.timeout = timeout

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier version lacks the newer parameters."""
        super().__setstate__(DVSSelector().get_params() | state)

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
        weights: Any = None,
        cluster: Any = None,
        sampling_weights: Any = None,
        entry: Any = None,
    ) -> DVSSelector:
        """Select the columns.

        Parameters
        ----------
        X : array, sparse matrix or data frame, or a list of these
        y : vector
            Survival data may come as two columns, a time and a status, in either order: as
            scikit-survival's records, a data frame, an array or a tuple. With entry times they
            have three, as for `dvs_mpi.screen`.
        sample_weight : vector or str, optional
            scikit-learn's name for `weights`.
        offset, trials, status, covariates, site, weights, cluster, sampling_weights, entry
            See `dvs_mpi.screen`. A column of `X` that one of these names is never kept.

        Returns
        -------
        DVSSelector
            Itself.
        """
        given = {name: value for name, value in locals().items() if name in (*ROLES, "covariates")}
        if sample_weight is not None:
            if weights is not None:
                raise InputError("give sample_weight or weights, not both")
            given["weights"] = sample_weight
        options = self.get_params(deep=False)
        del options["screened"]
        with errors_in_python():
            X, y = self._validated(X, y)
            if self.family == "auto":
                options["family"] = _family_for(X, y, given, self.event)
            if not (self.cv is None or np.isscalar(self.cv)):
                # With as many clusters as folds, each cluster is a fold.
                options["cv"], given["cluster"] = _own_folds(self.cv, X, y, cluster)
            is_plain = options["family"] == "binomial" and self.event is None and trials is None
            has_classes = is_plain and _has_many_classes(X, y)
        if self.comm is not None:  # a rank's own rows may hold only two of the classes
            has_classes = any(self.comm.allgather(has_classes))
        self.result_: Result | Results
        if has_classes:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no model for")  # it is among those below
                self.result_ = screen_many(X, y, **given, **options)
        else:
            self.result_ = screen(X, y, **given, **options)
        for warning in self.result_.warnings:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return self

    def _validated(self, X: Any, y: Any) -> tuple[Any, Any]:
        """Plain arrays get scikit-learn's usual checks. These would strip masks and indexes, and
        refuse text, so `screen` alone checks anything else.
        """
        if hasattr(X, "tocsr") and X.ndim == 2:
            as_matrix(X)  # scikit-learn trusts a sparse matrix's indices
        is_list = is_list_of_tables(X) and len(X) > 0
        if is_list or not (_is_plain(X) and self.missing == "refuse"):
            validate_data(self, X[0] if is_list else X, y, skip_check_array=True)
            return X, y
        checks = {"accept_sparse": "csr", "ensure_min_samples": 2}
        if y is None or (_is_plain(y) and not _has_columns(y)):
            return validate_data(self, X, y, **checks)
        return validate_data(self, X, **checks), y

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self, "result_")
        mask = np.zeros(self.n_features_in_, dtype=bool)
        chosen = self.result_.screened if self.screened else self.result_.support
        mask[self._predictors()[chosen]] = True
        return mask

    def _predictors(self) -> Indices:
        """The places of X's columns, but for those that have another role."""
        first = models_of(self.result_)[0]
        named = fitted_with(first.settings)
        taken = {named.get(role) for role in ROLES} - {None}
        names = getattr(self, "feature_names_in_", [None] * self.n_features_in_)
        places = np.flatnonzero([name not in taken for name in names])
        if len(places) != first.n_columns:
            raise InputError("to name a role's column, X must be a frame with text for names")
        return places

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "refuse"
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_plain(values: Any) -> bool:
    """Whether it is a sparse matrix, or an array or a list without a mask or text."""
    if hasattr(values, "tocsr"):
        return True
    if library_of(values) or is_table(values) or np.ma.is_masked(values):
        return False
    array = np.asarray(values)
    if array.dtype.kind == "O":
        return not any(isinstance(cell, str | bytes) for cell in array.flat)
    return array.dtype.kind not in "UST"


def _own_folds(cv: Any, X: Any, y: Any, groups: Any) -> tuple[int, Indices]:
    """The number of scikit-learn's folds, and each row's."""
    splits = [tuple(map(np.asarray, split)) for split in check_cv(cv).split(X, y, groups)]
    rows = np.concatenate([test for _, test in splits])
    is_partition = np.array_equal(np.sort(rows), np.arange(len(rows)))
    if not is_partition or any(len(train) + len(test) != len(rows) for train, test in splits):
        raise InputError("cv: each row must be tested in one split, and train in all the others")
    folds = np.repeat(np.arange(len(splits)), [len(test) for _, test in splits])
    return len(splits), folds[np.argsort(rows)]


def _has_columns(y: Any) -> bool:
    shape = np.asarray(y).shape
    return len(shape) == 2 and shape[0 if isinstance(y, tuple) else 1] in COLUMN_COUNTS


def _family_for(X: Any, y: Any, given: dict[str, Any], event: Any) -> str:
    """The family that "auto" stands for."""
    if given["status"] is not None or given["entry"] is not None:
        return "cox"
    tables, responses = _in_lists(X, y)
    columns = response_columns(responses[0], open_table(tables[0], "X").n_rows)
    if columns is not None:
        if status_column(columns) is None:
            raise InputError(
                f"y has {len(columns)} columns, and none is clearly a status; name the family"
            )
        return "cox"
    if given["trials"] is not None or event is not None:
        return "binomial"
    values, are_labels = _distinct(tables, responses)
    if len(values) == 2 or (len(values) > 2 and are_labels):
        return "binomial"
    if 2 < len(values) <= MOST_CLASSES and _are_whole(values):
        warnings.warn(
            f"y has only {len(values)} values, all whole, and is fitted as a Gaussian response. If "
            'they are classes, give family="binomial"; if they are amounts, name their family',
            UserWarning,
            stacklevel=3,
        )
    return "gaussian"


def _has_many_classes(X: Any, y: Any) -> bool:
    """As opposed to two, to proportions, or to counts of successes and failures."""
    tables, responses = _in_lists(X, y)
    if response_columns(responses[0], open_table(tables[0], "X").n_rows) is not None:
        return False
    values, are_labels = _distinct(tables, responses)
    return len(values) > 2 and (are_labels or _are_whole(values))


def _in_lists(X: Any, y: Any) -> tuple[list[Any], list[Any]]:
    is_list = is_list_of_tables(X)
    tables = list(X) if is_list else [X]
    return tables, list(y) if is_list and isinstance(y, list | tuple) else [y] * len(tables)


def _distinct(tables: list[Any], responses: list[Any]) -> tuple[set[Key], bool]:
    """The response's values, and whether they are words or categories."""
    columns = [_response(table, each) for table, each in zip(tables, responses, strict=False)]
    values = {key_of(value) for column in columns for value in np.unique(column.values())}
    values -= MISSING_WORDS
    words = any(isinstance(value, str) for value in values)
    return values, words or columns[0].categorical or columns[0].is_text


def _are_whole(values: set[Key]) -> bool:
    return all(isinstance(value, float) and value.is_integer() for value in values)


def _response(table: Any, y: Any) -> Column:
    if isinstance(y, str):
        y = dict(named_columns(table, "X")).get(y, [])  # `screen` refuses an unknown name
    return read_column(named_columns(y, "y")[0][1], "y")
