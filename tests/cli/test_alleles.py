"""The same people get the same predictions, however a file spells and orders their alleles."""

import struct
from dataclasses import replace
from io import StringIO
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import needs_plink2, plink2, write_bed
from numpy.testing import assert_allclose

from dvs_mpi import Result
from dvs_mpi.cli.main import main

N = 120
RNG = np.random.default_rng(3)
HAPLOTYPES = RNG.choice(list("ACG"), (N, 2))
UNCALLED = np.arange(N) % 17 == 5
COPIES = {a: np.where(UNCALLED, np.nan, (a == HAPLOTYPES).sum(axis=1)) for a in "ACG"}
NOISE = 0.1 * RNG.normal(size=N)
Y = np.nan_to_num(COPIES["C"] - 2 * COPIES["G"]) + NOISE
ORDERS = ["".join(order) for order in permutations("ACG")]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(*words):
    options = ["--family", "gaussian", "--refine", "--out", "r.json", "--score-file", "score.txt"]
    assert main(["screen", *words, *options]) == 0
    return Result.load("r.json")


@pytest.fixture
def predict(capsys):
    def predict(*words, status=0):
        capsys.readouterr()
        assert main(["predict", "r.json", *words]) == status
        out, said = capsys.readouterr()
        return said if status else pd.read_csv(StringIO(out))["linear_predictor"].to_numpy()

    return predict


def expected(result, *columns):
    x = np.column_stack(columns)
    return result.intercept + np.where(np.isnan(x), result.fill_values, x) @ result.coef


def joined(stem, order, people=range(N), name="v", spelled=None):
    """One multiallelic record, whose reference allele is the first of `order`."""
    calls = ["/".join(str(order.index(a)) for a in HAPLOTYPES[at]) for at in people]
    calls = ["./." if UNCALLED[at] else call for at, call in zip(people, calls, strict=True)]
    reference, *alternates = ((spelled or {}).get(allele, allele) for allele in order)
    header = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(f"s{i}" for i in people)
    record = f"1 5 {name} {reference} {','.join(alternates)} . . . GT {' '.join(calls)}"
    Path("t.vcf").write_text(f"##fileformat=VCFv4.2\n{header}\n{record}\n".replace(" ", "\t"))
    plink2("--vcf", "t.vcf", "--make-pgen", "--out", stem)
    Path(f"{stem}.psam").write_text("#IID Y\n" + "".join(f"s{at} {Y[at]}\n" for at in people))
    return f"{stem}.pgen"


def split(stem, order, reversed_=(), names=("v", "v")):
    """A record for each alternate allele. Those in `reversed_` list the reference allele first."""
    columns, variants = [], []
    for name, allele in zip(names, order[1:], strict=True):
        pair = (order[0], allele) if allele in reversed_ else (allele, order[0])
        columns.append(2 - COPIES[allele] if allele in reversed_ else COPIES[allele])
        variants.append((name, "1", 5, *pair))
    return write_bed(stem, np.column_stack(columns), Y, variants=variants)


def biallelic(stem, counts, first, second, people=None, y=None):
    y = np.nan_to_num(COPIES["A"]) + NOISE if y is None else y
    return write_bed(stem, counts[:, None], y, people, [("v", "1", 5, first, second)])


@needs_plink2
def test_two_alleles_of_one_variant_in_every_order(predict):
    result = fit(joined("old", "ACG"))
    truth = expected(result, COPIES["C"], COPIES["G"])
    for order in ORDERS:
        assert_allclose(predict(joined("new", order)), truth, atol=1e-6)
        assert_allclose(predict("new.pgen", "--by-position"), truth, atol=1e-6)
        score = ["--score", "score.txt", "header", "cols=scoresums", "--read-freq", "score.txt"]
        plink2("--pfile", "new", *score, "--out", "theirs")
        theirs = pd.read_csv("theirs.sscore", sep="\t")["SCORE1_SUM"]
        assert_allclose(result.intercept + theirs, truth, atol=1e-4)
        for reversed_ in ("", order[1], order[1:]):
            new = split("new", order, reversed_, names=("v", "w"))
            assert_allclose(predict(new), truth, atol=1e-6)


@needs_plink2
@pytest.mark.parametrize("order", ORDERS)
def test_a_biallelic_model_counts_its_own_allele(predict, order):
    result = fit(biallelic("old", COPIES["A"], "A", "G"))
    truth = expected(result, COPIES["A"])
    for new in (joined("new", order, name=".", spelled={"C": "CTT"}), split("new", order)):
        assert_allclose(predict(new), truth, atol=1e-6)
    assert main(["shard", joined("new", order), "--keep-order", "--out", "shards"]) == 0
    assert_allclose(predict("shards"), truth, atol=1e-6)


def test_a_split_record_that_counts_its_reference_allele(predict):
    result = fit(split("old", "ACG", reversed_="CG"))
    assert [variant.effect_allele for variant in result.variants] == ["A,G", "A,C"]
    truth = expected(result, 2 - COPIES["C"], 2 - COPIES["G"])
    for order in ORDERS:
        for reversed_ in ("", order[2], order[1:]):
            assert_allclose(predict(split("new", order, reversed_)), truth, atol=1e-6)
    earlier = tuple(replace(variant, effect_allele="A") for variant in result.variants)
    replace(result, variants=earlier).save("r.json")
    assert_allclose(predict("old.bed"), truth, atol=1e-6)


