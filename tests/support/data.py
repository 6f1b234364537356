"""The public data sets, which live beside the checkout and are never copied into it."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def public_data(name):
    """The path of a public data file. Skips the calling test where the data is absent."""
    if not FOLDER.is_dir():
        pytest.skip("the public test data is not at ../shared/data")
    return FOLDER / name
