"""Options in pairs: each pair works, or is refused by name. The exit status is 1 on a failure.

Every pair screens pure noise, and rows with clear effects that are sorted by the response, on one
rank and on three. Its result then goes to `predict`, `extract` and `plot`. Run without mpirun.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path
from subprocess import CompletedProcess

import numpy as np
import pandas as pd
from scipy import stats

from dvs_mpi import Result
from dvs_mpi.result.several import load_any, models_of

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import standing
from helpers import run_in_process, run_on_ranks

N_ROWS, N_COLUMNS, N_WIDE, RANKS = 720, 24, 520, 3
FDR, K = 0.1, 4
FALSE_ALARMS = 0.01  # the chance that noise alone fails a whole sweep
TOLERANCE = 1e-4  # between the coefficients on one rank and on three
EFFECTS = {"x3": 1.0, "x10": -1.0, "x17": 0.9}
FAMILIES = ("gaussian", "binomial", "poisson", "cox", "negative-binomial", "gamma", "single-index")
NEW = {
    "cluster": "--cluster person",
    "sampling-weights": "--sampling-weights survey",
    "fdr": f"--fdr {FDR}",
    "cv": "--cv 3",
    "responses": "--responses y,y2",
    "each-class": "--each-class",
    "entry": "--entry start",
    "efron": "--ties efron",
    "matched": "--site place",
}
OLDER = {
    "refine": "--refine",
    "hold-out": "--hold-out 0.3",
    "site": "--site place",
    "weights": "--weights count",
    "offset": "--offset shift",
    "covariates": "--covariates covariates.csv",
    "keep": "--keep x1",
    "k": f"--k {K}",
    "groups": "--groups groups.txt",
    "smooth": "--smooth x2",
    "factors": "--factor x5",
    "drop": "--missing drop",
    "mean": "--missing mean",
    "checkpoint": "--checkpoint journal --refine",
}
OPTIONS = NEW | OLDER
PAIRS = [*combinations(NEW, 2), *product(NEW, OLDER)]
COX_ONLY = {"entry", "efron", "matched"}
LEAK = re.compile(r"Traceback|\w+Warning|\w+Error|encountered in|\bnan\b")
Pair = tuple[str, ...]


class Failure(Exception):
    pass


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def write_data(pair: Pair, family: str, clear: bool, p: int, rng: np.random.Generator) -> set[str]:
    """Data in which the pair's options matter. Returns the columns that have an effect."""
    n, strength = N_ROWS, float(clear)
    sets = np.repeat(np.arange(n), rng.integers(2, 5, n))[:n]
    sets[-1] = sets[-2]
    x, eta = rng.standard_normal((n, p)), np.zeros(n)
    if "cluster" in pair:
        person = sets // 2
        x = 0.8 * x + 0.6 * rng.standard_normal((n, p))[person]
        eta += 0.7 * rng.standard_normal(n)[person]
    data = pd.DataFrame(x).add_prefix("x")
    true, signal = set(EFFECTS), sum(size * data[name].to_numpy() for name, size in EFFECTS.items())
    if "factors" in pair:
        data["x5"], data["x6"] = rng.integers(0, 4, n), rng.choice(["a", "b", "c"], n)
        true, signal = true | {"x6"}, signal + 2.2 * ((data["x6"] == "b").to_numpy() - 1 / 3)
    if "cluster" in pair:
        data["person"] = [f"p{each}" for each in person]
    if {"site", "matched"} & set(pair):
        place = sets if "matched" in pair else sets // 2 % 4
        data["place"], eta = [f"s{each}" for each in place], eta + 0.3 * (place % 4)
    if "sampling-weights" in pair:
        data["survey"] = 1000 * rng.lognormal(0, 0.5, n)
    if "weights" in pair:
        data["count"] = rng.choice(3, n, p=[0.05, 0.85, 0.1])
    if "offset" in pair:
        data["shift"] = rng.normal(0, 0.5, n)
        eta += data["shift"].to_numpy()
    age = rng.normal(50, 10, n)
    eta += ("covariates" in pair) * (age - 50) / 20 + ("keep" in pair) * x[:, 1] / 2
    eta += ("smooth" in pair) * np.cos(2 * x[:, 2])
    if "entry" in pair:
        data["start"] = rng.uniform(0, 0.5, n).round(2) * (rng.random(n) < 0.7)
    for suffix, sign in [("", 1), ("2", -1)][: 1 + ("responses" in pair)]:
        y, status = draw(pair, family, eta, sign * strength * signal, sets, rng)
        data[f"y{suffix}"] = y + data["start"] if "entry" in pair and "matched" not in pair else y
        if family == "cox":
            data[f"status{suffix}"] = status
    if "efron" in pair:
        data[data.filter(regex="^y").columns] = np.floor(data.filter(regex="^y") * 5) / 5 + 0.2
    if "responses" in pair:
        data["y2"] = data["y2"].mask(rng.random(n) < 0.05)
    if {"drop", "mean"} & set(pair):
        for name in ("x1", "x2", "x3", "x5", "x6", "x20"):
            data[name] = data[name].mask(rng.random(n) < 0.02)
    order = (
        data.sort_values(["y", "status"] if family == "cox" else "y").index if clear else range(n)
    )
    data.loc[order].to_csv("data.csv", index=False, float_format="%.7g")
    pd.DataFrame({"age": age}).loc[order].to_csv("covariates.csv", index=False)
    Path("groups.txt").write_text("".join(f"g{j // 2}\n" for j in range(p)))
    return true if clear else set()


