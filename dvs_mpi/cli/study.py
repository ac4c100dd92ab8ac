"""`study`: the paper's simulation tables, or its real-data study on any data."""

import argparse
import itertools
import re
from pathlib import Path

from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.options import InputOptions
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import BASELINES, check_count
from dvs_mpi.study import real_data
from dvs_mpi.study.cases import CASES, PAPER_COLUMNS, PAPER_ROWS, PAPER_SHARDS
from dvs_mpi.study.methods import METHODS
from dvs_mpi.study.report import write_report
from dvs_mpi.study.runner import Plan, run_study
from dvs_mpi.study.simulation import Simulation
from dvs_mpi.study.source import Source

DEFAULT_FOLDER = "out/study"
PAPER_REPLICATIONS = 100
BASELINE_REPLICATIONS = 20  # they cost the most, and differ from DVS by far more than their error
SIMULATION_FLAGS = ("cases", "rows", "columns")
PUBLISHED = tuple(name for name, family in FAMILIES.items() if family.published)
REAL_DATA_FLAGS = ("family", "response", "drop", "hold_out")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="*", metavar="DATA", help="real data to study (default: the six cases)")
    add("--out", default=DEFAULT_FOLDER, metavar="DIR", help="default: %(default)s; it resumes")
    add(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=METHODS,
        metavar="NAME",
        help=f"default: all of {', '.join(METHODS)}",
    )
    add("--shards", nargs="+", type=int, metavar="M", help="default: 10 30 50; DATA: 1 10 20 30")
    add(
        "--replications",
        type=int,
        default=PAPER_REPLICATIONS,
        metavar="T",
        help="default: %(default)s",
    )
    add(
        "--baseline-replications",
        type=int,
        metavar="T",
        help=f"default: --replications, but at most {BASELINE_REPLICATIONS}",
    )
    add("--max-k", type=int, metavar="K", help="the largest DVS model (default: as for `screen`)")
    add("--seed", type=int, default=0, metavar="S", help="default: %(default)s")

    add = parser.add_argument_group("simulation").add_argument
    add("--cases", nargs="+", choices=CASES, metavar="CASE", help=f"default: {' '.join(CASES)}")
    add("--rows", type=int, metavar="N", help=f"default: {PAPER_ROWS}")
    add("--columns", type=int, metavar="P", help=f"default: {PAPER_COLUMNS}")

    about = "For data that needs other reading options, make a folder with `shard` first."
    add = parser.add_argument_group("real data", about).add_argument
    add("--family", choices=PUBLISHED, help="required")
    add("--response", metavar="COLUMN|FILE", help="as for `screen`")
    add("--drop", action="extend", nargs="+", metavar="COLUMN", help="as for `screen`")
    add(
        "--hold-out",
        type=float,
        metavar="SHARE",
        help="binomial: report the AUC of a refit on this share of the rows",
    )

    add = parser.add_argument_group("long runs").add_mutually_exclusive_group().add_argument
    add("--part", metavar="I/N", help="run the I-th of N parts, from 1, and write no tables")
    add("--tables-only", action="store_true", help="run nothing; write the folder's tables")
    add(
        "--redo",
        nargs="+",
        choices=METHODS,
        default=(),
        metavar="NAME",
        help="first discard all records of these methods",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    folder = Path(args.out)
    if not args.tables_only:
        _refuse_strays(args)
        plan = _plan(args)
        source = comm.together(lambda: _source(args))
        run_study(source, plan, folder, comm, Progress(show=comm.rank == 0))
    if args.part is None:
        text = comm.from_root(lambda: write_report(folder))
    else:
        text = f"Part {args.part} is done. After all parts, run `study --tables-only`.\n"
    if comm.rank == 0:
        print(text, end="")


def _refuse_strays(args: argparse.Namespace) -> None:
    for name in SIMULATION_FLAGS if args.data else REAL_DATA_FLAGS:
        if getattr(args, name) is not None:
            cause = "is for the simulation, which takes no DATA" if args.data else "needs DATA"
            raise InputError(f"--{name.replace('_', '-')} {cause}")
    for method in args.redo:
        if method not in args.methods:
            raise InputError(f"--redo {method} needs {method} among --methods")


def _plan(args: argparse.Namespace) -> Plan:
    for_baselines = _given(
        args.baseline_replications, min(args.replications, BASELINE_REPLICATIONS)
    )
    check_count("--replications", args.replications, 1)
    check_count("--baseline-replications", for_baselines, 1)
    check_count("--max-k", _given(args.max_k, 1), 1)
    cases = [real_data.CASE] if args.data else args.cases or CASES
    shards = args.shards or (real_data.PAPER_SHARDS if args.data else PAPER_SHARDS)
    part, parts = _part("1/1" if args.part is None else args.part)
    return Plan(
        cells=sorted(set(itertools.product(cases, shards))),
        replications={
            m: for_baselines if m in BASELINES else args.replications for m in args.methods
        },
        max_k=args.max_k,
        redo=args.redo,
        part=part - 1,
        parts=parts,
    )


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part must be I/N with I from 1 to N, such as 3/10, not {text!r}")
    return int(match[1]), int(match[2])


def _source(args: argparse.Namespace) -> Source:
    if not args.data:
        rows, columns = _given(args.rows, PAPER_ROWS), _given(args.columns, PAPER_COLUMNS)
        return Simulation(rows, columns, args.seed)
    if args.family is None:
        raise InputError(f"DATA needs --family: one of {', '.join(PUBLISHED)}")
    options = InputOptions(
        tuple(args.data), response=args.response, drop=tuple(args.drop or ()), family=args.family
    )
    return real_data.load(options, args.family, args.hold_out, args.seed)


def _given(value: int | None, default: int) -> int:
    return default if value is None else value
