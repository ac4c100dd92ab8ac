"""The parts that call `screen` on data in this process."""

import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import designs
import numpy as np
from peers import abess_support, adelie_path
from scipy import sparse
from timing import SEED, Lap, Row, in_turns, recovery, timed

import dvs_mpi
from dvs_mpi._util.arrays import Floats
from dvs_mpi.study.cases import CASES, draw_response, make_shard

PEER_CASES = ("1.2", "2.2", "3.2")
SHARDS = 10
FEW, MANY = 20, 300  # the sizes at which the peers stop
MANY_SHAPE, MANY_TRUE = (20_000, 5000), 200
SETTINGS = {"default": {}, "refine": {"refine": True}}


def case_data(name: str, rows: int = 3000, columns: int = 6000) -> tuple[Floats, Floats, str]:
    shard = make_shard(CASES[name], 0, 1, rows, columns, seed=SEED)
    return shard.design.read(slice(0, rows)), shard.response, CASES[name].family


def ours(x: np.ndarray, y: Floats, family: str, **options: Any) -> dict[str, Callable[[], Lap]]:
    """A runner for each setting, warmed up as the peers are."""
    runners = {
        name: partial(timed, dvs_mpi.screen, x, y, family, **options, **setting)
        for name, setting in SETTINGS.items()
    }
    runners["refine"]()
    return runners


def one_pass(scratch: Path) -> Iterator[Row]:
    """The round's pass with its checks, against a bare r @ X, on 50,000 x 2,000 float64."""
    for name in PEER_CASES:
        x, y, family = case_data(name, 50_000, 2000)
        laps = [(timed(np.matmul, y, x).seconds, dvs_mpi.screen(x, y, family)) for _ in range(9)]
        times = [(bare, each.timings["pass"] + each.timings["checks"]) for bare, each in laps]
        yield {
            "case": f"{name}, {family}",
            "sums a column": laps[-1][1].bytes // (8 * x.shape[1]),
            "bare, ms": f"{1e3 * median(bare for bare, _ in times):.0f}",
            "pass, ms": f"{1e3 * median(full for _, full in times):.0f}",
            "pass / bare": f"{median(full / bare for bare, full in times):.2f}",
        }


def bare_products(scratch: Path) -> Iterator[Row]:
    """Whole binomial runs on large data in memory, as multiples of a bare r @ X."""
    for name, make in (("tall float32", _tall), ("wide sparse", _sparse)):
        rng = np.random.default_rng(SEED)
        x, true, effect = make(rng)
        y = draw_response("binomial", x[:, true] @ rng.choice([-effect, effect], len(true)), rng)
        bare = partial(timed, operator.matmul, y.astype(x.dtype), x)
        laps = in_turns({**ours(x, y, "binomial"), "bare": bare}, 7)
        for setting in SETTINGS:
            seconds, result = laps[setting]
            yield {
                "data": f"{name}, {x.shape[0]:,} x {x.shape[1]:,}",
                "setting": setting,
                "seconds": f"{seconds:.2f}",
                "found": recovery(result.support, true),
                "rounds": result.rounds,
                "bare, s": f"{laps['bare'].seconds:.3f}",
                "ours / bare": f"{seconds / laps['bare'].seconds:.1f}",
            }
        del x, bare


def _tall(rng: np.random.Generator) -> tuple[Any, np.ndarray, float]:
    """With its true columns, and their effect."""
    x = rng.standard_normal((250_000, 4000), np.float32)
    return x, rng.choice(x.shape[1], 10, replace=False), 0.3


def _sparse(rng: np.random.Generator) -> tuple[Any, np.ndarray, float]:
    """20 million values at random places, of which each true column has 5,000."""
    shape, true = (100_000, 1_000_000), rng.choice(1_000_000, 20, replace=False)
    rows, columns = (rng.integers(0, size, 20_000_000) for size in shape)
    columns[: 5000 * len(true)] = np.repeat(true, 5000)
    return sparse.csr_matrix((rng.standard_normal(len(rows)), (rows, columns)), shape), true, 1.0


