"""Structured logs: one JSON object a line, on standard error."""

import contextlib
import datetime
import json
import logging
import logging.handlers
import queue
from collections.abc import Iterator

_logger = logging.getLogger("sketchd")


def log(level: int, event: str, *, exc_info: bool = False, **fields: object) -> None:
    """Log an event with named fields."""
    _logger.log(level, event, exc_info=exc_info, extra={"fields": fields})


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
        line = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


@contextlib.contextmanager
def json_logs(level: str) -> Iterator[None]:
    """Send all logs through a thread of their own, so that a slow disk cannot stall a request."""
    lines: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    handler = logging.handlers.QueueHandler(lines)
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())
    listener = logging.handlers.QueueListener(lines, logging.StreamHandler())
    listener.start()
    try:
        yield
    finally:
        listener.stop()
