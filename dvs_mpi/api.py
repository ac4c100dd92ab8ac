"""`screen` and `screen_many`: the pipeline for tables that are in memory, or memory-mapped."""

import inspect
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, NamedTuple

from dvs_mpi._util.atomic import PathLike
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.spelling import errors_in_python, in_python
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.arguments import read_groups
from dvs_mpi.io.in_memory import (
    as_column_names,
    is_one_column,
    load_tables,
    open_tables,
)
from dvs_mpi.io.loading import Loaded
from dvs_mpi.io.options import TableOptions
from dvs_mpi.io.roles.assign import EACH
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.mpi import MpiCommunicator, check_timeout
from dvs_mpi.parallel.threads import limited_threads
from dvs_mpi.pipeline import screen_dataset
from dvs_mpi.result import Result, overview
from dvs_mpi.result.provenance import record_of_call, with_input
from dvs_mpi.result.several import Results
from dvs_mpi.settings import DEFAULT_GAMMA, DEFAULT_NOISE_COLUMNS, Settings, as_tuple


def screen(
    X: Any,
    y: Any,
    family: str = "gaussian",
    *,
    shards: int | None = None,
    comm: Any = None,
    k: int | None = None,
    max_k: int | None = None,
    fdr: float | None = None,
    cv: int | None = None,
    refine: bool = False,
    as_published: bool = False,
    method: str = "dvs",
    intercept: bool = True,
    keep: Sequence[int | str] | None = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    status: Any = None,
    entry: Any = None,
    ties: str = "breslow",
    covariates: Any = None,
    site: Any = None,
    site_effects: bool = False,
    cluster: Any = None,
    sampling_weights: Any = None,
    hold_out: float | None = None,
    factors: Sequence[int | str] | None = None,
    groups: Any = None,
    smooth: Sequence[int | str] | None = None,
    knots: int | None = None,
    gamma: float = DEFAULT_GAMMA,
    event: Any = None,
    names: Sequence[str] | None = None,
    missing: str = "refuse",
    missing_codes: Sequence[float | str] | None = None,
    lasso_lambda: float | None = None,
    max_rounds: int | None = None,
    pilot_rows: int | None = None,
    noise_columns: int = DEFAULT_NOISE_COLUMNS,
    seed: int = 0,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    timeout: float | None = None,
) -> Result:
    """Select the few columns of `X` that jointly explain `y`.

    Parameters
    ----------
    X : array, sparse matrix or data frame, or a list of these
        Rows by columns, from NumPy, SciPy, pandas, Polars or Arrow. Numbers are used in place
        where they can be. Text and categorical columns are factors, which enter the model whole.
        A list has one table for each shard, and every argument that has a value for each row is
        then a list too.
    y : vector or str
        The response. It, and every other argument that has a value for each row, may be the name
        of a column of `X`. That column is then no predictor, and results do not count it.
        A binomial `y` may have two columns, successes and failures. A Cox `y` may have two
        columns, the time and the status, as scikit-survival's records do. Or it has three, the
        entry, the time and the status, in the order of R's `Surv` unless their names say otherwise.
    family : str
        "gaussian", "binomial", "poisson", "negative-binomial", "gamma", "cox" or "single-index".
    shards : int, optional
        Cut a single table into this many parts, in this process. The pilot then has one part's
        worth of rows.
    comm : mpi4py communicator, optional
        Every rank calls `screen` with its own rows and the same options, and gets the same result.
    k : int, optional
        Select exactly this many terms. By default the extended BIC chooses.
    max_k : int, optional
        Choose among sizes up to this.
    fdr : float, optional
        Choose the size for this false-discovery rate, such as 0.1, in place of the extended BIC.
        That finds many more weak effects, and about this share of the selected terms is false.
    cv : int, optional
        To predict: choose the size and a ridge by cross-validation with this many folds, such as 5.
        The model may have many columns of no effect, and has no standard errors. With `k`, only
        the ridge is chosen.
    refine : bool
        Take more rounds, to search all rows for the best subset and to fit it exactly.
    as_published : bool
        Follow the paper of Diao, Qu, Li and Sun to the letter.
    method : str
        "dvs", or one of the marginal baselines "pearson", "kendall", "sirs" and "dcor".
    intercept : bool
        Whether the model has one.
    keep : sequence of int or str, optional
        Predictors that are always in the model, and do not count toward `k`.
    weights : vector or str, optional
        Each row counts as this many rows.
    offset : vector or str, optional
        Added to each row's linear predictor, such as the logarithm of an exposure.
    trials : vector or str, optional
        Binomial: `y` counts successes out of this many.
    status : vector or str, optional
        Cox: 1 where `y` is the time of an event, and 0 where it is censored.
    entry : vector or str, optional
        Cox: the row is at risk after this time, and up to `y`. It serves for late entry, and for
        start-stop rows with time-varying predictors, whose person is then the `cluster`.
    ties : str
        Cox: "breslow" or "efron". Efron's method is the more exact where many events share a time.
    covariates : data frame, dict of columns or array, optional
        Always in the model, and reported apart. pandas' rows are joined to `X` on their index.
    site : vector or str, optional
        Each row's site. A site has an intercept of its own, or for Cox a baseline hazard.
    site_effects : bool
        Make each listed shard a site, numbered from 0.
    cluster : vector or str, optional
        A label for each row. Rows with one label, such as a person's visits, are not independent.
        The selection, the standard errors and the hold-out then allow for that.
    sampling_weights : vector or str, optional
        Survey or propensity weights, whose scale does not matter.
    hold_out : float, optional
        This share of the rows takes no part in the selection. It then gives the coefficients,
        with valid `intervals` and `p_values`.
    factors : sequence of int or str, optional
        Predictors or covariates whose numbers are categories.
    groups : sequence or dict, optional
        A label for each predictor, or a dict from predictors to labels or from labels to lists of
        predictors. Columns with one label enter the model together.
    smooth : sequence of int or str, optional
        Predictors or covariates that are always in the model, as natural cubic splines.
    knots : int, optional
        Of each spline. The default is 3 to 15, by the number of rows.
    gamma : float
        In the extended BIC, each column's penalty is ln N + gamma ln p.
    event : optional
        The value of a binomial `y`, or of a status, that is the event. All others are not.
    names : sequence of str, optional
        The predictors' names. A data frame has its own.
    missing : str
        On a missing value: "refuse" it, "drop" its row, or fill in its column's "mean".
    missing_codes : sequence of float or str, optional
        Numbers or words that stand for a missing value, such as -999.
    lasso_lambda : float, optional
        The penalty of the pilot's Lasso, for the mean loss and standardised columns.
    max_rounds : int, optional
        Stop refining after this many rounds (default 500).
    pilot_rows : int, optional
        The most rows that the pilot uses (default 5,000).
    noise_columns : int
        How many random columns set a baseline's threshold.
    seed : int
        For everything that is random, such as the pilot's rows and the held-out rows.
    progress : bool
        Print progress lines to standard error.
    checkpoint : path, optional
        Save each round of `refine` in this file, and resume from it.
    timeout : float, optional
        A rank that waits this many seconds for the others aborts the job.

    Returns
    -------
    Result
        The selected columns and the model on them. Read its `warnings`, or print it.

    Raises
    ------
    InputError
        For bad data or options, on every rank. It is a `ValueError`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 200))
    >>> y = X[:, 7] - X[:, 42] + rng.standard_normal(500)
    >>> result = screen(X, y, refine=True)
    >>> result.support.tolist(), result.coef.round().tolist()
    ([7, 42], [1.0, -1.0])
    """
    arguments = dict(locals(), response=y)
    with _loaded(arguments) as run:
        dataset, facts = run.loaded.dataset, record_of_call(run.options)
        result = screen_dataset(dataset, run.settings, run.comm, run.progress, run.checkpoint)
    return _in_python(with_input(result, run.loaded, facts))


