"""Every speed and memory target as a ratio, measured side by side. Run it on an idle machine."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from peers import abess_support, skglm_support
from scipy import sparse
from threadpoolctl import threadpool_limits

import dvs_mpi
from dvs_mpi._util import workers
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.study.cases import CASES, draw_response, make_shard

MAX_K = 20
SHARDS = 10
PEER_THREADS = 2
SETTLE_SECONDS = 0.3  # idle BLAS and OpenMP threads spin for a while, at the next runner's cost
BARE_START = "import numpy; from mpi4py import MPI"


def timed(work):
    time.sleep(SETTLE_SECONDS)
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def side_by_side(runners, repeats):
    """Each runner's median time and last value. They take turns, so drift hits all alike."""
    laps = [{name: timed(work) for name, work in runners.items()} for _ in range(repeats)]
    return {name: (median(lap[name][0] for lap in laps), laps[-1][name][1]) for name in runners}


def recovery(support, true):
    hits = len(set(support) & set(true))
    return f"{hits}/{len(true)}+{len(support) - hits}"


def case_data(name, rows=3000, columns=6000):
    shard = make_shard(CASES[name], 0, 1, rows, columns, seed=2026)
    return shard.design.matrix, shard.response, CASES[name].family, CASES[name].support


def sparse_data(rows, columns, non_zeros, family="gaussian"):
    rng = np.random.default_rng(2026)
    places = rng.integers(0, rows, non_zeros), rng.integers(0, columns, non_zeros)
    x = sparse.csr_matrix((rng.standard_normal(non_zeros), places), shape=(rows, columns))
    true = np.sort(rng.choice(columns, 5, replace=False))
    return x, draw_response(family, x[:, true] @ np.full(5, 3.0), rng), family, true


def ours(x, y, family, refine=False, shards=SHARDS):
    return dvs_mpi.screen(x, y, family, shards=shards, max_k=MAX_K, refine=refine)


def paper_size(_):
    """Seconds, and true columns found + others, at 3,000 x 6,000. Targets: 10x and 5x."""
    return against_peers({f"Case {name}": (partial(case_data, name), 3) for name in CASES})


def larger(_):
    """The same on a larger dense problem and a sparse one, where abess takes minutes."""
    dense = partial(case_data, "2.2", 12_000, 12_000)
    scattered = partial(sparse_data, 20_000, 20_000, 2 * 10**6)
    return against_peers(
        {"Case 2.2, 12,000 x 12,000": (dense, 1), "sparse, 20,000 x 20,000, 0.5%": (scattered, 1)}
    )


def against_peers(problems):
    for label, (make, repeats) in problems.items():
        x, y, family, true = make()
        by_column = x.tocsc() if sparse.issparse(x) else np.asfortranarray(x)
        runners = {
            "default": lambda x=x, y=y, f=family: ours(x, y, f).support,
            "refine": lambda x=x, y=y, f=family: ours(x, y, f, refine=True).support,
            "abess": partial(abess_support, x, y, family, MAX_K, PEER_THREADS),
        }
        if family != "poisson":
            runners["skglm"] = partial(skglm_support, by_column, y, family, MAX_K)
            runners["skglm"]()  # compiles it
        with threadpool_limits(PEER_THREADS), workers.limited_to(PEER_THREADS):
            laps = side_by_side(runners, repeats)
        cells = {name: f"{s:.2f} ({recovery(found, true)})" for name, (s, found) in laps.items()}
        ratios = {
            f"abess / {n}": f"{laps['abess'][0] / laps[n][0]:.1f}" for n in ("default", "refine")
        }
        yield {"problem": label, **cells, "skglm": cells.get("skglm", ""), **ratios}


