"""The data folder: an SQLite database of snapshots, a log, and idempotency keys."""

__all__: list[str] = []
