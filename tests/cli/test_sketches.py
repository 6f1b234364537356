"""The commands that work on a sketch that is on the server already."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sketchcore import Sketch
from tests.support.server import Server


@pytest.fixture
def filled(client, name, table):
    sketch = client.create(name, intercept="declared", size=256)
    sketch.add_rows(table.index, table.rename(columns={"a": "=[bold]a"}))
    return sketch


def test_create_show_list_and_delete(sketchctl, name, http, server):
    flags = ["--columns", '[red]a,"b,c"', "--size", 64, "--intercept", "tracked"]
    created = sketchctl("create", name, *flags, "--json").json
    assert created == sketchctl("show", name, "--json").json == http.get(f"/{name}").json()
    assert (created["columns"], created["config"]["size"]) == (["[red]a", "b,c"], 64)
    assert '"[red]a", "b,c" (fixed)' in sketchctl("show", name).out
    (line,) = [line for line in sketchctl("list").out.splitlines() if name in line]
    assert line.split()[:4] == [name, "2", "0", "0"]
    assert sketchctl("list", "--json").json == http.get(f"{server.url}/v1/sketches").json()
    assert "size" in sketchctl("create", name, status=1).err
    sketchctl("delete", name)
    assert http.get(f"/{name}").status_code == 404
    assert name in sketchctl("delete", name, status=1).err


def test_regress_prints_the_http_answer(sketchctl, filled, name, http):
    def asked(**question):
        return http.post(f"/{name}/regress", json={"target": "y", **question}).json()

    assert sketchctl("regress", name, "-t", "Y", "--json", "--plot", "p.pdf").json == asked()
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")
    flags = ["--exclude", "=[bold]a", "--no-intercept", "--ridge", 2, "--json"]
    expected = asked(features=["b"], intercept=False, ridge=2)
    assert sketchctl("regress", name, "-t", "y", *flags).json == expected
    assert "=[bold]a" in sketchctl("regress", name, "-t", "y").out
    assert 'the columns are "=[bold]a", "b", "y"' in sketchctl("regress", name, status=1).err


def test_export_writes_the_sketch_or_its_matrix(sketchctl, filled, name):
    for file in ("s.sketch", "s.csv", "s.npy"):
        sketchctl("export", name, file)
    assert Sketch.load("s.sketch").digest() == filled.digest()
    np.testing.assert_array_equal(np.load("s.npy"), filled.matrix())
    np.testing.assert_array_equal(np.loadtxt("s.csv", delimiter=",", skiprows=1), filled.matrix())
    assert Path("s.csv").read_text().startswith("'=[bold]a,b,y\n")
    assert "absent/s" in sketchctl("export", name, "absent/s", status=1).err


def test_merge_adds_files_and_sketches_and_subtracts_them(sketchctl, filled, name, client):
    local = filled.download()
    local.save("s.sketch")
    sketchctl("merge", f"{name}-sum", "s.sketch", name)
    total = client.sketch(f"{name}-sum")
    assert total.digest() == (local + local).digest()
    sketchctl("merge", total.name, "-", "--subtract", stdin=local.to_bytes())
    assert total.digest() == local.digest()


def test_one_bad_source_stops_a_merge_before_it_begins(sketchctl, filled, name):
    before = filled.digest()
    filled.download().save("good")
    Sketch(intercept="declared", size=256, seed=1).save("other")
    Path("damaged").write_bytes(Path("good").read_bytes()[:-1])
    for source, message in [("other", "seed"), ("damaged", "damaged"), ("absent", "neither")]:
        assert message in sketchctl("merge", name, "good", source, status=1).err
    assert filled.digest() == before


def test_the_token_is_sent_and_a_stopped_server_is_named(sketchctl, tmp_path, monkeypatch):
    token = "a-token-for-this-test-only"
    with Server(tmp_path / "data", environment={"SKETCHD_TOKEN": token}) as server:
        assert "token" in sketchctl("list", "--url", server.url, status=1).err
        monkeypatch.setenv("SKETCHD_TOKEN", token)
        assert "no sketches yet" in sketchctl("list", "--url", server.url).err
    assert server.url in sketchctl("list", "--url", server.url, status=1).err


def test_help_describes_every_command_and_a_wrong_flag_is_a_usage_error(sketchctl):
    overview = sketchctl("--help").out
    for command in "fit", "push", "create", "list", "show", "regress", "export", "merge", "delete":
        assert command in overview
        assert f"sketchctl {command}" in sketchctl(command, "--help").out
    assert "--targt" in sketchctl("fit", "t.csv", "--targt", "y", status=2).err


def test_only_the_commands_that_hold_a_sketch_load_numba(sketchctl, name, table):
    table.to_csv("t.csv")
    script = f"""
import sys
from sketchclient._cli import main
assert not any(map(main, [["--help"], ["list"]]))
assert "polars" not in sys.modules
assert not any(map(main, [["push", "{name}", "t.csv"], ["regress", "{name}", "-t", "y"]]))
assert "numba" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
