"""A progress bar for long work. It shows on a terminal only, and only after a moment."""

import sys
from typing import Any, Self

_QUIET_SECONDS = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"


class Progress:
    def __init__(self, visible: bool = True) -> None:
        self._bar: Any = None
        if not (visible and getattr(sys.stderr, "isatty", bool)()):
            return
        from tqdm import tqdm

        self._bar = tqdm(
            total=1,
            mininterval=0,
            delay=_QUIET_SECONDS,
            leave=False,
            bar_format=_FORMAT,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, name: str, total: int = 1) -> None:
        if self._bar is None:
            return
        self._bar.desc, self._bar.total, self._bar.miniters = name, max(total, 1), 0
        self._bar.n = self._bar.last_print_n = 0
        self._bar.update(0)

    def advance(self, amount: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(amount)
