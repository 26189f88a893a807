"""A lock for state that is whole whenever another thread could see it."""

import os
import threading
import weakref


class ForkSafeLock:
    """A forked child lacks the thread that may hold a lock, so there each one is free again.

    Write ``with lock.held``. With methods of our own in between, Ctrl-C could leave it locked.
    """

    def __init__(self) -> None:
        self.held = threading.Lock()
        _LOCKS.add(self)


_LOCKS: "weakref.WeakSet[ForkSafeLock]" = weakref.WeakSet()


def _free_in_child() -> None:
    for lock in _LOCKS:
        lock.held = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_in_child)
