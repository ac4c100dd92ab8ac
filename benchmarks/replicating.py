"""Replications spread over ranks, and the table of their means."""

import argparse
import inspect
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from statistics import fmean, stdev

from dvs_mpi.parallel.launch import abort, join_world

# This sets the BLAS threads, so it comes before NumPy.
COMM = join_world(lambda error: abort(1), advise=False, timeout=None)

import numpy as np  # noqa: E402

from dvs_mpi._util.tables import markdown_table  # noqa: E402

# One replication of a part: for each row of its table, the labels and the figures.
Part = Callable[[np.random.Generator], Iterable[tuple[dict[str, object], dict[str, float]]]]


def run_parts(
    parts: Mapping[str, tuple[Part, int]],
    description: str | None,
    out: Path | None = None,
    with_errors: Collection[str] = (),
) -> None:
    """Each part comes with its number of replications.

    Finished ones are kept in the folder `out`. The figures `with_errors` get standard errors.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"default: {' '.join(parts)}")
    parser.add_argument("--replications", type=int, help="default: each part's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=out, help="a folder to resume from")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    for name in args.parts or parts:
        part, count = parts[name][0], args.replications or parts[name][1]
        own = []
        for at in range(count)[COMM.rank :: COMM.size]:
            file = args.out and args.out / f"{name}-{args.seed}-{at}.json"
            own += _replicate(part, [args.seed, at, *name.encode()], file)
        rows = [row for each in COMM.gather(own) for row in each]
        if COMM.rank == 0:
            table = _table(rows, with_errors)
            print(f"\n## {name}\n\n{inspect.getdoc(part)} Means of {count}.\n\n{table}", flush=True)


def _replicate(part: Part, seed: list[int], file: Path | None) -> list:
    if file and file.exists():
        return json.loads(file.read_text())
    rows = list(part(np.random.default_rng(seed)))
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".partial")
        unfinished.write_text(json.dumps(rows, default=float))
        unfinished.replace(file)
    return rows


def _table(
    rows: list[tuple[dict[str, object], dict[str, float]]], with_errors: Collection[str]
) -> str:
    def cell(name: str, values: list[float]) -> str:
        if name in with_errors and len(values) > 1:
            return f"{fmean(values):.3f} ± {stdev(values) / len(values) ** 0.5:.3f}"
        return f"{fmean(values):.3g}"

    cells = defaultdict(lambda: defaultdict(list))
    for labels, figures in rows:
        for name, value in figures.items():
            cells[tuple(labels.items())][name].append(value)
    names = list(dict.fromkeys(name for figures in cells.values() for name in figures))
    return markdown_table(
        [
            dict(labels) | {n: cell(n, figures[n]) if n in figures else "" for n in names}
            for labels, figures in cells.items()
        ]
    )
