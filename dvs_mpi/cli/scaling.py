"""`scaling`: time whole launches on more and more ranks, and project them to 1,000."""

import argparse
import math
import tempfile
from pathlib import Path

from dvs_mpi._util.atomic import check_writable, write_atomically
from dvs_mpi._util.figures import new_figure, save_figure
from dvs_mpi._util.progress import Progress
from dvs_mpi._util.tables import csv_text, markdown_table
from dvs_mpi._util.workers import usable_cores
from dvs_mpi.errors import InputError
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.scaling import report
from dvs_mpi.scaling.launches import DEFAULT_LAUNCHER, Launcher, Measurement
from dvs_mpi.scaling.model import DEFAULT_BANDWIDTH, DEFAULT_LATENCY, CostModel
from dvs_mpi.settings import check_count
from dvs_mpi.study.cases import CASES

SHOWN = ("kind", "ranks", "rows", "seconds", "speed_up", "efficiency", *report.PARTS, "private_mb")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run this without mpirun: it starts the ranks itself."
    add = parser.add_argument
    add("--ranks", nargs="+", type=int, metavar="R", help="default: 1 2 4 ... up to the cores")
    add("--kind", choices=("strong", "weak", "both"), default="both", help="default: both")
    add("--out", default="out/scaling", metavar="DIR", help="all ranks must reach it (out/scaling)")
    add("--launcher", default=DEFAULT_LAUNCHER, metavar="WORDS", help="default: %(default)s")
    add("--threads", type=int, default=1, metavar="T", help="for each rank (1)")
    add("--repeats", type=int, default=3, metavar="N", help="the median run counts (3)")
    add("--refine", action="store_true", help="time refined runs")

    about = "Strong scaling uses this size throughout; weak scaling reaches it at the most ranks."
    add = parser.add_argument_group("simulated data", about).add_argument
    add("--case", choices=CASES, default="2.1", help="of the paper (2.1)")
    add("--rows", type=int, default=100_000, metavar="N", help="default: %(default)s")
    add("--columns", type=int, default=2000, metavar="P", help="default: %(default)s")
    add("--shards", type=int, metavar="M", help="default: the most ranks")
    add("--seed", type=int, default=0, metavar="S", help="default: %(default)s")

    add = parser.add_argument_group("the projection's network").add_argument
    latency, bandwidth = DEFAULT_LATENCY * 1e6, DEFAULT_BANDWIDTH / 1e9
    add("--latency", type=float, default=latency, metavar="MICROSECONDS", help="default: 20")
    add(
        "--bandwidth",
        type=float,
        default=bandwidth,
        metavar="GB/S",
        help="default: 1.25 (10 Gbit/s)",
    )


def run(args: argparse.Namespace, comm: Communicator) -> None:
    if comm.size > 1:
        raise InputError("scaling starts the ranks itself; run it without mpirun or srun")
    ranks, out = _checked_ranks(args), Path(args.out)
    launcher = Launcher(args.launcher, args.threads)
    # Whatever can be refused is refused before the work.
    launcher.command(1)
    new_figure((1, 1))
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot make the folder: {error.strerror}") from error
    check_writable(out / "scaling.csv")

    rows, models, progress = [], {}, Progress(show=True)
    for kind in ("strong", "weak") if args.kind == "both" else (args.kind,):
        runs = _measure(kind, ranks, launcher, args, progress)
        models[kind] = CostModel.fit(runs[0], args.latency * 1e-6, args.bandwidth * 1e9)
        rows += report.rows_of(kind, runs, models[kind])
        write_atomically(out / "scaling.csv", csv_text(rows))
    save_figure(report.draw(rows, models), out / "scaling.png")
    _print(rows, models, out)


def _checked_ranks(args: argparse.Namespace) -> list[int]:
    cores = len(usable_cores())
    ranks = sorted(set(args.ranks or [*(2**i for i in range(cores.bit_length())), cores]))
    check_count("--ranks", ranks[0], 1)
    for name in ("threads", "repeats", "columns"):
        check_count(f"--{name}", getattr(args, name), 1)
    args.shards = ranks[-1] if args.shards is None else args.shards
    check_count("--shards", args.shards, ranks[-1])
    check_count("--rows", args.rows, args.shards)
    if not (0 <= args.latency < math.inf and 0 < args.bandwidth < math.inf):
        raise InputError("--latency must be 0 or more, and --bandwidth positive")
    return ranks


def _measure(
    kind: str, ranks: list[int], launcher: Launcher, args: argparse.Namespace, progress: Progress
) -> list[Measurement]:
    runs = []
    for group in [ranks] if kind == "strong" else [[count] for count in ranks]:
        share = group[-1] / ranks[-1]
        with tempfile.TemporaryDirectory(dir=args.out, prefix="data-") as scratch:
            data = Path(scratch, "shards")
            shards = args.shards if kind == "strong" else args.shards // ranks[-1] * group[-1]
            size = ["--rows", round(args.rows * share), "--columns", args.columns]
            words = ["--case", args.case, "--shards", shards, "--seed", args.seed, *size]
            launcher.run(group[-1], ["-m", "dvs_mpi", "simulate", *words, "--out", data])
            screen = [data, "--family", CASES[args.case].family]
            if args.refine:
                screen.append("--refine")
            for count in group:
                progress.say(f"{kind} scaling on {count} ranks")
                runs.append(launcher.typical(count, screen, Path(scratch), args.repeats))
    return runs


def _print(rows: list[report.Row], models: dict[str, CostModel], out: Path) -> None:
    def cell(row: report.Row, name: str) -> str:
        value = "" if row[name] is None else row[name]
        mark = "*" if name == "ranks" and row["oversubscribed"] else ""
        return f"{value:.2f}" if isinstance(value, float) else f"{value}{mark}"

    shown = [row for row in rows if row["kind"] in models or row["ranks"] in (10, 100, 1000)]
    print(markdown_table([{name: cell(row, name) for name in SHOWN} for row in shown]))
    if any(row["oversubscribed"] for row in rows):
        print("* oversubscribed: more threads than cores, so this says little about scaling")
    if "strong" in models:
        print(f"Projection: rank 0's own work is the limit from {models['strong'].crossover} ranks")
    print(f"Wrote {out / 'scaling.csv'} and {out / 'scaling.png'}")
