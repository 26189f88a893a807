"""Parallelism in Python: our threads share out the work, and each calls a one-threaded BLAS.

That makes ``n_threads`` one bound for both, leaves no BLAS pool spinning against another, and
gives the same result on any number of threads.
"""

import collections
import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_this_thread = threading.local()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # The controller sees only what is loaded.
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas(contextlib.ContextDecorator):
    """The limit is process-wide, so the first caller in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limits: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limits = _blas().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limits.restore_original_limits()


serial_blas = _SerialBlas()


def parallel_map(
    function: Callable[[_In], _Out], items: Sequence[_In], n_threads: int
) -> Iterator[_Out]:
    """Yield the results in order, with few held at once.

    The caller only waits, so Ctrl-C reaches it at once. It does not wait for the threads then:
    they stop at their next `checkpoint`.
    """
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(n_threads, "a2lh", setattr, (_this_thread, "abandoned", abandoned))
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


def _result(future: Future[_Out]) -> _Out:
    while not wait([future], timeout=0.2).done:  # On Windows, Ctrl-C cannot end an untimed wait.
        pass
    return future.result()


def checkpoint() -> None:
    """Long tasks of `parallel_map` call this between their steps, to end once nobody waits."""
    if (abandoned := getattr(_this_thread, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def spans(size: int, most: int) -> list[slice]:
    """Nearly equal slices of at most ``most``; if several, an even number, to share out well."""
    count = -(-size // most)
    count = min(count + count % 2, size) if count > 1 else count
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]
