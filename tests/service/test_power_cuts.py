"""What the server says about the disk is true, whenever the power goes or a flush fails."""

import contextlib
import sqlite3
import sys

import numpy as np
import pytest

from sketchcore import Sketch, Timeline, UnavailableError
from tests.support.bodies import refusal
from tests.support.disk import Disk
from tests.support.power_cuts import Load, faults, recovered, run

SETTINGS = {"size": 256, "intercept": "tracked"}
# Snapshots of many pieces, and frequent checkpoints, give the cuts a chance to fall inside them.
# Full pieces go to the bulk file, and the rest to the database.
PROGRAM = """if True:
    from sketchd import _command, _process
    _process.tune_process()
    from sketchd.storage import Database, _database, _store
    _store.CHUNK_BYTES, _database._BULK_BYTES, _database._TIDY_BYTES = 8192, 8192, 1 << 16
    start = Database._open
    Database._open = lambda self: (start(self), {})
    _command.main()
"""


def change(target, number, **key):
    dice = np.random.default_rng(number)
    count = [1, 50, 8000][number % 3]
    keys, values = dice.integers(0, 2000, count), dice.normal(size=(count, 2))
    if number % 7 == 0:
        part = Sketch(**SETTINGS)
        part.update(keys, "merged", values[:, 0])
        target.merge(part, **key)
    elif number % 5 == 0:
        target.add_rows(keys, values, ["0", "wide"], **key)
    else:
        method = target.update if number % 4 else target.retract
        method(keys, dice.integers(0, 4, count), values[:, 0], **key)


LOAD = Load(
    lambda client, name: client.create(name, **SETTINGS), lambda: Sketch(**SETTINGS), change, 120
)


def loaded(disk, load, tampering="None"):
    command = sys.executable, "-c", PROGRAM.format(tampering)
    with disk.server("--snapshot-after", "256KiB", command=command) as server:
        answers = run(server, disk, load)
        server.stop()
    return answers


def test_no_acknowledged_change_is_lost_or_half_made(tmp_path):
    disk = Disk(tmp_path)
    created, acknowledged = loaded(disk, LOAD)
    assert list(faults(disk, LOAD, created, acknowledged, 90)) == []
    # The run had what it claims to test: snapshots, cuts inside them, and checkpoints.
    seen = set()
    for _, folder in disk.cuts(acknowledged[::2]):
        with contextlib.closing(sqlite3.connect(folder / "sketchd.db")) as database:
            query = "SELECT snapshot, max(sequence) FROM sketches, chunks WHERE kind = 1"
            seen.add(database.execute(query).fetchone())
    assert len({snapshot for snapshot, _ in seen}) > 2
    assert any(newest > snapshot for snapshot, newest in seen)
    flushes = [o.name for o in disk.operations() if o.kind == "f" and o.moment > created]
    assert flushes.count("sketchd.db") > 2
    places = [o.place for o in disk.operations() if (o.kind, o.name) == ("w", "sketchd.bulk")]
    assert len(places) > 2 * len(set(places))


def test_a_timeline_is_whole_after_a_cut_among_its_periods(tmp_path):
    tiers = {"resolution": {"1h": 5, "1d": 2}, "size": 32, "intercept": "tracked"}

    def timed_change(target, number, **key):
        dice, count = np.random.default_rng(number), [1, 50, 8000][number % 3]
        entries = dice.integers(0, 200, count), dice.integers(0, 3, count), dice.normal(size=count)
        when = {"at": 4000 * number - dice.integers(0, 9000, count), "unit": "s"}
        if number % 7:
            (target.update if number % 4 else target.retract)(*entries, **when, **key)
        else:
            (part := Timeline(**tiers)).update(*entries, **when)
            target.merge(part, **key)

    disk = Disk(tmp_path)
    load = Load(
        lambda client, name: client.create_timeline(name, **tiers),
        lambda: Timeline(**tiers),
        timed_change,
        75,
    )
    created, acknowledged = loaded(disk, load)
    assert list(faults(disk, load, created, acknowledged, 45)) == []
    for _, folder in disk.cuts([disk.now()]):
        with recovered(folder) as service:
            assert len(service.everything()[0].pieces) > 6


