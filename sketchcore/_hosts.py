"""What `Sketch`, `Timeline` and `Window` share: an engine in the program's process, and a lock."""

import os
import threading
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar, Self

from sketchcore._config import Config
from sketchcore._engine import Change, Engine, Merge, column_batch, stored_form
from sketchcore._errors import FormatError, InputError
from sketchcore._inputs import as_names
from sketchcore._kernels import uninterrupted
from sketchcore._system import replacing


class Reader:
    """The members that change nothing."""

    _state: Engine
    _lock: AbstractContextManager[Any]

    @property
    def columns(self) -> list[str]:
        """The names of the columns, in the order of `matrix()`."""
        return list(self._state.schema.names)

    @property
    def config(self) -> Config:
        """The settings, with every default filled in."""
        return self._state.config

    def digest(self) -> str:
        """A hash of the settings and the sums.

        With exact sums it ignores order, batching, sharding, column order and all-zero columns.
        """
        with self._lock:
            return uninterrupted(self._state.digest)

    def to_bytes(self) -> bytes:
        """All of it, in its versioned, checksummed format."""
        with self._lock:
            return uninterrupted(self._state.to_bytes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `load` or `from_bytes`. A failure leaves an earlier file whole."""
        with replacing(path) as draft:
            draft.write_bytes(self._stored())

    def _frozen(self) -> Any:
        with self._lock:
            return uninterrupted(self._state.freeze)

    def _stored(self) -> bytes:
        with self._lock:
            data = self.to_bytes()
            return uninterrupted(lambda: stored_form(self._state, data))


class Host(Reader):
    """Changing, combining, copying and loading."""

    _engine: ClassVar[type[Engine]]
    _noun: ClassVar[str]

    def add_columns(self, names: Any) -> None:
        """Add empty columns. A name that is there already is left as it is."""
        self._apply(column_batch(as_names(names)))

    def merge(self, other: Self) -> None:
        """Add another with the same settings. Columns match by name, and new ones are added."""
        self._merge(other, negate=False)

    def subtract(self, other: Self) -> None:
        """Take back an earlier `merge`."""
        self._merge(other, negate=True)

    def __add__(self, other: Self) -> Self:
        return self._combined(other, negate=False) if self._is_like(other) else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self._combined(other, negate=True) if self._is_like(other) else NotImplemented

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """What `to_bytes` gave these bytes for."""
        return cls._holding(cls._engine.from_bytes(data))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote."""
        try:
            return cls.from_bytes(Path(path).read_bytes())
        except FormatError as error:
            raise FormatError(f"{os.fspath(path)}: {error}") from None

    def __getstate__(self) -> bytes:
        return self._stored()

    def __setstate__(self, data: bytes) -> None:
        self._state, self._lock = self._engine.from_bytes(data), threading.RLock()

    def __copy__(self) -> Self:
        return self._holding(self._frozen())

    def _apply(self, change: Change) -> int:
        with self._lock:
            self._change(change)
        return change.applied

    def _change(self, change: Change) -> None:
        self._state.check(change)
        self._state.apply(change)

    def _is_like(self, other: object) -> bool:
        return isinstance(other, Host) and other._engine is self._engine

    def _merge(self, other: Self, *, negate: bool) -> None:
        if not self._is_like(other):
            raise InputError(f"only a {self._noun} can be merged, not {type(other).__name__}")
        if other is self:
            other = self.__copy__()
        # A fixed order of locking keeps a.merge(b) and b.merge(a) from waiting for each other.
        first, second = sorted((self, other), key=id)
        with first._lock, second._lock:
            uninterrupted(lambda: self._change(Merge(other._state, negate)))

    def _combined(self, other: Self, *, negate: bool) -> Self:
        total = self.__copy__()
        total._merge(other, negate=negate)
        return total

    @classmethod
    def _holding(cls, state: Engine) -> Self:
        host = cls.__new__(cls)
        host._state, host._lock = state, threading.RLock()
        return host
