"""`demo`: one of the paper's cases, with each rank making its own shards."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from dvs_mpi._util.atomic import check_writable
from dvs_mpi._util.progress import Progress
from dvs_mpi.cli.options import add_selection_arguments, settings_from
from dvs_mpi.cli.output import publish
from dvs_mpi.model.shard import Dataset, own_shards
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.pipeline import screen_and
from dvs_mpi.settings import check_count
from dvs_mpi.study.cases import CASES, PAPER_COLUMNS, PAPER_ROWS, Case, make_shard

if TYPE_CHECKING:
    from dvs_mpi.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--case", choices=CASES, default="2.1", help="of the paper (2.1)")
    add("--shards", type=int, metavar="M", help="default: one for each rank")
    add("--rows", type=int, default=PAPER_ROWS, metavar="N", help=f"in all ({PAPER_ROWS})")
    add("--columns", type=int, default=PAPER_COLUMNS, metavar="P", help=f"({PAPER_COLUMNS})")
    add_selection_arguments(parser)


def run(args: argparse.Namespace, comm: Communicator) -> None:
    progress = Progress(show=comm.rank == 0)
    case = CASES[args.case]
    settings = settings_from(args, case.family)
    n_shards = comm.size if args.shards is None else args.shards
    for name, value in (("shards", n_shards), ("rows", args.rows), ("columns", args.columns)):
        check_count(name, value, 1)
    if comm.rank == 0 and args.out is not None:
        check_writable(args.out)
    with progress.phase("simulate"):
        shards = [
            make_shard(case, index, n_shards, args.rows, args.columns, args.seed)
            for index in own_shards(n_shards, comm.size, comm.rank)
        ]

    def finish(result: Result) -> None:
        facts = {**result.settings, "ranks": comm.size, "case": case.name}
        _report(replace(result, settings=facts), case, args.out)

    screen_and(finish, Dataset(shards), settings, comm, progress)


def _report(result: Result, case: Case, out: str | None) -> None:
    print(f"Case {case.name} of the paper")
    publish(result, out)
    true, selected = set(case.support.tolist()), set(result.support.tolist())
    verdict = f"missed {sorted(true - selected)}, extra {sorted(selected - true)}"
    print(f"\nTrue columns:     {sorted(true)}")
    print(f"Selected columns: {sorted(selected)} ({'exact' if true == selected else verdict})")
