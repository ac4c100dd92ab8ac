"""`shard`: convert any input into memory-mappable shards."""

import argparse

from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi.cli.inputs import add_input_arguments, input_options
from dvs_mpi.cli.output import print_warnings
from dvs_mpi.io.shards.convert import convert
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import FAMILY_NAMES, check_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, "shard")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to create")
    parser.add_argument("--overwrite", action="store_true", help="replace the shards in DIR")
    parser.add_argument(
        "--family",
        choices=FAMILY_NAMES,
        help="for PLINK only: a phenotype of 0 among 1 and 2 is missing unless gaussian or poisson",
    )
    order = parser.add_mutually_exclusive_group()
    order.add_argument("--seed", type=int, default=0, help="for spreading rows (default: 0)")
    order.add_argument(
        "--keep-order",
        action="store_true",
        help="cut the rows as they come; the first shard, which is the pilot's, may then be biased",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    check_count("--seed", args.seed, 0)
    done = convert(
        input_options(args),
        args.out,
        comm,
        seed=None if args.keep_order else args.seed,
        overwrite=args.overwrite,
        progress=Progress(show=comm.rank == 0),
    )
    if comm.rank == 0:
        print_warnings(done.warnings)
        noun = "shard" if done.n_shards == 1 else "shards"
        print(
            f"Wrote {done.n_rows:,} rows and {done.n_columns:,} columns to {printable(args.out)} "
            f"as {done.n_shards:,} {done.form} {noun}."
        )
