"""The refined EBIC on a .mat file with X and a two-valued Y, at 1 to 30 shards, beside abess's."""

import argparse
from itertools import combinations
from statistics import fmean

import numpy as np
from peers import abess_support
from scipy import io, sparse

import dvs_mpi
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.settings import DEFAULT_MAX_K

SHARDS = (1, 10, 20, 30)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    data = io.loadmat(args.data)
    x, y = sparse.csr_array(data["X"]), (data["Y"] == data["Y"].max()).ravel().astype(float)

    rows, overlaps, shared = [], [], []
    for seed in args.seeds:
        runs = [dvs_mpi.screen(x, y, "binomial", shards=m, refine=True, seed=seed) for m in SHARDS]
        cells = (f"{run.ebic:.1f}, {len(run.support)}, {run.rounds}" for run in runs)
        rows.append({"seed": seed} | {f"m = {m}": c for m, c in zip(SHARDS, cells, strict=True)})
        supports = [set(run.support.tolist()) for run in runs]
        overlaps += [len(a & b) / len(a | b) for a, b in combinations(supports, 2)]
        shared.append(len(set.intersection(*supports)))
    print(f"EBIC, k, rounds\n\n{markdown_table(rows)}\n")
    print(f"Mean Jaccard overlap between shard counts: {fmean(overlaps):.2f}")
    print(f"Columns selected at every shard count, by seed: {shared}")

    # abess's columns get the same exact refit, so that both EBICs come from one formula.
    theirs = abess_support(x.toarray().astype(np.float64), y, "binomial", DEFAULT_MAX_K, threads=2)
    refit = dvs_mpi.screen(x, y, "binomial", keep=theirs, k=0, refine=True)
    penalty = np.log(x.shape[0]) + 0.5 * np.log(x.shape[1])
    print(f"abess: EBIC {refit.ebic + len(theirs) * penalty:.1f}, k = {len(theirs)}")


if __name__ == "__main__":
    main()
