"""Input that can be read only once. The readers go over a file several times, so it is copied."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

STANDARD_INPUT = "-"


def is_stream(path: Path) -> bool:
    """Whether the path is standard input, a pipe or a terminal."""
    if str(path) == STANDARD_INPUT:
        return not path.exists()
    return path.is_fifo() or str(path) == "/dev/stdin"


@contextlib.contextmanager
def regular_file(path: Path) -> Iterator[Path]:
    """The path itself, or a temporary copy of a stream. Errors name the stream, not the copy."""
    if not is_stream(path):
        yield path
        return
    is_standard = str(path) == STANDARD_INPUT
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input" if is_standard else path.name)
        with contextlib.ExitStack() as stack:
            source = sys.stdin.buffer if is_standard else stack.enter_context(path.open("rb"))
            shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))
        try:
            yield copy
        except ValueError as error:
            name = "standard input" if is_standard else str(path)
            error.args = (str(error).replace(str(copy), name),)
            raise
