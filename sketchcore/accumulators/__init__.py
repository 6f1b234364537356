"""Where a sketch's sums live: exactly, or in float64. Private: choose one with `precision`."""

__all__: list[str] = []
