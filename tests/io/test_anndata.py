"""Files that the anndata package writes, or in layouts that only its reader still knows."""

import shutil

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from dvs_mpi.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore")

RNG = np.random.default_rng(5)
X = RNG.poisson(1, (12, 4)).astype(np.float32)
GENES = ["CD4", "MS4A1", "Xist", "t"]
CELLS = [f"AAC{at}-1" for at in range(12)]
Y = np.arange(12) + 0.5
KINDS = ["B", "T", "NA"] * 4


def annotated(x=X, **more):
    obs = pd.DataFrame({"score": Y, "kind": pd.Categorical(KINDS)}, CELLS)
    var = pd.DataFrame({"score": 0.0, "label": 1, "symbol": list("pqrs")}, GENES)
    return anndata.AnnData(x, obs, var, **more)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("nullable", [False, True])
def test_names_ids_and_values(load, small_blocks, form, compression, nullable):
    data = annotated(form(X))
    data.uns["rank_genes_groups"] = {"names": np.rec.fromarrays([GENES, GENES], names="0,1")}
    data.var.index.name, data.obs.index.name = "gene_symbols", "barcode"
    if nullable:
        data.var.index, data.obs.index = (t.index.astype("string") for t in (data.var, data.obs))
    with anndata.settings.override(allow_write_nullable_strings=nullable):
        data.write_h5ad("a.h5ad", compression=compression)
        data[::-1, ::-1].copy().write_h5ad("b.h5ad", compression=compression)
    pd.Series(Y, CELLS, name="age").sample(frac=1, random_state=0).to_csv("cells.csv")
    whole = load("a.h5ad", "b.h5ad", response="score", covariates=("kind", "cells.csv"), ranks=2)
    assert (whole.names, whole.warnings) == (GENES, "")
    assert_array_equal(whole.x, np.vstack([X, X[::-1]]))
    assert whole.y.tolist() == [*Y, *Y[::-1]]
    assert whole.covariates == {"kind": KINDS + KINDS[::-1], "age": [*Y, *Y[::-1]]}


def test_each_encoding_marks_its_own_missing_values(load):
    data = annotated()
    columns = {
        "count": pd.array([None, *range(11)], "Int64"),
        "sick": pd.array([None, *[True, False] * 5, True], "boolean"),
        "word": pd.array([None, *"ab" * 5, "a"], "string"),
        "cluster": pd.Categorical([None, *[10, 2] * 5, 10]),
    }
    data.obs = data.obs.assign(**columns)
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad("a.h5ad", convert_strings_to_categoricals=False)
    for name in columns:
        with pytest.raises(InputError, match=f"'obs/{name}': row 0: the response is missing"):
            load("a.h5ad", response=name)
    whole = load(
        "a.h5ad", response="score", covariates=("obs:" + ",".join(columns),), missing="drop"
    )
    assert whole.covariates == {
        "count": list(range(11)),
        "sick": [1, 0] * 5 + [1],
        "word": [*"ab" * 5, "a"],
        "cluster": ["10", "2"] * 5 + ["10"],
    }


def test_each_matrix_has_its_own_names(load):
    data = annotated(layers={"counts": sparse.csr_matrix(2 * X)}, obsm={"X_pca": X[:, :2] + 1})
    data.raw = data
    data = data[:, [3, 1]].copy()
    data.write_h5ad("a.h5ad")
    expected = {
        "raw/X": (X, GENES),
        "counts": (2 * X[:, [3, 1]], ["t", "MS4A1"]),
        "X_pca": (X[:, :2] + 1, None),  # as wide as var, and nothing to do with it
    }
    for matrix, (x, names) in expected.items():
        whole = load("a.h5ad", response="score", matrix=matrix)
        assert (whole.x.tolist(), whole.names) == (x.tolist(), names)
    assert load("a.h5ad", response="score", names="symbol").names == ["s", "q"]
    whole = load("a.h5ad", response="score", covariates=("a.h5ad:X_pca",))
    assert whole.covariates == {f"X_pca_{at}": (X[:, at] + 1).tolist() for at in (0, 1)}
    with pytest.raises(InputError, match="which is the response"):
        load("a.h5ad")  # var has a column `label`
    data.X = None
    data.write_h5ad("b.h5ad")
    with pytest.raises(InputError, match="it has no X; name one of 'raw/X', 'layers/counts'"):
        load("b.h5ad", response="score")


def test_obs_serves_other_data_by_id(load):
    annotated().write_h5ad("a.h5ad")
    pd.DataFrame(X, CELLS, GENES)[::-1].to_csv("x.csv")
    assert load("x.csv", response="a.h5ad:score").y.tolist() == Y[::-1].tolist()


def write_version_7(file):
    file["X"] = X
    for name, index in (("obs", CELLS), ("var", GENES)):
        table = file.create_group(name)
        table.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
        table.attrs.update({"_index": "index", "column-order": ["score", "kind"] * (name == "obs")})
        table["index"] = index
    file["obs/score"], file["obs/kind"] = Y, np.array([0, 2, 1] * 4, np.int8)
    file["obs/__categories/kind"] = ["B", "NA", "T"]
    file["obs/__categories/kind"].attrs["ordered"] = False
    file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref


def write_version_6(file):
    matrix = sparse.csr_matrix(X)
    for key in ("data", "indices", "indptr"):
        file[f"X/{key}"] = getattr(matrix, key)
    file["X"].attrs.update({"h5sparse_format": "csr", "h5sparse_shape": X.shape})
    columns = [np.array(CELLS, "S"), Y, np.array([0, 2, 1] * 4, np.int8)]
    file["obs"] = np.rec.fromarrays(columns, names="index,score,kind")
    file["var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")
    file["uns/kind_categories"] = np.array(["B", "NA", "T"], "S")


@pytest.mark.parametrize("write", [write_version_7, write_version_6])
def test_older_layouts_read_as_anndata_reads_them(load, write):
    with h5py.File("a.h5ad", "w") as file:
        write(file)
    theirs, whole = (
        anndata.read_h5ad("a.h5ad"),
        load("a.h5ad", response="score", covariates=("kind",)),
    )
    assert whole.names == theirs.var_names.tolist() == GENES
    assert whole.covariates["kind"] == theirs.obs["kind"].tolist() == KINDS
    assert (whole.x.tolist(), whole.y.tolist()) == (X.tolist(), Y.tolist())


def test_numbered_columns_and_encodings_that_are_not_known(load):
    annotated().write_h5ad("a.h5ad")
    with h5py.File("a.h5ad", "r+") as file:
        obs = file["obs"]
        for at, name in enumerate(["_index", "score", "kind"]):
            obs.move(name, f"column_{at}")
        obs["columns"] = ["", "CD4/CD8", "kind"]
        obs.attrs.update({"encoding-version": "0.3.0", "df:index": 0, "df:shape": [12, 3]})
        obs["column_2"].attrs["encoding-type"] = "awkward-array"
    assert load("a.h5ad", response="CD4/CD8").y.tolist() == Y.tolist()
    with pytest.raises(InputError, match="has the encoding 'awkward-array'"):
        load("a.h5ad", response="kind")
    with h5py.File(shutil.copy("a.h5ad", "b.h5ad"), "r+") as file:
        file["obs"].attrs["encoding-version"] = "0.4.0"
    with pytest.raises(InputError, match=r"'/obs' has version 0\.4\.0 .* newer"):
        load("b.h5ad", response="score")