def few_signals(scratch: Path) -> Iterator[Row]:
    """3,000 x 6,000 in 10 shards, against adelie's path and abess, both up to 20 columns."""
    for name in PEER_CASES:
        x, y, family = case_data(name)
        with adelie_path(x, y, family, FEW, scratch) as adelie:
            abess = partial(timed, abess_support, x, y, family, FEW, threads=1)
            runners = {**ours(x, y, family, shards=SHARDS), "adelie": adelie, "abess": abess}
            laps = in_turns(runners, 7)
        for setting in SETTINGS:
            seconds, result = laps[setting]
            yield {
                "case": f"{name}, {family}",
                "setting": setting,
                "seconds": f"{seconds:.3f}",
                "found": recovery(result.support, CASES[name].support),
                "adelie, s": f"{laps['adelie'].seconds:.3f}",
                "adelie / ours": f"{laps['adelie'].seconds / seconds:.1f}",
                "abess, s": f"{laps['abess'].seconds:.2f}",
                "abess / ours": f"{laps['abess'].seconds / seconds:.1f}",
                "abess found": recovery(laps["abess"].value, CASES[name].support),
            }


def other_families(scratch: Path) -> Iterator[Row]:
    """5 effects in 8 shards, against adelie's path up to 20 terms."""
    for size, name in product([(4000, 1500), (20_000, 5000)], designs.MODELS):
        x, y, family, given, true = designs.make_model(name, np.random.default_rng(SEED), *size)
        runners = ours(x, y, family, shards=8, **given)
        with ExitStack() as stack:
            if name in designs.WITH_ADELIE:
                path = adelie_path(x, y, family, FEW, scratch, **given)
                runners["adelie"] = stack.enter_context(path)
            laps = in_turns(runners, 7 if len(x) < 10_000 else 3)
        peer = laps["adelie"].seconds if "adelie" in laps else None
        for setting in SETTINGS:
            seconds, result = laps[setting]
            yield {
                "size": "{:,} x {:,}".format(*size),
                "model": name,
                "setting": setting,
                "seconds": f"{seconds:.3f}",
                "found": recovery(result.support, true),
                "rounds": result.rounds,
                "adelie, s": f"{peer:.3f}" if peer else "",
                "adelie / ours": f"{peer / seconds:.2f}" if peer else "",
            }


def many_signals(scratch: Path) -> Iterator[Row]:
    """200 signals in 20,000 x 5,000 float32, against adelie's path up to 300 columns."""
    for kind in designs.MANY_COLUMNS:
        rng = np.random.default_rng(SEED)
        x = designs.make_many_columns(kind, MANY_SHAPE, rng)
        for family in ("gaussian", "binomial", "poisson"):
            y, true = designs.make_many_response(family, x, MANY_TRUE, rng)
            with adelie_path(x, y, family, MANY, scratch) as adelie:
                laps = in_turns({**ours(x, y, family), "adelie": adelie}, 3)
            for setting in SETTINGS:
                seconds, result = laps[setting]
                yield {
                    "columns": kind,
                    "family": family,
                    "setting": setting,
                    "seconds": f"{seconds:.2f}",
                    "found": recovery(result.support, true),
                    "rounds": result.rounds,
                    "MB sent": f"{result.bytes / 1e6:.1f}",
                    "adelie, s": f"{laps['adelie'].seconds:.2f}",
                    "adelie / ours": f"{laps['adelie'].seconds / seconds:.2f}",
                    "adelie's last": recovery(laps["adelie"].value, true),
                }


def growth(scratch: Path) -> Iterator[Row]:
    """The time for ten times the rows, or the columns, of Case 2.1, as a multiple."""
    sizes = {"base": (3000, 6000), "10x rows": (30_000, 6000), "10x columns": (3000, 60_000)}
    runners = {
        label: ours(*case_data("2.1", *size), shards=SHARDS) for label, size in sizes.items()
    }
    for setting in SETTINGS:
        laps = in_turns({label: each[setting] for label, each in runners.items()}, 3)
        base = laps.pop("base").seconds
        ratios = {label: f"{lap.seconds / base:.1f}" for label, lap in laps.items()}
        yield {"setting": setting, "base, s": f"{base:.2f}", **ratios}
