"""The HTTP API: guards, decoders and routes."""

__all__: list[str] = []
