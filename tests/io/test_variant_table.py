"""A plain table of variants is read lazily, and gives what a full reading gives."""

import pickle

import numpy as np
import pytest

from dvs_mpi import InputError
from dvs_mpi._util.names import matches
from dvs_mpi.io.formats.plink import variant_table
from dvs_mpi.io.formats.plink.variant_table import bim_text, joined, read_variants


def random_lines(rng, gap):
    """With few sites, so that many are shared, and some variants without an ID or a position."""
    for at in range(60):
        name = rng.choice([".", f"rs{at}", f"Rs{at // 3}"])
        position = rng.choice([0, 7, 123, 2**31 + at % 9])
        alleles = rng.choice(["A", "C", "G", "TT"], 2, replace=False)
        yield gap.join([rng.choice(["1", "X"]), name, "0", str(position), *alleles])


def read_both(monkeypatch, path):
    monkeypatch.setattr(variant_table, "CHECKED_BYTES", 200)
    lazy = read_variants(str(path), None).variants
    with monkeypatch.context() as patch:
        patch.setattr(variant_table._PlainTable, "of", lambda _: None)
        return lazy, read_variants(str(path), None).variants


def listed(variants):
    return [variants[at] for at in range(len(variants))]


@pytest.mark.parametrize("seed", range(6))
def test_any_part_of_a_plain_table_is_as_in_the_whole(monkeypatch, tmp_path, seed):
    rng, pairs = np.random.default_rng(seed), []
    for name in ("a.bim", "b.bim"):
        (tmp_path / name).write_text("\n".join(random_lines(rng, "\t "[seed % 2])) + "\n")
        pairs.append(read_both(monkeypatch, tmp_path / name))
    lazy, full = map(joined, zip(*pairs, strict=True))
    assert type(lazy) is not type(full)
    assert [lazy.names[at] for at in range(120)] == full.names
    for index in (rng.permutation(120)[:size] for size in (0, 1, 9, 110)):
        assert listed(lazy.take(index)) == listed(full.take(index))
        assert lazy.take(index).positions.tolist() == full.positions[index].tolist()
    assert not matches(lazy.names, "age") and "fields" not in vars(lazy)
    for name in (full.names[3], full.names[70].upper(), "rs1"):
        assert matches(lazy.names, name) == matches(full.names, name)
    assert listed(pickle.loads(pickle.dumps(lazy))) == listed(full)


def test_a_name_is_found_without_parsing_its_line(monkeypatch, tmp_path):
    (tmp_path / "a.pvar").write_text("#CHROM\tPOS\tREF\tALT\tID\n1\t5\tA\tG\tone\n1\t6\tA\tG\ttwo")
    names = read_variants(str(tmp_path / "a.pvar"), None).variants.names
    monkeypatch.delattr(variant_table, "_parsed")
    assert (names[0], names[1], names[-1]) == ("one", "two", "two")


@pytest.mark.parametrize(
    "line",
    [
        *("1 a 0 -5 A G", "1 a 0 1e+05 A G", "1 a 0 5 A,C G", "1  a 0 5 A G", "1 a 0 5 A G more"),
        *("1 é 0 5 A G", '1 "a b" 0 5 A G', "", " 1 a 0 5 A G", "1 a 0 12345678901 A G"),
    ],
)
def test_any_other_line_is_read_as_before(monkeypatch, tmp_path, line):
    lines = list(random_lines(np.random.default_rng(0), " "))
    (tmp_path / "a.bim").write_text("\n".join([*lines[:40], line, *lines[40:]]), encoding="utf-8")
    ours, full = read_both(monkeypatch, tmp_path / "a.bim")
    assert listed(ours) == listed(full)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 a 0 5x A G", "line 2: the position '5x'"),
        ("1 a 0 5 A\n1 b 0 6 A G G", "line 2: 5 fields"),
    ],
)
def test_a_bad_line_is_refused_at_once(tmp_path, line, message):
    (tmp_path / "a.bim").write_text(f"1 z 0 1 A G\n{line}\n")
    with pytest.raises(InputError, match=message):
        read_variants(str(tmp_path / "a.bim"), None)


@pytest.mark.parametrize("odd", [None, "a b", "é", "", "a,b"])
def test_variants_are_written_as_a_bim_only_if_they_come_back(tmp_path, odd):
    alleles = ["A", "T" if odd is None else odd]
    variants = variant_table.Variants.of(["a", "b"], ["1", "X"], [5, 6], alleles, ["G", "C"])
    text = bim_text(variants)
    assert (text is None) == (odd is not None)
    if text is not None:
        (tmp_path / "a.bim").write_text(text)
        assert listed(read_variants(str(tmp_path / "a.bim"), None).variants) == listed(variants)