def screen_many(X: Any, Y: Any, family: str = "gaussian", **options: Any) -> Results:
    """Select columns for each of several responses, or for each class, in shared passes over `X`.

    Each answer is that of `screen` on the rows where that response is not missing.

    Parameters
    ----------
    X : array, sparse matrix or data frame, or a list of these
        As for `screen`.
    Y : matrix, data frame, dict of columns or list of str
        A column for each response, or their names in `X`. Under the binomial family, a vector of
        labels or one column's name gives a model for each class against the rest.
    family : str
        As for `screen`, and the same for all responses.
    **options
        Any of `screen`'s. `status` and `trials` may have one column for all responses, or one for
        each; `entry` has one for all. `checkpoint` is a folder.

    Returns
    -------
    Results
        A `Result` for each response's name, or for each class. One that cannot be fitted is listed
        in `failed`, and a `UserWarning` says so.

    Raises
    ------
    InputError
        For bad data or options, or if no model can be fitted.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((900, 50))
    >>> likeliest = (2 * X[:, :3] + rng.gumbel(size=(900, 3))).argmax(axis=1)
    >>> labels = np.array(["a", "b", "c"])[likeliest]
    >>> results = screen_many(X, labels, "binomial", refine=True)
    >>> list(results), results["b"].support.tolist(), results["b"].coef.round().tolist()
    (['a', 'b', 'c'], [0, 1, 2], [-1.0, 2.0, -1.0])
    """
    from dvs_mpi.many import check_each_class, screen_loaded

    call = inspect.signature(screen).bind(X, Y, family, **options)
    call.apply_defaults()
    arguments = dict(call.arguments, response=Y)
    for role in EACH.values():
        arguments[role] = as_column_names(arguments[role], X)
    has_labels = family in FAMILIES and FAMILIES[family].labelled and arguments["trials"] is None
    each_class = has_labels and is_one_column(arguments["response"], X)
    if not each_class:
        arguments["responses"] = arguments.pop("response")
    with _loaded(arguments) as run:
        if each_class:
            check_each_class(run.settings, None)
        facts = record_of_call(run.options)
        found = screen_loaded(
            run.loaded, run.settings, each_class, run.comm, run.progress, facts, run.checkpoint
        )
    results = Results(
        {key: _in_python(result) for key, result in found.items()},
        failed={key: in_python(cause) for key, cause in found.failed.items()},
        each_class=each_class,
        rounds=found.rounds,
        timings=found.timings,
    )
    for failure in overview.warnings({}, results.failed):
        warnings.warn(failure, UserWarning, stacklevel=2)
    return results


