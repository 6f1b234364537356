"""Every exception that sketchd raises, locally and through the client.

SketchError
├── InputError (a ValueError)
│   ├── UnknownColumnError
│   ├── IncompatibleSketchError
│   ├── FormatError
│   ├── UnderdeterminedError
│   └── LimitError
└── ServiceError
    ├── NotFoundError
    ├── ConflictError
    ├── AccessError
    └── UnavailableError
"""


class SketchError(Exception):
    """The base of every error that sketchd raises."""

    applied: int = 0
    """How many leading updates or rows a client had applied before it met this error."""

    idempotency_key: str | None = None
    """Repeating a client's failed call with this key finishes it, and counts nothing twice."""

    status: int | None = None
    """The HTTP status, where a server gave the error."""


class InputError(SketchError, ValueError):
    """The input was refused, and nothing was changed by it."""

    def __init__(self, message: str, index: int | None = None) -> None:
        super().__init__(message)
        self.index = index
        """The position, from 0, of the first offending update or row, where there is one."""


class UnknownColumnError(InputError):
    """A column was named that the sketch or the table does not have."""


class IncompatibleSketchError(InputError):
    """Two sketches differ in a setting, so they cannot be added."""


class FormatError(InputError):
    """Bytes or a file are damaged, or are not in the format expected."""


class UnderdeterminedError(InputError):
    """The sketch holds too little to answer: it is empty, or its size is too small."""


class LimitError(InputError):
    """The request would exceed a limit on size or memory."""


class ServiceError(SketchError):
    """The service could not carry out a request."""


class NotFoundError(ServiceError):
    """The service has no sketch of that name."""


class ConflictError(ServiceError):
    """The name is taken by a sketch with other settings."""


class AccessError(ServiceError):
    """The token is missing or wrong, or does not allow the request."""


class UnavailableError(ServiceError):
    """The service is unreachable, overloaded, starting or out of disk. Trying later may work."""