def one_pass(_):
    """The round's pass with its checks, against a bare r @ X over the same rows. Target: 3x."""
    problems = [(name, 3000, 6000, SHARDS) for name in CASES]
    problems += [("2.1", 50_000, 2000, 1), ("2.1", 3000, 6000, 50)]
    for name, rows, columns, shards in problems:
        x, y, family, _ = case_data(name, rows, columns)
        row = {"problem": f"Case {name}, {rows:,} x {columns:,}", "shards": shards}
        for threads in (1, 2):
            ratios = []
            with threadpool_limits(threads), workers.limited_to(threads):
                for _ in range(7):
                    bare = timed(lambda x=x, y=y: y @ x)[0]
                    result = timed(partial(ours, x, y, family, shards=shards))[1]
                    ratios.append((result.timings["pass"] + result.timings["checks"]) / bare)
            row[f"{threads} thread{'s' * (threads > 1)}"] = f"{median(ratios):.1f}"
        yield row | {"sums a column": result.bytes // (8 * columns)}


def launch(_):
    """The demo on 50 ranks, against 50 that only import NumPy and start MPI. Target: 1.5x."""
    # The bare launch gets one BLAS thread a rank too, which makes it as fast as it can be.
    runners = {
        "bare": partial(Launcher().run, 50, ["-c", BARE_START]),
        "demo": partial(Launcher().run, 50, ["-m", "dvs_mpi"]),
    }
    (bare, _), (demo, _) = side_by_side(runners, 5).values()
    yield {"bare": f"{bare:.2f}", "demo": f"{demo:.2f}", "ratio": f"{demo / bare:.2f}"}


def out_of_core(scratch):
    """Memory-mapped shards on 1 and 2 ranks, end to end. Targets: 1.7x, and under 500 MB."""
    true = CASES["2.1"].support
    for rows in (250_000, 500_000, 1_000_000):
        with tempfile.TemporaryDirectory(dir=scratch) as name:
            data, size = Path(name, "shards"), ["--rows", rows, "--columns", 2000, "--shards", 20]
            Launcher().run(2, ["-m", "dvs_mpi", "simulate", "--case", "2.1", *size, "--out", data])
            for flags in ([], ["--refine"]):
                words = [data, "--family", "binomial", *flags]
                laps = [
                    [Launcher().measure(r, words, Path(name)) for r in (1, 2)] for _ in range(5)
                ]
                one, two = (median(run.seconds for run in runs) for runs in zip(*laps, strict=True))
                yield {
                    "data": f"{rows * 2000 * 8 / 1e9:.0f} GB",
                    "setting": "refine" if flags else "default",
                    "1 rank": f"{one:.2f}",
                    "2 ranks": f"{two:.2f}",
                    "speed-up": f"{one / two:.2f}",
                    "private MB": round(max(r.private_bytes for lap in laps for r in lap) / 1e6),
                    "found": recovery(laps[-1][1].result.support, true),
                }


def growth(_):
    """Ten times the rows, or the columns, of Case 2.1. Target: 12x the time."""
    sizes = {"base": (3000, 6000), "10x rows": (30_000, 6000), "10x columns": (3000, 60_000)}
    data = {label: case_data("2.1", *size)[:3] for label, size in sizes.items()}
    for refine in (False, True):
        laps = side_by_side({label: partial(ours, *d, refine) for label, d in data.items()}, 3)
        base = laps.pop("base")[0]
        ratios = {label: f"{seconds / base:.1f}" for label, (seconds, _) in laps.items()}
        yield {"setting": "refine" if refine else "default", "base": f"{base:.2f}", **ratios}


def wide_sparse(scratch):
    """100,000 x 1,000,000 with 20 million non-zeros, from a file, on 1 rank. Target: 2 GB."""
    x, y, _, true = sparse_data(100_000, 1_000_000, 20_000_000)
    sparse.save_npz(scratch / "X.npz", x, compressed=False)
    np.save(scratch / "y.npy", y)
    words = [scratch / "X.npz", "--response", scratch / "y.npy", "--family", "gaussian"]
    for flags in ([], ["--refine"]):
        run = Launcher().measure(1, [*words, "--shards", SHARDS, *flags], scratch)
        yield {
            "setting": "refine" if flags else "default",
            "seconds": f"{run.seconds:.1f}",
            "peak MB": round(run.resident_bytes / 1e6),
            "found": recovery(run.result.support, true),
        }


PARTS = {
    "launch": launch,
    "sparse": wide_sparse,
    "disk": out_of_core,
    "pass": one_pass,
    "growth": growth,
    "peers": paper_size,
    "larger": larger,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: {' '.join(PARTS)}")
    parser.add_argument("--scratch", type=Path, default=Path("out"), help="needs 16 GB free")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    args.scratch.mkdir(parents=True, exist_ok=True)
    for name in args.parts or PARTS:
        print(f"\n## {name}\n\n{PARTS[name].__doc__}\n", flush=True)
        with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
            print(markdown_table(list(PARTS[name](Path(scratch).resolve()))), flush=True)


if __name__ == "__main__":
    main()
