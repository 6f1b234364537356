from tests.support.blas import one_blas_thread  # noqa: F401