def draw(
    pair: Pair,
    family: str,
    base: np.ndarray,
    signal: np.ndarray,
    sets: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None]:
    """A response, and for Cox its status."""
    n, eta = len(base), base + signal
    if family == "cox":
        wait, censored = rng.exponential(np.exp(-eta)), rng.exponential(4, n)
        if "matched" not in pair:
            return np.minimum(wait, censored) + 0.001, (wait < censored).astype(int)
        within = pd.Series(wait).groupby(sets)
        return np.ones(n), (within.rank() <= 1 + (within.transform("size") == 4)).astype(int)
    if "each-class" in pair:  # the middle class has no linear effects, so it is not judged
        return np.array(list("abc"))[np.digitize(1.5 * eta + rng.logistic(size=n), [-1, 1])], None
    mean = np.exp(0.5 + base + signal / 2)
    return {
        "binomial": 1 * (eta + signal / 2 + rng.logistic(size=n) > 0),
        "poisson": rng.poisson(mean),
        "negative-binomial": rng.poisson(mean * rng.gamma(3, 1 / 3, n)),
        "gamma": mean * rng.gamma(3, 1 / 3, n),
        "single-index": np.exp(eta + rng.standard_normal(n)),
    }.get(family, eta + rng.standard_normal(n)), None


def run(ranks: int, *words: object) -> CompletedProcess:
    """A command that ends with a clean answer or a refusal."""
    with warnings.catch_warnings():  # forgets which have been shown already
        try:
            done = run_in_process(*words) if ranks == 1 else run_on_ranks(*words, ranks=ranks)
        except AssertionError as error:
            raise Failure(f"{words[0]} on {ranks}: {error}") from None
    said = done.stderr + done.stdout
    leaks = [line for line in said.splitlines() if LEAK.search(line)]
    clean = done.returncode in (0, 2) and not leaks
    require(clean, f"{words[0]} on {ranks} exits {done.returncode}: {leaks or said}")
    return done


def answer(ranks: int, *words: object) -> None:
    done = run(ranks, *words)
    require(done.returncode == 0, f"{words[0]} on {ranks}: {done.stderr}")


