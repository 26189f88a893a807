"""The errors and the warning that a caller may want to tell apart."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

from a2lh._base.pickles import public

_LONGEST_WARNING = 2000
_OURS = ("a2lh", "contextlib")
_held: contextvars.ContextVar[list[str]] = contextvars.ContextVar("held")


@public()
class FormatError(ValueError):
    """A saved file is damaged, of the wrong kind, or from a newer version.

    Examples
    --------
    >>> HammingIndex(8).save("index.a2lh")
    >>> A2LH.load("index.a2lh")
    Traceback (most recent call last):
    a2lh.FormatError: index.a2lh holds an a2lh index, not an a2lh model
    """


@public()
class TooLargeError(ValueError, MemoryError):
    """The work was refused beforehand, because it would not fit in memory.

    Examples
    --------
    >>> issubclass(TooLargeError, ValueError), issubclass(TooLargeError, MemoryError)
    (True, True)
    """


@public()
class UnknownIdError(ValueError, KeyError):
    """An id is not in the index or the collection. This is also a KeyError.

    Examples
    --------
    >>> try:
    ...     HammingIndex(8).remove([3])
    ... except UnknownIdError:
    ...     print("nothing was removed")
    nothing was removed
    """

    __str__ = ValueError.__str__  # KeyError would put the message in quotes.


@public()
class DataWarning(UserWarning):
    """The data was accepted, but something about it may make the result wrong.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)  # Refuse doubtful data in this block.
    ...     model = A2LH(refine=False).fit(np.eye(4), ["cat", "cat", "dog", "dog"])
    """


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages of `warn`, and give no warning.

    `warnings.catch_warnings` would silence other threads too, and for good if two of them overlap.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """It points at the line of the user's own code that led here."""
    if (held := _held.get(None)) is not None:
        held.append(message)
        return
    if len(message) > _LONGEST_WARNING:  # It quotes a long cell.
        message = f"{message[:400]} ... {message[-400:]}"
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, DataWarning, stacklevel=level)
