"""The service inside the test process, where faults can be injected and threads observed."""

import asyncio
import contextlib
import itertools
import sqlite3
import sys
import threading
from concurrent.futures import Future

import httpx
import numpy as np
import pytest

from sketchcore import Sketch, Timeline, UnavailableError
from sketchcore._engine.batches import column_batch
from sketchcore._inputs import as_times
from sketchcore._kernels import compile as _compile
from sketchd import _snapshots
from sketchd._hosted import Hosted
from sketchd._service import Service
from sketchd._settings import Settings
from sketchd._warm_up import warm_up
from sketchd.api._app import create_app
from sketchd.api._models import SketchSettings
from sketchd.storage import _database, _store
from sketchd.storage._database import Database
from tests.support.server import Server, eventually

SETTINGS = {"size": 16, "intercept": "tracked"}


@contextlib.contextmanager
def running(folder, **settings):
    with contextlib.closing(Service(Settings(data_dir=folder, **settings))) as service:
        service.recover()
        yield service


def retried(action):
    try:
        return action()
    except UnavailableError:
        return action()


def when(number, is_timed):
    """Keyword arguments that put a write on two days, of which a timeline keeps one apart."""
    days = [f"2011-03-0{number + 1 + key % 2}" for key in range(number, 9)]
    return {"at": days} if is_timed else {}


def scenario(service, timeline):
    """Two sketches, writes that share commits, snapshots, and a deletion."""

    def send(name, number):
        future, hosted = Future(), service.find(name)

        def prepare(sketch):
            at = timeline and as_times(when(number, timeline)["at"], None, "update")
            entries = range(number, 9), f"c{number % 2}", 0.1
            return sketch.prepare_entries(*entries, negate=False, at=at)

        service.write(hosted, prepare, f"key {number}", b"same", future)
        return future

    for name in ("kept", "dropped"):
        settings = dict(SketchSettings(**SETTINGS, timeline=timeline))
        retried(lambda name=name, settings=settings: service.create(name, settings))
    retried(lambda: send("dropped", 0).result())
    for numbers in ([1, 2, 2], [3]):
        for number, future in [(number, send("kept", number)) for number in numbers]:
            if future.exception():
                assert isinstance(future.exception(), UnavailableError)
                send("kept", number).result()
        eventually(lambda: (row := service.find("kept").row).snapshot == row.head)
    retried(lambda: service.delete("dropped"))
    with contextlib.closing(sqlite3.connect(service.settings.data_dir / "sketchd.db")) as reader:
        needless = "SELECT 1 FROM chunks WHERE sketch = 2 OR kind = 0 UNION "
        needless += "SELECT 1 FROM receipts WHERE sketch = 2"
        eventually(lambda: not reader.execute(needless).fetchall())


@pytest.mark.parametrize(
    ("rolls_back", "timeline"), [(False, None), (True, None), (True, {"resolution": {"1d": 1}})]
)
def test_any_one_storage_operation_may_fail(tmp_path, monkeypatch, caplog, rolls_back, timeline):
    caplog.set_level("CRITICAL", "sketchd")
    model = Timeline(**SETTINGS, **timeline) if timeline else Sketch(**SETTINGS)
    execute = Database.execute
    for number in (1, 2, 3):
        model.update(range(number, 9), f"c{number % 2}", 0.1, **when(number, timeline))
    monkeypatch.setattr(_snapshots, "_PAUSE_AFTER_FAILURE", 0)
    monkeypatch.setattr(_store, "CHUNK_BYTES", 500)
    monkeypatch.setattr(_database, "_BULK_BYTES", 500)
    for doomed in itertools.count():
        counter, struck = itertools.count(), []

        def failing(database, statement, values=(), counter=counter, doomed=doomed, struck=struck):
            if next(counter) == doomed:
                struck.append(statement)
                if rolls_back:  # As SQLite may on a full disk.
                    database._connection.rollback()
                raise sqlite3.OperationalError("disk I/O error")
            return execute(database, statement, values)

        with (
            monkeypatch.context() as patch,
            running(tmp_path / str(doomed), snapshot_after=1) as service,
        ):
            patch.setattr(Database, "execute", failing)
            scenario(service, timeline)
            assert service.find("kept").sketch.digest() == model.digest(), struck
        with running(tmp_path / str(doomed)) as service:
            (hosted,) = service.everything()
            assert hosted.sketch.digest() == model.digest(), struck
            assert sorted(service.receipts(hosted, "")) == ["key 1", "key 2", "key 3"]
        if not struck:
            break
    assert doomed > 40


def test_an_acknowledged_column_can_be_used_before_its_batch_is_applied(tmp_path, monkeypatch):
    release, apply = threading.Event(), Hosted.apply
    monkeypatch.setattr(Hosted, "apply", lambda *arguments: release.wait(60) and apply(*arguments))
    with running(tmp_path) as service:
        hosted, _ = service.create("a", dict(SketchSettings(columns=["old"])))
        added, used = Future(), Future()
        service.write(hosted, lambda _: column_batch(["new"]), None, b"", added)
        added.result()
        try:
            service.write(
                hosted, lambda s: s.prepare_entries(1, "new", 1, negate=False), None, b"", used
            )
        finally:
            release.set()
        assert used.result().applied == 1


