import numpy as np  # noqa: F401  (loads a BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from mac_ros.spectral.threads import one_blas_thread


def threads():
    return [pool["num_threads"] for pool in threadpool_info()]


def test_the_thread_limit_is_lifted_by_the_last_one_out():
    with threadpool_limits(2):
        before = threads()
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert min(threads()) == 1 and threads() != before
        second.__exit__(None, None, None)
        assert threads() == before
