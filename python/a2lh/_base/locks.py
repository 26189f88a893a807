"""A lock for state that is whole whenever another thread could see it."""

import contextlib
import os
import threading
import weakref


class Guard:
    """Write ``with Guard(lock), lock``, in code that does not hold the lock already.

    In Python 3.14, Ctrl-C can come between taking a lock and entering the block. It is freed here.
    """

    def __init__(self, lock: "threading.RLock") -> None:
        self._lock = lock

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is not None:
            with contextlib.suppress(RuntimeError):  # Usually this thread has let go of it.
                self._lock.release()


class ForkSafeLock:
    """A forked child lacks the thread that may hold a lock, so there each one is free again.

    Write ``with lock.guard, lock.held``. With methods of our own, Ctrl-C could leave it locked.
    """

    def __init__(self) -> None:
        self.renew()
        _LOCKS.add(self)

    def renew(self) -> None:
        self.held = threading.RLock()
        self.guard = Guard(self.held)


_LOCKS: "weakref.WeakSet[ForkSafeLock]" = weakref.WeakSet()


def _free_in_child() -> None:
    for lock in _LOCKS:
        lock.renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_in_child)