def test_commits_are_flushed_to_the_disk(tmp_path):
    # A killed process cannot tell FULL from NORMAL, so the setting itself is checked.
    with contextlib.closing(Database(tmp_path)) as database:
        assert database.execute("PRAGMA synchronous").fetchall() == [(2,)]
        assert database.execute("PRAGMA journal_mode").fetchall() == [("wal",)]


def talk(service, conversation):
    async def run():
        transport = httpx.ASGITransport(create_app(service))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as http:
            await asyncio.wait_for(conversation(http), 200)

    asyncio.run(run())


def test_readiness_waits_for_recovery(tmp_path):
    async def conversation(http):
        statuses = [
            (await http.get(p)).status_code for p in ("/healthz", "/readyz", "/v1/sketches")
        ]
        assert statuses == [200, 503, 503]
        service.recover()
        assert (await http.get("/readyz")).status_code == 200

    with contextlib.closing(Service(Settings(data_dir=tmp_path))) as service:
        talk(service, conversation)


def test_the_examples_work_and_no_kernel_or_disk_work_runs_on_the_event_loop(tmp_path, monkeypatch):
    warm_up()
    threads = set()
    for owner, name in [(_compile._Kernel, "__call__"), (Database, "execute")]:

        def watched(*arguments, original=getattr(owner, name)):  # noqa: B008
            threads.add(threading.current_thread())
            return original(*arguments)

        monkeypatch.setattr(owner, name, watched)

    async def conversation(http):
        paths = (await http.get("/openapi.json")).json()["paths"]
        operations = [(m, path, o) for path, methods in paths.items() for m, o in methods.items()]
        for method, path, operation in sorted(operations, key=lambda each: each[0] == "delete"):
            content = operation.get("requestBody", {}).get("content", {})
            examples = content.get("application/json", {}).get("examples", {})
            name = next((each["example"] for each in operation.get("parameters", [])), "")
            # Each example of settings makes the sketch that it is named for.
            requests = [
                {
                    "json": example["value"],
                    "url": path.format(name=key if method == "put" else name),
                }
                for key, example in examples.items()
            ]
            requests += [
                {"content": body["example"], "headers": {"Content-Type": kind}}
                for kind, body in content.items()
                if "example" in body
            ]
            assert requests or not content
            for request in requests or [{}]:
                response = await http.request(method, **{"url": path.format(name=name), **request})
                assert response.is_success, (path, response.text)

    with running(tmp_path) as service:
        threads.clear()  # The folder is opened before there is a loop.
        talk(service, conversation)
    assert threads
    assert threading.main_thread() not in threads


def test_heavy_queries_block_neither_writes_nor_health_and_are_limited(tmp_path, monkeypatch):
    entered, release, solve = threading.Semaphore(0), threading.Event(), np.linalg.svd

    def endless(*arguments):
        entered.release()
        release.wait(200)
        return solve(*arguments)

    async def conversation(http):
        url, update = "/v1/sketches/a", {"i": [1, 2], "j": ["x", "y"], "v": 1}
        await http.put(url)
        await http.post(f"{url}/updates", json=update)
        monkeypatch.setattr(np.linalg, "svd", endless)
        asked = [
            asyncio.create_task(http.post(f"{url}/low-rank", json={"rank": 1})) for _ in range(2)
        ]
        for _ in asked:
            await asyncio.to_thread(entered.acquire, timeout=100)
        assert (await http.post(f"{url}/updates", json=update)).status_code == 200
        assert (await http.get("/healthz")).status_code == 200
        assert (await http.post(f"{url}/product", json={})).status_code == 429
        release.set()
        assert [(await task).status_code for task in asked] == [200, 200]

    with running(tmp_path, max_queries=2) as service:
        talk(service, conversation)


def test_no_request_waits_for_a_kernel(tmp_path):
    program = """if True:
        import logging
        from sketchd import _process
        _process.tune_process()
        from sketchcore._kernels import compile as _compile
        from sketchd import _command, _logs
        build = _compile._Kernel._build
        def logged(kernel):
            _logs.log(logging.INFO, "kernel")
            return build(kernel)
        _compile._Kernel._build = logged
        _command.main()
    """
    table = np.random.default_rng(0).normal(size=(20_000, 40))
    with (
        Server(tmp_path, command=(sys.executable, "-c", program)) as server,
        server.client() as client,
    ):
        for embedding, precision in itertools.product(["osnap", "fjlt-ose"], ["exact", "float64"]):
            options = {"embedding": embedding, "precision": precision, "intercept": "tracked"}
            sketch = client.create(f"{embedding}-{precision}", 40, **options)
            sketch.add_rows(range(20_000), table)
            sketch.update(np.arange(80_000).astype(str), np.arange(80_000) % 40, 1e30)
            sketch.merge(sketch.download())
            assert sketch.regress(0, lasso=1).rank > 0
        server.stop()
    events = [event["event"] for event in server.events]
    assert "kernel" in events[: events.index("ready")]
    assert "kernel" not in events[events.index("ready") :]
