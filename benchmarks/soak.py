"""A bounded soak on loopback: 32 writers and queries, then restarts on a full log."""

import argparse
import array
import concurrent.futures
import contextlib
import http.client
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.updates import COLUMNS, events
from sketchcore import Sketch
from sketchd.storage._database import Database
from sketchd.storage._store import Receipt, Store
from tests.support.server import Server

SINGLE_WRITERS, BATCH_WRITERS, BATCH = 30, 2, 10_000
# Stored keys grow until there are this many. A tenth of the default is reached early in the run.
KEPT_KEYS = 100_000


def write_singles(server, model, number, deadline):
    """Plain `http.client`, so that the load costs far less than the server that it shares with."""
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    waits, turn = array.array("d"), 0
    while time.monotonic() < deadline:
        batch, turn = events(50, seed=[number, turn]), turn + 1
        for i, j, v in zip(*(part.tolist() for part in batch), strict=True):
            headers = {
                "Content-Type": "application/json",
                "Idempotency-Key": f"{time.time_ns()}/{number}",
            }
            body, start = json.dumps({"i": i, "j": j, "v": v}).encode(), time.perf_counter()
            connection.request("POST", "/v1/sketches/soak/updates", body, headers)
            response = connection.getresponse()
            if (response.status, response.read()) != (200, b'{"applied":1}'):
                raise RuntimeError(f"a write was answered with {response.status}")
            waits.append(time.perf_counter() - start)
        model.update(*batch)
    return waits


def paced(action, pause, deadline):
    waits = []
    while time.monotonic() < deadline:
        time.sleep(pause)
        start = time.perf_counter()
        action(len(waits))
        waits.append(time.perf_counter() - start)
    return waits


def summary(name, futures, seconds):
    waits = 1e3 * np.concatenate([future.result() for future in futures])
    middle, tail = np.percentile(waits, [50, 99])
    print(f"| {name} | {len(waits) / seconds:,.0f} | {middle:.1f} ms | {tail:.1f} ms |")


def soak(folder, seconds):
    model, batches = Sketch(COLUMNS), [events(BATCH, seed) for seed in range(20)]
    with (
        Server(folder, "--keep-keys", KEPT_KEYS) as server,
        server.client() as client,
        concurrent.futures.ThreadPoolExecutor(SINGLE_WRITERS + BATCH_WRITERS + 1) as pool,
    ):
        sketch, deadline = client.create("soak", COLUMNS), time.monotonic() + seconds
        for target in (sketch, model):
            target.update(*batches[0])
        singles = [
            pool.submit(write_singles, server, model, k, deadline) for k in range(SINGLE_WRITERS)
        ]
        bulk = [
            pool.submit(paced, lambda turn: sketch.update(*batches[turn % 20]), 0.1, deadline)
            for _ in range(BATCH_WRITERS)
        ]
        queries = pool.submit(paced, lambda _: sketch.regress(0), 0.5, deadline)
        print("| Seconds | Peak resident memory | Peak data folder |\n|---|---|---|")
        for fifth in range(5):
            samples = []
            while time.monotonic() < deadline - seconds * (4 - fifth) / 5:
                time.sleep(0.5)
                disk = sum(file.stat().st_size for file in folder.iterdir())
                samples.append((psutil.Process(server.process.pid).memory_info().rss, disk))
            memory, disk = np.max(samples, axis=0) / 2**20
            print(
                f"| to {seconds * (fifth + 1) / 5:.0f} | {memory:.0f} MiB | {disk:.0f} MiB |",
                flush=True,
            )
        print("\n| Requests | A second | p50 | p99 |\n|---|---|---|---|")
        summary(f"One update, {SINGLE_WRITERS} writers", singles, seconds)
        summary(f"{BATCH:,} updates, {BATCH_WRITERS} paced writers", bulk, seconds)
        summary("`regress`, paced", [queries], seconds)
        for writer in bulk:
            for turn in range(len(writer.result())):
                model.update(*batches[turn % 20])
        snapshots = server.metric('sketchd_snapshots_total{outcome="written"}')
        share = server.metric("sketchd_batches_total") / server.metric(
            "sketchd_commit_seconds_count"
        )
        if sketch.digest() != model.digest():
            sys.exit("the server's digest differs from the model's")
        print(f"\n{snapshots:.0f} snapshots, {share:.1f} batches a commit; the digests agree.\n")


def add_receipts(folder, count):
    """Written straight to the database, as a million requests would take a quarter of an hour."""
    with contextlib.closing(Database(folder)) as database, database.transaction():
        store = Store(database)
        (row,) = store.rows()
        for number in range(count):
            row = row._replace(receipts=row.receipts + 1)
            store.add_receipt(row, f"{number:031x}", Receipt(bytes(16), 1))
        store.save(row)


def restart(folder, name, batch, batches):
    """`batches` is a little more than starts a snapshot by default, so snapshots are put off."""
    with Server(folder, "--snapshot-after", "10GiB") as server, server.client() as client:
        sketch = client.create("full", COLUMNS)
        server.stop()
        add_receipts(folder, 1_000_000)
        server.start()
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: sketch.update(*batch), range(batches)))
        expected, size = sketch.digest(), server.metric("sketchd_log_bytes") / 2**20
        server.kill()
        start = time.perf_counter()
        server.start()
        seconds = time.perf_counter() - start
        if sketch.digest() != expected:
            sys.exit("the restart changed the digest")
    print(
        f"| {batches:,} {name}, {size:.0f} MiB, and a million keys | {seconds:.1f} s |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch) / "soak", seconds)
        print("| Full log | From launch to ready, after `kill -9` |\n|---|---|")
        restart(Path(scratch) / "large", "batches of 100,000", events(100_000), 110)
        restart(Path(scratch) / "small", "single updates", (1, 1, 1.0), 17_000)


if __name__ == "__main__":
    main()
