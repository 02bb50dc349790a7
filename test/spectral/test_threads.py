from threadpoolctl import threadpool_info

from mac_ros.spectral.threads import one_blas_thread


def test_the_thread_limit_is_lifted_by_the_last_one_out():
    before = [pool["num_threads"] for pool in threadpool_info()]
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert min(pool["num_threads"] for pool in threadpool_info()) == 1
    second.__exit__(None, None, None)
    assert [pool["num_threads"] for pool in threadpool_info()] == before
