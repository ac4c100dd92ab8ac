"""Marker genes for each cell type in scanpy's pbmc68k_reduced, beside `rank_genes_groups`.

The data are 700 blood cells and 765 genes from 10x Genomics (Zheng et al., 2017), which come with
scanpy. This writes them to pbmc.h5ad, and compares the two methods' genes on held-out cells.
"""

import warnings

import numpy as np
import scanpy
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold

import dvs_mpi

LABELS = "bulk_labels"


def ranked_genes(cells, counts: dict[str, int]) -> dict[str, list[str]]:
    """So many of each type's top genes, by Wilcoxon's test against the other cells."""
    scanpy.tl.rank_genes_groups(cells := cells.copy(), LABELS, method="wilcoxon")
    ranking = cells.uns["rank_genes_groups"]["names"]
    return {kind: list(ranking[kind][:count]) for kind, count in counts.items()}


def accuracy(train, test, genes: list[str]) -> float:
    """Of one and the same classifier, on these genes."""
    model = LogisticRegression(max_iter=1000).fit(train[:, genes].X, train.obs[LABELS])
    return model.score(test[:, genes].X, test.obs[LABELS])


def screen(cells, **options) -> dvs_mpi.Results:
    labels = cells.obs[LABELS].to_numpy(str)
    return dvs_mpi.screen_many(cells.X, labels, "binomial", names=cells.var_names, **options)


def main() -> None:
    warnings.simplefilter("ignore")
    cells = scanpy.datasets.pbmc68k_reduced().raw.to_adata()
    cells = scanpy.AnnData(cells.X, cells.obs[[LABELS]], cells.var[[]])
    cells.write_h5ad("pbmc.h5ad")
    results = screen(cells, refine=True)
    for kind, top in ranked_genes(cells, dict.fromkeys(results, 5)).items():
        print(f"{kind}\n  dvs_mpi: {results[kind].to_frame()['name'].tolist()}\n  scanpy:  {top}")

    figures = []
    folds = StratifiedKFold(5, shuffle=True, random_state=0).split(cells.X, cells.obs[LABELS])
    for train, test in ((cells[a].copy(), cells[b].copy()) for a, b in folds):
        few, tuned = screen(train, refine=True), screen(train, cv=5, max_k=256)
        theirs = ranked_genes(train, {kind: result.k for kind, result in few.items()})
        genes = list(train.var_names[few.support]), sorted(set().union(*theirs.values()))
        own = (np.mean(each.predict_class(test.X) == test.obs[LABELS]) for each in (few, tuned))
        figures.append([*map(len, genes), *(accuracy(train, test, each) for each in genes), *own])
    means = np.mean(figures, axis=0)
    print("Distinct genes: dvs_mpi {:.0f}, scanpy {:.0f}".format(*means[:2]))
    print("Held-out accuracy of a logistic model on them: {:.3f} and {:.3f}".format(*means[2:4]))
    print("Held-out accuracy of predict_class: refined {:.3f}, with cv=5 {:.3f}".format(*means[4:]))


if __name__ == "__main__":
    main()
