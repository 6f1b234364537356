"""A file that a release's `sketchctl` pushed is known to today's, and retracts exactly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sketchcore import Sketch
from tests.support.readings import read_all


@pytest.fixture
def push_and_retract(release, sketchctl, client, name):
    """Takes the files and flags of a push. Files are written to the current folder."""

    def check(*arguments):
        release.sketchctl("push", name, *arguments)
        sketch = client.sketch(name)
        pushed = sketch.download()
        assert pushed.matrix().any()
        sketchctl("push", name, *arguments)
        assert sketch.digest() == pushed.digest(), "the files were counted twice"
        sketchctl("push", name, *arguments, "--retract")
        assert sketch.digest() == Sketch(intercept=pushed.config.intercept).digest()
        assert not sketch.n_rows

    return check


def test_tables_without_keys_in_each_format(push_and_retract, table):
    table[:20].to_csv("plain.csv", index=False)
    table[20:40].to_csv("german.csv.gz", index=False, sep=";", decimal=",", encoding="utf-16")
    table[40:60].to_json("lines.jsonl", orient="records", lines=True)
    table[60:80].to_parquet("columns.parquet", index=False)
    table[80:].to_excel("book.xlsx", index=False)
    push_and_retract("plain.csv", "german.csv.gz", "lines.jsonl", "columns.parquet", "book.xlsx")


def test_a_table_with_keys_categories_and_gaps(push_and_retract, table):
    table["kind"] = np.resize(["red", "grün", "blue"], len(table))
    table.loc[[510, 520], "a"] = np.nan, -200
    table.rename(index="customer {}".format).to_csv("keyed.csv")
    push_and_retract("keyed.csv", "--key", "id", "--one-hot", "kind", "--na", "-200")


def test_a_log(push_and_retract, table):
    table.reset_index().melt("id").to_csv("log.csv", index=False)
    push_and_retract("log.csv", "--entries", "id,variable,value")


def test_a_file_of_several_batches(push_and_retract, client, name):
    np.save("tall.npy", np.random.default_rng(0).normal(size=(250_000, 2)))
    push_and_retract("tall.npy")
    assert len(client.sketch(name).receipts()) > 2


def test_a_sparse_matrix_with_its_right_hand_side(push_and_retract):
    Path("a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n3 2 2\n1 1 1\n3 2 2\n")
    Path("b.txt").write_text("3\n0\n6\n")
    push_and_retract("a.mtx", "--rhs", "b.txt")


def test_svmlight(push_and_retract):
    Path("a.svm").write_text("1 1:0.5 3:2\n-1 2:1.25\n")
    push_and_retract("a.svm")


def test_its_readers_and_todays_give_the_same_rows(release, tmp_path):
    file = tmp_path / "sales.csv"
    file.write_text("id;kind;x;y\nann;a;1,5;2\nbob;b;-200;3\n007;a;4;5\n")
    options = {"na": ["-200"]}
    requests = [
        {"source": file, "key": "id", "options": options},
        {"source": file, "entries": ["id", "kind", "x"], "options": options},
        {"source": file, "one_hot": ["kind"]},
        file,
    ]
    *then, refusal = release.read(*requests, {"source": file, "key": "absent"})
    assert then[0]["rows"] == [("ann", {"x": 1.5, "y": 2}), ("007", {"x": 4, "y": 5})]
    assert then[1] == {"rows": [("ann", "a", 1.5), ("007", "a", 4)], "missing": 1, "bad": 0}
    assert "absent" in refusal["error"]
    assert read_all(requests) == then


def test_a_log_that_has_grown_since_is_not_followed(release, sketchctl, name):
    Path("log.csv").write_text("k,c,v\n1,a,2\n2,a,3\n")
    release.sketchctl("push", name, "log.csv", "--entries", "k,c,v")
    Path("log.csv").write_text("k,c,v\n1,a,2\n2,a,3\n3,a,4\n")
    flags = "--key", "k", "--value", "a=v", "--once"
    assert "sketchctl push has put" in sketchctl("follow", name, "log.csv", *flags, status=1).err


@pytest.mark.parametrize("flags", [[], ["--key", "month"]])
def test_periods_read_as_numbers_are_refused(release, sketchctl, client, name, table, flags):
    table.assign(month=pd.period_range("2001-01", periods=len(table), freq="M")).to_parquet("m.pq")
    release.sketchctl("push", name, "m.pq", *flags)
    sketch = client.sketch(name)
    before = sketch.digest()
    refusal = sketchctl("push", name, "m.pq", *flags, "--retract", status=1).err
    assert "a version of sketchctl that read it otherwise" in refusal
    assert sketch.digest() == before
