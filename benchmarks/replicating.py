"""Replications spread over ranks, and the table of their means."""

import argparse
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from statistics import fmean

from dvs_mpi.parallel.launch import abort, join_world

# This sets the BLAS threads, so it comes before NumPy.
COMM = join_world(lambda error: abort(1), advise=False, timeout=None)

import numpy as np  # noqa: E402

from dvs_mpi._util.tables import markdown_table  # noqa: E402

# One replication of a part: for each row of its table, the labels and the figures.
Part = Callable[[np.random.Generator], Iterable[tuple[dict[str, object], dict[str, float]]]]


def run_parts(parts: Mapping[str, tuple[Part, int]], description: str | None) -> None:
    """Each part comes with its number of replications."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"default: {' '.join(parts)}")
    parser.add_argument("--replications", type=int, help="default: each part's own")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    for name in args.parts or parts:
        part, count = parts[name][0], args.replications or parts[name][1]
        seeds = ([args.seed, at, *name.encode()] for at in range(count)[COMM.rank :: COMM.size])
        own = [row for seed in seeds for row in part(np.random.default_rng(seed))]
        rows = [row for each in COMM.gather(own) for row in each]
        if COMM.rank == 0:
            print(
                f"\n## {name}\n\n{inspect.getdoc(part)} Means of {count}.\n\n{_table(rows)}",
                flush=True,
            )


def _table(rows: list[tuple[dict[str, object], dict[str, float]]]) -> str:
    cells = defaultdict(lambda: defaultdict(list))
    for labels, figures in rows:
        for name, value in figures.items():
            cells[tuple(labels.items())][name].append(value)
    names = list(dict.fromkeys(name for figures in cells.values() for name in figures))
    return markdown_table(
        [
            dict(labels) | {n: f"{fmean(figures[n]):.3g}" if n in figures else "" for n in names}
            for labels, figures in cells.items()
        ]
    )
