from pathlib import Path

import pytest

from dvs_mpi.errors import InputError


def test_comments_query_ids_empty_rows_and_word_labels(load):
    Path("a.txt").write_bytes(
        b"\xef\xbb\xbf# note\r\nham\r\nspam qid:3 1:.5\t4:2 # 9:9\r\n\r\nham 2:1"
    )
    whole = load("a.txt", ranks=2)
    assert whole.x.tolist() == [[0, 0, 0, 0], [0.5, 0, 0, 2], [0, 1, 0, 0]]
    assert whole.y.tolist() == ["ham", "spam", "ham"]
    assert whole.names == ["feature_1", "feature_2", "feature_3", "feature_4"]
    assert whole.shards[1].place(0) == "a.txt: line 5"


def test_shards_share_the_widest_range_of_indices(load):
    for name, content in {
        "a.svm": "+1 1:1",
        "b.svm": "-1 3:3",
        "c.svm": "1 0:7",
        "d.svm": "1",
    }.items():
        Path(name).write_text(content)
    assert load("a.svm", "b.svm", "d.svm", ranks=2).x.tolist() == [[1, 0, 0], [0, 0, 3], [0, 0, 0]]
    assert load("a.svm", "c.svm", ranks=2).x.tolist() == [[0, 1], [7, 0]]
    assert load("a.svm", index_base=0).x.tolist() == [[0, 1]]


def test_features_can_have_roles(load):
    Path("a.svm").write_text("1 1:1 2:5 3:2 4:9\n0 2:6 4:8\n")
    whole = load("a.svm", weights="feature_2", drop=("feature_3",))
    assert whole.names == ["feature_1", "feature_4"]
    assert whole.x.tolist() == [[1, 9], [0, 8]]
    assert whole.joined("weights").tolist() == [5, 6]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1000000000000:1", "feature index 1000000000000 is past the limit of 100,000,000"),
        ("1 1:1 1000000000000:1 2:1", "expected"),
        ("1 3:1 2:1", "expected .* rising"),
        ("1 1:1 2:", "expected"),
        ("1 1:1 2", "expected"),
        ("1 -1:1", "expected"),
        ("1 2:nan", "column 'feature_2' is missing"),
        ("1:1 2:1", "the label is missing"),
    ],
)
def test_a_bad_line_is_named(load, line, message):
    Path("a.svm").write_text("1 1:1 3:1\n" * 6 + line + "\n0 2:1\n" * 4)
    with pytest.raises(InputError, match=f"a.svm: line 7: {message}"):
        load("a.svm")
