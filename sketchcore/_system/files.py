"""Writing a file so that it is either whole or unchanged."""

import contextlib
import errno
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path


def flush(descriptor: int) -> None:
    """Have an open file's bytes and length on the disk, and not only in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    getattr(os, "fdatasync", os.fsync)(descriptor)


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends without an error."""
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # A pipe or a device cannot be replaced.
        return
    final = Path(path).resolve()
    draft = final.with_name(f".{final.name[:64]}.{secrets.token_hex(4)}.part")
    try:
        try:
            draft.touch(final.stat().st_mode & 0o777 if final.exists() else 0o666)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, str(path)) from None
        yield draft
        sync(draft)
        draft.replace(final)
        sync(final.parent)
    finally:
        draft.unlink(missing_ok=True)
