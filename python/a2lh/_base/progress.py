"""A progress bar for long work. It shows on a terminal only, and only after a moment."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any, Self

_QUIET_SECONDS = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
_CLOCK_FORMAT = "{desc}: {elapsed}"
_TICK_SECONDS = 0.5


class Progress:
    def __init__(self, visible: bool = True, layout: str = _FORMAT) -> None:
        self._bar: Any = None
        if not (visible and getattr(sys.stderr, "isatty", bool)()):
            return
        try:
            from tqdm import tqdm
        except ModuleNotFoundError:  # A service's install does without the bar.
            return
        self._bar = tqdm(
            total=1,
            mininterval=0,
            delay=_QUIET_SECONDS,
            leave=False,
            bar_format=layout,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, name: str, total: int = 1) -> None:
        if self._bar is None:
            return
        self._bar.desc = name
        self._bar.total = max(total, 1)
        self._bar.miniters = 0
        self._bar.n = self._bar.last_print_n = 0
        self._bar.update(0)

    def advance(self, amount: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(amount)


@contextlib.contextmanager
def working(name: str) -> Iterator[None]:
    """Show a name and a running clock, for work that cannot tell how far it has come."""
    with Progress(layout=_CLOCK_FORMAT) as progress:
        progress.stage(name)
        is_done = threading.Event()

        def tick() -> None:
            while not is_done.wait(_TICK_SECONDS):
                progress.advance(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            is_done.set()
            clock.join()
