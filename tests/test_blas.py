from concurrent.futures import ThreadPoolExecutor

import pytest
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


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_limits_of_two_threads_leave_none_behind(order):
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        runners = [lambda call: call(), lambda call: other.submit(call).result()]
        limits = [blas_threads(1), blas_threads(1)]
        for index in order:
            runners[index](limits[index].__enter__)
            assert threads() == {1}
        for index in order:
            runners[index](lambda limit=limits[index]: limit.__exit__(None, None, None))
        assert threads() == {2}


def test_another_thread_can_set_its_own_limit_afterwards():
    def own():
        with threadpool_limits(2, "blas"):
            inner = threads()
        with threadpool_limits(1, "blas"):
            return inner, threads()

    with blas_threads(1):
        pass
    with ThreadPoolExecutor(1) as other:
        assert other.submit(own).result() == ({2}, {1})
