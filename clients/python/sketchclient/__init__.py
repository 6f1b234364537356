"""The Python client of the sketchd service."""
