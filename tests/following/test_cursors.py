"""Cursors, and batches that mix updates with retractions."""

import asyncio
import concurrent.futures
import contextlib
import json
import shutil
import sqlite3
import threading
import uuid
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from sketchclient import AsyncClient, Cursor
from sketchcore import ConflictError, InputError, LimitError, ServiceError, Sketch, Timeline
from sketchd.storage import back_up
from tests.support.bodies import refusal
from tests.support.power_cuts import recovered
from tests.support.server import Server, eventually

FIXTURES = Path(__file__).parent.parent / "fixtures"
SETTINGS = {"size": 64, "intercept": "tracked"}
DAYS = ["2024-01-01", "2024-01-02"]


@pytest.fixture
def timeline(client):
    made = client.create_timeline(uuid.uuid4().hex, resolution="1d", **SETTINGS)
    yield made
    client.delete(made.name)


def writes(local, at):
    """Each kind of write, as a method's name and its arguments."""
    local.update(9, "merged", 1.0, **at)
    return [
        ("update", ([1, 2], "x", 1.5), at),
        ("retract", (1, "x", 1.5), at),
        ("add_rows", ([3, 4], [[1], [2]], ["y"]), at),
        ("remove_rows", ([3], [[1]], ["y"]), at),
        ("declare_rows", ([5, 6],), at),
        ("undeclare_rows", ([5],), at),
        ("add_columns", (["z"],), {}),
        ("merge", (local,), {}),
        ("subtract", (local,), {}),
        *([("forget", (DAYS[0],), {})] if at else []),
    ]


@pytest.mark.parametrize("is_timed", [False, True])
def test_every_write_moves_a_cursor_and_a_stale_one_changes_nothing(create, timeline, is_timed):
    remote = timeline if is_timed else create(**SETTINGS)
    model, part = (
        Timeline(resolution="1d", **SETTINGS) if is_timed else Sketch(**SETTINGS) for _ in "ab"
    )
    after = None
    for method, arguments, at in writes(part, {"at": DAYS[1]} if is_timed else {}):
        cursor = Cursor("feed & é/1", after, f"past {method}?")
        getattr(remote, method)(*arguments, **at, cursor=cursor)
        getattr(model, method)(*arguments, **at)
        with pytest.raises(ConflictError, match="nothing was changed") as caught:
            getattr(remote, method)(*arguments, **at, cursor=cursor)
        assert caught.value.status == 412
        assert remote.cursors() == {cursor.name: cursor.position}
        assert remote.digest() == model.digest()
        after = cursor.position


def test_the_async_client_has_cursors(server, create):
    async def run(name):
        async with AsyncClient(server.url) as client:
            sketch = await client.sketch(name)
            await sketch.update(1, "x", 1, cursor=Cursor("c", None, "1"))
            return await sketch.cursors()

    assert asyncio.run(run(create().name)) == {"c": "1"}


def test_a_write_with_a_cursor_is_one_batch_and_a_refused_one_leaves_it(server, create):
    with server.client(batch_size=2) as client:
        sketch = client.sketch(create(["x"]).name)
        with pytest.raises(InputError):
            sketch.update(range(5), [*"xxxx", "y"], 1, cursor=Cursor("c", None, "1"))
        assert (sketch.cursors(), sketch.info().updates) == ({}, 0)
        sketch.update(range(5), "x", 1, cursor=Cursor("c", None, "1"))
        sketch.add_rows(range(5), np.ones((5, 1)), cursor=Cursor("c", "1", "2"))
        sketch.update([], [], [], cursor=Cursor("c", "2", "3"))
        assert (sketch.cursors(), sketch.info().batches) == ({"c": "3"}, 3)


