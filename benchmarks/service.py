"""The service, as a process of its own on loopback, beside DuckDB and a bare FastAPI route."""

import contextlib
import itertools
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import httpx
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import linalg, sparse

from benchmarks.harness import compare, figure, heading, median_seconds, report
from benchmarks.updates import COLUMNS, COUNT, KEYS, events
from tests.support.server import Server

_JSON = {"Content-Type": "application/json"}
_names = (f"bench{number}" for number in itertools.count())


def _batches(arrays, size):
    return [[a[start : start + size] for a in arrays] for start in range(0, len(arrays[0]), size)]


def _append(database, batches):
    """Each batch is one transaction, which DuckDB makes durable."""
    kind = "BIGINT" if isinstance(batches[0][0], np.ndarray) else "VARCHAR"
    database.execute(f"CREATE TABLE IF NOT EXISTS events (i {kind}, j {kind}, v DOUBLE)")
    for batch in batches:
        database.from_arrow(pa.table(batch, names=["i", "j", "v"])).insert_into("events")


def _text(prefix, numbers):
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def _arrow(client, folder, size, count, target=None, as_text=False):
    keys, columns, values = events(count)
    if as_text:
        keys, columns = _text("user-", keys), _text("feature-", columns)
    batches = _batches([keys, columns, values], size)

    def ours():
        sketch = client.create(next(_names), None if as_text else COLUMNS)
        for batch in batches:
            sketch.update(*batch)
        return sketch.digest()  # Work that was put off is paid for.

    with contextlib.ExitStack() as databases:

        def theirs():
            _append(databases.enter_context(duckdb.connect(folder / next(_names))), batches)

        seconds, baseline = median_seconds(ours, theirs)
    case = f"Client, Arrow batches of {size:,}, durable" + ", text keys and column names" * as_text
    peer = "DuckDB appending to a file, in process"
    compare(case, seconds, peer, baseline, target=target, count=count)


@contextlib.contextmanager
def _validating_server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = [sys.executable, "-m", "uvicorn", "benchmarks.validating_app:app"]
        command += ["--fd", str(listener.fileno()), "--log-level", "warning"]
        with subprocess.Popen(command, pass_fds=[listener.fileno()]) as process:
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                process.terminate()


def _json(client):
    """Both sides get bodies that were encoded beforehand."""
    count = 500_000
    batches = [[a.tolist() for a in batch] for batch in _batches(events(count), 10_000)]
    columnar = [json.dumps(dict(zip("ijv", batch, strict=True))).encode() for batch in batches]
    nested = [
        json.dumps({"updates": [[[i, j], v] for i, j, v in zip(*batch, strict=True)]}).encode()
        for batch in batches
    ]
    sketch = client.create(next(_names), COLUMNS)
    url = f"{client.url}/v1/sketches/{sketch.name}/updates"
    with _validating_server() as peer_url, httpx.Client(trust_env=False, timeout=60) as http:

        def post(url, bodies):
            for body in bodies:
                headers = {**_JSON, "Idempotency-Key": next(_names)}
                http.post(url, content=body, headers=headers).raise_for_status()

        seconds, pairs, baseline, floor = median_seconds(
            lambda: (post(url, columnar), sketch.digest()),
            lambda: (post(url, nested), sketch.digest()),
            lambda: post(f"{peer_url}/updates", nested),
            lambda: post(f"{peer_url}/discard", columnar),
        )
    case, peer = "Columnar JSON, batches of 10,000, durable", "FastAPI validating a list of tuples"
    compare(case, seconds, peer, baseline, target=5, count=count)
    compare("Floor: FastAPI receiving those bodies", floor, "the same", baseline, count=count)
    case = "JSON as `[[i, j], v]` pairs, likewise"
    compare(case, pairs, "Our columnar JSON", seconds, target=0.7, count=count)


def _regress(client, folder):
    batches = _batches(events(2 * COUNT), 100_000)
    sketch = client.create(next(_names), COLUMNS)
    for batch in batches:
        sketch.update(*batch)

    def ours():
        sketch.update(1, 1, 1.0)
        start = time.perf_counter()
        sketch.regress(COLUMNS - 1)
        return time.perf_counter() - start

    with duckdb.connect(folder / next(_names)) as database:
        _append(database, batches)

        def theirs():
            found = database.execute("SELECT i, j, v FROM events").fetchnumpy()
            entries = found["v"], (found["i"], found["j"])
            table = sparse.coo_array(entries, shape=(KEYS, COLUMNS)).toarray()
            return linalg.lstsq(table[:, :-1], table[:, -1])

        (baseline,) = median_seconds(theirs, repeats=3)
    time.sleep(0.5)
    seconds = statistics.median(ours() for _ in range(25))
    case, peer = "`regress` after a write, 16M updates in", "Reading DuckDB back, and SciPy `lstsq`"
    compare(case, seconds, peer, baseline, target=100)


def _singles(client):
    sketch = client.create(next(_names), COLUMNS)
    singles = list(zip(*(array.tolist() for array in events(100_000)), strict=True))

    def buffered():
        with sketch.writer() as writer:
            for single in singles:
                writer.update(*single)

    direct, through = median_seconds(lambda: [sketch.update(*s) for s in singles[:300]], buffered)
    report("One update a request, one client, durable", figure(direct, 300))
    report("Single updates through `writer()`", figure(through, len(singles)))


def _warm_start(folder):
    server, times = Server(folder / "empty"), []
    for _ in range(3):
        start = time.perf_counter()
        with server:
            times.append(time.perf_counter() - start)
    report(
        "From launch to ready, kernels cached", f"{figure(np.median(times))} (the target is 3 s)"
    )


def main() -> None:
    heading(f"The service: d = {COLUMNS}, default settings")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with Server(folder / "data") as server, server.client() as client:
            _arrow(client, folder, 100_000, COUNT, target=2)
            _arrow(client, folder, 10_000, COUNT // 4, target=1.5)
            _arrow(client, folder, 1_000, COUNT // 16, target=1)
            _arrow(client, folder, 10_000, COUNT // 4, as_text=True)
            _json(client)
            _regress(client, folder)
            _singles(client)
        _warm_start(folder)


if __name__ == "__main__":
    main()