def screen(pair: Pair, family: str, counts: Counter) -> list[Result]:
    """The models, on which the ranks agree. There are none if the pair is refused by name."""
    words = ["screen", "data.csv", "--family", family, "--shards", RANKS]
    words += " ".join(dict.fromkeys(OPTIONS[name] for name in pair)).split()
    if family == "cox":
        words += ["--status", "status,status2" if "responses" in pair else "status"]
    Path("command").write_text(" ".join(map(str, words)))
    counts["runs"] += 2
    one = run(1, *words, "--out", "1.json")
    if "checkpoint" in pair and not one.returncode:
        answer(RANKS, *words, "--out", "resumed.json")
        os.rename("journal", "first-journal")
    three = run(RANKS, *words, "--out", "3.json")
    if one.returncode or three.returncode:
        require(one.stderr == three.stderr, f"the ranks differ: {one.stderr} / {three.stderr}")
        flags = "|".join(OPTIONS[name].split()[0] for name in pair)
        require(re.search(rf"({flags})\b", one.stderr), f"refused without a name: {one.stderr}")
        counts["runs refused"] += 2
        print(f"refused  {' + '.join(pair)} ({family}): {one.stderr.strip()}")
        return []
    found = load_any("1.json")
    require(not getattr(found, "failed", None), f"a model failed: {one.stderr}")
    for path in filter(os.path.exists, ["3.json", "resumed.json"]):
        for ours, theirs in zip(models_of(found), models_of(load_any(path)), strict=True):
            require(ours.names == theirs.names, f"{ours.names}, but {theirs.names} in {path}")
            for a, b in zip(numbers(ours), numbers(theirs), strict=True):
                close = np.allclose(a, b, TOLERANCE, TOLERANCE, equal_nan=True)
                require(close, f"{a}, but {b} in {path}")
    return models_of(found)


def numbers(model: Result) -> Iterator[np.ndarray]:
    others = [each.coef for each in (*model.effects, *model.covariates)]
    for values in (model.coef, others, model.std_errors, model.concordance):
        yield np.array(values, float)


def use(pair: Pair, family: str, models: list[Result], plot: bool, counts: Counter) -> None:
    """The commands that read a result."""
    given = ["data.csv", *(OPTIONS["covariates"].split() if "covariates" in pair else [])]
    data, times = pd.read_csv("data.csv"), ["--times", 0.3, 1] * (family == "cox")
    blanks = ["--missing", "drop"] * ("drop" in pair)
    predict = ["predict", "3.json", *given, *blanks, "--out", "predicted.csv"]
    if times and "matched" in pair:
        require("matched sets" in run(1, *predict, *times).stderr, "matched sets give curves")
        counts["predict --times refused"] += 1
        times = []
    answer(1, *predict, *times)
    table = pd.read_csv("predicted.csv")
    counts["predict --times" if times else "predict"] += 1
    require(len(table) == len(data), f"{len(table)} predictions")
    table = table[data.filter(regex="^x").notna().all(axis=1) | ("drop" not in pair)]
    values = table.select_dtypes("number").filter(regex="^(?!survival)")
    require(np.isfinite(values).all(axis=None), "a prediction is not finite")
    curves = table.filter(regex="^survival").dropna().to_numpy()
    early, late = curves[:, ::2], curves[:, 1::2]
    require(not times or len(curves), "there are no survival curves")
    require(np.all((late >= 0) & (late <= early) & (early <= 1)), "a survival curve is invalid")
    if plot:
        answer(1, "plot", "3.json", "--out", "figure.png")
        counts["plot"] += 1
    for ranks in (1, RANKS):
        answer(ranks, "extract", "3.json", *given, "--out", f"{ranks}.csv")
        counts["extract"] += 1
    require(Path("1.csv").read_text() == Path("3.csv").read_text(), "the ranks' extracts differ")
    table = pd.read_csv("3.csv")
    for name in {"y"}.union(*(model.names for model in models)):
        require(name in table and table[name].equals(data[name]), f"extract has changed {name}")


def chance(pair: Pair, model: Result, n_false: int) -> float:
    """A bound on the probability that the rule for the size admits so many false terms."""
    if "fdr" in pair:  # on pure noise, by Benjamini and Hochberg's rule
        return FDR if n_false == 1 else (FDR * np.exp(1 - FDR)) ** n_false
    cost = 2 * (np.log(model.n_effective or model.n_rows) + 0.5 * np.log(model.n_columns))
    # The weights 0, 1 and 2 claim copies that the noise lacks: E w^2 / E w is 1.2.
    mean = model.n_columns * stats.chi2.sf(cost / (1.2 if "weights" in pair else 1), 1)
    return stats.poisson.sf(n_false - 1, mean)


