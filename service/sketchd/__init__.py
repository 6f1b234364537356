"""The sketchd service. Its interface is the `sketchd` command and the HTTP API."""

__all__: list[str] = []
