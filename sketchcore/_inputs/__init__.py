"""Turning what callers pass into checked arrays. Shared with the client, so free of numba."""
