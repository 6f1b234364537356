"""Large chunks lie in a file beside the database, whose room is used again."""

import contextlib
import itertools
import random
import re
import sqlite3
from concurrent.futures import Future

import numpy as np
import pytest

from sketchcore import ServiceError, Sketch
from sketchcore._system import replacing
from sketchd._service import Service
from sketchd._settings import Settings
from sketchd.api._models import SketchSettings
from sketchd.storage import LOG, Database, Store, _backup, back_up, cut
from sketchd.storage._bulk import backing_up
from tests.support.power_cuts import recovered
from tests.support.server import eventually

SETTINGS = {"columns": 2, "size": 64}
MIB = 2**20


def entries(seed):
    dice = np.random.default_rng(seed)
    return dice.integers(0, 10**6, 21_000), dice.integers(0, 2, 21_000), dice.normal(size=21_000)


def write(service, hosted, given):
    done = Future()
    service.write(hosted, lambda s: s.prepare_entries(*given, negate=False), None, b"", done)
    done.result(60)


def send(service, name, seeds):
    hosted, _ = service.create(name, dict(SketchSettings(**SETTINGS)))
    for seed in seeds:
        write(service, hosted, entries(seed))
    return hosted


def digest_of(seeds):
    model = Sketch(**SETTINGS)
    for seed in seeds:
        model.update(*entries(seed))
    return model.digest()


def alter(folder, *statements):
    with contextlib.closing(sqlite3.connect(folder / "sketchd.db")) as database, database:
        for statement in statements:
            assert database.execute(statement).rowcount


def test_records_of_any_size_stay_whole_in_a_file_of_bounded_size(tmp_path):
    dice, logs, most, longest = random.Random(0), {}, 0, 0
    with contextlib.closing(Database(tmp_path)) as database:
        database.execute("PRAGMA synchronous = OFF")
        store = Store(database)
        with database.transaction():
            rows = [store.create(name, 0, cut(b"empty")) for name in "abcde"]
        for _ in range(400):
            k, record = dice.randrange(5), dice.randbytes(int(10 ** dice.uniform(5, 6.2)))
            row, log = rows[k]._replace(head=rows[k].head + 1), logs.setdefault(k, [])
            with contextlib.suppress(InterruptedError):
                with database.transaction():
                    store.put(row, LOG, row.head, *cut(record))
                    if dice.random() < 0.2:
                        raise InterruptedError
                rows[k] = row
                log.append(record)
            most = max(most, sum(len(record) for log in logs.values() for record in log))
            longest = max(longest, (tmp_path / "sketchd.bulk").stat().st_size)
            assert list(store.log(rows[k])) == log
            if dice.random() < 0.25:
                with database.transaction():
                    while store.sweep(row.id, rows[k].head):
                        pass
                    database.shrink()
                rows[k], logs[k] = rows[k]._replace(snapshot=rows[k].head), []
    assert most / 2 < longest < 1.5 * most


@pytest.mark.parametrize("is_locked", [True, False])
def test_a_slow_backup_keeps_the_chunks_that_it_needs(tmp_path, monkeypatch, is_locked):
    live, bring_in = tmp_path / "live", _backup._bring_in
    with contextlib.closing(Service(Settings(data_dir=live, snapshot_after="1MiB"))) as service:
        service.recover()
        hosted = send(service, "a", range(3))

        def turn_over():
            for _ in range(6):
                send(service, "a", range(3, 8))
                eventually(lambda: hosted.backlog.size < MIB)

        monkeypatch.setattr(_backup, "_bring_in", lambda *given: (turn_over(), bring_in(*given)))
        if not is_locked:
            monkeypatch.setattr(_backup, "backing_up", contextlib.nullcontext)
        faults = back_up(live, tmp_path / "copy")
    if not is_locked:
        assert re.search("checksum|cut short", faults["a"])
        return
    assert faults == {"a": None}
    assert [file.name for file in (tmp_path / "copy").iterdir()] == ["sketchd.db"]
    with recovered(tmp_path / "copy") as service:
        assert service.find("a").sketch.digest() == digest_of(range(3))


def flip_a_bit(folder):
    content = bytearray((folder / "sketchd.bulk").read_bytes())
    content[-1] ^= 1
    (folder / "sketchd.bulk").write_bytes(content)


