"""The limit on the BLAS holds during every fit, in any thread, and is gone afterwards."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from a2lh._base.threads import parallel_map, serial_blas


def limits(_=None):
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def in_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture(autouse=True)
def before():
    with serial_blas():  # This loads SciPy's library.
        pass
    if max(start := limits(), default=1) == 1:
        pytest.skip("needs a BLAS with several threads")
    yield start
    assert limits() == start


def test_it_holds_in_every_thread_in_turn():
    @serial_blas()
    def fit():
        return {*limits(), *next(parallel_map(limits, [0, 1], 2))}

    assert fit() == in_thread(fit) == fit() == {1}


def test_overlapping_fits_may_end_in_any_order():
    first, second = serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        during = b.submit(limits).result()
        b.submit(second.__exit__, None, None, None).result()
    assert set(during) == {1}


def test_the_users_own_limit_works_after_a_fit_and_around_one():
    def own():
        with threadpool_limits(1, "blas"):
            return limits()

    assert set(in_thread(own)) == {1}
    with threadpool_limits(2, "blas"):
        around = limits()
        with serial_blas():
            assert set(limits()) == {1}
        assert limits() == around


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_not_left_on_one_thread(before):
    fit = serial_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(fit.__enter__).result()
        if (child := os.fork()) == 0:
            os._exit(int(limits() != before))
        other.submit(fit.__exit__, None, None, None).result()
    assert os.waitpid(child, 0)[1] == 0
