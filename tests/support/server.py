"""A real `sketchd` process on a free loopback port."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid

import httpx

from sketchclient import Client

# A cold start compiles every kernel, perhaps while other tests keep the cores busy.
PATIENCE = 300


def eventually(condition):
    """Wait until a condition holds."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


def passing(client, create):
    """For a fixture: yields `create` with a fresh name filled in, and then deletes what it made."""
    names = []

    def make(columns=None, **options):
        made = create(uuid.uuid4().hex, columns, **options)
        names.append(made.name)
        return made

    yield make
    for name in names:
        client.delete(name)


class Server:
    """Starts on entering, and is killed on leaving. A restart keeps the port."""

    def __init__(self, folder, *flags, command=(sys.executable, "-m", "sketchd"), environment=None):
        self.folder, self.flags, self.command = folder, [str(flag) for flag in flags], command
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("SKETCHD_") or name == "SKETCHD_CACHE_DIR"
        }
        self.environment = {**inherited, **(environment or {})}
        self.port = 0
        self.process = None

    def start(self, until="ready"):
        """Start the process, and wait until it logs the event `until`."""
        arguments = ["--data-dir", str(self.folder), "--port", str(self.port), *self.flags]
        self.process = subprocess.Popen(
            [*self.command, *arguments], stderr=subprocess.PIPE, text=True, env=self.environment
        )
        self.lines, self.events, self._ended = [], [], False
        self._news = threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        self.url = self.wait_for("listening")["url"]
        self.port = int(self.url.rpartition(":")[2])
        self.wait_for(until)
        return self

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                with self._news:
                    self.lines.append(line)
                    if line.startswith("{") and line.endswith("}\n"):
                        self.events.append(json.loads(line))
                    self._news.notify_all()
        with self._news:
            self._ended = True
            self._news.notify_all()

    def wait_for(self, event, after=0):
        """The first logged event of this name, skipping the first `after` events."""

        def find():
            return next((e for e in self.events[after:] if e["event"] == event), None)

        with self._news:
            self._news.wait_for(lambda: find() or self._ended, PATIENCE)
            if found := find():
                return found
        self.kill()
        raise RuntimeError(f"sketchd never logged {event!r}:\n{''.join(self.lines[-30:])}")

    def stop(self, how=signal.SIGTERM):
        """Signal the process, and return its exit code."""
        self.process.send_signal(how)
        code = self.process.wait(PATIENCE)
        self._reader.join()
        return code

    def kill(self):
        return self.stop(signal.SIGKILL)

    def client(self, **options):
        return Client(self.url, **options)

    def http(self, **options):
        """A bare HTTP client, rooted at the sketch routes."""
        # Loading the certificate authorities would cost as much as thirty requests.
        options = {"trust_env": False, "timeout": 60, "verify": False, **options}
        return httpx.Client(base_url=f"{self.url}/v1/sketches", **options)

    def metric(self, name):
        """The value on the line of /metrics that starts with `name`, labels included, or 0."""
        with self.http() as http:
            lines = http.get(f"{self.url}/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