def test_a_repeat_under_its_key_gets_the_first_answer(create):
    sketch = create()
    for _ in range(2):
        assert sketch.update(1, "x", 1, idempotency_key="k", cursor=Cursor("c", None, "1")) == 1
    with pytest.raises(InputError, match="another request"):
        sketch.update(1, "x", 1, idempotency_key="k", cursor=Cursor("c", "1", "2"))
    assert (sketch.cursors(), sketch.info().updates) == ({"c": "1"}, 1)


def test_of_writers_that_race_from_one_position_exactly_one_wins(create):
    sketch = create()

    def attempt(cursor):
        with contextlib.suppress(ConflictError):
            return sketch.update(1, "x", 1, cursor=cursor)

    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        for turn in range(20):
            cursor = Cursor("c", str(turn) if turn else None, str(turn + 1))
            assert list(pool.map(attempt, [cursor] * 6)).count(1) == 1
    assert sketch.info().updates == 20


def test_malformed_cursors_are_refused(create, http):
    sketch = create()
    for query, message in [
        ("cursor=c", "needs both"),
        ("after=1&position=2", "needs both"),
        ("cursor=c&position=", "not empty"),
        ("cursor=c&position=%ff", "UTF-8"),
        ("cursor=c%0a&position=1", "printable"),
        (f"cursor=c&position={'9' * 16385}", "--max-position-length"),
        (f"cursor={'c' * 257}&position=1", "--max-name-length"),
    ]:
        response = http.post(f"{sketch.name}/updates?{query}", json={"i": 1, "j": "x", "v": 1})
        assert message in refusal(response, 422)
    for cursor in ("abc", Cursor("c", None, 7), Cursor("", None, "1")):
        with pytest.raises(InputError, match="cursor"):
            sketch.update(1, "x", 1, cursor=cursor)
    assert (sketch.cursors(), sketch.info().updates) == ({}, 0)


def test_cursors_outlast_kills_snapshots_and_backups_and_are_bounded(tmp_path):
    flags = "--snapshot-after", "64KiB", "--max-cursors", "2"
    with Server(tmp_path / "data", *flags) as server, server.client() as client:
        sketch = client.create("kept", size=64)
        sketch.update(np.arange(50_000), 0, 1.0, cursor=Cursor("a", None, "snapshot"))
        eventually(lambda: server.metric("sketchd_log_batches") == 0)
        sketch.update(1, 0, 1.0, cursor=Cursor("b", None, "log"))
        with pytest.raises(LimitError, match="--max-cursors"):
            sketch.update(1, 0, 1.0, cursor=Cursor("c", None, "1"))
        client.create("again").update(1, 0, 1.0, cursor=Cursor("a", None, "1"))
        client.delete("again")
        assert client.create("again").cursors() == {}
        assert not any(back_up(tmp_path / "data", tmp_path / "copy").values())
    for folder in ("data", "copy"):
        with recovered(tmp_path / folder) as service:
            assert service.cursors(service.find("kept")) == {"a": "snapshot", "b": "log"}


@pytest.mark.parametrize("name", ["data-v2", "data-v3"])
def test_a_folder_with_cursors_opens_whole(tmp_path, name):
    shutil.copytree(FIXTURES / name, tmp_path / "data")
    with recovered(tmp_path / "data") as service:
        found = {
            hosted.row.name: {"digest": hosted.sketch.digest(), "cursors": service.cursors(hosted)}
            for hosted in service.everything()
        }
    assert found == json.loads((FIXTURES / f"{name}.json").read_text())


@pytest.mark.parametrize("damage", ["DELETE FROM cursors", "UPDATE cursors SET position = '1'"])
def test_a_lost_or_altered_cursor_is_damage(tmp_path, damage):
    shutil.copytree(FIXTURES / "data-v2", tmp_path / "data")
    with contextlib.closing(sqlite3.connect(tmp_path / "data/sketchd.db")) as database, database:
        database.execute(damage)
    assert "cursors" in back_up(tmp_path / "data", tmp_path / "copy")["diary"]
    with recovered(tmp_path / "data") as service, pytest.raises(ServiceError, match="cursors"):
        service.cursors(service.find("diary"))