def moved(to):
    return lambda folder: alter(folder, f"UPDATE chunks SET {to} WHERE sketch = 2 AND kind = 0")


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (flip_a_bit, "record 1 of its log does not match its checksum"),
        (moved("start = 0"), "record 1 of its log does not match its checksum"),
        (moved("start = 1 << 62"), "sketchd.bulk is missing or cut short"),
        (moved("length = 9223372036854775807"), "sketchd.bulk is missing or cut short"),
        (moved("start = 'x'"), "a place in sketchd.bulk is altered"),
        (moved("length = NULL"), "a place in sketchd.bulk is altered"),
        (moved("start = -5"), "a place in sketchd.bulk is altered"),
    ],
)
def test_damage_is_named_and_never_frees_another_sketchs_room(tmp_path, harm, message):
    live = tmp_path / "live"
    with recovered(live) as service:
        send(service, "sound", [0])
        send(service, "harmed", [1])
    harm(live)
    faults = back_up(live, tmp_path / "copy")
    assert faults["sound"] is None
    assert faults["harmed"]
    with recovered(live) as service:
        assert message in service.find("harmed").damage
        send(service, "sound", [2])
        service.delete("harmed")
        send(service, "sound", [3, 4, 5])
    with recovered(live) as service:
        assert service.find("sound").sketch.digest() == digest_of([0, 2, 3, 4, 5])
    assert (live / "sketchd.bulk").stat().st_size < 2 * MIB


def test_a_database_that_was_copied_alone_says_what_it_lacks(tmp_path):
    with recovered(tmp_path) as service:
        send(service, "a", [0])
    (tmp_path / "sketchd.bulk").rename(tmp_path / "aside")
    with recovered(tmp_path) as service:
        assert "the file sketchd.bulk is missing" in service.find("a").damage
    (tmp_path / "aside").replace(tmp_path / "sketchd.bulk")
    with recovered(tmp_path) as service:
        assert service.find("a").sketch.digest() == digest_of([0])


def test_a_damaged_page_of_the_table_costs_no_other_sketch_its_room(tmp_path):
    marker = np.float64(1234.5678)
    with recovered(tmp_path) as service:
        harmed = send(service, "harmed", [])
        for _ in range(8):
            write(service, harmed, (range(600), 0, marker))
        send(service, "sound", [0, 1])
    stored = bytearray((tmp_path / "sketchd.db").read_bytes())
    pages = [at for at in range(0, len(stored), 16384) if marker.tobytes() in stored[at:][:16384]]
    stored[pages[1] : pages[1] + 16384] = bytes(16384)
    (tmp_path / "sketchd.db").write_bytes(stored)
    faults = back_up(tmp_path, tmp_path / "copy")
    assert (faults["sound"], "malformed" in faults["harmed"]) == (None, True)
    with recovered(tmp_path) as service:
        assert "malformed" in service.find("harmed").damage
        send(service, "sound", [2])
    with recovered(tmp_path) as service:
        assert service.find("sound").sketch.digest() == digest_of(range(3))


def test_backups_and_deletions_leave_the_file_no_larger_than_it_need_be(tmp_path):
    dice, (chunk,), lengths = random.Random(0), cut(bytes(MIB // 4)), []
    with contextlib.closing(Database(tmp_path)) as database:
        database.execute("PRAGMA synchronous = OFF")
        store = Store(database)
        with database.transaction():
            row = store.create("a", 0, cut(b"empty"))
        for _ in range(100):
            with backing_up(tmp_path) if dice.random() < 0.7 else contextlib.nullcontext():
                with database.transaction():
                    for sequence in range(1, 5):
                        store.put(row, LOG, sequence, chunk)
                with database.transaction():
                    store.sweep(row.id, 4)
                with database.transaction():
                    database.shrink()
            lengths.append((tmp_path / "sketchd.bulk").stat().st_size)
    # It grows by what is written under a backup, and no more.
    assert all(after in (0, before + MIB) for before, after in itertools.pairwise(lengths))
    assert max(lengths) > 3 * MIB
    assert lengths.count(0) > 20


def test_an_unfinished_backup_is_neither_served_nor_added_to(tmp_path):
    with recovered(tmp_path / "live"), replacing(tmp_path / "sketchd.db"):
        with pytest.raises(ServiceError, match="a backup that was never finished"):
            Database(tmp_path)
        (tmp_path / "copy").mkdir()
        (tmp_path / "copy" / ".hidden").touch()
        with pytest.raises(ServiceError, match=r"not empty \(it has \.hidden\)"):
            back_up(tmp_path / "live", tmp_path / "copy")


def test_a_backup_says_when_a_read_only_folder_stops_it(tmp_path, monkeypatch):
    live = tmp_path / "live"
    with recovered(live) as service:
        send(service, "a", [0])
    # Root may write anywhere, so SQLite's file is blocked in another way.
    (live / "sketchd.db-wal").mkdir()
    monkeypatch.setattr(_backup.os, "access", lambda *_: False)
    with pytest.raises(ServiceError, match=r"SQLite needs to write in .*live, so copy it whole"):
        back_up(live, tmp_path / "copy")
