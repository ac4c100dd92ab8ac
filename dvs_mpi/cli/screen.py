"""`screen`: select the columns that explain a response."""

import argparse
from dataclasses import asdict, replace

from dvs_mpi._util.atomic import check_writable
from dvs_mpi._util.progress import Progress
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.options import add_model_arguments, add_selection_arguments, settings_from
from dvs_mpi.cli.output import refuse_input_as_output
from dvs_mpi.cli.summary import publish
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.pipeline import screen_dataset
from dvs_mpi.settings import FAMILY_NAMES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--family",
        required=True,
        choices=FAMILY_NAMES,
        help="for a response that is continuous, two-valued or a count",
    )
    add_selection_arguments(parser)
    add_model_arguments(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    progress = Progress(show=comm.rank == 0)
    settings, options = settings_from(args, args.family), input_options(args)
    if args.out is not None:
        comm.from_root(lambda: check_writable(args.out))
    with progress.phase("load"):
        loaded = load_dataset(
            options,
            comm,
            seed=settings.seed,
            pilot_limit=settings.pilot_limit,
            pilot_is_shard=settings.as_published,
            progress=progress,
        )
    comm.from_root(lambda: refuse_input_as_output(args.out, loaded.files))
    result = screen_dataset(loaded.dataset, settings, comm, progress)
    fill_values = loaded.fill_values
    result = replace(
        result,
        rounds=result.rounds + loaded.rounds,
        bytes=result.bytes + loaded.bytes,
        fill_values=None if fill_values is None else fill_values[result.support],
        settings={
            **result.settings,
            "shards": loaded.n_shards,
            "ranks": comm.size,
            "input": asdict(options),
        },
    )
    comm.from_root(lambda: publish(result, args.out))
