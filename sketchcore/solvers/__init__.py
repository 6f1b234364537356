"""Arrays in, results out. Private: use `Sketch` and `sketchcore.linalg`."""

__all__: list[str] = []
