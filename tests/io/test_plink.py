from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dvs_mpi.errors import InputError

# Two bits a sample, from the low end: 00 is two first alleles, 10 one, 11 none, and 01 missing.
BED = bytes([0x6C, 0x1B, 0x01, 0b01_11_10_00, 0b00, 0b11_11_10_10, 0b11])
COUNTS = np.array([[2, 1], [1, 1], [0, 0], [np.nan, 0], [2, 0]])


@pytest.fixture
def bed(load):
    Path("g.bed").write_bytes(BED)
    Path("g.bim").write_text("1\trs1\t0\t100\tA\tG\n2\t.\t0\t200\tC\tT\n")
    Path("g.fam").write_text("".join(f"f{i} s{i} 0 0 1 {y}\n" for i, y in enumerate("12212")))
    return "g.bed"


def test_counts_names_and_the_mean_over_all_ranks(load, bed, small_blocks):
    whole = load(bed, ranks=3)
    assert whole.names == ["rs1", "2:200:T:C"]
    assert_allclose(whole.x, np.nan_to_num(COUNTS, nan=1.25))
    assert whole.y.tolist() == [1, 2, 2, 1, 2]
    assert_allclose(whole.root.fill_values, [1.25, 0.4])
    assert whole.root.missing.rounds == 1
    assert set(whole.root.files) == {"g.bed", "g.bim", "g.fam"}


@pytest.mark.parametrize(
    ("header", "row", "response"),
    [
        ("", "f{0} s{0} {1}\n", "p.txt"),
        ("FID IID age bmi\n", "f{0} s{0} 50 {1}\n", "p.txt:bmi"),
        ("#IID\tbmi\n", "s{0}\t{1}\n", "p.txt"),
        ("FID,IID,bmi\n", "f{0},s{0},{1}\n", "p.txt"),
        (",FID,IID,bmi\n", "7{0},f{0},s{0},{1}\n", "p.txt"),
        ("FID IID bmi\n", "7{0} f{0} s{0} {1}\n", "p.txt"),
        ("bmi,IID\n", "{1},s{0}\n", "p.txt:bmi"),
    ],
)
def test_phenotypes_are_matched_by_id(load, bed, header, row, response):
    Path("p.txt").write_text(header + "".join(row.format(i, 20 + i) for i in (4, 9, 2, 0, 1, 3)))
    assert load(bed, response=response, ranks=2).y.tolist() == [20, 21, 22, 23, 24]


@pytest.mark.parametrize("gap", ["f0 s0 -9\n", "f0 s0 0\n", "f0 s0 NA\n", ""])
def test_a_missing_phenotype(load, bed, gap):
    Path("p.txt").write_text(gap + "f1 s1 1\nf2 s2 2\nf3 s3 1\nf4 s4 2\n")
    with pytest.raises(
        InputError, match=r"p\.txt: (line 1: )?sample 'f0 s0': the response is missing"
    ):
        load(bed, response="p.txt")
    whole = load(bed, response="p.txt", missing="drop", ranks=2)
    assert_allclose(whole.x, np.nan_to_num(COUNTS[1:], nan=1))


def test_parquet_phenotypes_are_matched_by_id(load, bed):
    rows = [(f"f{i}", f"s{i}", 20.5 + i) for i in (4, 2, 0, 1, 3)]
    pd.DataFrame(rows, columns=["FID", "IID", "bmi"]).to_parquet("p.parquet")
    assert load(bed, response="p.parquet:bmi").y.tolist() == [20.5, 21.5, 22.5, 23.5, 24.5]


def test_zero_is_missing_only_among_cases_and_controls(load, bed):
    Path("p.txt").write_text("".join(f"f{i} s{i} {y}\n" for i, y in enumerate("01202")))
    for family in ("gaussian", "poisson"):
        assert load(bed, response="p.txt", family=family).y.tolist() == [0, 1, 2, 0, 2]
    assert load(bed, response="p.txt", family="binomial", missing="drop").y.tolist() == [1, 2, 2]
    assert "--family gaussian or poisson" in load(bed, response="p.txt", missing="drop").warnings
    with pytest.raises(InputError, match="case/control coding"):
        load(bed, response="p.txt")


def test_files_that_do_not_belong_together(load, bed):
    Path("p.txt").write_text("a b 1\n")
    with pytest.raises(InputError, match="none of its samples"):
        load(bed, response="p.txt")
    Path("g.bim").write_text("1 rs1 0 100 A G\n")
    with pytest.raises(InputError, match="need 5 bytes, but it has 7"):
        load(bed)
    Path("g.bim").unlink()
    with pytest.raises(InputError, match=r"g\.bim: cannot read: No such file"):
        load(bed)
