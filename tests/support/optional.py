"""Tests that need more than pip installs."""

import os

import pytest


def require(present, what):
    """Skip for the lack of something, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
