"""The Python client of the sketchd service. Its results and errors are those of `sketchcore`."""

from sketchclient._clients import AsyncClient, Client
from sketchclient._remote import AsyncRemoteSketch, RemoteSketch
from sketchclient._responses import SketchInfo
from sketchclient._writers import AsyncWriter, Writer

__all__ = [
    "AsyncClient",
    "AsyncRemoteSketch",
    "AsyncWriter",
    "Client",
    "RemoteSketch",
    "SketchInfo",
    "Writer",
]
