import concurrent.futures
import contextlib
import json
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import numpy as np
import pytest

from sketchcore import ServiceError, Sketch, UnavailableError
from sketchd.storage import Database
from tests.support.bodies import refusal
from tests.support.crashes import survive
from tests.support.power_cuts import recovered
from tests.support.server import Server, eventually

FIXTURES = Path(__file__).parents[1] / "fixtures"


def sketchd(*arguments):
    command = [sys.executable, "-m", "sketchd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


def batch(seed, count=21_000):
    random = np.random.default_rng(seed)
    return random.integers(0, 10**6, count), random.integers(0, 4, count), random.normal(size=count)


def test_kills_lose_nothing_and_double_nothing(tmp_path):
    served, modelled, batches, _ = survive(tmp_path, rounds=6)
    assert served == modelled
    assert batches > 20


def test_a_version_1_data_folder_opens_whole(tmp_path):
    shutil.copytree(FIXTURES / "data-v1", tmp_path / "data")
    expected = json.loads((FIXTURES / "data-v1.json").read_text())
    with Server(tmp_path / "data") as server, server.client() as client:
        assert [info.name for info in client.list()] == list(expected)
        for name, facts in expected.items():
            sketch = client.sketch(name)
            found = {**vars(sketch.info()), "receipts": sketch.receipts()}
            assert {fact: found[fact] for fact in facts} == facts
        with server.http() as http:
            body, key = '{"i":"ann","j":"x","v":0.1}', {"Idempotency-Key": "first"}
            headers = {**key, "Content-Type": "application/json"}
            repeat = http.post("logged/updates", content=body, headers=headers)
        assert repeat.headers["idempotent-replayed"] == "true"


def test_snapshots_and_deletions_bound_the_log_and_the_disk(tmp_path):
    model = Sketch(4, size=1024)
    with Server(tmp_path, "--snapshot-after", "1MiB") as server, server.client() as client:
        sketch = client.create("busy", 4, size=1024)
        for seed in range(200):  # 55 MB of log.
            sketch.update(*batch(seed))
            model.update(*batch(seed))
            if seed % 10 == 0:
                client.create("passing", size=64).update(*batch(seed))
                client.delete("passing")
                eventually(lambda: server.metric("sketchd_log_bytes") < 2 * 2**20)
        assert server.stop() == 0
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 16 * 2**20
    with recovered(tmp_path) as service:
        assert service.find("busy").sketch.digest() == model.digest()


def test_sigterm_finishes_the_request_in_progress(tmp_path):
    body = b'{"i": 1, "j": "x", "v": 2}'
    head = "POST /v1/sketches/a/updates HTTP/1.1\r\nHost: localhost\r\n"
    head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    with Server(tmp_path) as server, server.client() as client:
        sketch = client.create("a")
        with socket.create_connection(("127.0.0.1", server.port), 60) as slow:
            slow.sendall(head.encode() + body[:5])
            eventually(lambda: server.metric("sketchd_queued_bytes") > 0)
            server.process.terminate()
            eventually(lambda: not is_listening(server))
            slow.sendall(body[5:])
            assert slow.recv(100).startswith(b"HTTP/1.1 200")
        assert server.process.wait(60) == 0
        assert not (tmp_path / "sketchd.db-wal").exists()
        server.start(until="listening")
        assert sketch.info().updates == 1  # The client waits out the 503s of the start.


def is_listening(server):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", server.port)) == 0


def test_a_second_server_and_a_foreign_or_newer_folder_are_refused(server, tmp_path):
    result = sketchd("--data-dir", server.folder, "--port", 0)
    assert result.returncode == 1
    assert "another sketchd is using" in result.stderr
    shutil.copytree(FIXTURES / "data-v1", tmp_path, dirs_exist_ok=True)
    for change, message in [
        ("user_version = 4", "version 4"),
        ("application_id = 7", "not a sketchd"),
    ]:
        with contextlib.closing(sqlite3.connect(tmp_path / "sketchd.db")) as database:
            database.execute(f"PRAGMA {change}")
        before = (tmp_path / "sketchd.db").read_bytes()
        with pytest.raises(ServiceError, match=message):
            Database(tmp_path)
        assert (tmp_path / "sketchd.db").read_bytes() == before


DAMAGE = {
    "snapshot": "UPDATE chunks SET data = zeroblob(length(data)) WHERE sketch = ? AND kind = 1",
    "gap": "DELETE FROM chunks WHERE sketch = ? AND kind = 0 AND sequence = 2",
    "tail": "DELETE FROM chunks WHERE sketch = ? AND kind = 0 AND sequence = 3",
    "head": "UPDATE sketches SET head = 2 WHERE id = ?",
    "type": "UPDATE chunks SET data = 7 WHERE sketch = ? AND sequence = 1",
    "receipt": "UPDATE receipts SET key = key || 'x' WHERE sketch = ? AND number = 2",
    "receipts": "DELETE FROM receipts WHERE sketch = ? AND number = 2",
}


def test_damage_is_reported_by_name_and_spares_the_other_sketches(tmp_path):
    folder, marker = tmp_path / "data", 1234.5678
    with Server(folder) as server, server.client() as client:
        for name in [*DAMAGE, "bit", "sound"]:
            sketch = client.create(name, size=16)
            for value in (1, 2, marker if name == "bit" else 3):
                sketch.update(1, "x", value)
        expected = sketch.digest()
        server.stop()
        with contextlib.closing(sqlite3.connect(folder / "sketchd.db")) as database, database:
            for number, statement in enumerate(DAMAGE.values(), 1):
                assert database.execute(statement, (number,)).rowcount
        stored, bits = (folder / "sketchd.db").read_bytes(), np.float64(marker).tobytes()
        (folder / "sketchd.db").write_bytes(stored.replace(bits, bits[:-1] + b"\x41"))
        assert (
            "'gap': record 2" in sketchd("backup", tmp_path / "copy", "--data-dir", folder).stderr
        )
        server.start()
        damaged = {info.name for info in client.list() if info.error}
        assert damaged == {*DAMAGE, "bit"}
        assert {event["sketch"] for event in server.events if event["level"] == "error"} == damaged
        with server.http() as http:
            for name in damaged:
                for response in (
                    http.get(f"{name}/state"),
                    http.post(f"{name}/updates", json={"i": 1, "j": "x", "v": 1}),
                    http.post("sound/merge", json={"source": name}),
                ):
                    assert f'sketch "{name}" is not served' in refusal(response, 500)
        with pytest.raises(ServiceError, match="damaged"):
            client.sketch("bit")
        client.delete("bit")
        assert client.create("bit").update(1, "x", 1) == 1
        assert sketch.digest() == expected


def test_a_backup_taken_under_load_restores_a_whole_prefix(tmp_path):
    digests, stop = [], threading.Event()
    with Server(tmp_path / "live", "--snapshot-after", "1MiB") as server, server.client() as client:
        sketch, model = client.create("live", 4, size=256), Sketch(4, size=256)

        def write():
            while not stop.is_set() and len(digests) < 5000:
                sketch.update(*batch(len(digests)), idempotency_key=f"batch {len(digests)}")
                model.update(*batch(len(digests)))
                digests.append(model.digest())
                stop.wait(0.01)  # Flat out, this would take the backup's core.

        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            writer = pool.submit(write)
            eventually(lambda: len(digests) > 10)
            acknowledged = len(digests)
            result = sketchd("backup", tmp_path / "copy", "--data-dir", tmp_path / "live")
            stop.set()
            writer.result()
    assert (result.returncode, result.stderr) == (0, "")
    assert (
        "not empty" in sketchd("backup", tmp_path / "copy", "--data-dir", tmp_path / "live").stderr
    )
    with recovered(tmp_path / "copy") as service:
        count = len(service.receipts(restored := service.find("live"), ""))
        assert count >= acknowledged
        assert restored.sketch.digest() == digests[count - 1]


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", tmp_path]
    if (
        sys.platform != "linux"
        or subprocess.run(mount, capture_output=True, check=False).returncode
    ):
        pytest.skip("needs the right to mount a small tmpfs")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


@pytest.mark.parametrize("count", [5_000, 21_000], ids=["database", "bulk"])
def test_a_full_disk_loses_nothing_and_clears_by_itself(small_disk, count):
    model, flags = Sketch(4, size=256), ("--snapshot-after", "8MiB")
    with Server(small_disk / "data", *flags) as server, server.client() as client:
        sketch = client.create("tight", 4, size=256)

        def fill():
            for seed in range(100):
                if seed == 10:
                    (small_disk / "ballast").write_bytes(
                        bytes(shutil.disk_usage(small_disk).free - 300_000)
                    )
                sketch.update(*batch(seed, count))
                model.update(*batch(seed, count))

        with pytest.raises(UnavailableError, match="disk is full") as caught:
            fill()
        assert caught.value.status == 507
        assert sketch.regress(0) == model.regress(0)
        assert httpx.get(f"{server.url}/readyz", trust_env=False).status_code == 200
        server.kill()
        server.start()
        assert sketch.digest() == model.digest()
        (small_disk / "ballast").unlink()
        assert sketch.update(*batch(999)) == model.update(*batch(999))
    with recovered(small_disk / "data") as service:
        assert service.find("tight").sketch.digest() == model.digest()


def test_a_disk_that_the_server_filled_is_freed_by_a_deletion(small_disk):
    with Server(small_disk / "data") as server, server.client() as client:
        hog, other = (client.create(name, 4, size=256) for name in ("hog", "other"))
        large = batch(0, 100_000)
        with pytest.raises(UnavailableError, match="disk is full"):
            [hog.update(*large) for _ in range(100)]
        assert hog.info().updates > 2_000_000
        assert other.update(1, 1, 1.0) == 1
        client.delete("hog")
        eventually(lambda: (small_disk / "data" / "sketchd.bulk").stat().st_size == 0)
        assert [other.update(*large) for _ in range(20)] == [100_000] * 20


def test_the_room_that_small_batches_left_serves_large_ones_on_a_tight_disk(small_disk):
    model = Sketch(4, size=256)
    with Server(small_disk / "data") as server, server.client() as client:
        small = client.create("small", 4, size=256)
        for seed in range(100):
            small.update(*batch(seed, 7_000))
        client.delete("small")
        with contextlib.closing(sqlite3.connect(small_disk / "data" / "sketchd.db")) as reader:
            eventually(lambda: not reader.execute("SELECT 1 FROM chunks").fetchall())
        (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 2**23))
        large = client.create("large", 4, size=256)
        for seed in range(4):
            assert large.update(*batch(seed, 100_000)) == model.update(*batch(seed, 100_000))
    with recovered(small_disk / "data") as service:
        assert service.find("large").sketch.digest() == model.digest()
