"""Sketching on Apache Spark: each partition where it lies, with only sketches sent on."""

from sketchclient.spark._batch import sketch_entries, sketch_rows
from sketchclient.spark._sink import entries_sink, rows_sink

__all__ = ["entries_sink", "rows_sink", "sketch_entries", "sketch_rows"]
