"""The errors and the warning that a caller may want to tell apart."""

import warnings

from a2lh._base.public import public


@public()
class FormatError(ValueError):
    """A saved file is damaged, of the wrong kind, or from a newer version."""


@public()
class TooLargeError(ValueError, MemoryError):
    """The work was refused, because it would not fit in memory."""


@public()
class UnknownIdError(ValueError, KeyError):
    """An id is not in the index."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes.


@public()
class DataWarning(UserWarning):
    """The data was accepted, but something about it may make the result wrong."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
