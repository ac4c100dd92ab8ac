"""Recovery on the harder designs and on pure noise: every setting, the baselines, and abess.

Finished runs are kept in --out, so the same command resumes. Runs spread over ranks under mpirun.
"""

import argparse
import re
import time
from collections import defaultdict
from pathlib import Path
from statistics import fmean, median

from replicating import COMM  # which sets the BLAS threads, so before NumPy

# isort: split
import numpy as np
from designs import DESIGNS, make_data
from peers import abess_support

import dvs_mpi
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.settings import BASELINES, DEFAULT_MAX_K
from dvs_mpi.study import checkpoints
from dvs_mpi.study.checkpoints import Replication, RunRecord
from dvs_mpi.study.methods import DVS_SETTINGS, METHODS

ALL_METHODS = (*METHODS, "abess")


def run_method(method, x, y, family, shards):
    """The support, the rounds and the warnings."""
    if method == "abess":
        return abess_support(x.astype(np.float64, copy=False), y, family, DEFAULT_MAX_K, 1), 0, []
    options = DVS_SETTINGS.get(method, {"method": method})
    result = dvs_mpi.screen(np.array_split(x, shards), np.array_split(y, shards), family, **options)
    return result.support.tolist(), result.rounds, list(result.warnings)


def run(args):
    cells = [(name, family) for name in args.designs for family in DESIGNS[name].families]
    runs = [(cell, number) for number in range(args.replications) for cell in cells]
    for (name, family), number in runs[COMM.rank :: COMM.size]:
        replication = Replication(f"{name},{family}", args.shards, number)
        methods = [
            method
            for method in args.methods
            if (method not in BASELINES or number < args.baseline_replications)
            and replication.file_name not in checkpoints.finished(args.out, method)
        ]
        if not methods:
            continue
        seed = [args.seed, number, *replication.case.encode()]
        x, y, true = make_data(name, family, (args.rows, args.columns), args.shards, seed)
        for method in methods:
            start = time.perf_counter()
            support, rounds, warnings = run_method(method, x, y, family, args.shards)
            # Stored relative to the truth, so that a table needs no data: true columns come first.
            places = {column: place for place, column in enumerate(true.tolist())}
            support = sorted(places.get(column, len(true) + column) for column in support)
            seconds = time.perf_counter() - start
            checkpoints.save_record(
                args.out, RunRecord(method, replication, support, rounds, seconds, warnings)
            )


def report(folder):
    runs = defaultdict(lambda: defaultdict(list))
    for method in ALL_METHODS:
        for record in checkpoints.load_records(folder, method):
            name = record.replication.case.partition(",")[0]
            n_true, size = DESIGNS[name].n_true, len(record.support)
            hits = sum(column < n_true for column in record.support)
            figures = {
                "exact": hits == n_true == size,
                "f1": 2 * hits / (n_true + size) if n_true else None,
                "rounds": record.rounds,
                "weak": any(re.search("refine|site.effects", each) for each in record.warnings),
            }
            for group in [name, "all"] if n_true else [name]:
                runs[group][method].append(figures)

    def table(cell):
        groups = [name for name in (*DESIGNS, "all") if name in runs]
        methods = [
            method for method in ALL_METHODS if any(method in each for each in runs.values())
        ]
        rows = [
            {"design": group}
            | {m: cell(runs[group][m]) if m in runs[group] else "" for m in methods}
            for group in groups
        ]
        return markdown_table(rows)

    print("Exact recovery\n")
    print(table(lambda rs: f"{sum(r['exact'] for r in rs)}/{len(rs)}"))
    print("\nMean F1\n")
    print(table(lambda rs: "" if rs[0]["f1"] is None else f"{fmean(r['f1'] for r in rs):.3f}"))
    if refined := runs["all"].get("refine"):
        print(f"\nMedian rounds with --refine: {median(r['rounds'] for r in refined):g}")
    for exact in (False, True):
        weak = [r["weak"] for r in runs["all"].get("default", []) if r["exact"] == exact]
        verdict = "exact" if exact else "inexact"
        print(f"The default warns in {sum(weak)} of its {len(weak)} {verdict} answers")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/quality"))
    add("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    add("--methods", nargs="+", choices=ALL_METHODS, default=ALL_METHODS)
    add("--replications", type=int, default=10, help="for each design and family")
    add("--baseline-replications", type=int, default=2)
    add("--shards", type=int, default=10)
    add("--rows", type=int, default=3000)
    add("--columns", type=int, default=6000)
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    study = {name: getattr(args, name) for name in ("rows", "columns", "shards", "seed")}
    tunings = {method: {} for method in args.methods}
    COMM.from_root(lambda: checkpoints.open_study(args.out, {"kind": "quality", **study}, tunings))
    COMM.together(lambda: run(args))
    COMM.from_root(lambda: report(args.out))


if __name__ == "__main__":
    main()
