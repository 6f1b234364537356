"""A connection that keeps writing moves to a thread of its own. Its client must never notice."""

import concurrent.futures
import contextlib
import json
import random
import socket
import struct
import sys
import time

from sketchcore import Sketch
from tests.support.server import Server, eventually

# Moves and commits are logged, and a commit waits while the file $GATE exists.
PROGRAM = """if True:
    import logging, os, threading, time
    from sketchd import _command, _logs, _process
    _process.tune_process()
    from sketchd import _own_loops, _writer
    def note(owner, name):
        original = getattr(owner, name)
        def noted(*arguments):
            is_own = threading.current_thread().name == "sketchd-connection"
            _logs.log(logging.INFO, name, own=is_own)
            while name == "_commit" and os.path.exists(os.environ["GATE"]):
                time.sleep(0.01)
            return original(*arguments)
        setattr(owner, name, noted)
    note(_writer.Writer, "_commit")
    note(_own_loops.MovingHttp, "_send_to")
    _own_loops._LEASE_SECONDS = float(os.environ["LEASE"])
    _command.main()
"""


def watched(folder, lease):
    environment = {"GATE": str(folder / "gate"), "LEASE": str(lease)}
    return Server(folder / "data", command=(sys.executable, "-c", PROGRAM), environment=environment)


def logged(server, event):
    return [each["own"] for each in server.events if each["event"] == event]


def request(keys):
    body = json.dumps({"i": list(keys), "j": "x", "v": 1}).encode()
    head = "POST /v1/sketches/a/updates HTTP/1.1\r\nHost: localhost\r\n"
    head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    return head.encode() + body


class Connection(contextlib.AbstractContextManager):
    def __init__(self, server):
        self.socket = socket.create_connection(("127.0.0.1", server.port), 60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send, self.answers = self.socket.sendall, self.socket.makefile("rb")

    def applied(self):
        head = b"".join(iter(lambda: self.answers.readline() or b"\r\n", b"\r\n"))
        assert head.startswith(b"HTTP/1.1 200")
        length = int(head.partition(b"content-length:")[2].split()[0])
        return json.loads(self.answers.read(length))["applied"]

    def write(self, times):
        for _ in range(times):
            self.send(request([0]))
            assert self.applied() == 1

    def __exit__(self, *_):
        self.answers.close()
        self.socket.close()


def test_requests_survive_moves_both_ways_however_they_are_cut_and_piled_up(tmp_path):
    def converse(seed):
        dice, sent = random.Random(seed), []
        with Connection(server) as connection:
            for _ in range(40):
                batches = [range(dice.randrange(1, 500)) for _ in range(dice.choice([1, 1, 3]))]
                data = b"".join(map(request, batches))
                cut = dice.choice([0, 20, dice.randrange(len(data))])
                connection.send(data[:cut])
                time.sleep(dice.choice([0, 0, 0.01, 0.05]))
                connection.send(data[cut:])
                assert [connection.applied() for _ in batches] == list(map(len, batches))
                sent += batches
        return sent

    with watched(tmp_path, 0.01) as server, server.client() as client:
        sketch, model = client.create("a"), Sketch()
        with concurrent.futures.ThreadPoolExecutor(6) as pool:
            for batches in pool.map(converse, range(6)):
                model.update([key for batch in batches for key in batch], "x", 1)
        assert sketch.digest() == model.digest()
        assert server.stop() == 0
    assert min(map(logged(server, "_send_to").count, [False, True])) > 5
    assert [each for each in server.events if each["level"] != "info"] == []


def test_loops_are_used_again_hold_up_nobody_and_drain(tmp_path):
    with watched(tmp_path, 600) as server, server.client() as client:
        sketch = client.create("a")
        for number in range(10):  # More than there are loops. Every other one ends in a reset.
            with Connection(server) as passing:
                passing.socket.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", number % 2, 0)
                )
                passing.write(4)
        with Connection(server) as idle, Connection(server) as busy:
            idle.write(4)
            busy.write(4)
            eventually(lambda: len(logged(server, "_commit")) == 48)
            assert logged(server, "_send_to") == [False] * 12

            assert sketch.info().updates == 48
            (tmp_path / "gate").touch()
            busy.send(request([1, 2]))
            eventually(lambda: logged(server, "_commit")[48:] == [True])
            assert server.metric("sketchd_queued_bytes") > 0  # The shared loop still answers.
            server.process.terminate()
            assert idle.answers.read() == b""
            (tmp_path / "gate").unlink()
            assert busy.applied() == 2
            assert busy.answers.read() == b""
        assert server.process.wait(60) == 0
        server.start()
        assert sketch.info().updates == 50