def test_an_insertion_with_its_own_id_is_another_variant(predict):
    result = fit(biallelic("old", COPIES["A"], "A", "G"))
    variants = [("v", "1", 5, "G", "A"), ("w", "1", 5, "AT", "A")]
    new = write_bed("new", np.c_[2 - COPIES["A"], COPIES["C"]], variants=variants)
    assert_allclose(predict(new), expected(result, COPIES["A"]), atol=1e-6)


def test_dosages_of_split_records(predict):
    pgenlib = pytest.importorskip("pgenlib")
    result = fit(biallelic("old", COPIES["A"], "A", "G"))
    dosages = np.random.default_rng(0).uniform(0, 1, (2, N))
    with pgenlib.PgenWriter(b"new.pgen", N, 2, False, dosage_present=True) as writer:
        writer.append_dosages_batch(dosages)
    Path("new.pvar").write_text("#CHROM POS ID REF ALT\n1 5 v A C\n1 5 v A G\n")
    Path("new.psam").write_text("#IID\n" + "".join(f"s{at}\n" for at in range(N)))
    assert_allclose(predict("new.pgen"), expected(result, 2 - dosages.sum(axis=0)), atol=1e-3)


@needs_plink2
@pytest.mark.parametrize("order", ORDERS[1:])
def test_cohorts_with_other_reference_alleles(order):
    whole = fit(joined("whole", "ACG"))
    files = joined("one", "ACG", range(50)), joined("two", order, range(50, N))
    assert main(["shard", *files, "--shards", "2", "--out", "shards"]) == 0
    for result in (fit(*files), fit("shards")):
        assert_allclose(result.coef, whole.coef, atol=1e-5)
        assert_allclose(result.fill_values, [np.nanmean(COPIES[a]) for a in "CG"], atol=1e-6)


@pytest.mark.parametrize(
    ("fitted", "new", "swapped"),
    [("Dd", "dD", True), ("Dd", "Dd", False), ("aA", "Aa", True), ("ag", "GA", True)],
)
def test_case_counts_only_where_it_tells_alleles_apart(predict, fitted, new, swapped):
    x, y = COPIES["A"], np.nan_to_num(COPIES["A"]) + NOISE
    result = fit(biallelic("old", x, *fitted))
    theirs = 2 - x if swapped else x
    assert_allclose(predict(biallelic("new", theirs, *new)), expected(result, x), atol=1e-6)
    one = biallelic("one", x[:50], *fitted, y=y[:50])
    two = biallelic("two", theirs[50:], *new, people=map(str, range(50, N)), y=y[50:])
    assert_allclose(fit(one, two).coef, result.coef, atol=1e-6)


def test_one_known_allele_keeps_its_case(predict):
    result = fit(biallelic("old", COPIES["A"], "D", "d"))
    for allele, copies in (("d", 0), ("D", 2)):
        new = biallelic("new", np.zeros(N), "0", allele)
        assert_allclose(predict(new), expected(result, np.full(N, copies)))
    fit(biallelic("old", COPIES["A"], "A", "a"))
    assert "'v' is T/t" in predict(biallelic("new", COPIES["A"], "T", "t"), status=2)


def write_pgen(mode):
    """Two variants in one of the specification's storage modes. Returns their values."""
    counts = np.nan_to_num([COPIES["C"], COPIES["G"]]).astype(np.uint8)
    packed = (counts.reshape(2, -1, 4) << np.arange(0, 8, 2, dtype="u1")).sum(2, dtype="u1")
    records, values = [row.tobytes() for row in packed], counts
    if mode in (0x03, 0x04):
        values = np.abs(counts - 0.0625)
        phases = bytes(2 * N) if mode == 0x04 else b""
        dosages = [(16384 * row).astype("<u2").tobytes() + phases for row in values]
        records = [record + more for record, more in zip(records, dosages, strict=True)]
    header = struct.pack("<IIB", 2, N, 0x40)
    if mode >= 0x10:
        extensions = bytes(2) if mode & 1 else b""
        start = 3 if mode >= 0x20 else 23 + len(extensions)
        header += struct.pack("<QBBB", start, 0, N // 4, N // 4) + extensions
    if mode >= 0x20:
        Path("new.pgen.pgi").write_bytes(b"\x6c\x1b" + bytes([mode + 0x10]) + header)
        header = b""
    Path("new.pgen").write_bytes(b"\x6c\x1b" + bytes([mode]) + header + b"".join(records))
    Path("new.pvar").write_text("#CHROM POS ID REF ALT\n1 5 v A C\n1 5 v A G\n")
    Path("new.psam").write_text("#IID\n" + "".join(f"s{at}\n" for at in range(N)))
    return values


@pytest.mark.parametrize("mode", [0x02, 0x03, 0x04, 0x10, 0x11, 0x20, 0x21])
def test_every_storage_mode_of_a_pgen(predict, mode):
    result = fit(split("old", "ACG"))
    values = write_pgen(mode)
    assert_allclose(predict(*map(str, Path().glob("new.*"))), expected(result, *values), atol=1e-6)


def test_storage_modes_that_cannot_be_read(predict):
    fit(split("old", "ACG"))
    write_pgen(0x05)
    assert "storage mode, 0x05" in predict("new.pgen", status=2)
    write_pgen(0x20)
    Path("new.pgen.pgi").write_bytes(b"\x6c\x1b\x30")
    assert "new.pgen.pgi: truncated" in predict("new.pgen", status=2)
    Path("new.pgen.pgi").unlink()
    assert "needs the index new.pgen.pgi" in predict("new.pgen", status=2)
