"""The HTTP API: guards, decoders and routes."""

from sketchd.api._app import create_app as create_app
from sketchd.api._intake import ARRIVED as ARRIVED, WROTE as WROTE
from sketchd.api._lanes import keep_light as keep_light

__all__: list[str] = []
