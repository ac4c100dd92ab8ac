"""Whatever plink2 loads reads the same way here, and several filesets are one matrix."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import needs_plink2, plink2, write_bed
from numpy.testing import assert_allclose, assert_array_equal

from dvs_mpi.errors import InputError

RNG = np.random.default_rng(4)
G = RNG.binomial(2, 0.4, (11, 6)).astype(float)
G[3, 1] = G[8, 4] = np.nan
FILLED = np.where(np.isnan(G), np.nanmean(G, axis=0), G)
Y = np.arange(11) + 0.5
VARIANTS = [(f"rs{j}", str(1 + j // 2), 100 * j + 1, "A", "G") for j in range(6)]
PEOPLE = np.array([f"s{at}" for at in range(11)])


@pytest.fixture
def bed(load):
    return write_bed("g", G, Y, variants=VARIANTS)


def rewrite(path, line, top=""):
    rows = [text.split() for text in Path(path).read_text().splitlines()]
    Path(path).write_bytes((top + "".join(line.format(*row) for row in rows)).encode())


def exported(*words):
    """Counts of the alternate allele, with the means filled in."""
    plink2(*words, "--export", "A", "--out", "theirs")
    table = pd.read_csv("theirs.raw", sep="\t", quoting=csv.QUOTE_NONE)
    counts = 2 - table.iloc[:, 6:]
    return counts.fillna(counts.mean()), table["PHENOTYPE"]


@needs_plink2
@pytest.mark.parametrize(
    ("suffix", "top", "line"),
    [
        ("fam", "", "{} {} {} {} {} {} 7 more\n"),
        ("fam", "", "  {}\t{}  {} {}\t{} {}\t\r\n"),
        ("fam", "# made by hand\n", "{0} {1} 0 0 F {5}\n"),
        ("fam", "#IID SEX bmi\n", "{1} M {5}\n"),
        ("fam", "##note\n#FID\tIID\tSID\tbmi\n", '"{0}\t{1}\t0\t{5}\n'),
        ("bim", "", "{0} {1} {3} {4} {5}\n"),
        ("bim", "# a comment\n", "chr{} {}\t{} {} {} {} more\n"),
        ("bim", "##fileformat=x\n#CHROM POS ID REF ALT\n", "{0} {3} {1} {5} {4}\n"),
        ("bim", "#CHROM\tID\tALT\tREF\tPOS\tINFO\n", "{0}\t{1}\t{4}\t{5}\t{3}\ta=1;b\n"),
    ],
)
def test_sample_and_variant_tables(load, bed, suffix, top, line):
    rewrite(f"g.{suffix}", line, top)
    counts, y = exported("--bfile", "g")
    whole = load(bed, ranks=2)
    assert [f"{name}_G" for name in whole.names] == list(counts)
    assert_allclose(whole.x, counts, rtol=1e-6)
    assert whole.y.tolist() == y.tolist() == Y.tolist()
    assert whole.root.variants[2][2:] == (201, "A", "G")


@needs_plink2
def test_a_negative_position_leaves_a_variant_out(load, bed):
    Path("g.bim").write_text(Path("g.bim").read_text().replace("\t201\t", "\t-201\t"))
    whole = load(bed)
    assert_allclose(whole.x, exported("--bfile", "g")[0], rtol=1e-6)
    assert "negative position are left out, as in PLINK: 'rs2'" in whole.warnings


@needs_plink2
@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("", "{0} {0} {1} {2}\n"),
        ("# a comment, with IID in it\n", "{0}\t{0}\t{1}\t{2}\n"),
        ("ID1 ID2 u v\n", "{0} {0} {1} {2}\n"),
        ("FID\tIID\tu\tv\n", "{0} {0} {1} {2}\n"),
        ("FID IID u v\n", "{0}\t{0}\t{1} {2}\r\n"),
        ("FID\tIID\tu\tv\t\n", "{0}\t{0}\t{1}\t{2}\n"),
        ("FID\tIID\tu\tv\n", "{0}\t{0}\t{1}\t{2}\t\n"),
        ("FID\tIID\tu\tv\n", "{0}\t\t{0}\t{1}\t\t{2}\n"),
        ("   FID   IID   u   v\n", "   {0}   {0}   {1}   {2} \n"),
        ("FID IID u v\n", "{0} {0} {1} {2} 5\n"),
        ("## x\n#FID IID SID u v\n", "{0} {0} 1 {1} {2}\n"),
        ("#FID,IID,u,v\n", "{0},{0},{1},{2}\n"),
    ],
)
def test_phenotype_and_covariate_files(load, bed, top, line):
    numbers = ["1.5", "-9", "NA", "0", "1e1", "nan", "-9.0", "2", "3", "4", "5", "6"]
    words = [*"ababab", "a", "NONE", *"abab"]
    rows = zip([*PEOPLE[:0:-1], "other", "other"], numbers, words, strict=True)
    Path("p.txt").write_bytes((top + "".join(line.format(*row) for row in rows)).encode())
    plink2("--bfile", "g", "--covar", "p.txt", "--write-covar", "--out", "theirs")
    theirs = pd.read_csv("theirs.cov", sep="\t", na_values="NONE").dropna()
    assert len(theirs) == 5
    whole = load(bed, covariates=("p.txt",), missing="drop", ranks=2)
    assert list(whole.covariates.values()) == [theirs.iloc[:, at].tolist() for at in (-2, -1)]
    assert whole.y.tolist() == [Y[int(person[1:])] for person in theirs["IID"]]
    whole = load(bed, response="p.txt:PHENO1", covariates=("p.txt",), missing="drop")
    assert whole.y.tolist() == theirs.iloc[:, -2].tolist()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.txt", "FID IID u\ns0 s0 1\ns1 s1\n", r"p\.txt: line 3: 2 fields, not 3"),
        ("p.txt", "FID IID u\ns0 s0 1\ns0 s0 2\n", "line 3: sample 's0 s0' is listed twice"),
        ("p.txt", "FID IID u\n0 s0 1\n", "none of its samples is in g.bed; .* has '0 s0'"),
        (
            "p.txt",
            "IID u\ns0 1\ns1 2\ns2 1.O\n",
            "line 4: sample 's2': the covariate 'u' holds num",
        ),
        ("p.txt", "FID IID u\n", "no rows"),
        ("g.fam", "a a 0 0\n", r"g\.fam: line 1: 4 fields, not 5"),
        ("g.bim", "1 a 0 x A G\n", r"g\.bim: line 1: the position 'x' is not a number"),
    ],
)
def test_bad_tables(load, bed, name, text, message):
    Path("p.txt").touch()
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        load(bed, covariates=("p.txt",), missing="drop", ranks=2)


def test_an_iid_that_is_unique_only_within_its_family(load, bed):
    rewrite("g.fam", "{0} 1 0 0 0 {5}\n")
    Path("p.txt").write_text("#IID u\n1 5\n")
    with pytest.raises(InputError, match="needs a column FID"):
        load(bed, response="p.txt")


def test_sex_from_the_fam_file(load, bed):
    sexes = ["1", "2", "M", "f", "0", *"121212"]
    Path("g.fam").write_text(
        "".join(f"0 {p} 0 0 {s} 3\n" for p, s in zip(PEOPLE, sexes, strict=True))
    )
    assert load(bed, covariates=("sex",), missing="drop").covariates == {"SEX": [1, 2] * 5}


@needs_plink2
@pytest.mark.parametrize(
    "words",
    [["--make-pgen"], ["--make-pgen", "vzs"], ["--make-bpgen"], ["--make-pgen", "format=2"]],
)
def test_a_pgen_of_calls_is_held_packed(load, bed, small_blocks, words):
    plink2("--bfile", "g", *words, "--out", "p")
    whole = load("p", ranks=3)  # as PLINK names a fileset
    assert_allclose(whole.x, FILLED, rtol=1e-6)
    assert (whole.y.tolist(), whole.root.variants[1]) == (Y.tolist(), VARIANTS[1])
    assert whole.shards[0].design.nbytes == 6
    Path("p.pgen").write_bytes(Path("p.pgen").read_bytes()[:-3])
    with pytest.raises(InputError, match=r"p\.pgen: cannot read"):
        load("p.pgen")


@needs_plink2
def test_dosages(load, small_blocks):
    plink2(
        "--dummy",
        30,
        8,
        0.1,
        "scalar-pheno",
        "dosage-freq=0.3",
        "--seed",
        1,
        "--make-pgen",
        "--out",
        "d",
    )
    counts = exported("--pfile", "d")[0]
    assert (counts % 1 > 0).mean().mean() > 0.2
    assert_allclose(load("d.pgen", ranks=2).x, counts, atol=1e-3)


@needs_plink2
def test_phased_calls_and_several_alternate_alleles(load):
    Path("v.vcf").write_text(
        "##fileformat=VCFv4.2\n"
        + "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c\n".replace(" ", "\t")
        + "1 5 u A C,T . . . GT 0|1 1|2 2|2\n1 9 v G T . . . GT 1|0 0|0 1|1\n".replace(" ", "\t")
    )
    plink2("--vcf", "v.vcf", "--make-pgen", "--out", "v")
    Path("y.txt").write_text("#IID y\nc 3\na 1\nb 5\n")
    whole = load("v.pgen", response="y.txt")
    assert (whole.x.tolist(), whole.y.tolist()) == ([[1, 0, 1], [1, 1, 0], [0, 2, 2]], [1, 5, 3])
    assert [whole.root.variants[at].effect_allele for at in range(3)] == ["C", "T", "T"]


def chromosomes(rows=slice(None), stem="chr"):
    spans = [slice(0, 2), slice(2, 3), slice(3, 6)]
    return [
        write_bed(f"{stem}{at}", G[rows][:, span], Y[rows], PEOPLE[rows], VARIANTS[span])
        for at, span in enumerate(spans)
    ]


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_chromosomes_stand_side_by_side_and_ranks_take_people(load, small_blocks, ranks):
    Path("d").mkdir()
    files = chromosomes(stem="d/chr")
    order = RNG.permutation(11)
    write_bed("d/chr1", G[order, 2:3], None, PEOPLE[order], VARIANTS[2:3])
    for data in (files, ["d"], sorted(Path("d").iterdir())):
        whole = load(*data, ranks=ranks)
        assert_allclose(whole.x, FILLED, rtol=1e-6)
        assert (whole.y.tolist(), whole.names) == (Y.tolist(), [v[0] for v in VARIANTS])
        assert len(whole.shards) == ranks
        assert "not read" not in whole.warnings


def test_two_cohorts_by_chromosome_are_two_shards(load):
    first, second = chromosomes(slice(0, 7), "a"), chromosomes(slice(7, 11), "b")
    whole = load(*first, *second[::-1], ranks=2)
    assert [shard.n_rows for shard in whole.shards] == [7, 4]
    assert_allclose(whole.x, FILLED, rtol=1e-6)


def test_filesets_that_are_no_one_matrix(load):
    files = chromosomes()
    write_bed("more", G[:, 1:3], Y, variants=VARIANTS[1:3])
    with pytest.raises(InputError, match=r"more\.bim: the variant 'rs1' is in chr0\.bim too"):
        load(files[0], "more.bed")
    write_bed("fewer", G[1:, 2:4], Y[1:], PEOPLE[1:], VARIANTS[2:4])
    with pytest.raises(InputError, match="either the same people, or the same variants"):
        load(files[0], "fewer.bed", ranks=2)
    write_bed("chr1", G[:, 2:3], Y + 1, variants=VARIANTS[2:3])
    with pytest.raises(InputError, match=r"chr1\.fam: line 1: the phenotype is '1\.5', but in"):
        load(*files)


def test_another_cohorts_alleles_are_aligned_or_refused(load):
    write_bed("a", G[:6], Y[:6], variants=VARIANTS)
    swapped = [(*v[:3], "G", "A") if at in (1, 4) else v for at, v in enumerate(VARIANTS)]
    counts = np.where(np.isin(range(6), (1, 4)), 2 - G, G)[6:]
    write_bed("b", counts[:, ::-1], Y[6:], PEOPLE[6:], swapped[::-1])
    whole = load("a.bed", "b.bed", ranks=2)
    assert_allclose(whole.x, FILLED, rtol=1e-6)
    assert "swapped alleles were aligned: 2 ('rs1', 'rs4')" in whole.warnings
    write_bed("b", G[6:], Y[6:], PEOPLE[6:], [("rs0", "1", 1, "T", "C"), *VARIANTS[1:]])
    with pytest.raises(InputError, match=r"b\.bed: the variant 'rs0' is T/C .* other strand"):
        load("a.bed", "b.bed", ranks=2)


def test_two_studies_may_number_their_people_alike(load, bed):
    for suffix in ("bed", "bim", "fam"):
        shutil.copy(f"g.{suffix}", f"h.{suffix}")
    whole = load(bed, "h.bed")
    assert_array_equal(whole.y, [*Y, *Y])
    assert "taken to hold other people" in whole.warnings
    shutil.copy("g.bed", "g.pgen")
    with pytest.raises(InputError, match="same fileset"):
        load(bed, "g.pgen")
    rewrite("h.bim", "9 {1} {2} {3} {4} {5}\n")  # or each chromosome its variants
    assert load(bed, "h.bed").x.shape == (11, 12)
