"""`screen`: select the columns that explain a response."""

import argparse
import os
import signal
import sys
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from dvs_mpi._util.atomic import check_writable, own_descriptor
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.options import add_model_arguments, add_selection_arguments, settings_from
from dvs_mpi.cli.output import publish, refuse_input_as_output
from dvs_mpi.errors import InputError
from dvs_mpi.io.groups import read_groups
from dvs_mpi.io.loading import Loaded, load_dataset
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.pipeline import screen_and
from dvs_mpi.settings import FAMILY_NAMES, Settings

if TYPE_CHECKING:
    from dvs_mpi.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--family",
        required=True,
        choices=FAMILY_NAMES,
        metavar="NAME",
        help="gaussian; binomial, for two values; poisson or negative-binomial, for counts; gamma, "
        "for positive amounts; cox, for survival times; or single-index, for any ordered response",
    )
    parser.add_argument(
        "--each-class",
        action="store_true",
        help="binomial: a model for each class against the rest",
    )
    add_selection_arguments(parser)
    parser.add_argument(
        "--score-file", metavar="FILE", help="genotypes: write the model for `plink2 --score`"
    )
    add_model_arguments(parser)
    add_input_arguments(parser)
    add = parser.add_argument_group(
        "several nodes", "With {rank} in DATA, each rank reads the path with its own number."
    ).add_argument
    add("--node-local", action="store_true", help="each node has its own part of the rows at DATA")
    add(
        "--checkpoint",
        metavar="FILE",
        help="for --refine: save each round, and resume from it; a folder for several models",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    progress = Progress(show=comm.rank == 0)
    settings, options = settings_from(args, args.family), input_options(args)
    given = {"--out": args.out, "--score-file": args.score_file, "--checkpoint": args.checkpoint}
    outputs = {flag: path for flag, path in given.items() if path is not None and comm.rank == 0}
    is_several = args.each_class or args.responses is not None
    if is_several:
        _check_several(args, settings)
        outputs.pop("--checkpoint", None)  # it is a folder
    for path in outputs.values():
        check_writable(path)
    with progress.phase("load"):
        loaded = load_dataset(
            options,
            comm,
            seed=settings.seed,
            pilot_limit=settings.pilot_limit,
            pilot_is_shard=settings.as_published,
            progress=progress,
        )
    dataset = loaded.dataset
    _check_outputs(outputs, loaded, args)
    if comm.rank == 0 and args.groups:
        groups = read_groups(args.groups, dataset.names, loaded.n_columns, options)
        dataset = replace(dataset, groups=groups)

    def finish(result: Result) -> None:
        from dvs_mpi.result.provenance import record_of_command, with_input  # only on rank 0

        _say_resumed([result])
        facts = record_of_command(options, loaded, args.groups, comm.size)
        _publish(with_input(result, loaded, facts), args)

    if args.checkpoint is not None and comm.rank == 0:
        signal.signal(signal.SIGTERM, partial(_stop, args.checkpoint))
    if not is_several:
        screen_and(finish, dataset, settings, comm, progress, args.checkpoint)
        return
    from dvs_mpi.many import screen_loaded
    from dvs_mpi.result.provenance import record_of_command

    facts = record_of_command(options, loaded, args.groups, comm.size)
    loaded = replace(loaded, dataset=dataset)
    results = screen_loaded(
        loaded, settings, args.each_class, comm, progress, facts, args.checkpoint
    )
    if comm.rank == 0:
        _say_resumed(results.values())
    comm.from_root(lambda: publish(results, args.out))


def _check_several(args: argparse.Namespace, settings: Settings) -> None:
    from dvs_mpi.many import check_each_class

    if args.each_class:
        check_each_class(settings, args.trials)
        if args.responses is not None:
            raise InputError("--each-class takes one --response, and not --responses")
    if args.score_file is not None:
        raise InputError(
            "--score-file holds one model; for each of several, use `Results.load` and `save_score`"
        )


def _say_resumed(results: Iterable[Result]) -> None:
    if count := sum(result.settings.get("resumed_rounds", 0) for result in results):
        print(f"dvs-mpi: {count} rounds came from the checkpoint", file=sys.stderr, flush=True)


def _stop(checkpoint: str, number: int, _: object) -> None:
    """Each round is saved as it ends, so there is nothing left to do but to say so."""
    text = f"dvs-mpi: terminated; the same command resumes from {printable(checkpoint)}\n"
    os.write(2, text.encode(errors="replace"))
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _check_outputs(outputs: dict[str, str], loaded: Loaded, args: argparse.Namespace) -> None:
    flags: dict[str, str] = {}
    for flag, path in outputs.items():
        refuse_input_as_output(path, (*loaded.files, *filter(None, [args.groups])), flag)
        other = flags.setdefault(os.path.realpath(path), flag)
        if other != flag and own_descriptor(path) is None:
            raise InputError(f"{outputs[other]}: {other} and {flag} name the same file")
    if "--score-file" not in outputs:
        return
    if loaded.variants is None or args.method != "dvs":
        raise InputError("--score-file needs PLINK's genotypes, and a method that fits a model")
    if any(isinstance(key, int) for shard in loaded.dataset.shards for key in shard.kinds):
        raise InputError(
            "--score-file has one coefficient for each variant, so none can be a factor or "
            "smooth; use `predict`"
        )


def _publish(result: Result, args: argparse.Namespace) -> None:
    try:
        publish(result, args.out)
    finally:
        if args.score_file is not None:
            result.save_score(args.score_file)