def test_a_version_1_folder_is_backed_up_as_it_is_and_migrated_when_served(tmp_path):
    def version(folder):
        with contextlib.closing(sqlite3.connect(tmp_path / folder / "sketchd.db")) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    shutil.copytree(FIXTURES / "data-v1", tmp_path / "data")
    assert not any(back_up(tmp_path / "data", tmp_path / "copy").values())
    assert version("data") == version("copy") == 1
    expected = json.loads((FIXTURES / "data-v1.json").read_text())
    for _ in range(2):
        with recovered(tmp_path / "copy") as service:
            for name, facts in expected.items():
                assert service.find(name).sketch.digest() == facts["digest"]
                assert service.cursors(service.find(name)) == {}
        assert version("copy") == 3


def bodies(fields):
    table, sink = pa.table(fields), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    rows = table.to_pylist()
    lines = [fields, *(map(str, row.values()) for row in rows)]
    sparse = ({k: v for k, v in row.items() if v is not False} for row in rows)
    return {
        "application/json": json.dumps(fields),
        "application/vnd.apache.arrow.stream": sink.getvalue().to_pybytes(),
        "text/csv": "".join(",".join(line) + "\n" for line in lines),
        "application/jsonl": "".join(json.dumps(row) + "\n" for row in sparse),
    }


@pytest.mark.parametrize("count", [7, 6000])
@pytest.mark.parametrize("is_timed", [False, True])
def test_a_mixed_batch_is_its_updates_and_its_retractions(create, timeline, http, is_timed, count):
    remote = timeline if is_timed else create(**SETTINGS)
    model = Timeline(resolution="1d", **SETTINGS) if is_timed else Sketch(**SETTINGS)
    dice = np.random.default_rng(count)
    i, j, v = dice.integers(0, 30, count), dice.choice(["x", "y"], count), dice.normal(size=count)
    t, retract = dice.choice(DAYS, count), np.arange(count) > 0.7 * count
    fields = {"i": i, "j": j, "v": v, "retract": retract, **({"t": t} if is_timed else {})}
    for kind, body in bodies({name: array.tolist() for name, array in fields.items()}).items():
        response = http.post(f"{remote.name}/updates", content=body, headers={"Content-Type": kind})
        assert response.json() == {"applied": count}
        for method, side in ((model.update, ~retract), (model.retract, retract)):
            method(i[side], j[side], v[side], **({"at": t[side]} if is_timed else {}))
        assert remote.digest() == model.digest(), kind


def test_a_retract_field_that_is_not_boolean_is_refused(create, http):
    name, entries = create().name, {"i": [1, 2], "j": ["x", "x"], "v": [1, 2]}
    for retract in ([True, None], ["no", "maybe"], [2, 3]):
        for kind, body in bodies(entries | {"retract": retract}).items():
            response = http.post(f"{name}/updates", content=body, headers={"Content-Type": kind})
            assert "retract" in refusal(response, 422)
    response = http.post(f"{name}/updates", json=entries | {"retract": [True]})
    assert "lengths differ" in refusal(response, 422)
    response = http.post(f"{name}/updates?retract=true", json=entries | {"retract": [True, False]})
    assert "not both" in refusal(response, 422)
    assert http.get(name).json()["updates"] == 0


def test_no_query_sees_half_of_a_mixed_batch(create, http):
    sketch, finished = create(**SETTINGS), threading.Event()
    sketch.update(range(300), "x", 1.0)
    whole, keys = sketch.digest(), [*range(300)] * 2
    body = {"i": keys, "j": "x", "v": 1.0, "retract": [True] * 300 + [False] * 300}

    def write():
        while not finished.is_set():
            http.post(f"{sketch.name}/updates", json=body).raise_for_status()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        seen = {sketch.digest() for _ in range(100)}
        finished.set()
        writing.result()
    assert seen == {whole}
    assert sketch.info().batches > 5
