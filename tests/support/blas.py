"""A fixture for tests that make many small factorisations."""

import pytest
import scipy.linalg  # noqa: F401  # Its own BLAS must be loaded to be limited.
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """On a busy machine, BLAS threads that wait for each other slow these tests badly."""
    with threadpool_limits(1):
        yield
