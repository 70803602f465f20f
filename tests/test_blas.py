from threadpoolctl import threadpool_info, threadpool_limits

from krr_tf.blas import blas_threads


def threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


def test_limits_that_end_out_of_order_leave_none_behind():
    with threadpool_limits(2, "blas"):
        before, first, second = threads(), blas_threads(1), blas_threads(1)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before == {2}