@pytest.mark.parametrize(
    ("tampering", "expected"),
    [
        (  # The sketch itself is flushed, so that it is changes that are lost.
            "setattr(Database, 'tidy', lambda self: self.execute('PRAGMA synchronous = OFF'))",
            "acknowledged changes were lost",
        ),
        ("setattr(self._bulk, 'flush', lambda: None)", "its stored data is damaged"),
    ],
    ids=["database", "bulk"],
)
def test_the_cuts_do_lose_changes_without_flushes(tmp_path, tampering, expected):
    disk, load = Disk(tmp_path), LOAD._replace(changes=9)
    found = list(faults(disk, load, *loaded(disk, load, tampering), 9))
    assert any(expected in fault for fault in found)


def updates_after_a_cut(disk):
    for _, folder in disk.cuts([disk.now()]):
        with recovered(folder) as service:
            return service.find("a").row.updates


def test_a_failed_flush_is_denied_only_where_no_restart_can_find_the_change(tmp_path):
    disk = Disk(tmp_path)
    with disk.server() as server, server.client(retries=0) as client, server.http() as http:
        sketch = client.create("a", size=16)

        def post(key):
            update = {"i": key, "j": "x", "v": 1}
            return http.post("a/updates", json=update, headers={"Idempotency-Key": key})

        disk.fail_flushes(1000)
        for _ in range(2):  # The second writes nothing, but the first may still be there.
            response = post("first")
            assert "may or may not" in refusal(response, 503)
            assert response.json()["in_doubt"]
        disk.fail_flushes(0)
        assert "idempotent-replayed" not in post("first").headers
        assert sketch.info().updates == updates_after_a_cut(disk) == 1

        disk.fail_flushes(1)
        assert "the change was not made" in refusal(post("second"), 503)
        server.kill()
        server.start()
        assert sketch.info().updates == 1

        disk.fail_flushes(1000)
        with pytest.raises(UnavailableError, match="may or may not") as caught:
            sketch.update(3, "x", 1)
        server.kill()
        disk.fail_flushes(0)
        server.start()
        assert sketch.update(3, "x", 1, idempotency_key=caught.value.idempotency_key) == 1
        assert sketch.info().updates == updates_after_a_cut(disk) == 2


def test_a_large_change_whose_flush_fails_is_not_made_or_else_is_whole(tmp_path):
    disk, model = Disk(tmp_path), Sketch(size=16)
    first, second, third = ((range(30_000), "x", value) for value in (1, 2, 4))
    with disk.server() as server, server.client(retries=0) as client:
        sketch = client.create("a", size=16)
        for count in (1, 1000):
            disk.fail_flushes(count)
            with pytest.raises(UnavailableError, match=r"sketchd\.bulk.*the change was not made"):
                sketch.update(*first)
        disk.fail_flushes(0)
        sketch.update(*first)
        assert updates_after_a_cut(disk) == 30_000

        disk.fail_flushes(1000, after=1)  # Its bytes are on the disk, and its commit may be.
        for change in (second, third, third):  # These must not take its place in the file.
            with pytest.raises(UnavailableError, match="may or may not"):
                sketch.update(*change)
        server.kill()
        disk.fail_flushes(0)
        server.start()
        model.update(*first)
        without = model.digest()
        model.update(*second)
        assert sketch.digest() in (without, model.digest())


def test_a_commit_that_a_dead_server_left_unflushed_is_flushed_before_its_key_is_answered(tmp_path):
    disk = Disk(tmp_path)
    dying = (
        "setattr(Database, '_end_doubt', lambda self: self._in_doubt and __import__('os')._exit(9))"
    )
    server = disk.server(command=(sys.executable, "-c", PROGRAM.format(dying)))
    with server, server.client(retries=0) as client:
        sketch = client.create("a", size=16)
        disk.fail_flushes(1)
        with pytest.raises(UnavailableError, match="may or may not"):
            sketch.update(1, "x", 1, idempotency_key="once")
        server.kill()
        assert updates_after_a_cut(disk) == 0
        server.start()
        assert sketch.receipts() == ["once"]
        assert updates_after_a_cut(disk) == 1
