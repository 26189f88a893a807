"""Parallelism in training: our threads share out the work, and each calls a one-threaded BLAS.

That makes ``n_threads`` one bound for both, leaves no BLAS pool spinning against another, and
gives the same result on any number of threads.

MKL and an OpenMP OpenBLAS have a limit for each thread. The other builds have one for the whole
process, and threadpoolctl lets only the thread that set it change it again. Fits may overlap, and
end in any order, so that limit is held by a thread of its own for as long as any fit runs.
"""

import collections
import contextlib
import contextvars
import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_this_thread = threading.local()

_controller: Any = None
_n_modules = 0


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
            context = contextvars.copy_context()  # It says whether warnings are held.
            pending.append(pool.submit(context.run, quiet_products()(function), item))
            if len(pending) >= 2 * n_threads - 1:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _start_thread(abandoned: threading.Event) -> None:
    _this_thread.abandoned = abandoned
    _limit_this_thread()


def _result(future: Future[_Out]) -> _Out:
    while not wait([future], timeout=0.2).done:  # On Windows, Ctrl-C cannot end an untimed wait.
        pass
    return future.result()


def checkpoint() -> None:
    """Long tasks of `parallel_map` call this between their steps, to end once nobody waits."""
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned and abandoned.is_set():
        raise CancelledError


def _libraries(*, per_thread: bool) -> Any:
    """The loaded libraries of one kind. Finding them is slow, so it is redone after imports."""
    global _controller, _n_modules
    if _n_modules != len(sys.modules):
        from threadpoolctl import ThreadpoolController

        importlib.import_module("scipy.linalg")
        _controller = ThreadpoolController().select(user_api="blas")
        _n_modules = len(sys.modules)
    paths = [
        library.filepath
        for library in _controller.lib_controllers
        if per_thread == (library.internal_api == "mkl" or _layer(library) == "openmp")
    ]
    return _controller.select(filepath=paths)


def _layer(library: Any) -> str | None:
    return library.threading_layer if library.internal_api == "openblas" else None


class _ProcessLimit:
    """The first caller in starts the holder, and the last one out ends it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._holder: tuple[threading.Thread, threading.Event] | None = None
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._holder is None:
                libraries = _libraries(per_thread=False)
                is_set = threading.Event()
                release = threading.Event()
                thread = threading.Thread(
                    target=self._hold, args=(libraries, is_set, release), daemon=True
                )
                self._holder = thread, release
                thread.start()
                is_set.wait()
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers = max(self._callers - 1, 0)
            if self._callers == 0 and self._holder:
                thread, release = self._holder
                self._holder = None
                release.set()
                thread.join()

    def _hold(self, libraries: Any, is_set: threading.Event, release: threading.Event) -> None:
        try:
            with libraries.limit(limits=1) as self._limiter:
                is_set.set()
                release.wait()
        finally:
            self._limiter = None
            is_set.set()

    def forget_in_child(self) -> None:
        """A forked child has neither the holder nor the fits that it was holding the limit for."""
        if self._limiter is not None:
            with self._limiter:  # Leaving it restores the original limits.
                pass
        _ProcessLimit.__init__(self)


_process_limit = _ProcessLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process_limit.forget_in_child)


@functools.cache
def _blas_raises_false_flags() -> bool:
    """On M4 chips, Apple's Accelerate reports an overflow in the most harmless of products."""
    try:
        with np.errstate(all="raise"):
            for dtype in (np.float32, np.float64):
                np.eye(64, dtype=dtype) @ np.eye(64, dtype=dtype)
    except FloatingPointError:
        return True
    return False


@contextlib.contextmanager
def quiet_products() -> Iterator[None]:
    """Keep NumPy from passing such flags on as warnings. With any other BLAS it does nothing."""
    with np.errstate(all="ignore" if _blas_raises_false_flags() else None):
        yield


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """The last limit is for a caller whose own ``threadpool_limits`` kept the holder out."""
    with (
        _process_limit,
        _libraries(per_thread=True).limit(limits=1),
        _where_still_threaded().limit(limits=1),
        quiet_products(),
    ):
        yield


def _where_still_threaded() -> Any:
    libraries = _libraries(per_thread=False)
    paths = [found.filepath for found in libraries.lib_controllers if found.num_threads != 1]
    return libraries.select(filepath=paths)


def _limit_this_thread() -> None:
    """For a thread of our own, which ends with its work, so that nothing needs restoring."""
    for library in _libraries(per_thread=True).lib_controllers:
        library.set_num_threads(1)
