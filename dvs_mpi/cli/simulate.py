"""`simulate`: write one of the paper's cases as a folder of shards."""

import argparse
import json
import os
from typing import Any

import numpy as np

from dvs_mpi import __version__
from dvs_mpi._util.atomic import write_atomically
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.text import printable
from dvs_mpi.cli.output import print_warnings
from dvs_mpi.io.shards.folder import new_shard_folder, shard_name, write_shard
from dvs_mpi.io.shards.scratch import leftover_warnings
from dvs_mpi.model.shard import own_shards
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import FAMILY_NAMES
from dvs_mpi.study.cases import CASES, PAPER_COLUMNS, PAPER_ROWS, Case, make_shard
from dvs_mpi.study.simulation import Simulation
from dvs_mpi.study.terms import ExtraTerms

TRUTH_FILE = "truth.json"
TRUTH_VERSION = 1
GROUPS_FILE = "groups.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--case", required=True, choices=CASES, help="1.x gaussian, 2.x binomial, 3.x poisson")
    add("--family", choices=FAMILY_NAMES, metavar="NAME", help="of the response, if not the case's")
    add("--shards", required=True, type=int, metavar="M", help="how many shards to write")
    add("--out", required=True, metavar="DIR", help="a new or empty folder")
    add("--rows", type=int, default=PAPER_ROWS, metavar="N", help="in all (default: %(default)s)")
    add("--columns", type=int, default=PAPER_COLUMNS, metavar="P", help="default: %(default)s")
    add("--seed", type=int, default=0, metavar="S", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace a folder of shards")
    add = parser.add_argument_group("terms", "Beyond the paper's cases.").add_argument
    add("--factors", type=int, default=0, metavar="F", help="among the columns; one has an effect")
    add("--levels", type=int, default=ExtraTerms.levels, metavar="L", help="of each (%(default)s)")
    add("--group-size", type=int, metavar="W", help=f"write {GROUPS_FILE}, with groups this large")
    add("--curve", action="store_true", help="give the last column a curved effect")


def run(args: argparse.Namespace, comm: Communicator) -> None:
    case = _case(args)
    Simulation(args.rows, args.columns, args.seed).check([(case.name, args.shards)])
    extra = ExtraTerms(args.columns, args.factors, args.levels, args.group_size, args.curve)
    extra.check(len(case.leading_coef))
    truth = extra.truth(case.support, np.array(case.leading_coef, np.float64)[case.support])
    progress = Progress(show=comm.rank == 0)

    def write_own_shards(folder: str) -> None:
        mine = own_shards(args.shards, comm.size, comm.rank)
        for done, index in enumerate(mine, 1):
            shard = make_shard(case, index, args.shards, args.rows, args.columns, args.seed, extra)
            write_shard(folder, shard_name(index, args.shards), shard)
            progress.say(f"{done} of rank 0's {len(mine)} shards written")
        if comm.rank == 0:
            write_atomically(os.path.join(folder, TRUTH_FILE), _truth(args, truth))
        if comm.rank == 0 and extra.group_size:
            lines = "".join(f"{label}\n" for label in extra.groups.tolist())
            write_atomically(os.path.join(folder, GROUPS_FILE), lines)

    if comm.rank == 0:
        print_warnings(leftover_warnings(args.out))
    with new_shard_folder(args.out, comm, overwrite=args.overwrite) as folder:
        comm.together(lambda: write_own_shards(folder))
    if comm.rank == 0:
        print(
            f"Case {case.name} ({case.family}): {args.rows} rows by {args.columns} columns, "
            f"as {args.shards} shards in {printable(args.out)}\n"
            f"True columns, from 0: {', '.join(map(str, truth['support']))} (see {TRUTH_FILE})"
        )
        options = []
        if extra.group_size:
            options.append(f"--groups {os.path.join(args.out, GROUPS_FILE)}")
        if extra.curve:
            options.append(f"--smooth {args.columns - 1}")
        if options:
            print(printable(f"Screen them with {' '.join(options)}"))


def _case(args: argparse.Namespace) -> Case:
    return CASES[args.case].with_family(args.family or CASES[args.case].family)


def _truth(args: argparse.Namespace, terms: dict[str, Any]) -> str:
    case = _case(args)
    truth = {
        "format_version": TRUTH_VERSION,
        "case": case.name,
        "family": case.family,
        **terms,
        **{name: getattr(args, name) for name in ("rows", "columns", "shards", "seed")},
        "version": __version__,
    }
    return json.dumps(truth, indent=1) + "\n"
