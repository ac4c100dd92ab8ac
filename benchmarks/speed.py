"""Speed and memory, measured side by side on one thread each. Run it on an idle machine."""

import argparse
import tempfile
from pathlib import Path

import biobank
import commands
import in_memory
import ranks
import several
from threadpoolctl import threadpool_info, threadpool_limits

from dvs_mpi._util import workers
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.matrix import KERNEL

PARTS = {
    "pass": in_memory.one_pass,
    "bare": in_memory.bare_products,
    "peers": in_memory.few_signals,
    "families": in_memory.other_families,
    "many": in_memory.many_signals,
    "growth": in_memory.growth,
    "plink": commands.plink,
    "table": commands.table,
    "thousand": commands.thousand_signals,
    "launch": commands.launch,
    "sparse": commands.wide_sparse,
    "ranks": ranks.two_ranks,
    "biobank": biobank.biobank,
    "responses": several.responses,
    "cv": several.cross_validation,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: {' '.join(PARTS)}")
    parser.add_argument("--scratch", type=Path, default=Path("out"), help="needs 16 GB free")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    args.scratch.mkdir(parents=True, exist_ok=True)
    blas = {each["architecture"] for each in threadpool_info() if "architecture" in each}
    print(f"Kernel: {KERNEL}. BLAS routines for: {', '.join(sorted(blas)) or 'not stated'}.")
    print("Times are medians. Under `found`, 4/5+1 is four of five true columns and one false one.")
    for name in args.parts or PARTS:
        print(f"\n## {name}\n\n{PARTS[name].__doc__}\n", flush=True)
        with (
            tempfile.TemporaryDirectory(dir=args.scratch) as scratch,
            threadpool_limits(1),
            workers.limited_to(1),
        ):
            if rows := list(PARTS[name](Path(scratch).resolve())):
                print(markdown_table(rows), flush=True)


if __name__ == "__main__":
    main()
