"""Parallelism in training: our threads share out the work, and each calls a one-threaded BLAS.

That makes ``n_threads`` one bound for both, leaves no BLAS pool spinning against another, and
gives the same result on any number of threads.
"""

import collections
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from a2lh._base.blas import limit_this_thread

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_this_thread = threading.local()


def parallel_map(
    function: Callable[[_In], _Out], items: Sequence[_In], n_threads: int
) -> Iterator[_Out]:
    """Yield the results in order, with few held at once.

    The caller only waits, so Ctrl-C reaches it at once. It does not wait for the threads then:
    they stop at their next `checkpoint`.
    """
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(n_threads, "a2lh", _start_thread, (abandoned,))
    pending: collections.deque[Future[_Out]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 2 * n_threads - 1:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _start_thread(abandoned: threading.Event) -> None:
    _this_thread.abandoned = abandoned
    limit_this_thread()


def _result(future: Future[_Out]) -> _Out:
    while not wait([future], timeout=0.2).done:  # On Windows, Ctrl-C cannot end an untimed wait.
        pass
    return future.result()


def checkpoint() -> None:
    """Long tasks of `parallel_map` call this between their steps, to end once nobody waits."""
    if (abandoned := getattr(_this_thread, "abandoned", None)) and abandoned.is_set():
        raise CancelledError