def judge(pair: Pair, models: list[Result], true: set[str], noise: dict[str, list]) -> None:
    """One model must be plausible alone. `noise` collects them all, for each option's rate."""
    for model in models[::2] if "each-class" in pair else models:
        missed = true - set(model.names)
        require(not missed or model.warnings, f"missed {sorted(missed)} without a warning")
        if missed:
            print(f"warned   {' + '.join(pair)}: missed {sorted(missed)}: {model.warnings}")
        if "k" in pair:
            require(model.k == K, f"--k {K} selects {model.k}")
        elif "cv" in pair and not true:  # it warns unless the gain exceeds its standard error
            silent = model.k and not any("noise" in each for each in model.warnings)
            noise["cv"].append((bool(silent), stats.norm.sf(1)))
        elif not (true and {"cv", "fdr"} & set(pair)):  # beside effects, these admit false terms
            n_false = model.k - len(true - missed)
            plausible = chance(pair, model, n_false) > FALSE_ALARMS / 4 / len(PAIRS)
            require(plausible, f"{n_false} false terms among {model.names}")
            for name in () if true else pair:
                noise[name].append((model.k > 0, chance(pair, model, 1)))


def sweep(args: argparse.Namespace, folder: Path) -> int:
    counts, noise, started = Counter(failed=0), defaultdict(list), time.perf_counter()
    for at, pair in enumerate(PAIRS):
        if not set(args.only) <= set(pair):
            continue
        pair, turn = tuple(dict.fromkeys([*pair, *args.add])), at + args.seed
        family = "binomial" if "each-class" in pair else args.family or FAMILIES[turn % 7]
        family = "cox" if COX_ONLY & set(pair) else family
        p = N_WIDE if turn % 11 == 0 else N_COLUMNS
        counts["pairs"] += 1
        for clear in (False, True):
            own = folder / f"{'+'.join(pair)}-{'sorted' if clear else 'noise'}"
            own.mkdir()
            os.chdir(own)
            try:
                true = write_data(pair, family, clear, p, np.random.default_rng([turn, at, clear]))
                if models := screen(pair, family, counts):
                    judge(pair, models, true, noise)
                    use(pair, family, models, (turn + clear) % 5 == 0, counts)
                os.chdir(folder)
                shutil.rmtree(own)
            except Failure as failure:
                counts["failed"] += 1
                print(f"FAILED   {own.name} ({family}, {p} columns): {str(failure).strip()}")
    print("Models of noise that select something (under --cv, without a warning):")
    for name, draws in noise.items():
        seen, mean = np.sum(draws, axis=0)
        too_many = stats.poisson.sf(seen - 1, mean) < FALSE_ALARMS / 2 / len(OPTIONS)
        counts["failed"] += int(too_many)
        print(f"  {name:18}{seen:4.0f}, by chance {mean:5.2f}{'  FAILED' if too_many else ''}")
    print(", ".join(f"{name}: {count}" for name, count in counts.items()))
    print(f"{time.perf_counter() - started:.0f} s")
    return int(counts["failed"] > 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    names = {"nargs": "+", "default": [], "choices": OPTIONS, "metavar": "NAME"}
    parser.add_argument("--only", **names, help="the pairs that have these options")
    parser.add_argument("--add", **names, help="further options for every pair")
    parser.add_argument("--family", choices=FAMILIES, help="where the pair leaves it open")
    parser.add_argument("--seed", type=int, default=0, help="it also shifts the families' turns")
    parser.add_argument("--failures", type=Path, help="a new folder for the failed runs' files")
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.failures or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        try:
            return sweep(args, folder)
        finally:
            standing.close_all()


if __name__ == "__main__":
    sys.exit(main())