class _Run(NamedTuple):
    loaded: Loaded
    options: TableOptions
    settings: Settings
    comm: Communicator
    progress: Progress
    checkpoint: str | None


@contextmanager
def _loaded(arguments: dict[str, Any]) -> Iterator[_Run]:
    """From `screen`'s arguments. Errors within the block reach all ranks, in Python's words."""
    comm, checkpoint = arguments["comm"], arguments["checkpoint"]
    with errors_in_python():
        world = Communicator()
        if comm is not None:
            world = MpiCommunicator(comm, timeout=check_timeout(arguments["timeout"]))
        progress = Progress(show=arguments["progress"] and world.rank == 0)
        with world.guarded():
            settings, options = Settings.of(arguments), _table_options(arguments)
            path = "X" if comm is None else f"rank {world.rank}'s X"
            given = arguments["X"], arguments["covariates"], arguments["names"]
            tables = open_tables(*given, options, path)
            loaded = load_tables(tables, options, arguments["shards"], settings, world, progress)
            dataset = loaded.dataset
            if arguments["groups"] is not None and tables:
                labels = read_groups(arguments["groups"], dataset.names, loaded.n_columns)
                dataset = replace(dataset, groups=labels)
            journal = None if checkpoint is None else os.fspath(checkpoint)
            with limited_threads(world):
                loaded = replace(loaded, dataset=dataset)
                yield _Run(loaded, options, settings, world, progress, journal)


def _in_python(result: Result) -> Result:
    return replace(result, warnings=tuple(map(in_python, result.warnings)))


def _table_options(arguments: dict[str, Any]) -> TableOptions:
    given: dict[str, Any] = {each.name: arguments.get(each.name) for each in fields(TableOptions)}
    given |= {name: as_tuple(given[name]) for name in ("factors", "smooth", "missing_codes")}
    return TableOptions(**given)
