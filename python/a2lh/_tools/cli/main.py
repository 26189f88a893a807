"""The entry point: runs a command, and turns a user's mistake into one line."""

import argparse
import contextlib
import errno
import importlib
import io
import os
import stat
import sys
import warnings
from collections.abc import Iterator, Sequence

from a2lh import DataWarning
from a2lh._base.for_tools import require_usual
from a2lh._tools.cli.output import remark
from a2lh._tools.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    _prepare_streams()
    arguments = _parse(argv)
    arguments.argv = list(sys.argv[1:] if argv is None else argv)
    module, function = arguments.run.split(":")
    try:
        require_usual("the command line", "scipy")
        with _warnings_as_remarks():
            getattr(importlib.import_module(f"a2lh._tools.cli.{module}"), function)(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("a2lh: interrupted", file=sys.stderr, flush=True)
        if argv is None:
            os._exit(130)  # An orderly exit would wait for threads that are deep in LAPACK.
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if _has_lost_its_reader(error):
            # Python would complain again when it closes stdout.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        remark(f"error: {_one_line(error)}")
        return 1
    return 0


def _prepare_streams() -> None:
    """Redirected output is UTF-8, since a Windows code page cannot hold every name."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The caller has closed it.
            setattr(sys, name, io.StringIO())
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper):
            is_settled = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_settled else "utf-8", errors="backslashreplace")


def _has_lost_its_reader(error: Exception) -> bool:
    """A reader such as `head` may leave early. Windows calls the next write an invalid argument."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None and stat.S_ISFIFO(os.fstat(1).st_mode)
    return isinstance(error, BrokenPipeError)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The words of a query may follow its flags, which argparse does not allow by itself."""
    parser = build_parser()
    arguments, rest = parser.parse_known_args(argv)
    end = rest.index("--") if "--" in rest else len(rest)
    if rest and (not hasattr(arguments, "words") or any(w.startswith("-") for w in rest[:end])):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        arguments.words = [*arguments.words, *rest[:end], *rest[end + 1 :]]
    return arguments


@contextlib.contextmanager
def _warnings_as_remarks() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            remark(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or "there is not enough memory"
