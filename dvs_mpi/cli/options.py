"""The arguments that say how to select, shared by `screen` and `demo`."""

import argparse

from dvs_mpi.settings import (
    DEFAULT_GAMMA,
    DEFAULT_MAX_K,
    DEFAULT_MAX_ROUNDS,
    DEFAULT_NOISE_COLUMNS,
    DEFAULT_PILOT_ROWS,
    METHODS,
    TIES,
    Settings,
)


def add_selection_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selection").add_argument
    add(
        "--refine", action="store_true", help="take more rounds, to search all rows and fit exactly"
    )
    add("--as-published", action="store_true", help="follow the paper to the letter")
    add("--k", type=int, metavar="K", help="select exactly K columns")
    add(
        "--max-k",
        type=int,
        metavar="K",
        help="choose among sizes up to K (default: go on until the criterion has turned; "
        f"{DEFAULT_MAX_K} for --as-published)",
    )
    add(
        "--fdr",
        type=float,
        metavar="Q",
        help="choose the size for this false-discovery rate, such as 0.1, in place of the EBIC",
    )
    add(
        "--cv",
        type=int,
        metavar="K",
        help="to predict: choose the size and a ridge by K-fold cross-validation, such as 5",
    )
    add(
        "--hold-out",
        type=float,
        metavar="SHARE",
        help="select without this share of the rows, and estimate and test on them",
    )
    add("--seed", type=int, default=0, metavar="S", help="for all that is random (0)")
    add("--out", metavar="FILE", help="write the result as JSON")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--keep",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="predictors always in the model, outside k: names, or indices as in results",
    )
    add(
        "--smooth",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="predictors or covariates that are always in the model, as curves",
    )
    add("--knots", type=int, metavar="K", help="of each curve (3 to 15, by the number of rows)")
    add(
        "--groups",
        metavar="FILE",
        help="a label for each predictor, or lines of a name and a label; columns with one label "
        "enter together",
    )
    add("--no-intercept", dest="intercept", action="store_false", help="fit no intercept")
    add(
        "--event",
        metavar="VALUE",
        help="binomial: the value to code as 1 (as a rule, the larger number or later word); "
        "cox: the status of an event, if it is not 1",
    )
    add(
        "--ties",
        choices=TIES,
        default=Settings.ties,
        help=f"cox: the method for events that share a time ({Settings.ties})",
    )
    add(
        "--gamma",
        type=float,
        default=DEFAULT_GAMMA,
        metavar="G",
        help=f"each column costs ln N + G ln p ({DEFAULT_GAMMA})",
    )

    add = parser.add_argument_group("tuning").add_argument
    add("--lambda", dest="lasso_lambda", type=float, metavar="L", help="of the pilot (automatic)")
    add("--pilot-rows", type=int, metavar="N", help=f"the most to use ({DEFAULT_PILOT_ROWS})")
    add("--max-rounds", type=int, metavar="R", help=f"for --refine ({DEFAULT_MAX_ROUNDS})")
    add("--method", choices=METHODS, default="dvs", help="dvs, or a marginal baseline")
    add(
        "--noise-columns",
        type=int,
        default=DEFAULT_NOISE_COLUMNS,
        metavar="Q",
        help=f"that set a baseline's threshold ({DEFAULT_NOISE_COLUMNS})",
    )


def settings_from(args: argparse.Namespace, family: str) -> Settings:
    return Settings.of(vars(args) | {"family": family})
